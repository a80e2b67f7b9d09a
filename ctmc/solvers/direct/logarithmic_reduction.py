"""The matrices G and R of a quasi-birth-and-death process, with nothing subtracted.

The blocks B, L and F hold the rates one level down, within a level and one level up. The method is
the logarithmic reduction of Latouche and Ramaswami (1993). As in Ye's variant (2002), each inverse
takes its pivots from known row sums, in the manner of Grassmann, Taksar and Heyman (GTH).
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctmc.errors import SolveError

Matrix: TypeAlias = NDArray[np.float64]

EPSILON = float(np.finfo(float).eps)
# Up to this size, rank-one updates cost less than the calls that another halving makes.
_SMALL_BLOCK = 32
# Step k accounts for excursions of 2^k levels, so this many pass any level that float64 can count.
_MAX_STEPS = 100


class Blocks(NamedTuple):
    """The rates between the phases of neighbouring levels. The diagonal of `local` is ignored."""

    down: Matrix
    local: Matrix
    up: Matrix


def gth_inverse(rates: Matrix, killing: Matrix) -> Matrix:
    """The inverse of the M-matrix with off-diagonal entries −`rates` and row sums `killing`.

    Entry (i, j) is the mean time in j, starting from i, before the chain is killed.
    """
    size = len(killing)
    if size <= _SMALL_BLOCK:
        return _gauss_jordan(rates, killing)
    a, b = slice(size // 2), slice(size // 2, size)
    first = gth_inverse(rates[a, a], killing[a] + rates[a, b].sum(1))
    exits, entries = first @ rates[a, b], rates[b, a] @ first
    second = gth_inverse(rates[b, b] + rates[b, a] @ exits, killing[b] + entries @ killing[a])
    across = exits @ second
    return np.block([[first + across @ entries, across], [second @ entries, second]])


def first_passage(blocks: Blocks) -> Matrix:
    """G, whose entry (i, j) is the probability of first entering the level below in phase j."""
    times = gth_inverse(blocks.local, blocks.down.sum(1) + blocks.up.sum(1))
    # The chain watched on every 2^k-th level enters the next one above or below only in the
    # phases that F and B lead to, so only those columns are kept.
    above, below = _entered(blocks.up), _entered(blocks.down)
    rise, fall = times @ blocks.up[:, above], times @ blocks.down[:, below]
    passage, climbed = fall.copy(), rise
    for _ in range(_MAX_STEPS):
        if climbed.sum(1).max(initial=0.0) <= EPSILON**2:
            whole = np.zeros_like(times)
            whole[:, below] = passage / passage.sum(1, keepdims=True)
            return whole
        returns = np.zeros_like(times)
        returns[:, below] = rise @ fall[above]
        returns[:, above] += fall @ rise[below]
        rise, fall = rise @ rise[above], fall @ fall[below]
        visits = gth_inverse(returns, rise.sum(1) + fall.sum(1))
        rise, fall = visits @ rise, visits @ fall
        passage += climbed @ fall[above]
        climbed = climbed @ rise[above]
    raise SolveError("Logarithmic reduction did not converge: the chain is too near instability.")


def level_times(blocks: Blocks, passage: Matrix) -> Matrix:
    """N = (−L − FG)⁻¹, the mean times in a level before the chain falls below it. R is FN."""
    return gth_inverse(blocks.local + blocks.up @ passage, blocks.down.sum(1))


def _gauss_jordan(rates: Matrix, killing: Matrix) -> Matrix:
    size = len(killing)
    table = np.concatenate([rates, killing[:, None], np.eye(size)], axis=1)
    for k in range(size):
        row = table[k, k + 1 :] / table[k, k + 1 : size + 1].sum()
        table[:, k + 1 :] += table[:, k, None] * row
        table[k, k + 1 :] = row
    return table[:, size + 1 :]


def _entered(block: Matrix) -> NDArray[np.intp] | slice:
    """The columns that are not 0. If that is all of them, a slice spares the copies."""
    used = block.any(0)
    return slice(None) if used.all() else np.flatnonzero(used)
