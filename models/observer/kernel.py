"""The observer model at its control instants: a chain on Q alone, with a product in linear time.

The speed is the queue length seen at the last control instant, and those instants are Poisson. So
the law σ of this chain is the law of Q and of S, and π(i, j) = σ_j p_j(i).

Row j of its transition matrix is the law p_j of `Period`. The rows come in two kinds.

- A *slow* row, whose speed is below twice the load, may reach any level. Above j it is a sum of
  two geometric sequences, so a batch of such rows is one thin matrix product.
- A *fast* row dies out in a narrow band above j. Below j it is nearly flat, apart from a thin
  layer at 0, and a short Taylor series turns the sum over all such rows into suffix sums.

No term is negative, so every entry of the product is accurate, however small.
"""

import math
from functools import partial
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.models.observer.period import Period
from ctmc.runtime.indexing import get_at, overwrite, window
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace
from ctmc.solvers.iterative.fixed_point import Kernel
from ctmc.solvers.iterative.krylov import LinearMap
from ctmc.solvers.linear import stop_gradient

BATCH = 32  # slow rows handled at once
# Up to this ν/μ, _TERMS terms of the Taylor series are enough. Beyond it every row counts as slow.
_LARGEST_FAST_NU = 8.0

_STRIP = 512  # columns in a strip of the slow rows
_BLOCK = 4096  # fast rows handled at once: a few vectors of this length stay in the cache
_BAND = 128  # a fast row at least halves with each level above j, so it reaches no further
_TERMS = 64
_LOG_NEGLIGIBLE = math.log(1e-17)
_LOG_FACTORIALS = np.array([math.lgamma(m + 1) for m in range(_TERMS)])


class ControlKernel(Kernel):
    """The queue length from one control instant to the next, on 0, ..., `levels` − 1.

    Vectors are padded with zeros to `capacity`, so that nearby truncations share compiled code.
    """

    tables: ClassVar[int] = 5
    parameters: Array  # λ/μ and ν/μ
    levels: Numbers
    capacity: int = eqx.field(static=True)

    @classmethod
    def of(cls, lam: Scalar, mu: Scalar, nu: Scalar, levels: int) -> Self:
        xp = namespace(lam, mu, nu)
        parameters = xp.asarray([lam, nu], float) / xp.asarray(mu, float)
        return cls(parameters, np.asarray(levels), capacity(levels))

    def period(self, speed: Array) -> Period:
        return Period.at(speed, self.parameters[0], self.parameters[1], self.levels)

    def is_cheap(self) -> bool:
        """A slow row costs a tenth of a dense one or less. Under `jit` their number is unknown."""
        parameters = stop_gradient(self.parameters)
        if is_traced(parameters):
            return True
        rho, nu = np.asarray(parameters)
        return bool(nu <= _LARGEST_FAST_NU and 2 * rho <= np.asarray(self.levels) / 4)

    def guess(self) -> Array:
        """Half of the periods start from an empty queue, and the other half where those end."""
        rho, nu = self.parameters
        queue = jnp.arange(self.capacity)
        beyond = jnp.exp(-jnp.log1p(nu / rho) * queue)
        share = jnp.where(queue < self.levels - 1, nu / (rho + nu), queue == self.levels - 1)
        return (beyond * share + (queue == 0)) / 2

    def product(self) -> LinearMap:
        rho, nu = lax.stop_gradient(self.parameters)
        slow = jnp.where(nu <= _LARGEST_FAST_NU, jnp.minimum(2 * rho, self.levels), self.levels)
        batches = jnp.ceil(slow / BATCH).astype(int)
        fast = _FastRows.of(self, batches * BATCH)

        def step(x: Array) -> Array:
            y = fast.flow(x).reshape(-1, _STRIP)
            return lax.fori_loop(0, batches, partial(_add_slow_rows, self, x), y).reshape(-1)

        return step


