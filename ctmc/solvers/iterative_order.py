"""The order in which iterative methods are tried on a chain that is too costly to eliminate."""

from collections.abc import Sequence

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.product import ProductChain
from ctmc.solvers.abstract import Solver
from ctmc.solvers.gmres import GMRES
from ctmc.solvers.power import Power


def iterative_methods(chain: AbstractChain) -> Sequence[type[Solver]]:
    """The quickest first. Each one starts from where the one before it stalled."""
    return (GMRES, Power) if isinstance(chain, ProductChain) else (GMRES,)
