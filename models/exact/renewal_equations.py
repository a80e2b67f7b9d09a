"""Bekker and Boxma's solution for general work (sections 4, 5.2 and 5.3), evaluated numerically.

Their formulas (33) and (38) are the convolution series of a renewal equation. In the band of speed
r, with c(x) = P(W ≤ x < W + B) and a = λ/r, the workload's density solves

    f(x) = a·c(x) + Σⱼ (aⱼ − a)·dⱼ(x),    dⱼ(x) = Dⱼ·exp(−aⱼ·(Kⱼ₋₁ − x)),

over the higher bands j, where dⱼ(x) is P(a fall from band j passes x). The constants
follow from c = Σⱼ dⱼ at each level and from (39). The series alternates or diverges where the
equation is harmless, so the equation is solved instead, by collocation to about 12 digits.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ctmc.errors import SolveError
from ctmc.models.distributions import Deterministic

Array = NDArray[Any]

_TERMS = 12
_NODES, _WEIGHTS = legendre.leggauss(_TERMS)
_VALUES = legendre.legvander(_NODES, _TERMS - 1)
# Row k: the Legendre series of the integral of the k-th polynomial from t to 1, halved.
_INTEGRALS = -legendre.legint(np.eye(_TERMS), lbnd=1, axis=1) / 2
_ACCURACY = 1e-12
_MOST_PANELS = 500  # the equations are dense, so their cost grows as the cube of this


class Workload:
    """The density is a Legendre series on each panel. That above the last level is found on demand.

    The unknowns are the atom, the constants D, and each panel's coefficients times its width.
    """

    def __init__(self, rates: Array, work: Any, levels: Array) -> None:
        self.rates, self.work, self.levels = rates, work, levels
        self.last = levels.max(initial=0.0)
        self._kinks = _kinks(work, levels)
        self._inner_edges, _, rows = self._march([0.0], np.eye(len(rates)), self.last)
        self._inner = self._constants(rows)
        self.atom = max(self._inner[0], 0.0)

    def density(self, x: Any) -> Any:
        x = np.asarray(x, float)
        edges, series = self._series(x)
        panel, t = _locate(edges, x)
        values = (legendre.legvander(t, _TERMS - 1).reshape(*x.shape, -1) * series[panel]).sum(-1)
        return (np.maximum(values, 0.0) / np.diff(edges)[panel] * (x >= 0) * (x <= edges[-1]))[()]

    def cdf(self, x: Any) -> Any:
        x = np.asarray(x, float)
        edges, series = self._series(x)
        panel, t = _locate(edges, x)
        above = (legendre.legvander(t, _TERMS) @ _INTEGRALS.T).reshape(*x.shape, -1) * series[panel]
        total = self.atom + np.cumsum(series[:, 0])[panel] - above.sum(-1)
        return (np.clip(total, 0.0, 1.0) * (x >= 0))[()]

    def moment(self, n: int) -> float:
        """Formula (39), and its like for Wⁿ⁺¹: jumps add as much as the server takes away."""
        rate, work = self.rates[-1], self.work
        if rate and work.moment(n + 1) == math.inf:
            return math.inf
        moments = [1.0]
        for order in range(1, n + 1):
            jumps = sum(
                math.comb(order + 1, k) * work.moment(k) * moments[order + 1 - k] / (order + 1)
                for k in range(2, order + 2 if rate else 0)
            )
            slow = self._slow_excess(order) @ self._inner
            moments.append((slow + rate * jumps) / (1 - rate * work.mean))
        return moments[n]

    def breaks(self, x: float) -> Array:
        """Where the density may be rough, up to x."""
        return np.asarray(self._series(np.asarray(x))[0])

    def _series(self, x: Array) -> tuple[Array, Array]:
        inside = self.last > 0 and x.max(initial=0.0) <= self.last
        edges, unknowns = (self._inner_edges, self._inner) if inside else self._whole
        return np.asarray(edges), unknowns[len(self.rates) :].reshape(-1, _TERMS)

    @cached_property
    def _whole(self) -> tuple[list[float], Array]:
        edges, unknowns, _ = self._march(list(self._inner_edges), self._inner[:, None], math.inf)
        return edges, unknowns[:, 0]

    def _march(
        self, edges: list[float], solutions: Array, end: float
    ) -> tuple[list[float], Array, list[Array]]:
        """Extend solutions of the equation panel by panel, each as wide as they allow."""
        rows: list[Array] = []
        width, limit = self.work.mean, len(edges) + _MOST_PANELS
        while (lower := edges[-1]) < end:
            upper = min(lower + width, self._kinks[np.searchsorted(self._kinks, lower, "right")])
            equations = self._equations(np.array([*edges, upper]))
            new = np.linalg.solve(equations[:, -_TERMS:], -equations[:, :-_TERMS] @ solutions)
            masses = np.abs(solutions[len(self.rates) :: _TERMS]).sum(axis=0) + np.abs(new[0])
            roughness = np.abs(new[-2:]).sum(axis=0) / (masses + np.abs(solutions[0]) + 1e-3)
            if len(edges) > limit or not np.isfinite(roughness).all():
                raise SolveError(
                    f"The closed form needs more than {_MOST_PANELS} panels with these levels and "
                    f"the work {self.work}. Solve the chain instead."
                )
            if roughness.max() > 30 * _ACCURACY and upper - lower > 1e-12 * upper:
                width = (upper - lower) / 2
                continue
            edges.append(upper)
            rows.append(equations)
            solutions = np.vstack([solutions, new])
            width = max(width, (upper - lower) * (2 if roughness.max() < _ACCURACY / 10 else 1))
            if end == math.inf and self._negligible(new[0, 0], lower, upper):
                break
        return edges, solutions, rows

    def _negligible(self, mass: float, lower: float, upper: float) -> bool:
        """Whether the tail has died out, judged by its mass per doubling of x."""
        return lower >= self.last + self.work.mean and abs(mass) * upper / (upper - lower) < 1e-13

    def _equations(self, edges: Array) -> Array:
        """The renewal equation at the nodes of the last panel, times its width."""
        width, band = edges[-1] - edges[-2], np.searchsorted(self.levels, edges[-1])
        x = edges[-2] + width * (_NODES + 1) / 2
        rows = -self.rates[band] * np.array([self._crossing(edges, point) for point in x])
        rows[:, 1 : len(self.rates)] = (self.rates[band] - self.rates[1:]) * self._passing(x, band)
        rows *= width
        rows[:, -_TERMS:] += _VALUES
        return rows

    def _crossing(self, edges: Array, x: float) -> Array:
        """c(x), the mean over B of the mass in (x − B, x], as a row on the unknowns."""
        values, weights = _jumps(self.work, x - edges)
        landed = values <= x
        values, weights = values[landed], weights[landed]
        beyond, count = float(self.work.sf(x)), len(edges) - 1
        row = np.zeros((count, _TERMS))
        if count:
            own, start = _locate(edges, np.array(x))
            panel, t = _locate(edges, x - values)
            polynomials = legendre.legvander(t, _TERMS)
            polynomials[panel == own] -= legendre.legvander(start, _TERMS)
            sums = [np.bincount(panel, weights * column, count) for column in polynomials.T]
            row = np.transpose(sums) @ _INTEGRALS.T
            # The jumps that span the whole of a panel, or all of the last one up to x.
            spanning = beyond + np.append(0.0, np.cumsum(np.bincount(panel, weights, count))[:-1])
            row[: own + 1, 0] += spanning[: own + 1]
            row[own] -= spanning[own] * (legendre.legvander(start, _TERMS) @ _INTEGRALS.T)[0]
        return np.concatenate([[beyond], np.zeros(len(self.levels)), row.ravel()])

    def _passing(self, x: Array, band: Any) -> Array:
        """dⱼ(x) / Dⱼ for the bands j above `band`, and 0 for the others."""
        higher = np.arange(len(self.levels)) >= np.asarray(band)[..., None]
        return higher * np.exp(-self.rates[1:] * np.maximum(self.levels - x[..., None], 0.0))

    def _slow_excess(self, n: int) -> Array:
        """Σⱼ (1 − rⱼ/r)·E[Wⁿ; W > 0, speed j] with r the last speed, as a row on the unknowns."""
        edges, rates = np.asarray(self._inner_edges), self.rates
        widths, band = np.diff(edges)[:, None], np.searchsorted(self.levels, edges[1:, None])
        x = edges[:-1, None] + widths * (_NODES + 1) / 2
        weights = _WEIGHTS / 2 * x**n
        # The band's own speed has the density f − Σⱼ aⱼ·dⱼ, and speed j has aⱼ·dⱼ.
        factors = rates[-1] * (rates[1:] / rates[band][..., None] - 1)
        constants = ((weights * widths)[..., None] * factors * self._passing(x, band)).sum((0, 1))
        series = (weights * (1 - rates[-1] / rates[band])) @ _VALUES
        return np.concatenate([[0.0], constants, series.ravel()])

    def _constants(self, rows: list[Array]) -> Array:
        """Solve all equations at once: marching alone loses digits where the load is above 1."""
        edges, count = np.asarray(self._inner_edges), len(self.rates)
        system = np.zeros((count + _TERMS * len(rows),) * 2)
        system[0] = self._slow_excess(0)
        system[0, 0] = 1.0
        for band, level in enumerate(self.levels):
            system[band + 1] = self._crossing(edges, level)
            system[band + 1, 1:count] = -self._passing(np.array(level), band)
        for panel, row in enumerate(rows):
            system[count + panel * _TERMS :][:_TERMS, : row.shape[1]] = row
        idle = np.eye(1, len(system))[0] * (1 - self.rates[-1] * self.work.mean)
        return np.linalg.solve(system, idle)


class AfterArrival:
    """The law of S = W + B."""

    def __init__(self, workload: Workload) -> None:
        self.workload, self.work = workload, workload.work
        self.atom = workload.atom * float(self.work.cdf(0.0))

    def density(self, x: Any) -> Any:
        return self.workload.atom * self.work.pdf(x) + self._convolved(self.workload.density, x)

    def cdf(self, x: Any) -> Any:
        return self._convolved(self.workload.cdf, x)

    def moment(self, n: int) -> float:
        before, added = self.workload.moment, self.work.moment
        return sum(math.comb(n, k) * before(n - k) * added(k) for k in range(n + 1))

    def _convolved(self, function: Any, x: Any) -> Any:
        def at(point: float) -> float:
            values, weights = _jumps(self.work, point - self.workload.breaks(point))
            return function(point - values) @ weights

        return np.vectorize(at, otypes=[float])(x)[()]


def _jumps(work: Any, breaks: Array) -> tuple[Array, Array]:
    """A quadrature rule for the work, for functions that are smooth between the breaks."""
    if isinstance(work, Deterministic):
        return np.array([float(work.value)]), np.ones(1)
    values, log_weights = work.atoms(breaks)
    kept = log_weights > -55
    return values[kept], np.exp(log_weights[kept])


def _locate(edges: Array, x: Array) -> tuple[Array, Array]:
    """The panel of x, closed on the right, and its place there on [−1, 1]."""
    panel = np.clip(np.searchsorted(edges, x) - 1, 0, len(edges) - 2)
    return panel, np.clip(2 * (x - edges[panel]) / np.diff(edges)[panel] - 1, -1.0, 1.0)


def _kinks(work: Any, levels: Array) -> Array:
    """0 and the levels, moved on by a few of the work's atoms or the ends of its support."""
    values, weights = _jumps(work, np.empty(0))
    atomic = not np.any(work.pdf(values))
    steps = values[weights > 1e-13] if atomic else np.array(work.support)
    steps = np.append(0.0, steps[np.isfinite(steps)])
    kinks = origins = np.append(0.0, levels)
    for done in range(14 if atomic else 5):
        more = np.unique(np.add.outer(kinks, steps))
        if done and len(more) > _MOST_PANELS // 2:
            break
        kinks = more[np.append(True, np.diff(more) > 1e-12 * more[1:])]
    apart = np.abs(kinks[:, None] - origins).min(axis=1) > 1e-12 * kinks
    return np.union1d(kinks[apart], [*origins, math.inf])
