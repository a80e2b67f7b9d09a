"""What happens between two arrivals: a run of exponential stages races the interarrival time."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.hessenberg import BLOCK, Rows, reach, room
from ctmc.models.distributions import Distribution
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, namespace


class Queue(NamedTuple):
    """A service has rate `mu1` if it begins with at most `N` present, or opens a busy period.

    D1 and Finch's model have N = 0. With a `delay`, the stage of rate `mu1` serves nobody.
    """

    arrival: Distribution
    mu: Scalar
    mu1: Scalar
    N: int
    delay: bool


class Arrivals(Rows):
    """Phase 0 is a stage of rate mu1, and phase 1 one of rate mu.

    The tables are indexed [stages of rate mu, stages of rate mu1], as in `Race`.
    """

    step: ClassVar[int] = +1
    finished: Numbers
    density: Numbers
    above: Numbers
    """[phase, BLOCK + d]: the probability of d departures that leave the rate at mu."""
    mu1: Scalar
    N: int
    delay: bool

    @property
    def width(self) -> int:
        return self.above.shape[1] - BLOCK

    def __call__(self, level: Array, levels: Array, shift: Array) -> tuple[Array, Array]:
        was_fast, departures = self._was_fast(level), jnp.arange(self.width) - shift
        above = lax.dynamic_slice_in_dim(self.above, BLOCK - shift, self.width, 1)
        to_fast = jnp.where(was_fast, above[1], above[0])
        to_fast = jnp.where(departures <= level - self.N + self.delay, to_fast, 0)

        # A run that ends at or below N has a fixed number of fast stages: one row of the table.
        def to_N_or_below(fast: Array) -> Array:
            row = jnp.asarray(self.density).at[fast, 1:].get(mode="fill", fill_value=0)
            return lax.dynamic_update_slice(jnp.zeros(self.width + len(row)), row, (fast + shift,))

        to_slow = jax.vmap(to_N_or_below)(self._stages(level, 1)[0][:, 0])[:, : self.width]
        to_slow = jnp.where((departures > level - self.N) & ~jnp.array(self.delay), to_slow, 0)
        to_slow = jnp.where((departures == 0) & ~was_fast, self.density[0, 1], to_slow)
        band = jnp.where(np.c_[:2] == 0, to_slow[:, None] / self.mu1, to_fast[:, None])
        return band, self.drained(level, 0)[:, None] * np.array([1, 0])

    def drained(self, level: Array, left: Array | int) -> Array:
        """For each phase, the probability that the number falls to `left` before an arrival."""
        return _lookup(self.finished, *self._stages(level, left + 1))[:, 0]

    def _was_fast(self, level: Array) -> Array:
        return (jnp.arange(2)[:, None] == 1) & (level > self.N)

    def _stages(self, level: Array, left: Array | int) -> tuple[Array, Array]:
        """The stages of each rate, up to and including the service during which `left` remain."""
        was_fast = self._was_fast(level)
        fast = was_fast + jnp.maximum(level + 1 - jnp.maximum(left, self.N + 1), 0)
        slow = level + 2 - left - fast
        return fast + (self.delay & ~was_fast), slow


def arrivals(queue: Queue, truncation: int, discount: Scalar = 0.0) -> Arrivals:
    """The rows of the chain, each path weighed by exp(−discount × its duration)."""
    arrival, mu, mu1, N, delay = queue
    size = room(truncation)
    require_memory(1200.0 * size, f"A chain of {truncation:,} levels")
    rates = mu + discount, mu1 + discount
    fast, slow = (reach(arrival.counts(rate, size + 2).tail) for rate in rates)
    width = min(room(min(fast + min(N + 1, slow), max(fast, slow))), size) + 2
    shape = width + 1, min(max(2 << N.bit_length(), 16), width + 2, room(slow + 2))
    race = arrival.race(rates, shape)
    xp = namespace(race, rates)
    fast_stages, slow_stages = np.indices(shape, sparse=True)
    survival = (mu / rates[0]) ** fast_stages * (mu1 / rates[1]) ** slow_stages
    finished, density = race.finished * survival, race.density * survival
    from_slow = density[1:, 1] if delay else xp.append(0.0, density[1:-1, 1])
    above = xp.pad(xp.stack([from_slow, density[1:, 0]]) / mu, ((0, 0), (BLOCK, BLOCK)))
    return Arrivals(finished, density, above, 1.0 * mu1, N, delay)


def _lookup(table: Numbers, fast: Any, slow: Any) -> Array:
    return jnp.asarray(table).at[fast, slow].get(mode="fill", fill_value=0)
