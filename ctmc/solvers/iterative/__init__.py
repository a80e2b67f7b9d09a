"""Iterative methods in JAX, and the estimate of their error."""
