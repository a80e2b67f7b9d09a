"""The finite chain that a transient law or a hitting problem is posed on."""

from typing import Any

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain
from ctmc.errors import InputError, Unsuitable
from ctmc.lattices.lattice import Lattice
from ctmc.runtime import checks


def finite_chain(problem: Any) -> Chain:
    """A chain, or a lattice with bounds, as a sparse matrix."""
    checks.float64()
    if isinstance(problem, Lattice):
        if problem.unbounded:
            raise InputError(
                f"This needs a finite chain, but {problem.unbounded[0]} has no bound. Pass the "
                "lattice's chain(truncation), with a truncation beyond the target."
            )
        problem = problem.chain()
    if not isinstance(problem, AbstractChain):
        raise InputError(
            f"This needs a finite chain, not {type(problem).__name__}. Pass chain(truncation) of "
            "a model, or Chain.from_generator of a matrix."
        )
    try:
        return problem.sparse()
    except Unsuitable:
        raise InputError("This needs the chain's transitions, not just its product.") from None
