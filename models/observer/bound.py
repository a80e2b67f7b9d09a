"""A proven bound on the error of truncating the plain observer model, in linear time.

It is a regenerative bound, after Glynn and Zheng (arXiv 2505.03157), on the chain at control
instants with the Lyapunov function g(j) = log(1 + j). The true and the truncated chain run alike
until an arrival is first blocked, so the L1 distance between their laws is at most twice

    P(a period meets the edge) × (the most periods from then until the chain is seen at z).

In a period at speed j the queue is a reflected random walk, stopped at an exponential time. By the
Wiener-Hopf factorisation it ends at (j − I)⁺ + M, where the deepest fall I and the rise M after it
are independent and geometric. That gives the drift in closed form, for every j.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctmc.results.law import Measure
from ctmc.results.result import Result
from ctmc.runtime.memory import require_memory
from ctmc.solvers.direct.logarithmic_reduction import Matrix, gth_inverse
from ctmc.truncation.bound import ROUNDING


class _Walk(NamedTuple):
    """The queue during a period, at each of some speeds j.

    P(I ≥ k) = exp(−fall·k) and P(M ≥ k) = exp(−rise·k), from the two roots of
    λx² − (λ + μj + ν)x + μj.
    """

    speed: Any
    fall: Any
    rise: Any

    @staticmethod
    def at(lam: float, mu: float, nu: float, speed: Any) -> "_Walk":
        service = mu * speed
        root = np.sqrt((service - lam) ** 2 + nu * (nu + 2 * (lam + service)))
        # The roots less 1 have the product −ν/λ, which gives the one that would cancel.
        large = (root + np.abs(service + nu - lam)) / (2 * lam)
        above = np.where(service + nu >= lam, large, nu / lam / large)
        with np.errstate(divide="ignore"):
            return _Walk(speed, np.log1p(nu * (1 + above) / (above * service)), np.log1p(above))

    def fallen(self, discount: float = 0.0) -> Any:
        """Σ P(I ≥ k) exp(−discount·k) over k = 1, …, j. With no discount it is E min(I, j)."""
        return -np.expm1(-(self.fall + discount) * self.speed) / np.expm1(self.fall + discount)

    def mean_end(self) -> Any:
        return self.speed - self.fallen() + 1 / np.expm1(self.rise)

    def reaches(self, level: int) -> Any:
        """The probability of reaching a level above j within the period."""
        # φ(i) = exp(rise·i) + weight·exp(−fall·i) is harmonic for the killed, reflected walk.
        fall = np.minimum(self.fall, 700.0)
        weight, both = -np.expm1(-self.rise) / np.expm1(fall), self.rise + fall
        ratio = (1 + weight * np.exp(-both * self.speed)) / (1 + weight * np.exp(-both * level))
        return np.exp(-self.rise * (level - self.speed)) * ratio

    def kernel(self) -> Matrix:
        """P(the period at speed j ends at i), for i and j among the speeds 0, 1, …."""
        depth = self.speed[:, None] - self.speed
        fall = np.minimum(self.fall, 700.0)[:, None]
        ends = (depth >= 0) * np.exp(-fall * np.abs(depth))
        ends[:, 1:] *= -np.expm1(-fall)
        for i in range(1, len(ends)):
            ends[:, i] += ends[:, i - 1] * np.exp(-self.rise)
        return ends * -np.expm1(-self.rise)[:, None]


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # z may be all but unreachable
def blocking_error(lam: float, mu: float, nu: float, speeds: Matrix) -> float:
    """A bound on the L1 error of the blocked chain in which S has the law `speeds`, or else 2."""
    size, rho = len(speeds), lam / mu
    meets_edge = _Walk.at(lam, mu, nu, np.arange(size)).reaches(size)
    # The drift fails below ρ. The set K = {j < first} goes on a little, yet keeps off the edge.
    first = math.ceil(min(2 * rho + 16, (rho + size) / 2))
    shrink = _contraction(lam, mu, nu, first) if rho < first <= size else 1.0
    if shrink >= 1:
        return 2.0

    drift, floor = _floored(-math.log(shrink), nu / (mu * first), first, size + lam / nu)

    def lyapunov(mean: Any) -> Any:
        """By Jensen's inequality, a bound on the periods until K from a length with this mean."""
        return (np.log1p(mean) - floor) / drift

    from_edge = lyapunov(size + lam / nu)
    require_memory(64.0 * first**2, f"A bound at the load {rho:g}")
    walk = _Walk.at(lam, mu, nu, np.arange(first))
    kernel = walk.kernel()
    # From beyond K, a period ends at 0 with at least this probability.
    empties = math.exp(-first * nu / (mu * first - lam)) * (1 - lam / (mu * first + nu))
    # P(the period ends beyond K) as a sum. Given that, it ends at most a rise M further on.
    leaves = kernel[:, -1] / np.expm1(walk.rise)
    reward = 1 + leaves * lyapunov(first + 1 / np.expm1(walk.rise)) + meets_edge[:first] * from_edge

    until_z = math.inf
    for z in {0, int(speeds[:first].argmax())}:
        others = np.arange(first) != z
        times = gth_inverse(kernel[np.ix_(others, others)], (kernel[:, z] + leaves)[others])
        # A period that meets the edge may end anywhere, so it is counted against the successes.
        success = times @ (kernel[:, z] + (z == 0) * empties * leaves - meets_edge[:first])[others]
        if (success > 0).all():
            until_z = min(until_z, (times @ reward[others] / success).max(initial=0.0))
    return float(min(2.0, 2 * (speeds @ meets_edge + 1e-300) * (1 + from_edge + until_z)))


