"""Elimination of a sparse system up a tree of dense fronts, a stage at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.indexing import gather, overwrite, window
from ctmc.solvers.direct.arithmetic import add, add_at, total
from ctmc.solvers.direct.certified import Solve, System, Weigh
from ctmc.solvers.direct.fronts import Front, censor, sojourn
from ctmc.solvers.direct.tree import FrontBatch

_LONG_BATCH = 64


class TreeSystem(System):
    """Transitions and the stages that use them. The last state and transition are padding."""

    sources: Any
    rates: Any
    stages: list[FrontBatch]
    real: Any
    likely: int

    @property
    def reference(self) -> Any:
        return self.likely

    def exit_rates(self) -> Array:
        return add_at(jnp.zeros(len(self.real)), self.sources, self.rates)

    def factor(self, weigh: Weigh, scale: Array, killing: Array) -> Solve:
        rates = weigh(self.rates, gather(scale, self.sources))

        def solve(sources: Array) -> Array:
            remaining, sources = killing, sources.T
            # Stages take turns to write into two buffers. One each would double the memory.
            gained, spare = jnp.zeros((2, passed_entries(self.stages)), killing.dtype)
            fronts = []
            for stage in self.stages:
                filled, kept = _eliminate(stage, spare, rates, gained, remaining, sources)
                gained, spare = filled, gained
                front, killed, pushed = kept
                remaining = add_at(remaining, stage.boundary, killed)
                sources = add_at(sources, stage.boundary, pushed.mT[:, :-1])
                fronts.append(front)
            x = jnp.zeros_like(sources)
            for stage, front in zip(self.stages[::-1], fronts[::-1], strict=True):
                inside = jax.vmap(Front.recover)(front, gather(x, stage.boundary).mT)
                x = add_at(x, stage.pivots, inside.mT)
            return x.T

        return solve


def passed_entries(stages: list[FrontBatch]) -> int:
    """The most rates that one stage hands to the next."""
    return max(stage.boundary.size * stage.boundary.shape[1] for stage in stages)


def group_size(fronts: int, width: int) -> int:
    """How many fronts to work on at once: on a CPU, those that fit in its cache."""
    entries = 2**18 if jax.default_backend() == "cpu" else 2**26
    return min(fronts, 2 ** max(0, (entries // width**2).bit_length() - 1))


def _eliminate(
    stage: FrontBatch, buffer: Array, rates: Array, inherited: Array, killing: Array, sources: Array
) -> tuple[Array, tuple[Front, Array, Array]]:
    """`censor` for each front of a stage, after adding up its rates and those of its children.

    Returns the `buffer`, which now starts with the rates that the boundaries inherit, and then the
    fronts, and the killing rates and the sources that the boundaries inherit.
    """
    fronts, size = stage.pivots.shape
    width = size + stage.boundary.shape[1]
    group = group_size(fronts, width)

    def eliminate(buffer: Array, step: tuple[Array, FrontBatch]) -> tuple[Array, Any]:
        number, (pivots, _, transitions, cells, children, origins) = step
        start = width**2 * jnp.arange(group, dtype=jnp.int32)[:, None]
        table = jnp.zeros(group * width**2, rates.dtype)
        table = add_at(table, start + cells, gather(rates, transitions))
        if children.size:
            side = children.shape[-1]
            passed = window(inherited, number * children.size * side, children.size * side, 0)
            # Gathering columns and then adding whole rows is quicker than scattering each entry.
            origins = origins[:, :, None]
            rows = jnp.take_along_axis(
                passed.reshape(*children.shape, side), origins, -1, mode="clip"
            )
            rows = jnp.where(origins < side, rows, 0)
            table = add_at(table.reshape(-1, width), start[..., None] // width + children, rows)
        table = table.reshape(group, width, width)
        outward = jnp.concatenate([table[:, :size, size:], gather(killing, pivots)[..., None]], 2)
        times = _sojourns(table[:, :size, :size], total(outward, 2)[..., None])
        entries, own = table[:, size:, :size], gather(sources, pivots).mT
        front, gained, pushed = jax.vmap(censor)(times, outward, entries, own)
        passing = add(gained[..., :-1], table[:, size:, size:]).reshape(-1)
        buffer = overwrite(buffer, passing, number * len(passing), 0)
        return buffer, (front, gained[..., -1], pushed)

    steps = fronts // group
    grouped = jax.tree.map(lambda x: x.reshape(steps, group, *x.shape[1:]), stage)
    buffer, results = lax.scan(eliminate, buffer, (jnp.arange(steps), grouped))
    return buffer, jax.tree.map(lambda x: x.reshape(fronts, *x.shape[2:]), results)


def _sojourns(rates: Array, killing: Array) -> Array:
    """Whichever is longer vectorises: the rows of a front, or a long batch of fronts."""
    if len(rates) < _LONG_BATCH:
        return jax.vmap(sojourn)(rates, killing)
    return jnp.moveaxis(sojourn(jnp.moveaxis(rates, 0, -1), jnp.moveaxis(killing, 0, -1)), -1, 0)
