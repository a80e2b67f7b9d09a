"""Elimination of a sparse system up a tree of dense fronts, a stage at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.solvers.elimination.arithmetic import add, add_at, total
from ctmc.solvers.elimination.certified import Solve, System, Weigh
from ctmc.solvers.elimination.fronts import Front, censor, sojourn
from ctmc.solvers.elimination.tree import Stage


class TreeSystem(System):
    """Transitions and the stages that use them. The last state and transition are padding."""

    sources: Any
    rates: Any
    stages: list[Stage]
    real: Any
    likely: int

    @property
    def root(self) -> Any:
        return self.likely

    def exit_rates(self) -> Array:
        return add_at(jnp.zeros(len(self.real)), self.sources, self.rates)

    def factor(self, weigh: Weigh, scale: Array, leak: Array) -> Solve:
        rates = weigh(self.rates, _take(scale, self.sources))

        def solve(sources: Array) -> Array:
            remaining, sources = leak, sources.T
            gained = jnp.zeros((len(self.stages[0].pivots), 0, 0), leak.dtype)
            fronts = []
            for stage in self.stages:
                front, gained, leaked, pushed = _eliminate(stage, rates, gained, remaining, sources)
                remaining = add_at(remaining, stage.boundary, leaked)
                sources = add_at(sources, stage.boundary, pushed.mT[:, :-1])
                fronts.append(front)
            x = jnp.zeros_like(sources)
            for stage, front in zip(self.stages[::-1], fronts[::-1], strict=True):
                inside = jax.vmap(Front.recover)(front, _take(x, stage.boundary).mT)
                x = add_at(x, stage.pivots, inside.mT)
            return x.T

        return solve


def group_size(fronts: int, width: int) -> int:
    """How many fronts to work on at once: on a CPU, those that fit in its cache."""
    entries = 2**17 if jax.default_backend() == "cpu" else 2**26
    return min(fronts, 2 ** max(0, (entries // width**2).bit_length() - 1))


def _eliminate(
    stage: Stage, rates: Array, inherited: Array, leak: Array, sources: Array
) -> tuple[Front, Array, Array, Array]:
    """`censor` for each front of a stage, after adding up its rates and those of its children.

    Returns the fronts, and the rates, the leaks and the sources that their boundaries inherit.
    """
    fronts, size = stage.pivots.shape
    width = size + stage.boundary.shape[1]
    group = group_size(fronts, width)

    def eliminate(parts: tuple[Any, ...]) -> tuple[Front, Array, Array, Array]:
        pivots, transitions, cells, children, origins, inherited = parts
        start = width**2 * jnp.arange(group, dtype=jnp.int32)[:, None]
        table = jnp.zeros(group * width**2, rates.dtype)
        table = add_at(table, start + cells, _take(rates, transitions))
        if children.size:
            # Gathering columns and then adding whole rows is quicker than scattering each entry.
            origins = origins[:, :, None]
            rows = jnp.take_along_axis(inherited, origins, -1, mode="clip")
            rows = jnp.where(origins < inherited.shape[-1], rows, 0)
            table = add_at(table.reshape(-1, width), start[..., None] // width + children, rows)
        table = table.reshape(group, width, width)
        outward = jnp.concatenate([table[:, :size, size:], _take(leak, pivots)[..., None]], 2)
        times = _sojourns(table[:, :size, :size], total(outward, 2)[..., None])
        entries, own = table[:, size:, :size], _take(sources, pivots).mT
        front, gained, pushed = jax.vmap(censor)(times, outward, entries, own)
        return front, add(gained[..., :-1], table[:, size:, size:]), gained[..., -1], pushed

    inherited = inherited.reshape(*stage.children.shape, inherited.shape[-1])
    parts = stage.pivots, stage.transitions, stage.cells, stage.children, stage.origins, inherited
    if group == fronts:
        return eliminate(parts)
    grouped = tuple(part.reshape(fronts // group, group, *part.shape[1:]) for part in parts)
    return jax.tree.map(lambda x: x.reshape(fronts, *x.shape[2:]), lax.map(eliminate, grouped))


def _sojourns(rates: Array, leak: Array) -> Array:
    if len(rates) < rates.shape[1] // 2:
        return jax.vmap(sojourn)(rates, leak)
    return jnp.moveaxis(sojourn(jnp.moveaxis(rates, 0, -1), jnp.moveaxis(leak, 0, -1)), -1, 0)


def _take(x: Array, index: Any) -> Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
