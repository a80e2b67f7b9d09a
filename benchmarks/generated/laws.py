"""Reference laws, which share no code with ctmc: birth-death products and banded elimination.

Both return the logarithms of the probabilities in long double, so that no well is too deep.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

Array = np.ndarray[Any, Any]
Rate = Callable[..., Any]

# A reference is cut where its weight is e^-58 = 6e-26 of that at the last change of the rates.
CUT = 58.0
# In the elimination a number is m 2^e, with m within 2^±100 when it is multiplied.
_LARGE = 2.0**100
_ZERO = -(2**29)


class Transition(NamedTuple):
    """A move of a queue with phases, at `rate(level, phase)`."""

    rate: Rate
    levels: int = 0
    phases: int = 0


def rounding(level: float) -> float:
    """The relative error allowed to a reference whose states reach this level.

    Neither method subtracts, so each is good to a few roundings a level, and 1e-12 covers the
    sums. The lattice's rates are also rounded when they are routed or put in a unit of time. Those
    errors can have the same sign at every level, so they add up along the way from the origin.
    """
    return 1e-12 + 2 * float(np.finfo(float).eps) * level


def normalised(logs: Array) -> Array:
    logs = logs - logs.max()
    return logs - np.log(np.exp(logs[logs > -100]).sum())


def birth_death(arrive: Rate, serve: Rate, size: int) -> Array:
    """The law of a birth-death chain on 0, ..., size − 1."""
    n = np.arange(size - 1)
    ratios = arrive(n) * np.ones(size - 1, np.longdouble) / serve(n + 1)
    return normalised(np.append(0, np.cumsum(np.log(ratios))))


def eliminated(transitions: Sequence[Transition], phases: int, size: int) -> Array:
    """The law by level and phase of a chain with one closed class, blocked at `size` levels."""
    level, phase = np.divmod(np.arange(size * phases), phases)
    offsets = [move.levels * phases + move.phases for move in transitions]
    below = -min(offsets)
    band = np.zeros((size * phases, below + max(offsets) + 1))
    for move, offset in zip(transitions, offsets, strict=True):
        to_level, to_phase = level + move.levels, phase + move.phases
        inside = (to_level >= 0) & (to_level < size) & (to_phase >= 0) & (to_phase < phases)
        band[:, below + offset] += move.rate(level, phase) * inside
    mantissas, exponents = _gth(band, np.where(band > 0, np.int32(0), np.int32(_ZERO)), below)
    exponents -= exponents.max()
    with np.errstate(divide="ignore"):
        logs = np.log(mantissas.astype(np.longdouble)) + exponents * np.log(np.longdouble(2))
    return normalised(logs).reshape(size, phases)


def uncut(solve: Callable[[int], Array], last: int, tail: int) -> Array:
    """`solve(size)`, with a tail past the level `last` that is doubled until its cut is idle."""
    while tail < 2_000_000:
        logs = solve(last + tail)
        levels = logs.reshape(last + tail, -1).max(axis=1)
        if levels[-(tail // 10) :].max() <= levels[last:].max() - CUT:
            return logs
        tail *= 2
    raise AssertionError("The tail of a chain that was drawn as stable does not fall.")


@numba.njit(cache=True, inline="always")
def _rescaled(m: float, e: int) -> tuple[float, int]:
    if m == 0 or 1 / _LARGE < m < _LARGE:
        return m, e
    shift = math.frexp(m)[1] // 100 * 100
    return math.ldexp(m, -shift), e + shift


@numba.njit(cache=True, inline="always")
def _sum(m: float, e: int, other: float, f: int) -> tuple[float, int]:
    if e == f:
        return m + other, e
    if other == 0:
        return m, e
    if m == 0:
        return other, f
    if e > f:
        return m + math.ldexp(other, f - e), e
    return other + math.ldexp(m, e - f), f


@numba.njit(cache=True)
def _gth(m: Array, e: Array, below: int) -> tuple[Array, Array]:
    """The elimination of Grassmann, Taksar and Heyman, from the last state down.

    The rate from i to j is m 2^e at [i, below + j − i]. Each entry has its own exponent, as two
    phases of one level may differ by more than the range of a float.
    """
    count, above, first = len(m), m.shape[1] - below - 1, 0
    for k in range(count - 1, 0, -1):
        out, scale, start = 0.0, 0, max(0, below - k)
        for c in range(start, below):
            m[k, c], e[k, c] = _rescaled(m[k, c], e[k, c])
            out, scale = _sum(out, scale, m[k, c], e[k, c])
        if out == 0:  # the closed class starts here
            first = k
            break
        while m[k, start] == 0:
            start += 1
        for d in range(1, min(above, k) + 1):
            i = k - d
            if m[i, below + d] > 0:
                share, power = _rescaled(m[i, below + d] / out, e[i, below + d] - scale)
                m[i, below + d], e[i, below + d] = share, power
                for c in range(start, below):
                    m[i, c + d], e[i, c + d] = _sum(
                        m[i, c + d], e[i, c + d], share * m[k, c], power + e[k, c]
                    )
    x, powers = np.zeros(count), np.full(count, _ZERO)
    x[first], powers[first] = 1.0, 0
    for k in range(first + 1, count):
        total, scale = 0.0, _ZERO
        for d in range(1, min(above, k) + 1):
            i = k - d
            total, scale = _sum(total, scale, x[i] * m[i, below + d], powers[i] + e[i, below + d])
        x[k], powers[k] = _rescaled(total, scale)
    return x, powers
