"""When an iteration is done, and how far it is from the answer. Both backends are judged here.

A residual says little: between two blocks that are barely coupled, any split of the mass has a
tiny one. So every method runs from two starts at once, the guess and a probe. The probe puts at
least 1/(2n) on each of the n states and a random lump on a few. A set of states that the method
cannot drain or fill keeps a different mass in the two runs, and the gap between them stays open.

The error is estimated as the gap, plus the steps still to come if they shrink as the last did,
plus rounding. No answer is accepted, whatever the tolerance, until the gap is far below 1/n.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.runtime.tracing import namespace
from ctmc.solvers.abstract import Cost

# With this margin, the estimate is above the true error on all of the tests' hard chains.
_SAFETY = 3.0
_ROUNDING = 1e-16
# The runs have met once their gap is this share of the mass that the probe gives any one state.
_MET = 1e-3
# Runs will never meet if the first moves, and the gap changes, by less than these shares of it.
_STANDSTILL, _STIRRING = 1e-7, 1e-5


class Goal(NamedTuple):
    """The error allowed, the number of states, and the iterations allowed to halve an error."""

    tol: Any
    size: Any
    stagnation_limit: Any


class Status(NamedTuple):
    """Where an iteration stands after a round. Its fields may be NumPy or JAX scalars."""

    rounds: Any
    iterations: Any
    gap: Any
    """The L1 distance between the two runs."""
    step: Any
    """The L1 distance that the first run moved in the round."""
    error: Any
    record: Any
    """The least distance from the goal, updated each time it halves."""
    record_at: Any
    converged: Any
    running: Any

    @staticmethod
    def start(iterations: int = 0) -> "Status":
        done, furthest = np.int64(iterations), np.float64(2)
        return Status(
            rounds=done,
            iterations=done,
            gap=furthest,
            step=furthest,
            error=furthest,
            record=np.float64(np.inf),
            record_at=done,
            converged=np.False_,
            running=np.True_,
        )

    @np.errstate(all="ignore")
    def after(self, count: Any, gap: Any, step: Any, goal: Goal, apart: Any = 0.0) -> "Status":
        """The status after one more round of `count` iterations.

        `apart` is a method's further measure of the gap, if any: the runs have met below 1.
        """
        xp = namespace(self, gap)
        rounds, iterations, met = self.rounds + 1, self.iterations + count, _MET / goal.size
        # Had any part of the error needed more rounds than were run to shrink, the runs would not
        # have met. That caps the steps to come, also when they are rounding noise.
        shrink = xp.fmin(xp.fmax(step / self.step, gap / self.gap), rounds / (rounds + 1))
        error = _SAFETY * (gap + step * shrink / (1 - shrink)) + _ROUNDING * (iterations + 10)
        apart = xp.maximum(gap / met, apart)
        error = xp.where(apart <= 1, xp.minimum(error, 2.0), 2.0 + 0 * error)
        converged = (error <= goal.tol) & (apart <= 1)

        remaining = xp.maximum((gap + step) / goal.tol, apart)
        halved = remaining < self.record / 2
        record_at = xp.where(halved, iterations, self.record_at)
        stirring = xp.abs(gap - self.gap) > _STIRRING * gap  # the first run may be done long before
        moving = (step > _STANDSTILL * gap) | stirring | (apart > gap / met)
        hopeful = moving & (iterations - record_at < goal.stagnation_limit) & xp.isfinite(error)
        return Status(
            rounds=rounds,
            iterations=iterations,
            gap=gap,
            step=step,
            error=error,
            record=xp.where(halved, remaining, self.record),
            record_at=record_at,
            converged=converged,
            running=~converged & hopeful,
        )


def probe(size: int) -> NDArray[np.float64]:
    """The start of the second run."""
    # With tails this heavy, a few states hold most of the sum however many there are.
    lumps = (1 - np.random.default_rng(0).random(size)) ** -2
    return 0.5 / size + 0.5 * lumps / lumps.sum()


def typical_cost(chain: AbstractChain, slowdown: float = 1) -> Cost:
    """About what BiCGStab takes in JAX, times `slowdown`.

    Mass has to diffuse across the chain, which takes more sweeps the larger it is.
    """
    sweeps = max(130, 2 * chain.size**0.5)
    seconds = slowdown * (0.05 + 1.5e-8 * chain.transition_count * sweeps)
    return Cost(seconds, 60.0 * chain.transition_count + 300.0 * chain.size)
