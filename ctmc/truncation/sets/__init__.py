"""Finite sets of a lattice's states: which to keep, and the law on them."""
