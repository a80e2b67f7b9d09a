"""Look a solver's class up, for tests that plan with it or patch it."""

from ctmc.solvers.selection import SOLVERS


def solver_type(method, backend="jax"):
    return next(kind for kind in SOLVERS if (kind.name, kind.backend) == (method, backend))
