"""A sparse matrix in the hybrid ELLPACK format, for products and sweeps made of gathers.

A tile holds the first few entries of consecutive rows. What long rows have beyond those overflows
into a coordinate list, so a hub pads no other row and memory stays in proportion to the entries.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from ctmc.chains.abstract import Indices
from ctmc.runtime.indexing import gather, get_at, overwrite
from ctmc.runtime.tracing import Numbers, as_one_kernel, namespace

_MAX_DEPTH = 24
# An overflow entry is scattered, which costs about this many gathered ones.
_OVERFLOW_COST = 3
# Small matrices all get these sizes, and so share their compiled code.
_LEAST_ROWS, _LEAST_DEPTH, _LEAST_OVERFLOW = 64, 2, 256


class EllMatrix(NamedTuple):
    """A square matrix A. It acts on arrays indexed [row, vector]."""

    columns: Numbers  # [tile, row of the tile, entry of the row]
    values: Numbers
    overflow_rows: Numbers
    overflow_columns: Numbers
    overflow_values: Numbers

    @property
    def rows(self) -> int:
        return self.columns.shape[0] * self.columns.shape[1]

    def filled(self, values: Numbers) -> "EllMatrix":
        """The matrix on the device, from a layout whose values are positions in `values`."""
        xp = namespace(values)
        padded = xp.append(values, 0.0)
        tiled, overflow = (
            xp.take(padded, at, mode="clip") for at in (self.values, self.overflow_values)
        )
        return jax.device_put(self._replace(values=tiled, overflow_values=overflow))

    def product(self, x: Array) -> Array:
        """Ax, with all rows in parallel."""
        return self._add_overflow(x, _combine(self.columns, self.values, x).reshape(x.shape))

    def sweep(self, x: Array, b: Array) -> Array:
        """Set x to Ax + b tile by tile, so that each tile sees the new values of those before."""
        lagging = self._add_overflow(x, b).reshape(*self.columns.shape[:2], -1)
        return as_one_kernel(_sweep_tiles)(self.columns, self.values, lagging, x)

    def _add_overflow(self, x: Array, onto: Array) -> Array:
        moved = gather(x, self.overflow_columns) * self.overflow_values[:, None]
        return onto.at[self.overflow_rows].add(
            moved, indices_are_sorted=True, mode="promise_in_bounds"
        )


def lay_out(
    starts: Indices, lengths: Indices, columns: Indices, numbers: Indices, width: int
) -> EllMatrix:
    """Tile rows that are runs of `columns`, `width` to a tile.

    `numbers` are the entries' places in a vector of values. Padding has the place after the last.
    """
    count = len(columns)
    tiles = rounded(-(-max(len(starts), _LEAST_ROWS) // width))
    starts, lengths = padded(starts, tiles * width), padded(lengths, tiles * width)
    longer = len(lengths) - np.cumsum(np.bincount(np.minimum(lengths, _MAX_DEPTH)))
    depth = max(int(np.argmax(_OVERFLOW_COST * longer <= len(lengths))), _LEAST_DEPTH)

    columns, numbers = padded(columns, count + depth), padded(numbers, count + depth, count)
    first_columns, first_numbers = (
        sliding_window_view(entries, depth)[starts].reshape(tiles, width, depth)
        for entries in (columns, numbers)
    )
    np.putmask(first_numbers, lengths.reshape(tiles, width, 1) <= np.arange(depth), count)

    long = np.flatnonzero(lengths > depth)
    excess = lengths[long] - depth
    overflow = np.repeat(starts[long] + depth - (np.cumsum(excess) - excess), excess)
    overflow += np.arange(len(overflow))
    room = rounded(max(len(overflow), _LEAST_OVERFLOW))
    overflow = padded(overflow, room, count)
    rows = padded(np.repeat(long, excess), room, len(lengths) - 1)
    return EllMatrix(
        unsigned(first_columns),
        first_numbers,
        unsigned(rows),
        unsigned(columns.take(overflow)),
        numbers.take(overflow),
    )


def rounded(size: int, bits: int = 5) -> int:
    """The next size with few significant bits, so that nearby sizes share compiled code."""
    unit = 1 << max(size.bit_length() - bits, 0)
    return -(-size // unit) * unit


def padded(vector: Any, size: int, fill: float = 0) -> Any:
    xp = namespace(vector)
    return xp.concatenate([vector, xp.full(size - len(vector), fill, vector.dtype)])


def unsigned(indices: Indices) -> Indices:
    """Indices that JAX need not check for being negative."""
    return indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)


def _sweep_tiles(columns: Array, values: Array, lagging: Array, x: Array) -> Array:
    tiles, width, _ = columns.shape

    # A step stores the block of the step before. Were it to store its own, XLA would fuse
    # reading x with writing it, and copy all of x at every step.
    def step(tile: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = overwrite(*state, lax.max(tile - 1, 0) * width, 0)
        own_columns, own_values, rest = (get_at(part, tile) for part in (columns, values, lagging))
        return x, rest + _combine(own_columns, own_values, x)

    x, last = lax.fori_loop(0, tiles, step, (x, x[:width]))
    return overwrite(x, last, (tiles - 1) * width, 0)


def _combine(columns: Numbers, values: Numbers, x: Array) -> Array:
    # Unrolled, this is one kernel; as a sum over an axis it is several times slower on a CPU.
    terms = (
        gather(x, columns[..., entry]) * values[..., entry, None]
        for entry in range(columns.shape[-1])
    )
    return sum(terms, next(terms))
