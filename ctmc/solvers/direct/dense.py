"""Elimination of a dense matrix of rates, a strip of rows at a time."""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.indexing import overwrite, window
from ctmc.runtime.tracing import Numbers, namespace
from ctmc.solvers.direct.arithmetic import add, product, total
from ctmc.solvers.direct.certified import Solve, System, Weigh
from ctmc.solvers.direct.fronts import sojourn

_STRIP = 192
_NARROWINGS = 0, 0.15, 0.32, 0.55, 1


def strip_shape(size: int) -> tuple[int, int]:
    """The number of strips and their height."""
    strips = -(-size // _STRIP)
    return strips, size if strips == 1 else 8 * -(-size // (8 * strips))


class DenseSystem(System):
    """A square matrix of rates with a zero diagonal, padded to whole strips."""

    rates: Any
    real: Any

    @staticmethod
    def padded(rates: Numbers) -> "DenseSystem":
        """From any square matrix, whose diagonal is ignored."""
        xp = namespace(rates)
        given = len(rates)
        size = math.prod(strip_shape(given))
        rates = xp.where(xp.eye(given, dtype=bool), 0.0, xp.asarray(rates))
        return DenseSystem(xp.pad(rates, (0, size - given)), xp.arange(size) < given)

    def exit_rates(self) -> Array:
        return self.rates.sum(1)

    def factor(self, weigh: Weigh, scale: Array, killing: Array) -> Solve:
        strips, height = strip_shape(len(killing))
        rates = weigh(self.rates, scale[:, None])
        if strips == 1:
            times = sojourn(rates, killing[:, None])
            return lambda sources: product(sources, times)
        table = jnp.concatenate([rates, killing[:, None]], 1).reshape(strips, height, -1)
        table, times = _eliminate_strips(table)
        return lambda sources: _substitute(table, times, sources)


def _eliminate_strips(table: Array) -> tuple[Array, Array]:
    """Block LU of [strip, row, column] with the killing rates as a last column.

    A strip ends with its rates into earlier strips on the left of its diagonal block, and its exit
    probabilities on the right. The sojourn times of the diagonal blocks are returned apart.
    """
    strips, height, width = table.shape
    steps = [round(share * strips) for share in (_NARROWINGS if strips > 8 else (0, 1))]

    def pivot(table: Array, k: Array) -> tuple[Array, Array]:
        later = jnp.arange(width) >= (k + 1) * height
        strip = window(table, k, 1, 0)[0]
        outward = jnp.where(later, strip, 0)
        times = sojourn(_block(strip, k, height), total(outward, 1)[:, None])
        exits = product(times, outward)

        def update(left: int, i: Array, table: Array) -> Array:
            strip = lax.dynamic_slice(table, (i, 0, left), (1, height, width - left))[0]
            gained = product(window(strip, k * height - left, height, 1), exits[:, left:])
            return lax.dynamic_update_slice(table, add(strip, gained)[None], (i, 0, left))

        table = overwrite(table, jnp.where(later, exits, strip)[None], k, 0)
        # Shapes are fixed, so finished columns are skipped in a few steps. Just one loop runs.
        for first, end in pairwise(steps):
            last = jnp.where((first <= k) & (k < end), strips, 0)
            table = lax.fori_loop(k + 1, last, partial(update, first * height), table)
        return table, times

    return lax.scan(pivot, table, jnp.arange(strips))


def _substitute(table: Array, times: Array, sources: Array) -> Array:
    """Both sweeps multiply by whole strips: the surplus goes to states already solved."""
    strips, height, _ = table.shape

    def push(sources: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        k, strip = step
        source = _block(sources, k, height)
        return add(sources, product(source, strip)), source

    def recover(inflow: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        k, strip, time, source = step
        x = product(add(source, _block(inflow, k, height)), time)
        return add(inflow, product(x, strip)), x

    order = jnp.arange(strips)
    sources = jnp.pad(sources, ((0, 0), (0, 1)))
    pushed = lax.scan(push, sources, (order, table))[1]
    x = lax.scan(recover, jnp.zeros_like(sources), (order, table, times, pushed), reverse=True)[1]
    return x.swapaxes(0, 1).reshape(len(sources), -1)


def _block(rows: Array, k: Array, width: int) -> Array:
    return window(rows, k * width, width, 1)