def capacity(levels: int) -> int:
    """The padded length: a power of 4 while that costs less than compiling, then whole blocks."""
    for size in (4**k for k in range(6, 11)):
        if levels <= size:
            return size
    return -(-levels // _BLOCK) * _BLOCK


def _add_slow_rows(kernel: ControlKernel, x: Array, batch: Array, y: Array) -> Array:
    """Add the flow out of one batch of rows to `y`, which is cut in strips."""
    weight = get_at(x.reshape(-1, BATCH), batch)
    row = kernel.period(batch * BATCH + jnp.arange(BATCH))
    strip, offset = jnp.arange(len(y))[:, None], jnp.arange(_STRIP)[:, None]
    own, edge = batch * BATCH // _STRIP, (kernel.levels - 1) // _STRIP

    # Between the diagonal and the edge, column k of a strip gets multiples of γ^k and of β^−k.
    start, end = strip * _STRIP, (strip + 1) * _STRIP - 1
    direct = (start - row.speed) * row.log_rise
    reflected = (row.last - row.speed) * row.log_rise + (row.last - end) * row.log_fall
    exponents = jnp.where((own < strip) & (strip < edge), jnp.hstack([direct, reflected]), -jnp.inf)
    size = weight * row.height * row.off_floor(row.speed)
    powers = jnp.exp(jnp.hstack([offset * row.log_rise, (_STRIP - 1 - offset) * row.log_fall]))
    y += (jnp.hstack([size, size * row.ceiling]) * jnp.exp(exponents)) @ powers.T

    # The strips up to the diagonal, and the one on the edge, are summed entry by entry.
    def add_strip(k: Array, y: Array) -> Array:
        k = jnp.where(k <= own, k, edge)
        return _add_at(y, k, row.probability(k * _STRIP + offset) @ weight)

    return lax.fori_loop(0, own + 1 + (own < edge), add_strip, y)


class _RowBlock(NamedTuple):
    """Fast rows: p_j(i) = down (exp(θi) + floor γ^i) up to j, and up γ^(i − j) above it."""

    down: Array
    up: Array
    slope: Array  # θ = −log β
    rise: Array  # γ
    floor: Array


class _FastRows(NamedTuple):
    blocks: _RowBlock
    used: Array  # blocks that hold any state
    terms: Array  # of the Taylor series
    widths: Array  # of each block's band
    depths: Array  # of each block's layer
    # The top rows reach the truncation, so their band is a small dense matrix.
    top: Array
    corner: Array

    @classmethod
    def of(cls, kernel: ControlKernel, first: Array) -> Self:
        queue = jnp.arange(kernel.capacity).reshape(-1, _BLOCK)
        row = kernel.period(jnp.maximum(queue, first))
        height = jnp.where(queue >= first, row.height, 0)
        top = jnp.maximum(kernel.levels - _BAND, 0)
        down = height * row.off_ceiling(row.speed) * jnp.exp(row.speed * row.log_fall)
        up = jnp.where(queue < top, height * row.off_floor(row.speed), 0)
        blocks = _RowBlock(down, up, -row.log_fall, jnp.exp(row.log_rise), row.floor)

        queue = top + jnp.arange(_BAND)
        speed = queue[:, None]
        corner = kernel.period(speed).probability(queue) * ((first <= speed) & (speed < queue))

        rho, nu, log_rise, floor = lax.stop_gradient((*kernel.parameters, row.log_rise, row.floor))
        # θi stays below `reach`, so the series leaves out the tail of a Poisson law of that mean.
        reach, order = nu * first / (first - rho), jnp.arange(_TERMS)
        poisson = order * jnp.log(reach) - _LOG_FACTORIALS - reach
        terms = jnp.maximum(jnp.sum(poisson > _LOG_NEGLIGIBLE), 2)
        # The band must vanish against the stationary law, whose own tail is that of row 0. The
        # larger ν is, the further the law drops before that tail takes over.
        widths = (_LOG_NEGLIGIBLE - 3 * nu) / (log_rise[:, 0] + jnp.log1p(nu / rho))
        depths = (_LOG_NEGLIGIBLE - jnp.log1p(floor[:, -1])) / log_rise[:, 0]
        widths, depths = (
            jnp.clip(jnp.ceil(count), 1, most).astype(int)
            for count, most in ((widths, _BAND), (depths, _BLOCK))
        )
        used = jnp.where(first < kernel.levels, (kernel.levels - 1) // _BLOCK + 1, 0)
        return cls(blocks, used, terms, widths, depths, top, corner)

    def flow(self, x: Array) -> Array:
        """The flow out of these rows, swept from the top block down."""
        weights = x.reshape(-1, _BLOCK)

        def sweep(done: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            y, moments, layer = state
            k = self.used - 1 - done
            block, weight = (
                _RowBlock(*(get_at(table, k) for table in self.blocks)),
                get_at(weights, k),
            )
            queue, down = k * _BLOCK + jnp.arange(_BLOCK, dtype=float), weight * block.down
            flat, moments = _flat_part(down, block.slope, queue, moments, self.terms)
            layer = _add_layer(layer, down * block.floor, block.rise, queue, get_at(self.depths, k))
            band = _band(flat, weight * block.up, block.rise, get_at(self.widths, k))
            return _add_from(y, k * _BLOCK, band), moments, layer

        state = (jnp.zeros(len(x) + _BAND), jnp.zeros(_TERMS), jnp.zeros(_BLOCK))
        y, _, layer = lax.fori_loop(0, self.used, sweep, state)
        y = _add_from(y, self.top, lax.dynamic_slice_in_dim(x, self.top, _BAND) @ self.corner)
        return _add_from(y, 0, layer)[: len(x)]


def _flat_part(
    down: Array, slope: Array, queue: Array, moments: Array, terms: Array
) -> tuple[Array, Array]:
    """The sum of down_j exp(θ_j i) over j ≥ i, for each i of one block.

    `moments[m]` is the sum of down_j (θ_j t)^m / m! over the blocks above, with t the end of this
    block. It is returned with this block added, and rescaled for the one below.
    """
    end = queue[-1] + 1
    slope, position = slope * end, queue / end

    def add_term(m: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, moments, term, power = state
        suffix = _suffix_sums(term) + get_at(moments, m)
        moments = lax.dynamic_update_index_in_dim(moments, suffix[0] * power[0], m, 0)
        return total + suffix * power, moments, term * slope * (1 / (m + 1)), power * position

    state = (jnp.zeros(_BLOCK), moments, down, jnp.ones(_BLOCK))
    total, moments, _, _ = lax.fori_loop(0, terms, add_term, state)
    return total, moments


def _suffix_sums(values: Array) -> Array:
    """A reversed cumulative sum, as two products with triangles: far quicker than `cumsum`."""
    within = values.reshape(-1, 32) @ np.tri(32)
    later = within[:, 0] @ np.tri(len(within), k=-1)
    return (within + later[:, None]).reshape(-1)


def _add_layer(layer: Array, term: Array, rise: Array, queue: Array, depth: Array) -> Array:
    """Add to each level i the sum of term_j γ_j^i over the block's rows j ≥ i."""

    def add_level(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        layer, term = state
        return _add_at(layer, i, term.sum()), jnp.where(queue > i, term * rise, 0)

    return lax.fori_loop(0, depth, add_level, (layer, term))[0]


def _band(flow: Array, up: Array, rise: Array, width: Array) -> Array:
    """Add up_j γ_j^(i − j) to each level i above j, which lengthens the block's `flow`."""

    def add_diagonal(d: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        flow, term = state
        return _add_from(flow, d, term), term * rise

    return lax.fori_loop(1, width + 1, add_diagonal, (jnp.pad(flow, (0, _BAND)), up * rise))[0]


def _add_at(array: Array, k: Array, value: Array) -> Array:
    return _add_from(array, k, value[None])


def _add_from(array: Array, first: Array | int, values: Array) -> Array:
    return overwrite(array, window(array, first, len(values), 0) + values, first, 0)
