"""The iterative methods of JAX, each a choice of smoother and accelerator, as in PyAMG."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.product import ProductChain
from ctmc.chains.sparse import Chain
from ctmc.errors import Unsuitable
from ctmc.runtime.indexing import placed
from ctmc.runtime.tracing import Numbers, fetched, is_traced, namespace
from ctmc.solvers import convergence
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.convergence import Goal, Status
from ctmc.solvers.iterative import bicgstab, gmres, iteration, multilevel
from ctmc.solvers.iterative.aggregates import COARSEST, coarsen
from ctmc.solvers.iterative.driver import Run, drive, repeat_rounds
from ctmc.solvers.iterative.ell import shard
from ctmc.solvers.iterative.iteration import Accelerator
from ctmc.solvers.iterative.krylov import ACCEPTED, linear_solver
from ctmc.solvers.iterative.layout import Layout, lay_out
from ctmc.solvers.iterative.smoothers import (
    GaussSeidelSweep,
    MatrixFreeStep,
    Smoother,
    UniformisedStep,
    jump_probabilities,
)
from ctmc.solvers.options import Options
from ctmc.solvers.ordering.wavefronts import wavefronts

# No run counts as stagnant until it has had about this long to halve its error.
_STAGNATION_SECONDS = 0.05
# A sweep and its share of the vector work are some 40 launches, which `Cost` counts as 8 steps.
_STEPS_A_SWEEP = 8


class Iterative(Solver):
    """The parts of an iteration. They hold no rates, so they serve any chain of their pattern."""

    can_shard: ClassVar[bool] = True
    smoother: ClassVar[type[Smoother]] = GaussSeidelSweep
    slowdown: ClassVar[float] = 1
    """About how many times as long it takes as BiCGStab."""
    iteration_steps: ClassVar[int] = 1
    """What an iteration costs, in steps of the smoother."""
    vectors: ClassVar[int] = 4
    """How many pairs of vectors it holds."""
    accelerator: Accelerator
    layout: Callable[..., Layout] | None = eqx.field(static=True)
    """The pattern's `lay_out` for some devices, made once. It is None without a matrix."""
    estimate: Cost = eqx.field(static=True)

    @classmethod
    def compose(cls, chain: AbstractChain, accelerator: Accelerator) -> Self:
        if isinstance(chain, ProductChain) and cls in (Power, GMRES):
            return cls(accelerator, None, cls._cost(chain))
        sparse = chain.sparse()
        layout = cache(partial(lay_out, sparse.pattern, wavefronts(sparse)))
        return cls(accelerator, layout, cls._cost(chain))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        return cls._cost(chain)

    @classmethod
    def _cost(cls, chain: AbstractChain) -> Cost:
        sweeps, moves = cls.slowdown * convergence.typical_sweeps(chain), chain.transition_count
        return Cost(
            seconds=0.02 + sweeps * _step_seconds(chain),
            bytes=30.0 * moves + (60.0 + 16 * cls.vectors) * chain.size,
            steps=int(_STEPS_A_SWEEP * sweeps),
            host_seconds=(6e-8 if isinstance(chain, Chain) else 2e-7) * moves + 1e-7 * chain.size,
        )

    def cost(self) -> Cost:
        return self.estimate

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        if self.layout is None:
            smoother, mesh = MatrixFreeStep.of(chain), None
            position = np.arange(chain.size)
        else:
            chain, layout = chain.sparse(), self.layout(options.devices)
            smoother, mesh = self.smoother.of(chain, layout), layout.matrix.mesh
            position = layout.position
        accelerator = self.accelerator.for_rates(chain, position)
        holding = fetched(smoother.holding)
        pair = _starts(holding, position, options.start)
        pair, probe = shard((pair, pair[:, 1]), mesh)
        goal = Goal(options.tol, float(chain.size), self._stagnation_limit(chain, options))

        def one_round(run: Run) -> Run:
            return iteration.advance(smoother, accelerator, run, probe, goal)

        run = Run(pair, accelerator.start(pair), Status.start())
        if is_traced(smoother, pair):
            run = repeat_rounds(one_round, run, math.inf)
        else:
            run = drive(lambda run, _: one_round(run), run, self.name, chain.size, options)
        pi, status = (fetched(run.pair)[:, 0] * holding)[position], run.status
        pi = jax.device_put(pi / pi.sum())
        return Solution(pi, status.error, status.iterations, status.converged)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        """BiCGStab on sweeps, or GMRES for a chain without a matrix."""
        if (lay_out := self.layout) is None:
            return Factors.of(partial(_solve_matrix_free, chain, killing))
        probabilities, exits = jump_probabilities(chain.sparse(), killing)
        limit = _sweeps_allowed(chain, options, convergence.sweeps_to_halve(chain.size), 1)

        @cache
        def system(right: bool) -> tuple[Layout, Any]:
            layout = lay_out(options.devices, by_source=right)
            return layout, layout.matrix.filled(probabilities)

        def solve(right: bool, b: Numbers, rtol: float = 0.0) -> Numbers:
            layout, jumps = system(right)
            source = layout.spread(b / exits if right else b)
            x, residual = bicgstab.solve_linear(jumps, source, rtol, limit)
            if options.differentiable:  # nothing else checks the solves behind a derivative
                x = jnp.where(residual <= ACCEPTED, x, jnp.nan)
            return layout.collect(x) / (1.0 if right else exits)

        if options.differentiable:  # what an inner trace made could not be kept
            system(False), system(True)
        return Factors(partial(solve, False), partial(solve, True))

    def iterations_allowed(self, size: int) -> float:
        """The iterations allowed to halve the error."""
        is_sweep = self.layout is not None and self.smoother.sequential
        return convergence.sweeps_to_halve(size) + (0 if is_sweep else 400)

    def _stagnation_limit(self, chain: AbstractChain, options: Options) -> float:
        allowed = self.iterations_allowed(chain.size)
        return _sweeps_allowed(chain, options, allowed, self.iteration_steps)


