"""Aggregation multigrid on a box, with no matrix."""
