"""The piecewise-linear reading of a graph, and the solvers that take it."""
