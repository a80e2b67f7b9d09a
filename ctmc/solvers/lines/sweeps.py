"""Sweeps along all lines at once. Every pivot is a sum of rates, so nothing is subtracted.

Arrays have one row for each position and one column for each line. When the columns are sharded
over devices, a sweep needs nothing from another device.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.indexing import set_at

Shard: TypeAlias = Callable[[Array], Array]


class Columns(NamedTuple):
    """The rates up, down and out of each line, as functions of the position."""

    up: Callable[[Array], Array]
    down: Callable[[Array], Array]
    out: Callable[[Array], Array]


def columns(up: Array, down: Array, out: Array, positions: int) -> Columns:
    """Read rates by position, with the steps off either end blocked."""
    return Columns(
        lambda i: jnp.where(_column(i) < positions - 1, _rows(up, i), 0),
        lambda i: jnp.where(_column(i) > 0, _rows(down, i), 0),
        lambda i: _rows(out, i),
    )


def responses(rates: Columns, positions: int, count: int, shard: Shard) -> Array:
    """The time that column e spends at each position after entering at e, relative to that at e.

    Below its entry p(i) = p(i+1) down(i+1) / pivot(i), where the pivot is the rate up plus the
    rate of leaving the line before coming back from below. Above, it is the mirror image. The two
    triangles share one array, which is written in place.
    """
    entry = shard(jnp.arange(count))
    zero, one = shard(jnp.zeros(count)), shard(jnp.ones(count))

    def ratios_below(lost: Array, i: Array) -> tuple[Array, Array]:
        leaving = rates.out(i) + lost
        ratio = rates.down(jnp.minimum(i + 1, positions - 1)) / (leaving + rates.up(i))
        return shard(ratio * leaving), shard(ratio)

    def downward(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        p, lost, last = carry
        i = positions - 1 - k
        leaving = rates.out(i) + lost
        ratio = rates.up(jnp.maximum(i - 1, 0)) / (leaving + rates.down(i))
        row = jnp.where(i > entry, ratio, jnp.where(i == entry, 1, last * p[i]))
        return set_at(p, i, row), ratio * leaving, row

    def upward(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        p, last = carry
        row = jnp.where(i > entry, last, 1) * p[i]
        return set_at(p, i, row), row

    _, p = lax.scan(ratios_below, zero, jnp.arange(positions))
    p, _, _ = lax.fori_loop(0, positions, downward, (shard(p), zero, zero))
    return lax.fori_loop(0, positions, upward, (p, one))[0]


def tridiagonal_solver(rates: Columns, positions: int, count: int) -> Callable[[Array], Array]:
    """The map from what enters each state to the time spent there before leaving the line."""
    index = jnp.arange(positions)
    zero = jnp.zeros(count)

    def pivot(lost: Array, i: Array) -> tuple[Array, Array]:
        leaving = rates.out(i) + rates.down(i) * lost
        total = leaving + rates.up(i)
        return leaving / total, total

    pivots = lax.scan(pivot, zero, index)[1]

    def forward(rising: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        i, entering, total = step
        time = (entering + rising) / total
        return time * rates.up(i), time

    def backward(falling: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        i, partial, total = step
        time = partial + falling / total
        return time * rates.down(i), time

    def solve(b: Array) -> Array:
        partial = lax.scan(forward, zero, (index, b, pivots))[1]
        return lax.scan(backward, zero, (index, partial, pivots), reverse=True)[1]

    return solve


def residual(
    rates: Columns, target: Array, shard: Shard, height: int, p: Array, weights: Array
) -> Array:
    """‖πQ‖₁ as a share of the total flow, straight from the rates, where π is `p * weights`.

    It is summed over `height` positions at a time, so that it needs no second π.
    """
    positions, count = p.shape
    line = shard(jnp.arange(count))

    def add_block(block: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        wanted = block * height + jnp.arange(height)
        i = jnp.minimum(wanted, positions - 1)
        below, above = jnp.maximum(i - 1, 0), jnp.minimum(i + 1, positions - 1)
        here, lands = p[i] * weights, _column(target[i]) == line
        jumping = jnp.where(lands, 0, here * rates.out(i))
        inflow = (
            jnp.where(_column(i) > 0, p[below] * weights * rates.up(below), 0)
            + jnp.where(_column(i) < positions - 1, p[above] * weights * rates.down(above), 0)
            + jnp.where(lands, jumping.sum(axis=1, keepdims=True), 0)
        )
        outflow = here * (rates.up(i) + rates.down(i)) + jumping
        counted = _column(wanted) < positions
        imbalance = jnp.where(counted, jnp.abs(inflow - outflow), 0)
        return totals[0] + imbalance, totals[1] + jnp.where(counted, outflow, 0)

    zero = shard(jnp.zeros((height, count)))
    imbalance, flow = lax.fori_loop(0, -(-positions // height), add_block, (zero, zero))
    return imbalance.sum() / jnp.maximum(flow.sum(), 1e-300)


def _rows(rate: Array, i: Array) -> Array:
    return rate[0] if len(rate) == 1 else rate[i]


def _column(i: Array) -> Array:
    return jnp.expand_dims(i, -1)
