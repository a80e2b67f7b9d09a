"""Markov chains on a grid for a continuous workload, and the laws read from them.

`model.py` solves the grids of one scheme and extrapolates. The schemes are `phase_grid.py` for
phase-type work, and `periodic_grid.py` and `general_grid.py`, which are embedded at arrivals,
for deterministic and for any other work.
"""
