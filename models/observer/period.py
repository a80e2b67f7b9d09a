"""The queue of the observer model over one control period, in closed form."""

from typing import Any, NamedTuple, Self

import numpy as np

from ctmc.runtime.tracing import Numbers, Scalar, namespace

# Speed 0 is given this share of the load: it changes no digit, and keeps every logarithm finite.
_LEAST_SPEED = 1e-40
_ENDLESS = 1e300  # the last state of a queue with no truncation


class Period(NamedTuple):
    """The law p_j of the queue at the end of a period that starts with Q = S = j.

    It is also the stationary law of Q given S = j. With time in units of 1/μ, let β and 1/γ be
    the roots of ρz² − (ρ + j + ν)z + j, and q = βγ. On a queue that holds at most L,

        p_j(i) = A β^(j − a) γ^(b − j) (1 + r q^a) (1 + s q^(L − b)),

    where a = min(i, j) and b = max(i, j). The last two factors are the reflections at 0 and at L.
    As L grows, this becomes Proposition 2 of Núñez-Queija, Prabhu and Resing.
    Every field may be an array over j.
    """

    speed: Any  # j
    last: Any  # L
    log_fall: Any  # log β
    log_rise: Any  # log γ
    height: Any  # A
    floor: Any  # r
    ceiling: Any  # s

    @classmethod
    def at(cls, speed: Any, rho: Scalar, nu: Scalar, levels: Numbers | float) -> Self:
        """The period at each speed, for the load `rho` and the observation rate `nu` over μ."""
        xp = namespace(speed, rho, nu, levels)
        speed, last = xp.asarray(speed, float), xp.asarray(levels - 1, float)
        service = xp.maximum(speed, _LEAST_SPEED * rho)
        drift = service - rho
        root = xp.sqrt(drift * drift + nu * (2 * (service + rho) + nu))
        # 1/β − 1 and 1/γ − 1 solve quadratics of their own, so they keep their digits near 0.
        fall = _positive_root(service, drift - nu, nu, root)
        rise = _positive_root(rho, -drift - nu, nu, root)
        log_fall, log_rise = -xp.log1p(fall), -xp.log1p(rise)
        height = -nu / (root * xp.expm1((last + 1) * (log_fall + log_rise)))
        floor, ceiling = rise / ((1 + rise) * fall), fall / ((1 + fall) * rise)
        return cls(speed, last, log_fall, log_rise, height, floor, ceiling)

    @classmethod
    def untruncated(cls, speed: Any, rho: float, nu: float) -> Self:
        """The same for a queue with no last state. The speed need not be a whole number."""
        return cls.at(speed, rho, nu, _ENDLESS)

    def probability(self, queue: Any) -> Any:
        """p_j(i) at i = `queue`, which is 0 beyond the truncation."""
        xp = namespace(self, queue)
        lower = xp.minimum(queue, self.speed)
        upper = xp.maximum(queue, self.speed)
        decay = (self.speed - lower) * self.log_fall + (upper - self.speed) * self.log_rise
        reflections = self.off_floor(lower) * self.off_ceiling(upper)
        return xp.where(upper <= self.last, self.height * reflections * xp.exp(decay), 0.0)

    def off_floor(self, queue: Any) -> Any:
        """The reflection at 0: 1 + r q^i."""
        return 1 + self.floor * namespace(self, queue).exp(queue * (self.log_fall + self.log_rise))

    def off_ceiling(self, queue: Any) -> Any:
        """The reflection at L: 1 + s q^(L − i)."""
        xp = namespace(self, queue)
        room = xp.maximum(self.last - queue, 0)
        return 1 + self.ceiling * xp.exp(room * (self.log_fall + self.log_rise))

    def mismatch(self) -> Any:
        """1 − p_j(j), as the masses below and above j, which need no subtraction."""
        xp, j, log_both = namespace(self), self.speed, self.log_fall + self.log_rise
        below = self.off_ceiling(j) * xp.expm1(j * log_both) / xp.expm1(-self.log_fall)
        above = self.off_floor(j) * xp.expm1((self.last - j) * log_both) / xp.expm1(-self.log_rise)
        return -self.height * (below + above)

    def busy(self) -> Any:
        """1 − p_j(0) with no truncation.

        The period ends at (j − I)⁺ + M, for the deepest fall I and the rise M after it. Those are
        independent and geometric, with the ratios β and γ (the Wiener-Hopf factorisation).
        """
        return -np.expm1(self.speed * self.log_fall + np.log1p(-np.exp(self.log_rise)))

    def mean(self) -> Any:
        """E[(j − I)⁺] + E[M] with no truncation."""
        j, fall = self.speed, -self.log_fall
        left = (j * _above_tangent(fall) + _above_tangent(-j * fall)) / np.expm1(fall)
        return left + 1 / np.expm1(-self.log_rise)

    def pgf(self, x: Scalar) -> Any:
        """The sum of p_j(i) x^i: two geometric sums up to j, and two above it."""
        j, log_fall, log_rise = self.speed, self.log_fall, self.log_rise
        room = self.last - j
        below = _geometric_sum(j * log_fall, -log_fall, x, 0.0, j + 1)
        below += self.floor * _geometric_sum(j * log_fall, log_rise, x, 0.0, j + 1)
        above = _geometric_sum(log_rise, log_rise, x, j + 1, room)
        reflected = room * log_rise + (room - 1) * log_fall
        back = self.ceiling * _geometric_sum(reflected, -log_fall, x, j + 1, room)
        above += namespace(back).where(self.last < _ENDLESS, back, 0)
        return self.height * (self.off_ceiling(j) * below + self.off_floor(j) * above)


def _positive_root(a: Scalar, b: Any, c: Scalar, root: Any) -> Any:
    """The positive z with az² + bz = c, given the root of the discriminant."""
    xp = namespace(b)
    total = root + xp.where(b > 0, b, -b)
    return xp.where(b > 0, 2 * c, total) / xp.where(b > 0, total, 2 * a)


def _geometric_sum(offset: Any, slope: Any, x: Scalar, first: Scalar, count: Any) -> Any:
    """The sum of exp(offset + k slope) x^(first + k) over k in range(count)."""
    xp = namespace(offset, slope, x)
    log_x = xp.log(xp.maximum(xp.abs(x), 1e-300))
    offset, slope = offset + first * log_x, slope + log_x
    # Summing from the largest term down keeps every intermediate in range.
    grows = (slope > 0) & (count > 0)
    skipped = xp.where(grows, count - 1, 0)
    largest = xp.exp(xp.where(count > 0, offset + skipped * slope, 0))
    decay = xp.where(slope > 0, -slope, slope)
    flat = decay * count > -1e-8
    steep = xp.where(flat, -1.0, decay)
    shortfall = xp.expm1(count * steep)
    total = xp.where(flat, count * (1 + decay * (count - 1) / 2), shortfall / xp.expm1(steep))
    alternating = (1 - _sign(count) * xp.exp(count * decay)) / (1 + xp.exp(decay))
    return largest * xp.where(x < 0, _sign(first + skipped) * alternating, total)


def _above_tangent(x: Any) -> Any:
    """exp(x) − 1 − x, to full relative accuracy."""
    from scipy.special import hyp1f1

    return np.where(np.abs(x) < 1, x * x / 2 * hyp1f1(1, 3, np.clip(x, -1, 1)), np.expm1(x) - x)


def _sign(power: Any) -> Any:
    return 1 - 2 * (power % 2)
