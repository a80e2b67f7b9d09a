"""The backend for concrete chains on a CPU. Its kernels compile once, for all shapes."""

from ctmc.solvers.abstract import Solver
from ctmc.solvers.cpu.iterative import BiCGStab, GaussSeidel
from ctmc.solvers.cpu.levels import NumbaLevels, NumPyGTH, NumPyLevels
from ctmc.solvers.cpu.multifrontal import NumbaDissection, NumbaGTH
from ctmc.solvers.cpu.skip_free import SkipFree

SOLVERS: tuple[type[Solver], ...] = (
    NumPyGTH,
    NumPyLevels,
    NumbaGTH,
    NumbaLevels,
    NumbaDissection,
    SkipFree,
    GaussSeidel,
    BiCGStab,
)
