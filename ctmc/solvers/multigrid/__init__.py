"""Aggregation multigrid for lattices of steps, in operations on whole arrays."""