def with_intervals(
    rates: tuple[float, float, float], result: Result, bound: float, measures: tuple[Measure, ...]
) -> Result:
    """The result with a bound on its L1 error, and what follows from that for the measures."""
    bound = min(2.0, bound + ROUNDING)
    intervals = {}
    for measure in measures:
        value, least, most = float(result.measure(measure)), 0.0, 1.0
        if measure.name in ("mean", "moment"):
            order = measure.arguments[0] if measure.arguments else 1
            half, most = _moment_error(*rates, order, bound, result.extents["Q"]), math.inf
        elif measure.name != "pgf":
            half = bound / 2
        elif max(map(abs, measure.arguments)) <= 1:
            half, least = bound, -1.0
        else:
            continue
        half += ROUNDING * abs(value)
        intervals[measure.text] = max(least, value - half), min(most, value + half)
    notes = [
        "The bound rests on a drift condition, which is proved to hold further out for this model. "
        "It leaves out rounding."
    ]
    if uncovered := [measure.text for measure in measures if measure.text not in intervals]:
        notes.append(f"The drift condition does not cover {', '.join(uncovered)}.")
    notes = [*result.notes, *notes]
    return replace(result, truncation_bound=bound, intervals=intervals, notes=tuple(notes))


def _floored(drift: float, decay: float, first: int, furthest: float) -> tuple[float, float]:
    """The drift of (g − g(a))⁺, and g(a), at the a that gives the least time from `furthest`.

    The floor costs E(g(a) − g(end))⁺ of the drift, which is little if a period seldom falls from
    beyond K to below a. It ends at or below i with probability at most (1 + decay)^(i − first).
    """
    g = np.log1p(np.arange(first + 1))
    lost = np.cumsum(np.diff(g) * (1 + decay) ** np.arange(-first, 0.0))
    left = drift - np.append(0.0, lost)
    best = np.where(left > 0, (math.log1p(furthest) - g) / left, np.inf).argmin()
    return float(left[best]), float(g[best])


def _contraction(lam: float, mu: float, nu: float, first: int) -> float:
    """The largest (1 + E[next length]) / (1 + j) over all j from `first` on."""
    last = 16 * first
    speeds = np.arange(first, last)
    near = ((1 + _Walk.at(lam, mu, nu, speeds).mean_end()) / (1 + speeds)).max()
    # Further on, E I ≥ a = (μj − λ)/ν gives E min(I, j) ≥ aj/(a + j), and E M ≤ λ/(μj − λ + ν).
    # The ratio that follows from these falls with j.
    surplus = mu * last - lam
    mean = last * last * nu / (surplus + last * nu) + lam / (surplus + nu)
    return float(max(near, (1 + mean) / (1 + last)))


def _moment_error(lam: float, mu: float, nu: float, order: int, bound: float, size: int) -> float:
    """A bound on the error of E[Qⁿ]: the L1 error counts up to a level L, and E[θ^Q] beyond it."""
    growth = min(1.0, nu / (2 * lam))  # θ − 1, such that E[θ^M] ≤ 2 at every speed
    log_theta, first = math.log1p(growth), lam / mu + 1
    while True:  # for j ≥ first, E[θ^next] ≤ shrink·θ^j, since both factors fall with j
        first = math.ceil(1.25 * first)
        walk = _Walk.at(lam, mu, nu, np.float64(first))
        shrink = (1 - growth * walk.fallen(log_theta)) / (1 - growth / np.expm1(walk.rise))
        if shrink < 1:
            break
    log_transform = math.log(2 / (1 - shrink)) + first * log_theta
    level = max(size, order / log_theta, (log_transform - math.log(bound / 2)) / log_theta)
    with np.errstate(over="ignore"):
        return float(np.float64(level) ** order * bound)
