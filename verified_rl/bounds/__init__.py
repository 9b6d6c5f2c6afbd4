"""The interval and affine readings of a graph."""
