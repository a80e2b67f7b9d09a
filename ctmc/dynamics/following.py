"""Follow a law until the means that are asked for have small relative errors, however rare."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ctmc.dynamics.evolution import Evolution, require_accurate
from ctmc.dynamics.readings import Readings, read_all
from ctmc.errors import SolveError

_LEAST_FLOOR = 1e-290
_SMALLEST = 1e-280  # below this, a mean is too near underflow to have relative accuracy
_CANCELLATION = 1e-3  # a reward of both signs is judged against this share of its largest size


class Follower:
    """Runs `evolve(times, floor)` again with a lower floor, until the misplaced mass is harmless.

    The first floor serves any mean above a thousandth of its reward's largest value.
    """

    def __init__(self, evolve: Callable[[Any, float], Evolution], tol: float) -> None:
        self._evolve, self._tol, self._floor, self._horizon = evolve, tol, 1e-3 * tol, -1.0
        self.evolution: Evolution
        self.error = 0.0
        """The largest relative error of what has been read."""

    def read(self, times: Any, rewards: Sequence[int], integrated: Any = False) -> Any:
        """By [time, reward], the means of some rewards, or their integrals where `integrated`."""
        self.reach(times, self._floor)
        while True:
            found = self.unchecked(times)
            ranges = np.array([piece.rewards[:, rewards] for piece in self.evolution.pieces])
            low, high = ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)
            spans = np.where(integrated, times[:, None], 1.0) * np.maximum(high, -low)
            values = np.where(integrated, found.integrals[:, rewards], found.means[:, rewards])
            sizes = np.maximum(np.abs(values), _CANCELLATION * spans * (low < 0) * (high > 0))
            if np.isnan(values).any():
                raise SolveError("A measure is undefined, or has too many steps to accumulate.")
            # A reward that is 0 wherever the law has been may be large further on.
            unseen = np.where(integrated, times[:, None], 1.0) * (low == 0) * (high == 0)
            errors = found.misplaced[:, None] * (spans + unseen)
            shares = np.where(errors > _SMALLEST * self._tol, errors / (sizes + 1e-300), 0.0)
            if (worst := shares.max()) <= self._tol / 2 or self._floor <= _LEAST_FLOOR:
                self.error = max(
                    self.error, min(worst, self._tol / 2) + float(self.evolution.error)
                )
                return np.where(low >= 0, np.maximum(values, 0), values)
            # While a mean is no larger than its error, its size is not known.
            lower = self._floor * self._tol / (30 * worst) if worst < 1e100 else self._floor**2.5
            self.reach(times, max(min(lower, self._floor / 100), _LEAST_FLOOR))

    def reach(self, times: Any, floor: float) -> None:
        """Follow the law as far as these times and down to this floor, unless that is done."""
        if times.max() > self._horizon or floor < self._floor:
            self._floor, self._horizon = floor, times.max()
            self.evolution = self._evolve(times, floor)
            require_accurate(self.evolution.error, self._tol)

    def unchecked(self, times: Any) -> Readings:
        """The readings at times that have been reached."""
        return read_all(self.evolution.pieces, times)
