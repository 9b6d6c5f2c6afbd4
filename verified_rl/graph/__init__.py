"""The step graph, and the tracer that builds one from NumPy code."""

from verified_rl.graph import numpy_rules  # noqa: F401  (it fills the tracer's table)
