"""Iterative methods, each composed of an order of the states, a smoother and an accelerator."""
