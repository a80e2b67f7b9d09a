"""A sparse matrix in the hybrid format of Bell and Garland (2009), for sweeps made of gathers.

The first few entries of each row fill a rectangle (ELLPACK). What long rows have beyond those
overflows into a coordinate list, so a hub pads no other row.

Each device holds one share of the rows. Before a product or a sweep, the devices exchange the
entries of x that others read, and append these ghosts to their own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ctmc.runtime.indexing import gather, get_at, overwrite
from ctmc.runtime.tracing import Numbers, is_traced, namespace

AXIS = "shares"


class EllMatrix(eqx.Module):
    """A square matrix A. It acts on arrays indexed [row, vector]."""

    columns: Numbers  # [share and block, entry of the row, row of the block]
    values: Numbers
    overflow_rows: Numbers
    overflow_columns: Numbers
    overflow_values: Numbers
    exported: Numbers
    """The rows of each share that other shares read."""
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return self.columns.shape[0] * self.columns.shape[2]

    def filled(self, values: Numbers) -> "EllMatrix":
        """The matrix on its devices, from a layout whose values are positions in `values`."""
        xp = namespace(values)
        padded = xp.append(values, 0.0)
        first, overflow = (
            xp.take(padded, at, mode="clip") for at in (self.values, self.overflow_values)
        )
        return shard(replace(self, values=first, overflow_values=overflow), self.mesh)

    def product(self, x: Array) -> Array:
        """Ax, with all rows in parallel."""
        return self._on_each_share(EllMatrix._product, x)

    def sweep(self, x: Array, b: Array, weight: float) -> Array:
        """Set x to `weight` Ax + b, so that each block sees the new values of those before."""
        return self._on_each_share(lambda share, x, b: share._sweep(x, b, weight), x, b)

    def _on_each_share(self, function: Callable[..., Array], x: Array, *others: Array) -> Array:
        if self.mesh is None:
            return function(self, x, *others)

        def with_ghosts(share: EllMatrix, x: Array, *others: Array) -> Array:
            ghosts = lax.all_gather(gather(x, share.exported), AXIS, tiled=True)
            return function(share, jnp.concatenate([x, ghosts]), *others)[: len(x)]

        rows = PartitionSpec(AXIS)
        mapped = jax.shard_map(with_ghosts, mesh=self.mesh, in_specs=rows, out_specs=rows)
        return mapped(self, x, *others)

    def _product(self, x: Array) -> Array:
        first = _combine(self.columns, self.values, x).reshape(self.rows, -1)
        return self._add_overflow(x, first, 1.0)

    def _sweep(self, x: Array, b: Array, weight: float) -> Array:
        blocks, _, width = self.columns.shape
        lagging = self._add_overflow(x, b, weight).reshape(blocks, width, -1)

        # A step stores the block of the step before. Were it to store its own, XLA would fuse
        # reading x with writing it, and copy all of x at every step.
        def step(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x = overwrite(*state, lax.max(block - 1, 0) * width, 0)
            columns, values, rest = (
                get_at(jnp.asarray(a), block) for a in (self.columns, self.values, lagging)
            )
            return x, rest + weight * _combine(columns, values, x)

        x, last = lax.fori_loop(0, blocks, step, (x, x[:width]))
        return overwrite(x, last, (blocks - 1) * width, 0)

    def _add_overflow(self, x: Array, onto: Array, weight: float) -> Array:
        moved = gather(x, self.overflow_columns) * (weight * self.overflow_values[:, None])
        return onto.at[self.overflow_rows].add(
            moved, indices_are_sorted=True, mode="promise_in_bounds"
        )


def shard(tree: Any, mesh: Mesh | None) -> Any:
    """Arrays from the host on the devices, each of which gets only its share of their rows."""

    def put(array: Any) -> Any:
        if mesh is None or is_traced(array):
            return jax.device_put(array)
        sharding = NamedSharding(mesh, PartitionSpec(AXIS))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put, tree)


def _combine(columns: Numbers, values: Numbers, x: Array) -> Array:
    # Unrolled, this is one kernel; as a sum over an axis it is several times slower on a CPU.
    terms = (
        gather(x, lax.index_in_dim(columns, entry, -2, False))
        * lax.index_in_dim(values, entry, -2, False)[..., None]
        for entry in range(columns.shape[-2])
    )
    return sum(terms, next(terms))
