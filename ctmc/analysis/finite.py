"""The checks of arguments that the solves and the analyses of a finite chain share."""

from typing import Any

import jax

from ctmc import checks
from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice import Lattice
from ctmc.chains.sparse import Chain, as_sparse
from ctmc.errors import InputError, Unsuitable


def finite_chain(problem: Any) -> Chain:
    """A chain, or a lattice with bounds, as a sparse matrix."""
    require_float64()
    if isinstance(problem, Lattice) and not problem.unbounded:
        problem = problem.chain()
    if not isinstance(problem, AbstractChain):
        raise InputError(
            f"This needs a finite chain, not a {type(problem).__name__}. Pass chain(truncation) of "
            "a model or a lattice, or Chain.from_generator of a matrix."
        )
    try:
        return as_sparse(problem)
    except Unsuitable:
        raise InputError("This needs the chain's transitions, not just its product.") from None


def require_float64() -> None:
    """Refuse to work once float64 has been turned off."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError("ctmc needs float64, but jax_enable_x64 was turned off. Leave it on.")


def check_tol(tol: float) -> float:
    """Require a tolerance that double precision can meet."""
    checks.positive("tol", tol)
    if not 1e-15 <= tol < 1:
        raise InputError(f"tol must be below 1 and, in float64, at least 1e-15, but is {tol}.")
    return tol
