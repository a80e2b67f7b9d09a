"""A block-tridiagonal chain, held as its dense blocks."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble
from ctmc.errors import InputError
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, is_traced, namespace


class LevelChain(AbstractChain):
    """A chain on (level, phase) that moves at most one level at a time.

    `down[l, i, j]`, `local[l, i, j]` and `up[l, i, j]` are the rates from (l, i) to (l − 1, j),
    (l, j) and (l + 1, j). They broadcast to (levels, phases, phases), and π has the shape (levels,
    phases). The diagonal of `local`, and moves beyond the first or the last level, are ignored.
    """

    blocks: Numbers
    """[level, phase, phase of the level below | the same level | the level above]"""
    space: StateSpace = eqx.field(static=True)
    discrete: ClassVar[bool] = False

    def __init__(self, down: Any, local: Any, up: Any) -> None:
        xp = namespace(down, local, up)
        parts = [xp.asarray(part, float) for part in (down, local, up)]
        levels, phases, _ = np.broadcast_shapes(*(part.shape for part in parts))
        require_memory(24.0 * levels * phases**2, f"A chain of {levels:,} levels")
        level = np.arange(levels)[:, None, None]
        masks = level > 0, ~np.eye(phases, dtype=bool), level < levels - 1
        parts = [xp.broadcast_to(part, (levels, phases, phases)) for part in parts]
        self.blocks = xp.concatenate(
            [xp.where(mask, part, 0.0) for mask, part in zip(masks, parts, strict=True)], 2
        )
        variables = zip(("level", "phase"), np.indices((levels, phases), sparse=True), strict=True)
        self.space = StateSpace((levels, phases), dict(variables))
        if not is_traced(self.blocks):
            _check(self.blocks)

    def __repr__(self) -> str:
        levels, phases, _ = self.blocks.shape
        return f"LevelChain({levels:,} levels of {phases:,} phases)"

    @property
    def transition_count(self) -> int:
        return self.blocks.size

    @property
    def separator_size(self) -> int:
        return self.blocks.shape[1]

    def sparse(self) -> Chain:
        return assemble(self.space, *self.transitions(), self.discrete)

    def transitions(self) -> tuple[Indices, Indices, Numbers]:
        levels, phases, width = self.blocks.shape
        sources = np.arange(levels * phases)[:, None]
        targets = (sources // phases - 1) * phases + np.arange(width)
        rates = self.blocks.reshape(-1, width)
        kept = (targets >= 0) & (targets < self.size) & (targets != sources)
        if not is_traced(rates):
            rates = np.asarray(rates)
            kept &= rates > 0
        return np.nonzero(kept)[0], targets[kept], rates[kept]

    def flow(self, x: Numbers) -> Array:
        return _flow(self.blocks, x)

    def outflow(self) -> Array:
        return _outflow(self.blocks)


def _check(blocks: Any) -> None:
    if not (blocks.min() >= 0 and blocks.max() < np.inf):
        level, phase, column = np.argwhere(~((blocks >= 0) & (blocks < np.inf)))[0]
        step, target = divmod(column, blocks.shape[1])
        raise InputError(
            f"The rate from level {level}, phase {phase} to level {level + step - 1}, phase "
            f"{target} is {blocks[level, phase, column]:g}, but must be finite and at least 0."
        )


@jax.jit
def _flow(blocks: Array, x: Array) -> Array:
    x = x.reshape(blocks.shape[:2])
    down, local, up = jnp.split((x[:, :, None] * blocks).sum(1), 3, axis=1)
    inflow = jnp.roll(down, -1, 0) + local + jnp.roll(up, 1, 0)  # what wraps around is 0
    return (inflow - x * blocks.sum(2)).reshape(-1)


@jax.jit
def _outflow(blocks: Array) -> Array:
    return blocks.sum(2).reshape(-1)
