"""Apply an accelerator to a smoother from two starts at once, as `convergence` requires."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.runtime.tracing import fetched
from ctmc.solvers.convergence import Comparison, Goal
from ctmc.solvers.iterative.driver import Run
from ctmc.solvers.iterative.smoothers import Smoother
from ctmc.solvers.iterative.vectors import column_totals

_STEPS_A_ROUND = 12


class Round(NamedTuple):
    """The pair after a round, with the accelerator's memory and the steps taken."""

    pair: Array
    memory: Any
    count: Any
    change: Array | None = None
    """How a few more steps would move the pair, if that is known."""


class Accelerator(eqx.Module):
    """How a smoother's steps are combined. By default they are just repeated, with damping."""

    steps_a_change: ClassVar[int] = 1
    """How many steps make a round's `change`."""

    def for_rates(self, chain: AbstractChain, position: Indices) -> Self:
        """The accelerator with whatever it needs of this chain's rates, and of the states' rows."""
        return self

    def start(self, pair: Any) -> Any:
        """The memory that one round hands to the next. `pair` is indexed [state, start]."""
        return ()

    def advance(
        self, smoother: Smoother, pair: Array, memory: Any, done: Array, probe: Array
    ) -> Round:
        """Do one round, after `done` iterations. Each column of the pair sums to 1."""
        return Round(_repeated(smoother, pair), (), _STEPS_A_ROUND)

    def disagreement(self, pair: Array) -> Array | float:
        """A further distance between the iterates, if one is needed. They agree below 1."""
        return 0.0


def advance(
    smoother: Smoother, accelerator: Accelerator, run: Run, probe: Array, goal: Goal
) -> Run:
    """One round, and the comparison of its two iterates."""
    done = run.status.iterations
    pair, memory, count, change = accelerator.advance(smoother, run.pair, run.memory, done, probe)
    pair, sums, mismatch = _compare(accelerator, smoother.holding, run.pair, pair, change)
    flows, masses, (mass, _), (flow, _), (step, _), moved = fetched(sums)
    times = masses / flows
    residuals = np.full(2, np.inf) if change is None else moved / accelerator.steps_a_change
    found = Comparison(
        fetched(count), mass, flow, step, times[0] / times[1], residuals, fetched(mismatch)
    )
    return Run(pair, memory, run.status.after_round(found, goal))


@jax.jit
def _repeated(smoother: Smoother, pair: Array) -> Array:
    return smoother.repeat(pair, _STEPS_A_ROUND)


@jax.jit
def _compare(
    accelerator: Accelerator, holding: Array, last: Array, pair: Array, change: Array | None
) -> tuple[Array, Array, Any]:
    """The pair with sums of 1, and the totals of its flows, masses, distances and `change`."""
    holding, change = holding[:, None], jnp.zeros_like(pair) if change is None else change
    pair = jnp.abs(pair + change)
    flows, masses, before = column_totals(pair, pair * holding, last * holding)
    laws, pair = pair * holding / masses, pair / flows
    gaps = laws - laws[:, ::-1], pair - pair[:, ::-1], laws - last * holding / before
    sums = column_totals(*map(jnp.abs, (*gaps, change * holding / masses)))
    return pair, jnp.vstack([flows, masses, sums]), accelerator.disagreement(pair)
