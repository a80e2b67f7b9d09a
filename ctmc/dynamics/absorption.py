"""The time until a finite chain reaches a target, from one start: its chance and its moments."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict, with_sink
from ctmc.dynamics.hitting import Mask
from ctmc.errors import SolveError
from ctmc.solvers.linear import Factorization, analyse
from ctmc.solvers.options import Options


class Absorption:
    """The chain is stopped in the `goal`, in `avoid`, and by the moves `leaving` a truncation.

    The `live` states are those that the start leads to, and from which the goal or the edge can
    still be reached. With M = diag(killing) − Q on them, and the rates `into` the goal, the chance
    of reaching it is h = M⁻¹ into, and E[Tᵏ; reached] = k! M⁻ᵏ h. `drifts_away` tells whether a
    chain that leaves the truncation may never come back.
    """

    def __init__(
        self,
        chain: Chain,
        goal: Mask,
        avoid: Mask,
        start: Any,
        options: Options,
        leaving: Any = 0.0,
        drifts_away: Callable[[], bool] = lambda: False,
    ) -> None:
        self.chain, self.goal, self.avoid, self.start = chain, goal, avoid & ~goal, start
        self.options = replace(options, entrywise=True)
        self.leaving, self.drifts_away = leaving + np.zeros(chain.size), drifts_away
        self.error = 0.0
        """The largest relative error of a solve so far."""
        stops, moves = goal | avoid, chain.pattern.matrix(np.asarray(chain.rates))
        into, moving = moves @ (1.0 * goal), (start > 0) & ~stops
        ends = ((into > 0) | (self.leaving > 0)) & ~stops
        live = np.zeros(chain.size, bool)
        if ends.any() and moving.any():
            live = chain.pattern.reversed.reachable(ends, avoiding=stops)
            live &= chain.pattern.reachable(moving, avoiding=stops)
        self.live, self.first = np.flatnonzero(live), start[live]
        self.into, self.astray = into[live], (moves @ (1.0 * ~(live | goal)))[live]
        self.at_once, self.never = start[goal].sum(), start[~(live | goal)].sum()

    @cached_property
    def inner(self) -> Chain:
        return restrict(self.chain, self.live)

    @cached_property
    def probability(self) -> float:
        """That of reaching the goal before the edge or a state to avoid."""
        return 1.0 if self._is_sure else min(1.0, float(self.at_once + self.first @ self._reaching))

    @cached_property
    def occupation(self) -> Any:
        """The mean time in each state of the chain before it is stopped."""
        times = np.zeros(self.chain.size)
        times[self.live] = self._matrix.solve_left(self.first).x if len(self.live) else 0
        return times

    @cached_property
    def escape(self) -> float:
        """The probability of meeting the edge first."""
        return float(self.occupation @ self.leaving) if self.leaving[self.live].any() else 0.0

    @property
    def may_miss(self) -> bool:
        """Whether the goal may be missed. A slight chance of a visit to the edge does not count."""
        if self.never or self.astray.any() or self.escape > self.options.tol:
            return True
        return bool(self.leaving[self.live].any()) and self.drifts_away()

    def moments(self, orders: Sequence[int]) -> list[float]:
        """E[Tᵏ; reached] for each k. In discrete time they are sums of factorial moments."""
        from scipy.special import stirling2

        chain, vector, found = self.inner, self._reaching, [self.probability]
        for order in range(1, max(orders) + 1):
            if chain.discrete and order > 1:
                stay = np.maximum(1 - chain.exit_rates() - self._killing, 0)
                vector = chain.pattern.matrix(chain.rates) @ vector + stay * vector
            with np.errstate(over="ignore"):
                vector = order * self._solve(vector)
            found.append(float(self.first @ vector))
            if not math.isfinite(found[-1]):
                raise SolveError(f"Moment {order} of the time is beyond float64.")
        if chain.discrete:
            return [float(stirling2(k, np.arange(k + 1)) @ found[: k + 1]) for k in orders]
        return [found[k] for k in orders]

    def earned(self, reward: Any) -> float:
        """E[the reward until the goal; reached], for a reward rate in each state."""
        parts = (
            self._solve(np.maximum(s * reward[self.live], 0) * self._reaching) for s in (1, -1)
        )
        return float(self.first @ np.subtract(*parts))

    def until_stopped(self, reward: Any) -> Any:
        """From each state, the mean reward until the chain is stopped. It may have both signs."""
        values, b = np.zeros(self.chain.size), reward[self.live]
        if b.any():  # an iteration's error is absolute, so b is put in units of its usual size
            unit = self.first @ np.abs(b) / self.first.sum() or np.abs(b).max()
            values[self.live] = unit * self._matrix.solve_right(b / unit).x
        return values

    def lumped(self) -> tuple[Chain, Any]:
        """The live states, one state for the goal and one for missing it; and the start on them."""
        missing = np.append(self.astray + self.leaving[self.live], 0.0)
        chain = with_sink(with_sink(self.inner, self.into), missing)
        return chain, np.append(self.first, [self.at_once, self.never])

    @property
    def _is_sure(self) -> bool:
        return not (self.never or self.astray.any() or self.leaving[self.live].any())

    @property
    def _killing(self) -> Any:
        return self.into + self.astray + self.leaving[self.live]

    @cached_property
    def _matrix(self) -> Factorization:
        return analyse(self.inner, self.options).factorize(self.inner, self._killing)

    @cached_property
    def _reaching(self) -> Any:
        return np.ones(len(self.live)) if self._is_sure else self._solve(self.into)

    def _solve(self, b: Any) -> Any:
        """M⁻¹ b for b ≥ 0, with a small relative error in its mean over the start."""
        if not b.any():
            return b
        scale, guess = b.max(), None
        # An iteration's error is absolute, so it is repeated in units of the answer.
        for _ in range(30):
            x, error, entrywise = self._matrix.solve_right(b / scale, guess)
            mean = self.first @ x / self.first.sum()
            if entrywise or mean > 0.5:
                self.error = max(self.error, float(error))
                return x * scale
            shrink = max(mean, error, 1e-10)
            scale, guess = scale * shrink, x / shrink
        raise SolveError(
            "The target is too rare for an iteration, and the chain too large to eliminate."
        )
