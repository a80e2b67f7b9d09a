"""The queue of the observer model over one control period, in closed form."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ctmc.runtime.tracing import Numbers, Scalar

# Speed 0 is given this share of the load: it changes no digit, and keeps every logarithm finite.
_LEAST_SPEED = 1e-40


class Period(NamedTuple):
    """The law p_j of the queue at the end of a period that starts with Q = S = j.

    It is also the stationary law of Q given S = j. With time in units of 1/μ, let β and 1/γ be
    the roots of ρz² − (ρ + j + ν)z + j, and q = βγ. On a queue that holds at most L,

        p_j(i) = A β^(j − a) γ^(b − j) (1 + r q^a) (1 + s q^(L − b)),

    where a = min(i, j) and b = max(i, j). The last two factors are the reflections at 0 and at L.
    As L grows, this becomes Proposition 2 of Núñez-Queija, Prabhu and Resing.
    Every field may be an array over j.
    """

    speed: Array  # j
    last: Array  # L
    log_fall: Array  # log β
    log_rise: Array  # log γ
    height: Array  # A
    floor: Array  # r
    ceiling: Array  # s

    @classmethod
    def at(cls, speed: Array, rho: Scalar, nu: Scalar, levels: Numbers | int) -> Self:
        """The period at each speed, for the load `rho` and the observation rate `nu` over μ."""
        speed, last = jnp.asarray(speed, float), jnp.asarray(levels - 1, float)
        service = jnp.maximum(speed, _LEAST_SPEED * rho)
        drift = service - rho
        root = jnp.sqrt(drift * drift + nu * (2 * (service + rho) + nu))
        # 1/β − 1 and 1/γ − 1 solve quadratics of their own, so they keep their digits near 0.
        fall = _positive_root(service, drift - nu, nu, root)
        rise = _positive_root(rho, -drift - nu, nu, root)
        log_fall, log_rise = -jnp.log1p(fall), -jnp.log1p(rise)
        height = -nu / (root * jnp.expm1((last + 1) * (log_fall + log_rise)))
        floor, ceiling = rise / ((1 + rise) * fall), fall / ((1 + fall) * rise)
        return cls(speed, last, log_fall, log_rise, height, floor, ceiling)

    def probability(self, queue: Array) -> Array:
        """p_j(i) at i = `queue`, which is 0 beyond the truncation."""
        lower = jnp.minimum(queue, self.speed)
        upper = jnp.maximum(queue, self.speed)
        decay = (self.speed - lower) * self.log_fall + (upper - self.speed) * self.log_rise
        reflections = self.off_floor(lower) * self.off_ceiling(upper)
        return jnp.where(upper <= self.last, self.height * reflections * jnp.exp(decay), 0.0)

    def off_floor(self, queue: Array) -> Array:
        """The reflection at 0: 1 + r q^i."""
        return 1 + self.floor * jnp.exp(queue * (self.log_fall + self.log_rise))

    def off_ceiling(self, queue: Array) -> Array:
        """The reflection at L: 1 + s q^(L − i)."""
        room = jnp.maximum(self.last - queue, 0)
        return 1 + self.ceiling * jnp.exp(room * (self.log_fall + self.log_rise))

    def mismatch(self) -> Array:
        """1 − p_j(j), as the masses below and above j, which need no subtraction."""
        j, log_both = self.speed, self.log_fall + self.log_rise
        below = self.off_ceiling(j) * jnp.expm1(j * log_both) / jnp.expm1(-self.log_fall)
        above = (
            self.off_floor(j) * jnp.expm1((self.last - j) * log_both) / jnp.expm1(-self.log_rise)
        )
        return -self.height * (below + above)

    def pgf(self, x: Scalar) -> Array:
        """The sum of p_j(i) x^i: two geometric sums up to j, and two above it."""
        j, log_fall, log_rise = self.speed, self.log_fall, self.log_rise
        room = self.last - j
        below = _geometric_sum(j * log_fall, -log_fall, x, 0.0, j + 1)
        below += self.floor * _geometric_sum(j * log_fall, log_rise, x, 0.0, j + 1)
        above = _geometric_sum(log_rise, log_rise, x, j + 1, room)
        reflected = room * log_rise + (room - 1) * log_fall
        above += self.ceiling * _geometric_sum(reflected, -log_fall, x, j + 1, room)
        return self.height * (self.off_ceiling(j) * below + self.off_floor(j) * above)


def _positive_root(a: Scalar, b: Array, c: Scalar, root: Array) -> Array:
    """The positive z with az² + bz = c, given the root of the discriminant."""
    total = root + jnp.where(b > 0, b, -b)
    return jnp.where(b > 0, 2 * c, total) / jnp.where(b > 0, total, 2 * a)


def _geometric_sum(offset: Array, slope: Array, x: Scalar, first: Scalar, count: Array) -> Array:
    """The sum of exp(offset + k slope) x^(first + k) over k in range(count)."""
    log_x = jnp.log(jnp.maximum(jnp.abs(x), 1e-300))
    offset, slope = offset + first * log_x, slope + log_x
    # Summing from the largest term down keeps every intermediate in range.
    grows = (slope > 0) & (count > 0)
    skipped = jnp.where(grows, count - 1, 0)
    largest = jnp.exp(jnp.where(count > 0, offset + skipped * slope, 0))
    decay = jnp.where(slope > 0, -slope, slope)
    flat = decay * count > -1e-8
    steep = jnp.where(flat, -1.0, decay)
    shortfall = jnp.expm1(count * steep)
    total = jnp.where(flat, count * (1 + decay * (count - 1) / 2), shortfall / jnp.expm1(steep))
    alternating = (1 - _sign(count) * jnp.exp(count * decay)) / (1 + jnp.exp(decay))
    return largest * jnp.where(x < 0, _sign(first + skipped) * alternating, total)


def _sign(power: Array) -> Array:
    return 1 - 2 * (power % 2)