class Power(Iterative):
    """The power method. It takes as many steps as the chain takes to mix, but needs no matrix."""

    name: ClassVar[str] = "power"
    smoother: ClassVar[type[Smoother]] = UniformisedStep
    slowdown: ClassVar[float] = 60

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        return cls.compose(chain, Accelerator())

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if not isinstance(chain, ProductChain):
            raise Unsuitable("it is a baseline")
        return cls._cost(chain)


class GaussSeidel(Iterative):
    """Plain sweeps: quick where the chain has a strong drift, and slow where it diffuses."""

    name: ClassVar[str] = "gauss-seidel"
    slowdown: ClassVar[float] = 3

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        return cls.compose(chain, Accelerator())

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        raise Unsuitable("it is a baseline")


class BiCGStab(Iterative):
    """The general iteration for a sparse chain, and the quickest on most large ones."""

    name: ClassVar[str] = "bicgstab"
    vectors: ClassVar[int] = 12

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        return cls.compose(chain, bicgstab.Recurrence())


class GMRES(Iterative):
    """Restarted GMRES on sweeps or, for a chain without a matrix, on steps of the power method."""

    name: ClassVar[str] = "gmres"
    can_shard: ClassVar[bool] = False
    slowdown: ClassVar[float] = 25
    vectors: ClassVar[int] = gmres.RESTART + 10

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        return cls.compose(chain, gmres.Restarted())


class Multilevel(Iterative):
    """The most robust iteration: for chains that mix slowly, or are nearly decomposable."""

    name: ClassVar[str] = "multilevel"
    can_shard: ClassVar[bool] = False
    slowdown: ClassVar[float] = 20
    iteration_steps: ClassVar[int] = 20
    vectors: ClassVar[int] = 28

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        return cls.compose(sparse := chain.sparse(), multilevel.Aggregation(coarsen(sparse)))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if is_traced(chain):
            raise Unsuitable("its aggregates follow the rates, which a trace hides")
        return cls._cost(chain)

    @classmethod
    def _cost(cls, chain: AbstractChain) -> Cost:
        """A cycle visits the coarsest chain about once for each 64 times as many states."""
        cost, moves = super()._cost(chain), chain.transition_count
        steps = cost.steps + 50 * COARSEST * math.isqrt(1 + chain.size // COARSEST)
        return cost._replace(
            bytes=cost.bytes + 100.0 * moves, steps=steps, host_seconds=4e-7 * moves
        )

    def iterations_allowed(self, size: int) -> float:
        return 40


def _step_seconds(chain: AbstractChain) -> float:
    return 1e-4 + 3e-9 * chain.transition_count + 1e-8 * chain.size


def _sweeps_allowed(chain: AbstractChain, options: Options, allowed: float, steps: int) -> float:
    allowed = max(allowed, _STAGNATION_SECONDS / (steps * _step_seconds(chain)))
    return allowed * (convergence.LAST_RESORT if options.last_resort else 1)


def _starts(holding: Any, position: Any, start: Any) -> Any:
    """The pair of the guess and the probe, as flows in the order of the rows."""
    xp, rows = namespace(holding, start), len(holding)
    probe = placed(convergence.probe(len(position)), position, rows)
    guess = np.zeros(len(position)) if start is None else xp.asarray(start, float).reshape(-1)
    with np.errstate(all="ignore"):
        guess = xp.where(holding > 0, placed(guess, position, rows) / holding, 0)
        usable = (guess.min() >= 0) & (guess.sum() > 0) & xp.isfinite(guess.sum())
        # A sweep can wipe out a guess that is positive on only a few states.
        guess = xp.where(usable, guess / guess.sum(), 0) + 1e-3 * (probe > 0) / rows
    return xp.stack([guess / guess.sum(), probe], axis=1)


@jax.jit
def _solve_matrix_free(chain: AbstractChain, killing: Any, b: Any) -> Any:
    return linear_solver(lambda x: x * killing - chain.flow(x), restart=60, max_restarts=200)(b)
