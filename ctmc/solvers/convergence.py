"""The stopping rule and error estimate of every iteration for π, on both backends.

A small residual proves little: on a nearly decomposable chain, any split of the mass between the
blocks has one. So each method runs from two starts at once, the guess and a probe, which puts at
least 1/(2n) on each of the n states and a large random mass on a few. If the method cannot move
mass into or out of a set, the two iterates keep different masses there, and stay apart.

The error is estimated as the gap between them, plus the remaining steps as a geometric series,
plus rounding. No answer is accepted, whatever the tolerance, until the gap is far below 1/n.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.product import ProductChain
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import namespace
from ctmc.solvers.ordering.wavefronts import sample_jumps

# With this margin, the estimate is above the true error on all of the tests' hard chains.
_SAFETY = 3.0
_ROUNDING = 1e-16
# The iterates agree once their gap is this share of the least mass that the probe gives a state.
_AGREEMENT = 1e-3
# They never will if the first moves, and the gap changes, by less than these shares of the gap.
_LEAST_STEP, _LEAST_GAP_CHANGE = 1e-7, 1e-5
_SAMPLED_ABOVE = 100_000  # states; a smaller chain is solved too soon for a sample to pay
ROUNDED_RESIDUAL = 1e-15
"""The residual of a sweep levels off at a tenth of this."""
LAST_RESORT = 10
"""The factor on the stagnation limit of a method that no other can follow."""


class Goal(NamedTuple):
    """The error allowed, the number of states, and the iterations allowed to halve an error."""

    tol: Any
    size: Any
    stagnation_limit: Any


class Comparison(NamedTuple):
    """The two iterates after a round of `count` iterations. Distances are in L1."""

    count: Any
    mass: Any
    flow: Any
    """Their distances in mass and in flow: slow states count in one, and fast in the other."""
    step: Any
    """How far the first moved in the round."""
    time_ratio: Any
    """The ratio of their mean holding times."""
    residuals: Any
    """How far one more sweep would move each, or infinite if that is not known."""
    mismatch: Any = 0.0
    """A method's further measure of their distance, if any: they agree below 1."""


class Status(NamedTuple):
    """Where an iteration stands after a round. Its fields may be NumPy or JAX scalars."""

    rounds: Any
    iterations: Any
    gap: Any
    """The L1 distance between the iterates."""
    step: Any
    """The L1 distance that the first iterate moved in the round."""
    error: Any
    best: Any
    """The least distance from the goal, updated each time it halves."""
    best_at: Any
    converged: Any
    running: Any
    relaxation: Any
    """The most iterations that a mode has been seen to need."""

    @staticmethod
    def start() -> "Status":
        done, far, never = np.int64(0), np.float64(2), np.float64(np.inf)
        return Status(done, done, far, far, far, never, done, np.False_, np.True_, np.float64(0))

    @np.errstate(all="ignore")
    def after_round(self, found: Comparison, goal: Goal) -> "Status":
        """The status after one more round of sweeps."""
        xp = namespace(self, found)
        # While an iterate has its mass in very slow states, only this ratio shows progress.
        apart = (xp.maximum(found.time_ratio, 1 / found.time_ratio) - 2) / goal.tol
        # A gap that a sweep barely changes lies in a slow mode, and shows how slow it is.
        moved = xp.maximum(found.residuals[0] + found.residuals[1], ROUNDED_RESIDUAL)
        relaxation = xp.fmax(self.relaxation, found.mass / moved)
        slowest = xp.maximum(relaxation - self.iterations, 0)
        unseen = (
            xp.where(moved < np.inf, xp.maximum(found.residuals[0], ROUNDED_RESIDUAL), 0) * slowest
        )
        count, gap = xp.asarray(found.count).astype(int), xp.maximum(found.mass, found.flow)
        mismatch = xp.maximum(found.mismatch, apart)
        status = self.after(count, gap, found.step, goal, mismatch, unseen)
        return status._replace(relaxation=relaxation)

    @np.errstate(all="ignore")
    def after(
        self,
        count: Any,
        gap: Any,
        step: Any,
        goal: Goal,
        mismatch: Any = 0.0,
        unseen: Any = 0.0,
    ) -> "Status":
        """The status after one more round of `count` iterations.

        `mismatch` is a method's further measure of the gap, if any: the iterates agree below 1.
        `unseen` is the error that a residual can leave in a mode which is slower than the run is
        long. An accelerator reaches such modes, and both iterates may then share that error.
        """
        xp = namespace(self, gap)
        rounds, iterations, allowed_gap = (
            self.rounds + 1,
            self.iterations + count,
            _AGREEMENT / goal.size,
        )
        # Had any part of the error needed more rounds than were run to shrink, the iterates would
        # not agree. That caps the steps to come, also when they are rounding noise.
        ratio = xp.fmin(xp.fmax(step / self.step, gap / self.gap), rounds / (rounds + 1))
        rounding = _ROUNDING * (iterations + 10)
        error = _SAFETY * (gap + step * ratio / (1 - ratio) + unseen) + rounding
        mismatch = xp.maximum(gap / allowed_gap, mismatch)
        error = xp.where(mismatch <= 1, xp.minimum(error, 2.0), 2.0 + 0 * error)
        converged = (error <= goal.tol) & (mismatch <= 1)

        remaining = xp.maximum((gap + step) / goal.tol, mismatch)
        halved = remaining < self.best / 2
        best_at = xp.where(halved, iterations, self.best_at)
        # The first iterate may converge long before the second.
        closing = xp.abs(gap - self.gap) > _LEAST_GAP_CHANGE * gap
        moving = (step > _LEAST_STEP * gap) | closing | (mismatch > gap / allowed_gap)
        progressing = moving & (iterations - best_at < goal.stagnation_limit) & xp.isfinite(error)
        best, running = xp.where(halved, remaining, self.best), ~converged & progressing
        return Status(
            rounds, iterations, gap, step, error, best, best_at, converged, running, self.relaxation
        )


def probe(size: int) -> NDArray[np.float64]:
    """The start of the second iterate."""
    # With tails this heavy, a few states hold most of the sum however many there are.
    weights = (1 - np.random.default_rng(0).random(size)) ** -2
    return 0.5 / size + 0.5 * weights / weights.sum()


def typical_sweeps(chain: AbstractChain) -> float:
    """About how many sweeps BiCGStab takes, as fitted to the benchmark chains.

    Mass has to cross the chain, which takes longer the longer and thinner it is, and less long if
    it drifts: if most jumps lead the same way in the order of the states.
    """
    if isinstance(chain, ProductChain):
        return max(130, 2 * chain.size**0.5)
    length, drift = chain.size / chain.separator_size, 0.0
    if isinstance(chain, Chain) and chain.size > _SAMPLED_ABOVE:
        sources, targets, probabilities = sample_jumps(chain)
        drift = float(probabilities @ np.sign(targets - sources))
    return 80 + (5 - 4.4 * drift**2) * length


def sweeps_to_halve(size: int) -> float:
    """The sweeps allowed to halve the error. Mass may have to cross the chain first."""
    return 100 + size**0.5
