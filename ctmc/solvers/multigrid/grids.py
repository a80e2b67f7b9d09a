"""A chain on a box as one array of rates for each step, and the chain of its merged cells.

An array of rates has length 1 along the axes where it does not vary, and is 0 where its step would
leave the box. Cells that are not states have no rates and no mass.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ctmc.solvers.iterative.vectors import nonzero

Offset: TypeAlias = tuple[int, ...]
Stencil: TypeAlias = dict[Offset, Any]

# A grid this small is copied to every device, since a halo would cost more than the work saved.
_COPIED_CELLS = 1024


@dataclass(frozen=True)
class GridHierarchy:
    """A grid, and how the coarser grids below it are formed.

    `merges[k]` lists the axes along which level k + 1 merges pairs of cells, and `visits[k]` is how
    often a visit to level k visits it. With a `mesh`, the axis `split` is sharded over its devices.
    """

    shape: tuple[int, ...]
    merges: tuple[tuple[int, ...], ...] = ()
    visits: tuple[int, ...] = ()
    mesh: Mesh | None = None
    split: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coarse(self) -> "GridHierarchy":
        """The next level."""
        shape = halved(self.shape, self.merges[0])
        return replace(self, shape=shape, merges=self.merges[1:], visits=self.visits[1:])

    def sharding(self, leading: int = 0) -> NamedSharding:
        """How an array on this grid is sharded, after some `leading` axes."""
        assert self.mesh is not None
        return NamedSharding(self.mesh, PartitionSpec(*[None] * (leading + self.split), "cells"))

    def place(self, x: Array) -> Array:
        """Keep an array sharded over the devices, or on a small grid give each a copy."""
        if self.mesh is None:
            return x
        if self.size <= _COPIED_CELLS or not self.merges:
            return lax.with_sharding_constraint(x, NamedSharding(self.mesh, PartitionSpec()))
        return lax.with_sharding_constraint(x, self.sharding(x.ndim - len(self.shape)))

    def pool(self, x: Array) -> Array:
        """The sum over each merged cell."""
        for axis in self.merges[0]:
            x = jnp.add(*_pairs(x, axis))
        return self.coarse.place(x)

    def repeat(self, coarse: Array) -> Array:
        """Each merged cell's value, in all of its cells."""
        for axis in self.merges[0]:
            coarse = jnp.repeat(coarse, 2, axis)
        return self.place(lax.slice(coarse, (0,) * coarse.ndim, self.shape))

    def aggregate(self, rates: Stencil, x: Array) -> tuple[Stencil, Array, Array]:
        """The chain of merged cells when mass lies within them as in `x`.

        Returns its rates, the mass of each merged cell, and each cell's share of that.
        """
        mass = self.pool(x)
        shares = x * self.repeat(1 / nonzero(mass))
        flows = {offset: shares * rate for offset, rate in rates.items()}
        for axis in self.merges[0]:
            merged: Stencil = {}
            for offset, flow in flows.items():
                for parity, part in enumerate(_pairs(flow, axis)[: self.shape[axis]]):
                    step = (*offset[:axis], (parity + offset[axis]) // 2, *offset[axis + 1 :])
                    if any(step) and abs(step[axis]) < self.coarse.shape[axis]:
                        merged[step] = merged[step] + part if step in merged else part
            flows = merged
        return {offset: self.coarse.place(flow) for offset, flow in flows.items()}, mass, shares


def halved(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape after merging pairs along some axes. An odd cell at the end stays alone."""
    return tuple(-(-n // 2) if axis in axes else n for axis, n in enumerate(shape))


def shifted(x: Array, offset: Iterable[int]) -> Array:
    """`x` moved by an offset, with zeros coming in."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(k, -k, 0) for k in offset])


def inflow(rates: Stencil, x: Array) -> Array:
    """The flow into each cell when the cells hold `x`."""
    return reduce(jnp.add, (shifted(x * rate, offset) for offset, rate in rates.items()))


def exit_rates(rates: Stencil) -> Array:
    """The total rate out of each cell."""
    return reduce(jnp.add, rates.values())


def _pairs(x: Array, axis: int) -> tuple[Array, Array]:
    """The cells at even and at odd positions along an axis."""
    x = lax.pad(x, 0.0, [(0, n % 2 * (a == axis), 0) for a, n in enumerate(x.shape)])
    return lax.slice_in_dim(x, 0, None, 2, axis), lax.slice_in_dim(x, 1, None, 2, axis)
