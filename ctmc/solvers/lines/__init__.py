"""Lattices of birth-death lines that are joined by jumps."""
