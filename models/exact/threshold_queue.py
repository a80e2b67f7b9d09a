"""Section 2 of Bekker, Boxma and Resing: the mixtures of Table 1, with their constants.

Each mixture is written as a sum of positive terms, a convolution of its geometric sequences. That
form holds as it is where roots coincide. Up to K it is summed in logarithms, against overflow.
"""

import math
from typing import Any

import numpy as np

from ctmc.models.exact.geometric import GeometricTails, Root, log_convolution
from ctmc.models.queue_law import TwoSpeedLaw


class ExactThresholdQueue(GeometricTails, TwoSpeedLaw):
    @property
    def p_fast(self) -> float:
        return float(self.head[:, 1].sum() + sum(self._tail_masses[1:])) / self._total


def quadratic_roots(lam: float, mu: float, nu: float) -> tuple[Root, float]:
    """The roots of μx² − (λ + μ + ν)x + λ: the one below 1, and by how much the other exceeds 1."""
    slope = mu - lam - nu
    radical = math.hypot(slope, 2 * math.sqrt(mu * nu))
    large, small = (abs(slope) + radical) / (2 * mu), 2 * nu / (abs(slope) + radical)
    below, above = (large, small) if slope > 0 else (small, large)
    return Root(lam / mu / (1 + above), below), above


def continuous(lam: float, mu1: float, mu2: float, K: int) -> ExactThresholdQueue:
    """ρ1^k up to K, and ρ2^k beyond."""
    slow = _counts(K) * _log(lam, mu1)
    head = _scaled(slow, np.full_like(slow, -np.inf))
    y = _load(lam, mu2)
    return ExactThresholdQueue(head, y, y, 0.0, head[K, 0], 0.0)


def at_arrivals(lam: float, mu1: float, mu2: float, K: int) -> ExactThresholdQueue:
    """At speed r2, (1 + ρ2)^k up to K; at r1, its convolution with ρ1^k. State 0 stands apart."""
    y = _load(lam, mu2)
    if K == 0:
        return ExactThresholdQueue(np.array([[0.0, 1.0]]), y, y, 0.0, 1.0, 0.0)
    below, fall = K - _counts(K), _log(mu2, lam + mu2)
    slow, fast = log_convolution(below, fall, _log(mu1, lam)), _log(lam, mu2) + below * fall
    slow[0], fast[0] = slow[1] + _log(mu1, lam), fast[1] + _log(mu2, lam)
    head = _scaled(slow, fast)
    return ExactThresholdQueue(head, y, y, 0.0, head[K].sum(), 0.0)


def at_poisson_instants(
    lam: float, mu1: float, mu2: float, K: int, nu: float
) -> ExactThresholdQueue:
    """With x1 a root of (1), and x2 and x3 those of (2). All is first relative to π(K, 1)."""
    x1, (x2, above) = quadratic_roots(lam, mu1, nu)[0], quadratic_roots(lam, mu2, nu)
    k, log2, log3 = _counts(K), np.longdouble(x2.log), np.log1p(np.longdouble(above))
    shape = np.logaddexp(math.log(above) + k * log3, math.log(x2.rest) + k * log2)
    # The speed falls as often as it rises, which fixes the mass at speed r2 up to K.
    sums = log_convolution(k, log2, log3)
    scale = _log(x1.value, x1.rest) - sums[K]
    fast = scale + shape - math.log(above + x2.rest)
    # Across a cut at speed r1: λ π(k, 1) = μ1 π(k + 1, 1) + ν Σ π(i, 2) over i ≤ k.
    tilt = (K - k) * _log(mu1, lam)
    entering = np.append(_log(nu, lam) + scale + sums[:K], 0)
    slow = tilt + np.logaddexp.accumulate((entering - tilt)[::-1])[::-1]
    head = _scaled(slow, fast)
    mixed = head[K, 0] * nu * x1.value / (mu2 * x1.rest)
    return ExactThresholdQueue(head, x1, _load(lam, mu2), head[K, 0], head[K, 1], mixed)


def _load(lam: float, mu: float) -> Root:
    return Root(lam / mu, (mu - lam) / mu)


def _counts(K: int) -> Any:
    return np.arange(K + 1, dtype=np.longdouble)


def _log(numerator: float, denominator: float) -> Any:
    return np.log(np.longdouble(numerator) / denominator)


def _scaled(slow: Any, fast: Any) -> Any:
    logs = np.stack([slow, fast], 1)
    return np.exp(logs - logs.max()).astype(float)
