"""Elimination of a block-tridiagonal system, with chunks of levels side by side.

The last level of each chunk is a separator. One sweep censors the other levels of all chunks at
once, which leaves a short block-tridiagonal system on the separators; a second sweep solves that.
On a GPU the chunks are short, and the separators are cut into chunks again, as in cyclic reduction.
Arrays are indexed [level in its chunk, row, column, chunk].
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.indexing import get_at, overwrite
from ctmc.runtime.tracing import by_platform
from ctmc.solvers.direct.arithmetic import add, total
from ctmc.solvers.direct.certified import Solve, System, Weigh
from ctmc.solvers.direct.fronts import Front, censor, censor_right, sojourn

_FEW_SLOTS = 8
# The levels in a chunk on a GPU. Shorter chunks launch fewer kernels, but need more rounds, and
# each round has code of its own to compile.
SHORT_CHUNK = 16

_Censor: TypeAlias = Callable[..., tuple[Front, Array, Array]]


class Level(NamedTuple):
    """The rates out of a level, its killing rates and its sources."""

    down: Array
    local: Array
    up: Array
    killing: Array
    sources: Array


class Behind(NamedTuple):
    """What the separator before a chunk has gained from the levels eliminated so far."""

    local: Array
    up: Array
    killing: Array
    sources: Array


class LevelSystem(System):
    """Rates in slots. `columns` counts from the level below; without it, slots are columns.

    The last level of the last chunk is padding.
    """

    rates: Any
    columns: Any
    real: Any
    parallel: bool | None = eqx.field(static=True, default=False)

    def exit_rates(self) -> Array:
        return total(self.rates, 2)

    def factor_right(self, scale: Array, killing: Array) -> Solve:
        return self.factor(jnp.multiply, scale, killing, censor_right)

    def factor(self, weigh: Weigh, scale: Array, killing: Array, step: _Censor = censor) -> Solve:
        _, phases, chunks = self.real.shape

        def read(rates: Array, columns: Any, factor: Array, loss: Array, sources: Array) -> Level:
            band = weigh(_band(rates, columns), factor[:, None])
            down, local, up = (band[:, i * phases : (i + 1) * phases] for i in range(3))
            return Level(down, local, up, loss[:, None], sources)

        parts: Any = self.rates, self.columns, scale, killing

        def in_long_chunks(sources: Array) -> Array:
            if chunks > 1:

                def level(k: Array | int) -> Level:
                    rates, columns, factor, loss = jax.tree.map(lambda x: get_at(x, k), parts)
                    return read(rates, columns, factor, loss, get_at(sources, k, 1))

                return _solve_by_chunks(step, level, sources, _solve_along_last_axis)
            x = _solve_in_turn(
                step,
                lambda part: jax.tree.map(lambda x: x[..., 0], read(*part)),
                (*parts, sources.swapaxes(0, 1)),
            )
            return x.swapaxes(0, 1)[..., None]

        def in_short_chunks(sources: Array) -> Array:
            levels = read(*jax.tree.map(_joined, (*parts, sources.swapaxes(0, 1))))
            return _cut(_solve_in_rounds(step, levels), len(self.real)).swapaxes(0, 1)

        return partial(by_platform, self.parallel, in_long_chunks, in_short_chunks)


def _joined(x: Array) -> Array:
    """From [level in its chunk, ..., chunk] to [..., level]."""
    return jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1)


def _cut(x: Array, length: int) -> Array:
    """Undo `_joined`."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, length), -1, 0)


def _band(rates: Array, columns: Array | None) -> Array:
    if columns is None:
        return rates
    phases, slots, chunks = rates.shape
    if slots <= _FEW_SLOTS:
        column = jnp.arange(3 * phases, dtype=columns.dtype)[:, None]
        hits = (
            jnp.where(columns[:, s, None] == column, rates[:, s, None], 0) for s in range(slots)
        )
        return sum(hits, jnp.zeros((phases, 3 * phases, chunks)))
    rows, _, chunk = jnp.indices(rates.shape, sparse=True)
    return jnp.zeros((phases, 3 * phases, chunks)).at[rows, columns, chunk].add(rates, mode="drop")


