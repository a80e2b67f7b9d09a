"""The backend for concrete chains on a CPU. Its kernels compile once, for all shapes."""

from ctmc.solvers.abstract import Solver
from ctmc.solvers.cpu.iterative import BiCGStab, GaussSeidel
from ctmc.solvers.cpu.levels import Levels, NumPyGTH, NumPyLevels
from ctmc.solvers.cpu.multifrontal import GTH, Dissection

SOLVERS: tuple[type[Solver], ...] = (
    NumPyGTH,
    NumPyLevels,
    GTH,
    Levels,
    Dissection,
    GaussSeidel,
    BiCGStab,
)
