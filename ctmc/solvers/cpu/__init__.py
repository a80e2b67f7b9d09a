"""The Numba kernels, for concrete chains on a CPU."""

from ctmc.solvers.abstract import Solver

SOLVERS: tuple[type[Solver], ...] = ()
