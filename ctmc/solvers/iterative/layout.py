"""Lay a chain's pattern out as an `EllMatrix` in the order of its wavefronts. On the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from ctmc.chains.abstract import Indices
from ctmc.chains.pattern import Pattern
from ctmc.runtime.devices import Device
from ctmc.runtime.indexing import placed
from ctmc.runtime.tracing import Numbers, fetched
from ctmc.solvers.iterative.ell import AXIS, EllMatrix, shard
from ctmc.solvers.ordering.wavefronts import BLOCKS, Wavefronts

_LEAST_DEPTH, _MOST_DEPTH = 2, 24
# An overflow entry is scattered, which on the benchmark chains costs about this many gathered ones.
_OVERFLOW_COST = 8
# Below this many rows in a block, padding fourfold takes less time than compiling again would.
_NARROW = 2048


class Layout(NamedTuple):
    """The row of each state, and a matrix whose values are the numbers of the transitions."""

    position: Indices
    matrix: EllMatrix

    def spread(self, values: Numbers) -> Any:
        """A value for each state as a vector of the rows, on the devices. Padding gets 0."""
        return shard(placed(values, self.position, self.matrix.rows), self.matrix.mesh)

    def collect(self, vector: Numbers) -> Any:
        """Undo `spread`."""
        return fetched(vector)[self.position]


def lay_out(
    pattern: Pattern, fronts: Wavefronts, devices: Sequence[Device] = (), *, by_source: bool = False
) -> Layout:
    """A row for each state, which holds the transitions into it, or out of it if `by_source`."""
    fronts = fronts.reversed() if by_source else fronts
    shares = [share.in_blocks() for share in fronts.shares(max(len(devices), 1))]
    filled = -(-len(shares[0]) // BLOCKS)
    width, order = rounded(filled), np.concatenate(shares)
    within = np.add.outer(np.arange(BLOCKS) * width, np.arange(filled)).reshape(-1)
    rows = [number * BLOCKS * width + within[: len(share)] for number, share in enumerate(shares)]
    position = placed(np.concatenate(rows).astype(np.uint32), order, pattern.size)

    numbered = pattern.matrix(np.arange(len(pattern.indices), dtype=pattern.indptr.dtype))
    if by_source:
        columns = position.take(numbered.indices)
    else:  # the sources that a sweep has just updated come first, so that they do not overflow
        numbered = numbered[order].tocsc()
        columns = position.take(order).take(numbered.indices)
    lengths, exported = np.diff(numbered.indptr), np.zeros(0, np.uint32)
    if devices:
        readers = np.repeat(position // (BLOCKS * width), lengths)
        columns, exported = _with_ghosts(columns, readers, len(shares), BLOCKS * width)
    starts, lengths = (
        placed(values, position, len(shares) * BLOCKS * width).reshape(-1, width)
        for values in (numbered.indptr[:-1], lengths)
    )
    mesh = Mesh(np.array(devices), (AXIS,)) if devices else None
    return Layout(position, _hybrid(starts, lengths, columns, numbered.data, exported, mesh))


def rounded(size: int) -> int:
    """The next of a few sizes, so that similar chains share their compiled code."""
    if size <= _NARROW:
        return next(width for width in (32, 128, 512, _NARROW) if size <= width)
    unit = 1 << (size.bit_length() - 4)
    return -(-size // unit) * unit


def _with_ghosts(
    columns: Indices, readers: Indices, shares: int, rows: int
) -> tuple[Indices, Indices]:
    """The columns as places among a share's own rows and ghosts, and the rows that each exports."""
    owners, local = np.divmod(columns, np.uint32(rows))
    foreign = np.flatnonzero(owners != readers)
    is_read = np.zeros((shares, rows), bool)
    is_read.reshape(-1)[columns[foreign]] = True
    exported = _stacked([np.flatnonzero(share) for share in is_read], 0)
    ghosts = rows + np.cumsum(is_read, axis=1) - 1 + np.arange(shares)[:, None] * exported.shape[1]
    local[foreign] = ghosts.reshape(-1)[columns[foreign]]
    return local, exported.astype(np.uint32).reshape(-1)


def _hybrid(
    starts: Indices,
    lengths: Indices,
    columns: Indices,
    numbers: Indices,
    exported: Indices,
    mesh: Mesh | None,
) -> EllMatrix:
    """Rows that are runs of `columns`, by [block, row]. Padding has the number after the last."""
    count, real = len(columns), np.count_nonzero(lengths)
    longer = lengths.size - np.cumsum(np.bincount(np.minimum(lengths.ravel(), _MOST_DEPTH)))
    depth = max(int(np.argmax(_OVERFLOW_COST * longer <= real)), _LEAST_DEPTH)
    slots = np.arange(depth, dtype=starts.dtype)[:, None]
    first = np.where(slots < lengths[:, None], starts[:, None] + slots, count)

    owners, entries = [], []
    shares = 1 if mesh is None else mesh.size
    for start, length in zip(starts.reshape(shares, -1), lengths.reshape(shares, -1), strict=True):
        long = np.flatnonzero(length > depth)
        excess = length[long] - depth
        owners.append(np.repeat(long, excess))
        before = np.cumsum(excess) - excess
        entries.append(np.repeat(start[long] + depth - before, excess) + np.arange(excess.sum()))
    rows = _stacked(owners, lengths.size // shares - 1).astype(np.uint32).reshape(-1)
    overflow = _stacked(entries, count).reshape(-1)
    columns, numbers = (
        np.append(columns, np.uint32(0)),
        np.append(numbers, numbers.dtype.type(count)),
    )
    return EllMatrix(
        columns[first], numbers[first], rows, columns[overflow], numbers[overflow], exported, mesh
    )


def _stacked(lists: list[Indices], fill: int) -> Indices:
    """One list for each share, padded to a common length."""
    length = rounded(max(map(len, lists)))
    return np.stack([np.pad(part, (0, length - len(part)), constant_values=fill) for part in lists])
