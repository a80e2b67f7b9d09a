"""The parallel variant of `sweeps`, for a GPU. Here too nothing is subtracted.

The lines are cut into chunks of positions, and one step advances every chunk. What a chunk needs
from those before it comes from an associative scan (Blelloch, 1990), since each recurrence along a
line is a product: of ratios, or for the pivots of non-negative 2 × 2 matrices (Stone, 1973).
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ctmc.solvers.lines.sweeps import Columns, Shard

# The matrix [[a, b], [c, d]], which stands for the map q → (a q + b) / (c q + d).
_Map: TypeAlias = tuple[Array, Array, Array, Array]

# Launches grow with the length of a chunk, and the work arrays shrink. At this length XLA's GPU
# compiler gives about 1,600 launches, and work arrays of a quarter of π.
_LONGEST_CHUNK = 64


def chunk_length(positions: int) -> int:
    """The positions in a chunk, which is the number of steps in a sweep."""
    return min(_LONGEST_CHUNK, math.isqrt(positions))


def responses(rates: Columns, positions: int, count: int, shard: Shard) -> Array:
    """As `sweeps.responses`."""
    length, first = _chunks(positions)
    entry, one = shard(jnp.arange(count)), shard(jnp.ones((len(first), count)))

    def ratios_below(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        p, escape, product = carry
        i = first + k
        escape, pivot = _eliminate(rates, i, escape, positions)
        ratio = rates.down(jnp.minimum(i + 1, positions - 1)) / pivot
        ratio = jnp.where((i[:, None] < entry) & (i[:, None] < positions), ratio, 1)
        return _put(p, i, ratio), escape, product * ratio

    def downward(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        p, escape, last, product = carry
        i = first + length - 1 - k
        escape, pivot = _eliminate(mirrored, i, escape, positions)
        ratio = rates.up(jnp.clip(i - 1, 0, positions - 1)) / pivot
        inside, above = i[:, None] < positions, i[:, None] > entry
        last = last * jnp.where(inside, _get(p, i), 1)
        product = product * jnp.where(inside & above, ratio, 1)
        return _put(p, i, jnp.where(above, ratio, last)), escape, last, product

    def upward(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        p, last = carry
        i = first + k
        above = i[:, None] > entry
        row = jnp.where(above, last, 1) * _get(p, i)
        return _put(p, i, row), jnp.where(above, row, 1)

    mirrored = Columns(rates.down, rates.up, rates.out)
    from_below = _escapes(rates, positions, one, reverse=False)
    from_above = _escapes(mirrored, positions, one, reverse=True)
    p = shard(jnp.zeros((positions, count)))
    p, _, product = lax.fori_loop(0, length, ratios_below, (p, from_below, one))
    start = p, from_above, _products_before(product, reverse=True), one
    p, _, _, product = lax.fori_loop(0, length, downward, start)
    return lax.fori_loop(0, length, upward, (p, _products_before(product, reverse=False)))[0]


def tridiagonal_solver(rates: Columns, positions: int, count: int) -> Callable[[Array], Array]:
    """As `sweeps.tridiagonal_solver`."""
    length, first = _chunks(positions)
    start = _escapes(rates, positions, jnp.ones((len(first), count)), reverse=False)
    _, pivots = lax.scan(
        lambda escape, k: _eliminate(rates, first + k, escape, positions), start, jnp.arange(length)
    )
    pivots = pivots.swapaxes(0, 1).reshape(-1, count)[:positions]
    index = jnp.arange(positions)

    def passed_on(share: Array, time: Array, *, reverse: bool) -> Array:
        """The flow into each position from the one before, which passes on a share of its own."""
        flows = lax.associative_scan(
            lambda x, y: (x[0] * y[0], x[1] * y[0] + y[1]), (share, share * time), reverse=reverse
        )
        return _shifted(flows[1], 0.0, reverse=reverse)

    def solve(b: Array) -> Array:
        b = b + passed_on(rates.up(index) / pivots, b, reverse=False)
        return (b + passed_on(rates.down(index) / pivots, b, reverse=True)) / pivots

    return solve


def _chunks(positions: int) -> tuple[int, Array]:
    """The length of the chunks and their first positions. The last may reach past the end."""
    length = chunk_length(positions)
    return length, jnp.arange(0, positions, length)


def _eliminate(rates: Columns, i: Array, escape: Array, positions: int) -> tuple[Array, Array]:
    """The probability of leaving the line before moving up from i, and the pivot there.

    `escape` is that probability for the position below.
    """
    up, down, out = _read(rates, i, positions)
    leaving = out + down * escape
    return leaving / (leaving + up), leaving + up


def _read(rates: Columns, i: Array, positions: int) -> tuple[Array, Array, Array]:
    """The rates at some positions. Past the end, where no step leads, the line is simply left."""
    inside, i = i[:, None] < positions, jnp.minimum(i, positions - 1)
    up, down = (jnp.where(inside, rate(i), 0) for rate in rates[:2])
    return up, down, jnp.where(inside, rates.out(i), 1)


def _escapes(rates: Columns, positions: int, one: Array, *, reverse: bool) -> Array:
    """The `escape` with which each chunk starts."""
    length, first = _chunks(positions)

    def extend(k: Array, so_far: _Map) -> _Map:
        up, down, out = _read(rates, first + (length - 1 - k if reverse else k), positions)
        return _compose(so_far, (down, out, down, out + up))

    chunks = lax.fori_loop(0, length, extend, (one, 0 * one, 0 * one, one))
    _, b, _, d = lax.associative_scan(_compose, chunks, reverse=reverse)
    return _shifted(b / d, 0.0, reverse=reverse)


def _compose(first: _Map, then: _Map) -> _Map:
    """The product of two matrices, scaled so that it stays in range."""
    (a, b, c, d), (e, f, g, h) = then, first
    below = c * e + d * g, c * f + d * h
    scale = 1 / (below[0] + below[1])
    return (a * e + b * g) * scale, (a * f + b * h) * scale, below[0] * scale, below[1] * scale


def _products_before(factors: Array, *, reverse: bool) -> Array:
    products = lax.associative_scan(jnp.multiply, factors, reverse=reverse)
    return _shifted(products, 1.0, reverse=reverse)


def _shifted(rows: Array, fill: float, *, reverse: bool) -> Array:
    """Each row in the place of the next."""
    return lax.pad(rows, fill, [(-1, 1, 0) if reverse else (1, -1, 0), (0, 0, 0)])


def _get(p: Array, i: Array) -> Array:
    return p.at[i].get(mode="clip", indices_are_sorted=True)


def _put(p: Array, i: Array, rows: Array) -> Array:
    return p.at[i].set(rows, mode="drop", indices_are_sorted=True, unique_indices=True)
