"""Solve a large chain through the small one embedded at the instants of a Poisson process."""

from typing import ClassVar, Self

import equinox as eqx
from jax import Array

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.space import StateSpace
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.iterative.fixed_point import Kernel, as_function_of, bytes_needed, fixed_point
from ctmc.solvers.options import Options

# Up to this many states the full chain is solved in less time than this method takes to compile.
LARGEST_FULL_CHAIN = 8192**2
# Small entries count as accurate with this relative error, however tight `tol` is.
_ENTRYWISE = 1e-10


class EmbeddedChain(AbstractChain):
    """A chain on `levels` states, given by its transition operator, that determines a larger one.

    Its `size` is that of the full chain, which results report. Its `space` is that of the kernel's
    vectors, which may be padded.
    """

    kernel: Kernel
    space: StateSpace = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    full_size: int = eqx.field(static=True)
    discrete: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.full_size

    @property
    def transition_count(self) -> int:
        return self.levels**2


class ControlInstants(Solver):
    """Find the fixed point of the transition operator, in linear time and memory."""

    name: ClassVar[str] = "control-instants"
    accurate_entrywise: ClassVar[bool] = True
    embedded: ClassVar[bool] = True
    remedy: ClassVar[str] = "Try a looser tol, or the method 'lines'."

    length: int = eqx.field(static=True)
    tables: int = eqx.field(static=True)

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if not isinstance(chain, EmbeddedChain):
            raise Unsuitable("it needs a model that gives its chain at control instants")
        return cls(chain.space.size, chain.kernel.tables)

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        assert isinstance(chain, EmbeddedChain)
        if chain.size <= LARGEST_FULL_CHAIN or not chain.kernel.is_cheap():
            raise Unsuitable("the full chain is quicker to solve")
        return cls.plan(chain).cost()

    @classmethod
    def task(cls, chain: AbstractChain) -> str:
        assert isinstance(chain, EmbeddedChain)
        return f"Solving the {chain.levels:,} levels of the chain at control instants"

    def cost(self) -> Cost:
        return Cost(1e-6 * self.length, bytes_needed(self.length) + 8.0 * self.tables * self.length)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        assert isinstance(chain, EmbeddedChain)
        pi, error, relative, residual, products = fixed_point(chain.kernel, options.tol)
        if not is_traced(error):
            error, relative = error.item(), relative.item()
        entrywise = relative <= max(options.tol, _ENTRYWISE)
        converged = (error <= options.tol) & (entrywise | (not options.entrywise))
        return Solution(pi, error, products, converged, entrywise, residual, relative=relative)

    def differentiable(self, chain: AbstractChain, pi: Array) -> Array:
        assert isinstance(chain, EmbeddedChain)
        return as_function_of(chain.kernel, pi)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        raise Unsuitable("it is given by its transition operator alone")
