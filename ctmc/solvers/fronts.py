"""The step that every elimination solver repeats: censor some states out of a dense block.

Only rates between different states are kept, beside each state's leak out of the system. A pivot
is the sum of the rates that remain (Grassmann, Taksar and Heyman, 1985), so nothing is subtracted.
Diagonals are never read. Numbers and axes are those of `ctmc.solvers.arithmetic`; a set of row
vectors is a matrix, and a leak is a matrix of one column.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctmc.solvers.arithmetic import add, multiply, product, reciprocal, total

_PANEL = 32


class Front(NamedTuple):
    """What solving needs to know of a set of eliminated states and the boundary around them."""

    sojourn: Array
    """[i, j]: the mean time in j, from i, until the set is left."""
    exits: Array
    """[i, j]: the probability, from i, of leaving for boundary state j."""
    entries: Array
    """[i, j]: the rate from boundary state i to j."""

    def push(self, source: Array) -> Array:
        """The part of a source inside the set that reaches each boundary state."""
        return product(source, self.exits)

    def recover(self, source: Array, boundary: Array) -> Array:
        """The solution inside the set, from the source there and the solution on the boundary."""
        return product(add(source, product(boundary, self.entries)), self.sojourn)


def eliminate(
    inner: Array, outward: Array, entries: Array, leak: Array
) -> tuple[Front, Array, Array]:
    """Censor the states with rates `inner` among them and `outward` to their boundary.

    Returns the front, and the rates and the leak that the boundary states gain.
    """
    times = sojourn(inner, add(leak, total(outward, 1)[:, None]))
    front = Front(times, product(times, outward), entries)
    return front, product(entries, front.exits), product(entries, product(times, leak))


def sojourn(rates: Array, leak: Array) -> Array:
    """The inverse of diag(leak) - Q, where Q is the generator with these rates."""
    size = rates.shape[0]
    if rates.ndim > 2 or size <= 2 * _PANEL:
        return _invert_by_states(rates, leak)
    return _invert_by_panels(rates, leak)


def _invert_by_states(rates: Array, leak: Array) -> Array:
    """Gauss-Jordan elimination in place, with the leak as a last column."""
    size = rates.shape[0]
    batch = (1,) * (rates.ndim - 2)
    rows = jnp.arange(size).reshape(-1, 1, *batch)
    columns = jnp.arange(size + 1).reshape(1, -1, *batch)

    def pivot(k: Array, table: Array) -> Array:
        row = lax.dynamic_slice_in_dim(table, k, 1, 0)
        column = lax.dynamic_slice_in_dim(table, k, 1, 1)
        outflow = total(jnp.where(columns > k, row, 0), 1)[:, None]
        row = multiply(jnp.where(columns == k, 1, row), reciprocal(outflow))
        updated = add(jnp.where(columns == k, 0, table), multiply(column, row))
        return jnp.where(rows == k, row, updated)

    if size == 1:
        return reciprocal(leak)
    return lax.fori_loop(0, size, pivot, jnp.concatenate([rates, leak], 1))[:, :size]


def _invert_by_panels(rates: Array, leak: Array) -> Array:
    """The same with a panel of states for each pivot, so that matrix products do the work."""
    size = rates.shape[0]
    panels = -(-size // (_PANEL if size <= 512 else 2 * _PANEL))
    width = -(-size // panels)
    padding = panels * width - size
    columns = jnp.arange(size + padding + 1)

    def pivot(k: Array, table: Array) -> Array:
        start = k * width
        row = lax.dynamic_slice_in_dim(table, start, width, 0)
        column = lax.dynamic_slice_in_dim(table, start, width, 1)
        outflow = total(jnp.where(columns >= start + width, row, 0), 1)[:, None]
        times = _invert_by_states(lax.dynamic_slice_in_dim(row, start, width, 1), outflow)
        row = lax.dynamic_update_slice_in_dim(product(times, row), times, start, 1)
        kept = jnp.where((columns >= start) & (columns < start + width), 0, table)
        return lax.dynamic_update_slice_in_dim(add(kept, product(column, row)), row, start, 0)

    leak = jnp.pad(leak, ((0, padding), (0, 0)), constant_values=1)
    table = jnp.concatenate([jnp.pad(rates, (0, padding)), leak], 1)
    return lax.fori_loop(0, panels, pivot, table)[:size, :size]
