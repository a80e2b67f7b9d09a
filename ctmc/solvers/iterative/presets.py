"""The iterative methods of JAX, each a choice of order, smoother and accelerator, as in PyAMG."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.product import ProductChain
from ctmc.chains.sparse import Chain
from ctmc.errors import Unsuitable
from ctmc.runtime.indexing import placed
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers import convergence
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.iterative import bicgstab, gmres, iteration, multilevel
from ctmc.solvers.iterative.aggregates import COARSEST, coarsen
from ctmc.solvers.iterative.driver import Run, drive
from ctmc.solvers.iterative.iteration import Accelerator
from ctmc.solvers.iterative.smoothers import (
    GaussSeidelSweep,
    MatrixFreeStep,
    Smoother,
    UniformisedStep,
)
from ctmc.solvers.iterative.wavefronts import Wavefronts, given_order, wavefronts
from ctmc.solvers.options import Options

# No run counts as stagnant until it has had about this long to halve its error.
_STAGNATION_SECONDS = 0.05
_CHUNK_SECONDS = 0.25


class Iterative(Solver):
    """The parts of an iteration. They hold no rates, so they serve any chain of their pattern."""

    iteration_steps: ClassVar[int] = 1
    """What an iteration costs, in steps of the smoother."""
    size: int
    order: Any
    """The `Wavefronts`, or None without a matrix."""
    layout: Any
    """The pattern in that order as an `EllMatrix`, or None."""
    smoother: type[Smoother] = eqx.field(static=True)
    accelerator: Accelerator

    @classmethod
    def compose(
        cls,
        chain: AbstractChain,
        ordering: Callable[[Chain], Wavefronts] | None,
        smoother: type[Smoother],
        accelerator: Accelerator,
    ) -> Self:
        if ordering is None:
            return cls(chain.size, None, None, smoother, accelerator)
        sparse = chain.sparse()
        order = ordering(sparse)
        return cls(chain.size, order, order.inflows(sparse), smoother, accelerator)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        chain = chain if self.order is None else chain.sparse()
        smoother = self.smoother.of(chain, self.order, self.layout)
        accelerator, rows = self.accelerator.for_rates(chain), len(smoother.holding)
        position = np.arange(self.size) if self.order is None else self.order.position
        probe = jax.device_put(placed(convergence.probe(self.size), position, rows))
        start = np.zeros(self.size) if options.start is None else options.start
        guess = placed(namespace(start).asarray(start, float).reshape(-1), position, rows)
        run = iteration.begin(smoother, accelerator, jax.device_put(guess), probe)
        seconds, limit = self.iteration_steps * self._step_seconds(), self.stagnation_limit()
        limit = max(limit, _STAGNATION_SECONDS / seconds)
        limit *= convergence.LAST_RESORT if options.last_resort or is_traced(run) else 1
        goal = jax.device_put(convergence.Goal(options.tol, float(self.size), limit))

        def advance(run: Run, until: float) -> Run:
            return iteration.advance(smoother, accelerator, run, probe, goal, jax.device_put(until))

        run = drive(advance, run, self.name, self.size, options, chunk=_CHUNK_SECONDS / seconds)
        (pi, residual), status = iteration.finish(smoother, run.pair), run.status
        pi = pi[position] if is_traced(pi) else jax.device_put(jax.device_get(pi)[position])
        return Solution(pi, status.error, status.iterations, status.converged, residual=residual)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        return Factors.of(self.smoother.inverse(chain, killing, self.order, self.layout))

    def cost(self) -> Cost:
        """That of the smoother alone."""
        layout, parts = self.layout, self._sequential_parts()
        entries = 0 if layout is None else layout.columns.size + len(layout.overflow_rows)
        steps, space = 300 if self.smoother.sequential else 3000, 40 * entries + 128 * self.size
        return Cost(steps * self._step_seconds(), space, steps * parts)

    def stagnation_limit(self) -> float:
        """The iterations allowed to halve the error. Mass may have to cross the chain first."""
        width = math.sqrt(self.size)
        return 100 + width / 2 if self.smoother.sequential else 500 + width

    def _sequential_parts(self) -> int:
        return len(self.layout.columns) if self.smoother.sequential else 1

    def _step_seconds(self) -> float:
        ell = self.layout
        entries = 4 * self.size if ell is None else ell.columns.size + 3 * len(ell.overflow_rows)
        return 5e-9 * entries + 2e-6 * (self._sequential_parts() + 2)


class Power(Iterative):
    """The power method. It takes as many steps as the chain takes to mix, but needs no matrix."""

    name: ClassVar[str] = "power"

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if isinstance(chain, ProductChain):
            return cls.compose(chain, None, MatrixFreeStep, Accelerator())
        return cls.compose(chain, given_order, UniformisedStep, Accelerator())

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if not isinstance(chain, ProductChain):
            raise Unsuitable("it is a baseline")
        return convergence.typical_cost(chain, slowdown=10)


class GaussSeidel(Iterative):
    """Plain sweeps: quick where the chain has a strong drift, and slow where it diffuses."""

    name: ClassVar[str] = "gauss-seidel"

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        return cls.compose(chain, wavefronts, GaussSeidelSweep, Accelerator())

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        raise Unsuitable("it is a baseline")


class BiCGStab(Iterative):
    """The quickest on most large chains. It can break down, and the next method then takes over."""

    name: ClassVar[str] = "bicgstab"

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        return cls.compose(chain, wavefronts, GaussSeidelSweep, bicgstab.Recurrence())

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if is_traced(chain):
            raise Unsuitable("it can break down, and a trace allows no second try")
        return _sweeps_cost(chain)

    def cost(self) -> Cost:
        seconds, space, steps, _ = super().cost()
        return Cost(seconds / 3, space + 16 * 8 * self.order.rows, steps // 3)


class GMRES(Iterative):
    """Restarted GMRES on sweeps or, for a chain without a matrix, on steps of the power method."""

    name: ClassVar[str] = "gmres"

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if isinstance(chain, ProductChain):
            return cls.compose(chain, None, MatrixFreeStep, gmres.Restarted())
        return cls.compose(chain, wavefronts, GaussSeidelSweep, gmres.Restarted())

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        return _sweeps_cost(chain, slowdown=1 if is_traced(chain) else 4)

    def cost(self) -> Cost:
        seconds, space, steps, _ = super().cost()
        rows = self.size if self.order is None else self.order.rows
        return Cost(seconds / 2, space + 16 * (gmres.RESTART + 6) * rows, steps // 3)


class Multilevel(Iterative):
    """The most robust iteration: for chains that mix slowly, or are nearly decomposable."""

    name: ClassVar[str] = "multilevel"
    iteration_steps: ClassVar[int] = 20
    accelerator: multilevel.Aggregation

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        sparse = chain.sparse()
        order = wavefronts(sparse)
        cycles = multilevel.Aggregation(coarsen(sparse), order.position)
        return cls.compose(sparse, lambda _: order, GaussSeidelSweep, cycles)

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if is_traced(chain):
            raise Unsuitable("its aggregates follow the rates, which a trace hides")
        return _sweeps_cost(chain, slowdown=3)

    def cost(self) -> Cost:
        (seconds, space, steps, _), levels = super().cost(), self.accelerator.levels
        space += 64 * sum(len(level.sources) for level in levels) + 16 * 24 * self.order.rows
        return Cost(3 * seconds, space, steps // 3 + 50 * COARSEST * 2 ** len(levels))

    def stagnation_limit(self) -> float:
        return 40


def _sweeps_cost(chain: AbstractChain, slowdown: float = 1) -> Cost:
    """`typical_cost`, with the steps of some 300 sweeps that each take a wavefront at a time."""
    fronts = min(2 * chain.size // max(1, chain.separator_size), 2048)
    return convergence.typical_cost(chain, slowdown)._replace(steps=int(300 * slowdown * fronts))