def _solve_in_turn(step: _Censor, read: Callable[[Any], Level], levels: Any) -> Array:
    """Eliminate `levels` along their leading axis, up to the last, which is padding."""

    def forward(current: Level, level: Any) -> tuple[Level, Front]:
        after = read(level)
        outward = jnp.concatenate([current.up, current.killing], 1)
        times = sojourn(current.local, total(outward, 1)[:, None])
        front, gained, pushed = step(times, outward, after.down, current.sources)
        merged = after._replace(
            local=add(after.local, gained[:, :-1]),
            killing=add(after.killing, gained[:, -1:]),
            sources=add(after.sources, pushed[:, : len(times)]),
        )
        return merged, front

    def backward(above: Array, front: Front) -> tuple[Array, Array]:
        return front.recover(above), above

    # The sweep starts on an empty level, so that the code that reads a level is compiled once.
    shapes = jax.eval_shape(lambda levels: read(jax.tree.map(lambda x: x[0], levels)), levels)
    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    first = empty._replace(killing=jnp.ones_like(empty.killing))
    fronts = lax.scan(forward, first, levels)[1]
    return lax.scan(backward, empty.sources, fronts, reverse=True)[1]


def _solve_along_last_axis(step: _Censor, levels: Level) -> Array:
    """`_solve_in_turn` for levels along the last axis."""
    leading = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), levels)
    return jnp.moveaxis(_solve_in_turn(step, lambda level: level, leading), 0, -1)


def _solve_in_rounds(step: _Censor, levels: Level) -> Array:
    """The same by short chunks, whose separators are the levels of the next round."""
    count = levels.killing.shape[-1]
    if count <= SHORT_CHUNK:
        return _solve_along_last_axis(step, levels)

    def chunked(x: Array, fill: int) -> Array:
        padding = (0, 0), (0, 0), (0, -count % SHORT_CHUNK)
        return _cut(jnp.pad(x, padding, constant_values=fill), SHORT_CHUNK)

    cut = jax.tree.map(chunked, levels, Level(down=0, local=0, up=0, killing=1, sources=0))  # type: ignore[arg-type]
    x = _solve_by_chunks(
        step,
        lambda k: jax.tree.map(lambda x: get_at(x, k), cut),
        cut.sources.swapaxes(0, 1),
        _solve_in_rounds,
    )
    return _joined(x.swapaxes(0, 1))[..., :count]


def _solve_by_chunks(
    step: _Censor,
    level: Callable[[Array | int], Level],
    sources: Array,
    solve_separators: Callable[[_Censor, Level], Array],
) -> Array:
    """The current level's `down` leads to the separator behind it, as `Behind.up` leads back."""
    first = level(0)
    _, length, phases, _ = sources.shape

    def forward(carry: tuple[Level, Behind], k: Array) -> tuple[tuple[Level, Behind], Front]:
        (current, behind), after = carry, level(k)
        outward = jnp.concatenate([current.down, current.up, current.killing], 1)
        times = sojourn(current.local, total(outward, 1)[:, None])
        entries = jnp.concatenate([behind.up, after.down])
        front, gained, pushed = step(times, outward, entries, current.sources)
        back, ahead, killing = slice(phases), slice(phases, 2 * phases), slice(2 * phases, None)
        behind = Behind(
            add(behind.local, gained[back, back]),
            gained[back, ahead],
            add(behind.killing, gained[back, killing]),
            add(behind.sources, pushed[:, back]),
        )
        current = Level(
            gained[ahead, back],
            add(after.local, gained[ahead, ahead]),
            after.up,
            add(after.killing, gained[ahead, killing]),
            add(after.sources, pushed[:, ahead]),
        )
        return (current, behind), front

    # Rolling is safe: no rate leads below the first level or above the last.
    nothing = jax.tree.map(jnp.zeros_like, first)
    entering = jnp.roll(level(length - 1).up, 1, -1)
    start = first, Behind(nothing.local, entering, nothing.killing, nothing.sources)
    (last, behind), fronts = lax.scan(forward, start, jnp.arange(1, length))

    gain = jax.tree.map(lambda x: jnp.roll(x, -1, -1), behind)
    reduced = Level(
        last.down,
        add(last.local, gain.local),
        gain.up,
        add(last.killing, gain.killing),
        add(last.sources, gain.sources),
    )
    separators = solve_separators(step, reduced)
    before = jnp.roll(separators, 1, -1)

    # The solution takes the place of the sources: fresh memory costs more than the arithmetic.
    def backward(carry: tuple[Array, Array], step: tuple[Array, Front]) -> tuple[Any, None]:
        (x, above), (k, front) = carry, step
        here = front.recover(jnp.concatenate([before, above], 1))
        return (overwrite(x, here[:, None], k, 1), here), None

    x = overwrite(sources, separators[:, None], length - 1, 1)
    return lax.scan(backward, (x, separators), (jnp.arange(length - 1), fronts), reverse=True)[0][0]
