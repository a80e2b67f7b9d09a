"""The Poisson weights of uniformisation, and readings at any time from one sequence of steps."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.dynamics.readings import Readings

_UNDERFLOW = 1e-300


def window(mean: float, tail: float) -> tuple[int, int]:
    """The first and last count outside which each tail is below `tail`, by Bernstein's bounds."""
    level = -math.log(tail)
    below = math.sqrt(2 * level) * math.sqrt(mean)
    above = level / 3 + math.hypot(level / 3, below)
    return max(0, math.floor(mean - below)), math.ceil(mean + above) if mean else 0


def weights(mean: float, first: int, last: int) -> NDArray[np.float64]:
    """The Poisson law on a window, built outward from its mode since exp(−mean) underflows."""
    mode = math.floor(mean)
    down = np.cumprod(np.arange(mode, first, -1) / (mean or 1))
    up = np.cumprod(mean / np.arange(mode + 1, last + 1))
    unscaled = np.concatenate([down[::-1], [1.0], up])
    return unscaled / unscaled.sum()


def mixed(sequence: Any, rate: float | None, settled: float | None, times: Any) -> Readings:
    """The readings at some times, from those after each step of a chain uniformised at `rate`.

    Without a rate, the times are numbers of steps. If the law has `settled` within some distance of
    its limit, the last entry is that of the limit, and stands for all further steps.
    """
    last = len(sequence) - 1
    sums = np.cumsum(np.vstack([0 * sequence[0], sequence[:-1]]), axis=0)
    means, integrals = np.zeros((2, len(times), sequence.shape[1]))
    misplaced = np.zeros(len(times))
    for number, time in enumerate(times):
        mean = time * (rate or 1)
        low, high = window(mean, _UNDERFLOW) if rate else (int(time), int(time))
        counts, chances = np.array([mean]), np.ones(1)
        if rate and low <= last:
            counts, chances = np.arange(low, high + 1), weights(mean, low, high)
        held = np.minimum(counts, last).astype(int)
        means[number] = chances @ sequence[held]
        integrals[number] = chances @ sums[held] + chances @ (counts - held) * sequence[last]
        beyond = (
            chances @ (counts > last) if settled is None else settled * (chances @ (counts >= last))
        )
        misplaced[number] = beyond
    return Readings(means, integrals / (rate or 1), misplaced)
