"""The step that every elimination solver repeats: censor some states out of a dense block.

Only rates between different states are kept, beside each state's killing rate. A pivot
is the sum of the rates that remain (Grassmann, Taksar and Heyman, 1985), so nothing is subtracted.
Diagonals are never read. Numbers and axes are those of `arithmetic`; a set of row vectors is a
matrix, and the killing rates are a matrix of one column.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.indexing import overwrite, window
from ctmc.solvers.direct.arithmetic import add, multiply, product, reciprocal, total

_PANEL = 32


class Front(NamedTuple):
    """The solution on some eliminated states, as an affine function of that on their boundary."""

    own: Array
    """The part that comes from sources among the states themselves."""
    visits: Array
    """[i, j]: the time spent in j for each unit of time in boundary state i."""

    def recover(self, boundary: Array) -> Array:
        return add(self.own, product(boundary, self.visits))


def censor(
    times: Array, outward: Array, entries: Array, sources: Array
) -> tuple[Front, Array, Array]:
    """Eliminate states with `sojourn` `times`, and rates `outward` to and `entries` from others.

    Returns the front, and the rates and the sources that the others gain. Killing is one more
    column of `outward`. Sources stay apart from rates, so that JAX sees a map linear in them.
    """
    front = Front(product(sources, times), product(entries, times))
    return front, product(front.visits, outward), product(front.own, outward)


def censor_right(
    times: Array, outward: Array, entries: Array, rewards: Array
) -> tuple[Front, Array, Array]:
    """`censor` for M x = b: rewards pass back along `entries`, and x along exit probabilities."""
    exits, own = product(times, outward), product(rewards, times.swapaxes(0, 1))
    front = Front(own, exits[:, :-1].swapaxes(0, 1))
    return front, product(entries, exits), product(own, entries.swapaxes(0, 1))


def sojourn(rates: Array, killing: Array) -> Array:
    """The inverse of diag(killing) - Q, where Q is the generator with these rates."""
    size = rates.shape[0]
    if size <= 2:
        return reciprocal(killing) if size == 1 else _invert_pair(rates, killing)
    if rates.ndim > 2 or size <= 2 * _PANEL:
        return _invert_by_states(rates, killing)
    return _invert_by_panels(rates, killing)


def _invert_by_states(rates: Array, killing: Array) -> Array:
    """Gauss-Jordan elimination in place, with the killing rates as a last column."""
    size = rates.shape[0]
    batch = (1,) * (rates.ndim - 2)
    rows = jnp.arange(size).reshape(-1, 1, *batch)
    columns = jnp.arange(size + 1).reshape(1, -1, *batch)

    def cross(k: Array | int, table: Array) -> tuple[Array, Array]:
        row, column = (window(table, k, 1, axis) for axis in (0, 1))
        outflow = total(jnp.where(columns > k, row, 0), 1)[:, None]
        row = multiply(jnp.where(columns == k, 1, row), reciprocal(outflow))
        return row, jnp.where(rows == k, 1, column)

    # The pivot's row and column travel beside the table, or XLA would copy it at each step.
    def pivot(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, row, column = carry
        table = add(jnp.where((rows == k) | (columns == k), 0, table), multiply(column, row))
        return table, *cross(k + 1, table)

    table = jnp.concatenate([rates, killing], 1)
    # Step -1 changes nothing, and saves compiling `cross` twice.
    idle = jnp.zeros_like(table[:1]), jnp.zeros_like(killing)
    return lax.fori_loop(-1, size, pivot, (table, *idle))[0][:, :size]


def _invert_pair(rates: Array, killing: Array) -> Array:
    """Two states, written out: the first is eliminated, then put back."""
    first = reciprocal(add(killing[0, 0], rates[0, 1]))
    onward, back = multiply(first, rates[0, 1]), multiply(rates[1, 0], first)
    second = reciprocal(add(killing[1, 0], multiply(back, killing[0, 0])))
    across = multiply(onward, second)
    top = jnp.stack([add(first, multiply(across, back)), across])
    return jnp.stack([top, jnp.stack([multiply(second, back), second])])


def _invert_by_panels(rates: Array, killing: Array) -> Array:
    """The same with a panel of states for each pivot, so that matrix products do the work."""
    size = rates.shape[0]
    panels = -(-size // (_PANEL if size <= 512 else 2 * _PANEL))
    width = -(-size // panels)
    padding = panels * width - size
    columns = jnp.arange(size + padding + 1)

    def pivot(k: Array, table: Array) -> Array:
        start = k * width
        row = window(table, start, width, 0)
        column = window(table, start, width, 1)
        outflow = total(jnp.where(columns >= start + width, row, 0), 1)[:, None]
        times = _invert_by_states(window(row, start, width, 1), outflow)
        row = overwrite(product(times, row), times, start, 1)
        kept = jnp.where((columns >= start) & (columns < start + width), 0, table)
        return overwrite(add(kept, product(column, row)), row, start, 0)

    killing = jnp.pad(killing, ((0, padding), (0, 0)), constant_values=1)
    table = jnp.concatenate([jnp.pad(rates, (0, padding)), killing], 1)
    return lax.fori_loop(0, panels, pivot, table)[:size, :size]
