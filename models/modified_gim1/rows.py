"""What happens between two arrivals: a run of exponential stages races the interarrival time."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.chains.hessenberg import Rows, reach, room
from ctmc.memory import require_memory
from ctmc.models.distributions import Distribution
from ctmc.tracing import Numbers, Scalar, namespace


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
    rates: Numbers
    N: int
    delay: bool = eqx.field(static=True)

    def __call__(self, level: Array, levels: Array) -> tuple[Array, Array]:
        left = level + 1 - jnp.arange(len(self.density) - 2)
        fast, slow = self._stages(level, left)
        was_fast = self._was_fast(level)
        is_fast = jnp.where(left > level, was_fast | self.delay, left > self.N)
        phase = is_fast[..., None] == jnp.arange(2)
        band = _lookup(self.density, fast, slow)[..., None] * phase / self.rates
        if self.delay:
            band = band.at[:, 0, 0].set(~was_fast[:, 0] * self.density[0, 1] / self.rates[0])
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
    width = min(room(2 + min(fast + min(N + 1, slow), max(fast, slow))), size + 2)
    shape = width + 2, min(2 << N.bit_length(), width + 2, room(slow + 2))
    race = arrival.race(rates, shape)
    xp = namespace(race, rates)
    fast_stages, slow_stages = np.indices(shape, sparse=True)
    survival = (mu / rates[0]) ** fast_stages * (mu1 / rates[1]) ** slow_stages
    tables = race.finished * survival, race.density * survival
    return Arrivals(*tables, xp.array([mu1, mu], float), N, delay)


def _lookup(table: Numbers, fast: Any, slow: Any) -> Array:
    return jnp.asarray(table).at[fast, slow].get(mode="fill", fill_value=0)
