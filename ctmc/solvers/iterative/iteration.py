"""Apply an accelerator to a smoother from two starts at once, as `convergence` requires."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ctmc.chains.abstract import AbstractChain
from ctmc.solvers.convergence import Goal, Status
from ctmc.solvers.iterative.driver import Run, repeat_rounds
from ctmc.solvers.iterative.smoothers import Smoother
from ctmc.solvers.iterative.vectors import totals

_STEPS_A_ROUND = 12


class Accelerator(eqx.Module):
    """How a smoother's steps are combined. By default they are just repeated, with damping."""

    first_iterations: ClassVar[int] = 0
    """How many iterations `start` does."""

    def for_rates(self, chain: AbstractChain) -> Self:
        """The accelerator with whatever it needs of this chain's rates."""
        return self

    def start(self, smoother: Smoother, pair: Array) -> Any:
        """The memory that one round hands to the next. `pair` is indexed [state, start]."""
        return ()

    def advance(self, smoother: Smoother, run: Run, probe: Array) -> tuple[Array, Any, Any]:
        """Do one round. Return the pair, not negative, the memory, and the iterations done."""
        return jnp.abs(smoother.repeat(run.pair, _STEPS_A_ROUND)), (), _STEPS_A_ROUND

    def disagreement(self, pair: Array) -> Array | float:
        """A further distance between the iterates, if one is needed. They agree below 1."""
        return 0.0


@jax.jit
def begin(smoother: Smoother, accelerator: Accelerator, guess: Array, probe: Array) -> Run:
    guess = jnp.where(smoother.holding > 0, guess / smoother.holding, 0)
    usable = (guess.min() >= 0) & (guess.sum() > 0) & jnp.isfinite(guess.sum())
    # A sweep can wipe out a guess that is positive on only a few states.
    guess = jnp.where(usable, guess / guess.sum(), 0) + 1e-3 * (probe > 0) / len(probe)
    pair = jnp.stack([guess / guess.sum(), probe], axis=1)
    return Run(pair, accelerator.start(smoother, pair), Status.start(accelerator.first_iterations))


@jax.jit
def advance(
    smoother: Smoother, accelerator: Accelerator, run: Run, probe: Array, goal: Goal, until: Array
) -> Run:
    def probabilities(pair: Array) -> Array:
        weighted = pair * smoother.holding[:, None]
        return weighted / totals(weighted)

    def one_round(last: Run) -> Run:
        pair, memory, count = accelerator.advance(smoother, last, probe)
        pair /= totals(pair)
        laws = probabilities(pair)
        gap = jnp.maximum(_distance(*laws.T), _distance(*pair.T))
        step = _distance(laws[:, 0], probabilities(last.pair)[:, 0])
        status = last.status.after(count, gap, step, goal, accelerator.disagreement(pair))
        return Run(pair, memory, status)

    return repeat_rounds(one_round, run, until)


@jax.jit
def finish(smoother: Smoother, pair: Array) -> tuple[Array, Array]:
    """π in the smoother's order, and its residual."""
    weighted = pair[:, 0] * smoother.holding
    return weighted / weighted.sum(), smoother.residual(pair[:, 0])


def _distance(x: Array, y: Array) -> Array:
    return totals(jnp.abs(x - y))
