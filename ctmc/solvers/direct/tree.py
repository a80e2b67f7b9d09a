"""Turn a nested dissection into stages of equally shaped fronts, on the host."""

from typing import NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.pattern import Pattern
from ctmc.solvers.ordering.separators import Dissected

# Each stage compiles code of its own. One more has to save this much running time.
_STAGE_SECONDS = 0.1


class FrontBatch(NamedTuple):
    """The fronts of one stage, eliminated together. Each is a table on pivots, then boundary.

    Rows are padded with the state, or the transition, after the last.
    """

    pivots: Indices
    """[front, i]: the states to eliminate."""
    boundary: Indices
    """[front, i]: the later states that they are joined to, directly or through earlier ones."""
    transitions: Indices
    """[front, i]: the transitions that are first needed here."""
    cells: Indices
    """[front, i]: their flat positions in the table."""
    children: Indices
    """[front, child, i]: where the boundary of each front of the stage before lies in the table."""
    origins: Indices
    """[front, child, i]: the reverse, with one past the last for what that child lacks."""


def front_seconds(pivots: float, boundary: float) -> float:
    """About how long a CPU takes over one front."""
    size = pivots + boundary
    inverse = 7e-10 * pivots**2 * min(pivots, 64) + 8e-11 * pivots**3
    return inverse + 5e-11 * pivots * boundary * size + 5e-9 * size**2


def build_stages(pattern: Pattern, dissected: Dissected) -> list[FrontBatch]:
    """The stages in the order of elimination, from the leaves to the root."""
    height, depth, cell = dissected
    size = len(depth)
    tops = _stage_tops(dissected)
    stage_of = (np.searchsorted(tops, np.arange(height + 1), "right") - 1).astype(np.int8)[depth]
    ends = pattern.sources, pattern.indices
    needed_at = np.maximum(stage_of[ends[0]], stage_of[ends[1]])
    slot = np.empty(size, np.int32)
    stages: list[FrontBatch] = []
    inherited = np.empty((2 ** tops[-1], 0), np.int32)
    for number, top in reversed(list(enumerate(tops))):
        fronts, shift = 2**top, height - top
        own = np.flatnonzero(stage_of == number)
        pivots = _rows(cell[own] >> shift, fronts, (own, size))[0]
        real = pivots < size
        slot[pivots[real]] = np.nonzero(real)[1]

        moves = np.flatnonzero(needed_at == number)
        sources, targets = ends[0][moves], ends[1][moves]
        home = cell[np.where(stage_of[sources] == number, sources, targets)] >> shift
        inherited = inherited.reshape(fronts, len(inherited) // fronts, inherited.shape[1])
        present = inherited < size

        # Every mention of a state in a front: by a transition's two ends, or by a child.
        states = np.concatenate([sources, targets, inherited[present]])
        front = np.concatenate([home, home, np.nonzero(present)[0].astype(home.dtype)])
        later = np.flatnonzero(stage_of[states] < number)
        keys = front[later].astype(np.int64) * size + states[later]
        keys, mention = np.unique(keys, return_inverse=True)
        owner, member = np.divmod(keys, size)
        boundary = _rows(owner, fronts, (member, size))[0]
        place = slot[states]
        place[later] = pivots.shape[1] + _ranks(owner, fronts)[mention]

        rows, columns, passed = np.split(place, [len(moves), 2 * len(moves)])
        width = pivots.shape[1] + boundary.shape[1]
        cells = rows.astype(np.int64) * width + columns
        listed = _rows(home, fronts, (moves, len(ends[0])), (cells, 0))
        children = np.zeros(inherited.shape, np.int32)
        children[present] = passed
        origins = np.full((*inherited.shape[:2], width), inherited.shape[2], np.int32)
        parent, child, index = np.nonzero(present)
        origins[parent, child, passed] = index
        stages.append(FrontBatch(pivots, boundary, listed[0], listed[1], children, origins))
        inherited = boundary
    return stages


def _stage_tops(dissected: Dissected) -> list[int]:
    """The depths at which stages begin: those between are merged into one front."""
    height, depth, cell = dissected
    nodes = np.bincount((2**height + cell) >> (height - depth), minlength=2 ** (height + 1))
    counts = [nodes[2**level : 2 ** (level + 1)] for level in range(height + 1)]
    largest = [int(count.max()) for count in counts]
    # From each depth down: the least time, and the stages that take it.
    best: dict[int, tuple[float, list[int]]] = {height + 1: (0.0, [])}
    for top in range(height, -1, -1):
        # A cell has about four sides, each like the cut that made it.
        boundary = min(sum(largest[:top]), 4 * largest[top - 1])
        pivots = np.cumsum([count.reshape(2**top, -1).sum(1) for count in counts[top:]], 0).max(1)
        best[top] = min(
            (
                _STAGE_SECONDS + 2**top * front_seconds(float(merged), boundary) + best[end][0],
                [top, *best[end][1]],
            )
            for end, merged in enumerate(pivots, top + 1)
        )
    return best[0][1]


def _ranks(rows: Indices, count: int) -> Indices:
    """Each item's position in its row, given the sorted row of each item."""
    lengths = np.bincount(rows, minlength=count)
    return np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _rows(rows: Indices, count: int, *columns: tuple[Indices, int]) -> list[Indices]:
    """Tables of `count` rows from the row of each item, and pairs of values and their padding."""
    order = np.sort(rows.astype(np.int64) << 32 | np.arange(len(rows)))
    rows, order = order >> 32, order & 0xFFFFFFFF
    ranks = _ranks(rows, count)
    width = int(ranks.max(initial=0)) + 1
    positions = rows * width + ranks
    tables = []
    for values, padding in columns:
        table = np.full(count * width, padding, np.int32)
        table[positions] = values[order]
        tables.append(table.reshape(count, width))
    return list(tables)
