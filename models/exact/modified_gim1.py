"""Pakes' solutions, corrected, and written so that they hold at and near a = δ.

With κ = μ(1 − δ), the paper's C (a^j − δ^j) is a ratio of two differences that vanish together at
μ1 = κ. Both are probabilities of a race between the interarrival time and stages of rates κ and μ1,
which need no subtraction.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.models.distributions import Distribution
from ctmc.models.exact.geometric import GeometricTails, Root, renewal_sequence
from ctmc.models.modified_gim1.law import ArrivalLaw
from ctmc.runtime import checks

# Inverting a generating function has an absolute error near 1e-14.
_LEAST_INVERTED = 1e-5


def roots(arrival: Distribution, mu: float, mu1: float) -> tuple[Root, Root]:
    """a = E[exp(−μ1 A)], and the root δ = E[exp(−μ(1 − δ) A)] below 1."""
    from scipy.optimize import brentq

    def root(rate: float) -> Root:
        counts = arrival.counts(rate, 1)
        return Root(float(counts.pmf[0]), float(counts.tail[0]))

    def excess(log_rest: float) -> float:
        return root(mu * math.exp(log_rest)).rest / math.exp(log_rest) - 1

    low = next((x for x in -(2.0 ** np.arange(10)) if excess(x) > 0), None)
    if low is None:
        raise SolveError("The load is too close to 1 to find the root δ.")
    log_rest = 0.0 if excess(0.0) >= 0 else brentq(excess, low, 0.0, xtol=1e-17, rtol=9e-16)
    return root(mu1), Root(root(mu * math.exp(log_rest)).value, math.exp(log_rest))


class ExactGIM1(GeometricTails, ArrivalLaw):
    """N is 0 under D1, and with Finch's `delay`."""

    arrival: Distribution
    mu: float
    mu1: float
    delay: bool = eqx.field(static=True)

    def __init__(self, arrival: Distribution, mu: float, mu1: float, N: int, delay: bool) -> None:
        self.arrival, self.mu, self.mu1, self.delay = arrival, mu, mu1, delay
        self.x, self.y = a, delta = roots(arrival, mu, mu1)
        kappa = mu * delta.rest
        finished, density = (np.asarray(t)[1] for t in arrival.race((kappa, mu1), (2, N + 2)))
        weight = (1.0 if delay else a.value) / finished[1]
        # Below N, each cut is crossed downward from the states between and from those above N.
        tail = np.asarray(arrival.counts(mu1, N + 1).tail)
        below = renewal_sequence(a.value, tail, tail[1:] + weight * finished[2:])[::-1]
        self.head = np.stack([below, np.zeros(N + 1)], 1)
        self.first, self.second = below[N], 0.0
        self.mixed = below[N] * weight * density[1] / mu

    @property
    def mean_wait(self) -> float:
        N, (slow, _, fast), a = len(self.head) - 1, self._tail_masses, self.x
        if self.delay:
            return self.moment(1) / self.mu + (self.first + slow) / self._total / self.mu1
        # Little's law, with the time at each number from the departures across its cut.
        between = np.arange(N) @ self.head[:N, 0] / self.mu1
        from_N = (self.first + slow) * (N + a.value / a.rest)
        rest = fast * (N + 1 + a.value / a.rest + self.y.value / self.y.rest)
        total = between + from_N * (a.rest / self.mu1 + a.value / self.mu) + rest / self.mu
        return float(total) / self._total

    def wait_lst(self, t: float) -> float:
        """g(θ) of section 2, or of section 5."""
        checks.non_negative("In wait_lst[t], t", t)
        self._require("the waiting time")
        mu, mu1, a = self.mu, self.mu1, self.x
        if self.delay:
            return self.y.rest * mu1 * (mu + t) / ((mu * self.y.rest + t) * (mu1 + t))
        after = (mu + t) / (mu * a.rest + t)
        ahead = a.value * mu1 / (mu1 + t) + self.mixed * mu / (mu * self.y.rest + t)
        return (1 + after * ahead) / self._total

    def pk0(self, n: int, k: int, s: int) -> float:
        """The coefficient of w^n in U0(w) of section 3, by Cauchy's integral."""
        self._require("the n-step probabilities")
        if (k, s) != (0, 1):
            raise InputError("The closed form gives p00 alone. For pk0, solve the chain.")
        n = checks.whole_number("n", n)
        points = 8 * max(n, 4)
        # Half steps avoid the real axis, where a removable singularity may lie.
        w = 1e-16 ** (1 / points) * np.exp(2j * np.pi * (np.arange(points // 2) + 0.5) / points)
        value = float(np.mean((self._returns(w) / w**n).real))
        if not value >= _LEAST_INVERTED:
            raise SolveError(f"p00[{n}] is too small for the closed form. Solve the chain.")
        return value

    def _returns(self, w: Any) -> Any:
        """U0(w). Discounted visits have the stationary form, with aw for a and δ(w) for δ."""
        delta = np.zeros_like(w)
        for _ in range(10 * len(w) + 100):  # a contraction, by a factor of at most |w|
            delta, last = w * self.arrival.laplace(self.mu * (1 - delta)), delta
            if np.abs(delta - last).max() < 2e-16:
                break
        y = self.x.value * w
        weight = self.mu1 * (1 if self.delay else y) / (self.mu * (1 - y) - self.mu1)
        return (1 - y) / ((1 - w) * (1 + weight * (y - delta) / (1 - delta)))

    def _require(self, what: str) -> None:
        if len(self.head) > 1:
            raise InputError(f"Under D2 there is no closed form for {what}. Solve the chain.")
