"""The means of some rewards along the way of a law, and their integrals over time.

Each method for a transient law can give these at any time within its interval, from a few numbers
a step. So one pass serves any number of times.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Watch(NamedTuple):
    """What to read, as [reward, state], and the mass that may be misplaced.

    Beyond that `floor`, every entry of the law keeps a small relative error.
    """

    rewards: Any
    floor: float

    def with_sink(self) -> "Watch":
        """The same for a law whose last entry is the killed mass, which is read last."""
        rewards = np.pad(self.rewards, ((0, 1), (0, 1)))
        rewards[-1, -1] = 1
        return self._replace(rewards=rewards)


class Readings(NamedTuple):
    """The `means` and their `integrals` by [time, reward], and the mass `misplaced` by then."""

    means: Any
    integrals: Any
    misplaced: Any


class Piece(NamedTuple):
    """An interval of time. `read` takes times from its start, and reads the killed mass last."""

    length: float
    read: Callable[[Any], Readings]
    rewards: Any
    """The least and the largest value of each reward."""
    misplaced: float = 0.0
    """The mass that it leaves misplaced, apart from what stays in the sink."""


def extremes(watch: Watch) -> Any:
    """What a piece keeps of the rewards."""
    return np.array([watch.rewards.min(axis=1), watch.rewards.max(axis=1)])


def constant(length: float, law: Any, watch: Watch, misplaced: float) -> Piece:
    """An interval in which the law, with its sink, stays within `misplaced` of this one."""
    means = watch.rewards @ law

    def read(times: Any) -> Readings:
        ones = np.ones(len(times))
        return Readings(np.outer(ones, means), np.outer(times, means), misplaced * ones)

    return Piece(length, read, extremes(watch), misplaced)


def read_all(pieces: Sequence[Piece], times: Any) -> Readings:
    """The readings of intervals that follow each other from time 0, without that of the sink."""
    ends = np.cumsum([float(piece.length) for piece in pieces])
    which, count = np.searchsorted(ends[:-1], times), pieces[0].rewards.shape[1]
    means, integrals = np.zeros((2, len(times), count))
    misplaced, before, earlier = np.zeros(len(times)), np.zeros(count), 0.0
    for number, piece in enumerate(pieces[: which.max() + 1]):
        inside = np.flatnonzero(which == number)
        own = np.clip(times[inside] - (ends[number - 1] if number else 0), 0, float(piece.length))
        found = piece.read(np.append(own, float(piece.length)))
        means[inside], integrals[inside] = found.means[:-1], before + found.integrals[:-1]
        misplaced[inside] = earlier + found.misplaced[:-1] + np.abs(found.means[:-1, -1])
        before, earlier = before + found.integrals[-1], earlier + piece.misplaced
    return Readings(means[:, :-1], integrals[:, :-1], misplaced)
