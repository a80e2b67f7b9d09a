"""Nested dissection of a pattern, on the host.

Distances from a few far-apart states serve as coordinates. The states are halved again and again
at the median of the coordinate that varies most, so all cells of one depth have the same size.
Wherever a transition crosses a cut, its end in the upper half joins that cut's separator.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.pattern import Pattern
from ctmc.chains.sparse import Chain
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import Unsuitable

_CELL = 32
_LATTICE_CELL = 24
_LANDMARKS = 6
_MOST_HUBS = 2048
_SAMPLE = 2048


class Dissected(NamedTuple):
    """Each state's node in a binary tree: at a `depth`, and on the way to the leaf `cell`.

    States at depth `height` are inside their cells. A transition only joins a node to itself or to
    one of its ancestors.
    """

    height: int
    depth: Indices
    cell: Indices


def _largest_separator(size: int) -> int:
    """Beyond this, a chain is not like a plane, and its fronts would be too large."""
    return 300 + 4 * math.isqrt(size)


def dissect(pattern: Pattern) -> Dissected:
    """Split the states recursively, or raise `Unsuitable`, which takes about one search."""
    size = pattern.size
    hubs = _hubs(pattern)
    if len(hubs):
        pattern = _without(pattern, hubs)
    # Along the arrows no symmetric copy is needed. A search from the middle doubles the widths.
    widths = pattern.outward.widths()
    if widths.max() > 2 * _largest_separator(size):
        raise Unsuitable(f"it takes some {widths.max():,} states to cut it in two")

    height = max(0, math.ceil(math.log2(size / _CELL)))
    cell = _halve(_coordinates(pattern.undirected()), height)
    dissected = _separate(pattern, height, cell, np.zeros(size, bool))
    dissected.depth[hubs] = 0
    return dissected


def dissect_chain(chain: Chain) -> Dissected:
    """Split a lattice by its variables, into uneven cells, and any other chain as a graph."""
    space = chain.space
    if not (len(space.shape) > 1 or space.truncated or isinstance(space, LatticeSubset)):
        width = _grid_width(chain.pattern)
        if not width:
            return dissect(chain.pattern)
        return dissect_lattice(chain.pattern, list(np.divmod(np.arange(chain.size), width)))
    columns = [space.flatten(values) for values in space.variables.values()]
    if not columns or any(column.dtype.kind != "i" for column in columns):
        return dissect(chain.pattern)
    return dissect_lattice(chain.pattern, columns)


def dissect_lattice(pattern: Pattern, columns: list[Indices]) -> Dissected:
    """Halve the bounding box again and again, across the axis that takes most steps to cross.

    A state's cell is its coordinates with their leading bits interleaved, so nothing is sorted.
    """
    sources, targets = pattern.sources, pattern.indices
    is_hub = np.bincount(targets, minlength=pattern.size) > 8 + 2 * len(targets) / pattern.size
    sample = np.random.default_rng(0).integers(
        max(len(targets), 1), size=min(len(targets), _SAMPLE)
    )
    sample = sample[~is_hub[targets[sample]]]
    lows = [int(column.min()) for column in columns]
    spans = np.array([int(c.max()) + 1 - low for c, low in zip(columns, lows, strict=True)])
    # A few long transitions, as along the edge of a truncation, must not shape all cells.
    lengths = [np.append(np.abs(c[sources[sample]] - c[targets[sample]]), 1) for c in columns]
    steps = np.quantile(lengths, 0.99, axis=1, method="higher").clip(1)
    widths, axes = spans.astype(float), list[int]()
    while widths.prod() > _LATTICE_CELL and len(axes) < 50:
        axes.append(int(np.argmax(np.where(widths > 1, widths / steps, 0))))
        widths[axes[-1]] /= 2
    height = len(axes)
    cell = np.zeros(pattern.size, np.int64)
    for axis in set(axes):
        bits = [height - 1 - depth for depth, split in enumerate(axes) if split == axis][::-1]
        tabulated = spans[axis] <= pattern.size
        values = np.arange(spans[axis]) if tabulated else columns[axis] - lows[axis]
        slab = (values * (2 ** len(bits) / spans[axis])).astype(np.int64)
        code = sum((slab >> place & 1) << bit for place, bit in enumerate(bits))
        cell += np.take(code, columns[axis] - lows[axis]) if tabulated else code
    return _separate(pattern, height, cell, is_hub)


def _grid_width(pattern: Pattern) -> int:
    """The length of a row if the states are a plane grid, numbered by rows, and otherwise 0.

    It is judged from a sample. A wrong guess would cost time, but not accuracy.
    """
    if pattern.size < _SAMPLE:
        return 0
    sample = np.random.default_rng(0).integers(pattern.size, size=_SAMPLE)
    longest = int(np.abs(pattern.extremes(sample) - sample).max())
    rows = pattern.matrix(np.ones(len(pattern.indices), bool))[sample].tocoo()
    for width in longest, longest - 1, longest + 1:
        if width > 2 and pattern.size % width == 0:
            steps = np.subtract(np.divmod(rows.col, width), np.divmod(sample[rows.row], width))
            if np.abs(steps).max() <= 1:
                return width
    return 0


def _separate(pattern: Pattern, height: int, cell: Indices, is_hub: Any) -> Dissected:
    """Put one end of each transition across a cut in its separator: a hub, or else the upper."""
    ends = np.repeat(cell, np.diff(pattern.indptr)), cell.take(pattern.indices)
    crossing = np.flatnonzero(ends[0] != ends[1])
    first, second = ends[0][crossing], ends[1][crossing]
    sources, targets = pattern.sources[crossing], pattern.indices[crossing]
    chosen = np.where((first > second) & ~is_hub[targets], sources, targets)
    depth = np.full(pattern.size, height, np.int32)
    np.minimum.at(depth, chosen, height - np.frexp(first ^ second)[1])
    return Dissected(height, depth, cell)


def _hubs(pattern: Pattern) -> Indices:
    """States with so many neighbours that they belong in the first separator."""
    size = pattern.size
    degrees = np.diff(pattern.indptr) + np.bincount(pattern.indices, minlength=size)
    hubs = np.flatnonzero(degrees > 16 + 6 * degrees.mean())
    if len(hubs) > _MOST_HUBS:
        raise Unsuitable(f"{len(hubs):,} of its states have very many neighbours")
    return hubs


def _without(pattern: Pattern, hubs: Indices) -> Pattern:
    ordinary = np.ones(pattern.size, bool)
    ordinary[hubs] = False
    kept = ordinary[pattern.sources] & ordinary[pattern.indices]
    before = np.concatenate([[0], np.cumsum(kept)]).astype(pattern.indptr.dtype)
    return Pattern(before[pattern.indptr], pattern.indices[kept])


def _coordinates(both: Pattern) -> Any:
    """[landmark, state]: distances, each landmark being the state furthest from those before."""
    size = both.size
    distances = np.empty((_LANDMARKS, size), np.int32)
    nearest = np.full(size, size, np.int32)
    landmark = both.outward.order[-1]
    for number, distance in enumerate(distances):
        search = both.search(landmark)
        order, widths = search.order, search.widths()
        middle = widths[np.searchsorted(np.cumsum(widths), size / 2)]
        if number == 0 and middle > _largest_separator(size):
            raise Unsuitable(f"it takes some {middle:,} states to cut it in two")
        distance[order] = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        landmark = np.minimum(nearest, distance, out=nearest).argmax()
    return distances


def _halve(coordinates: Any, height: int) -> Indices:
    """The cell of each state, out of 2^height."""
    size = coordinates.shape[1]
    padded = 2**height * -(-size // 2**height)
    # Evenly spaced repeats make the halves equal. A repeated state keeps one of its cells.
    states = (np.arange(padded) * size // padded).astype(np.int32)
    by_state = np.ascontiguousarray(coordinates.T)
    random = np.random.default_rng(0)
    for depth in range(height):
        states = states.reshape(2**depth, -1)
        count, length = states.shape
        picked = random.permutation(length)[: max(16, 2**17 // count)]
        axes = _principal_axes(by_state[states[:, picked].T].astype(np.float32))
        major, minor = (coordinates.take(axis[:, None] * size + states) for axis in axes)
        halves = np.argpartition(major.astype(np.int64) * size + minor, length // 2, axis=1)
        states = np.take_along_axis(states, halves, 1)
    cell = np.empty(size, np.int32)
    cell[states.reshape(2**height, -1)] = np.arange(2**height)[:, None]
    return cell


def _principal_axes(sample: Any) -> tuple[Indices, Indices]:
    """From [state, domain, coordinate], the coordinate that varies most in each domain.

    With it comes the one that it explains least, which breaks ties so that cuts are straight.
    """
    centred = sample - sample.mean(0)
    variance = np.einsum("sdc,sdc->dc", centred, centred)
    major = variance.argmax(1)
    shared = np.einsum("sdc,sd->dc", centred, centred[:, np.arange(len(major)), major])
    return major, (variance - shared * (shared / (1e-9 + variance.max(1, keepdims=True)))).argmax(1)
