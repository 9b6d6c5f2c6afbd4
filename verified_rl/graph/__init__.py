"""The step graph, and the tracer that builds one from NumPy code."""

from verified_rl.graph import array_rules, formula_rules, numpy_rules, operators  # noqa: F401  (they register)
