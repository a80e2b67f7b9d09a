"""Laws with two geometric tails, written so that nothing cancels when the roots coincide."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.models.queue_law import QueueLaw


class Root(NamedTuple):
    """A ratio below 1, and 1 less it, each with a small relative error."""

    value: float
    rest: float

    @property
    def log(self) -> float:
        if self.value > 0.5:
            return math.log1p(-self.rest)
        return math.log(max(self.value, 5e-324))

    def moments(self, n: int) -> list[float]:
        """E[G^i] for i up to n, where P(G = j) is proportional to value^j from j = 0."""
        found = [1.0]
        for order in range(1, n + 1):
            lower = sum(math.comb(order, i) * moment for i, moment in enumerate(found))
            found.append(self.value / self.rest * lower)
        return found


def log_convolution(n: Any, log_x: Any, log_y: Any) -> Any:
    """log Σ x^i y^(n − i) over i = 0..n: the term that becomes (n + 1) x^n at a double root."""
    gap = -abs(log_x - log_y)
    terms = np.expm1((n + 1) * gap) / np.expm1(gap) if gap else n + 1
    return n * max(log_x, log_y) + np.log(terms)


class GeometricTails(QueueLaw):
    """Given values up to a threshold K, and for j ≥ 1 beyond it, up to a common factor,

    π(K + j, 1) = first · x^j and π(K + j, 2) = second · y^j + mixed · (x^j − y^j) / (x − y).
    """

    head: NDArray[Any]
    x: Root
    y: Root
    first: float
    second: float
    mixed: float

    def moment(self, n: int) -> float:
        start = float(len(self.head))
        shift, x, y = [start**i for i in range(n + 1)], self.x.moments(n), self.y.moments(n)
        tails = (_of_sum(shift, part)[n] for part in (x, y, _of_sum(x, y)))
        head = np.arange(start) ** n @ self.head.sum(1)
        return float(head + np.dot(self._tail_masses, list(tails))) / self._total

    def _joint(self, k: int) -> Any:
        j = k + 1 - len(self.head)
        if j <= 0:
            return self.head[k] / self._total
        both = math.exp(log_convolution(j - 1, self.x.log, self.y.log))
        x, y = (math.exp(j * root.log) * (root.value > 0) for root in (self.x, self.y))
        return np.array([self.first * x, self.second * y + self.mixed * both]) / self._total

    @property
    def _tail_masses(self) -> tuple[float, float, float]:
        x, y = self.x, self.y
        both = self.mixed / x.rest / y.rest
        return self.first * x.value / x.rest, self.second * y.value / y.rest, both

    @property
    def _total(self) -> float:
        return float(self.head.sum() + sum(self._tail_masses))


def renewal_sequence(stay: float, kernel: NDArray[Any], source: NDArray[Any]) -> NDArray[Any]:
    """The u with stay · u[n] = u[0] source[n − 1] + Σ u[i] kernel[n − i] over 0 < i < n.

    It is scaled to a largest entry of 1 as it grows, since it may span more than float64 does.
    """
    u = np.zeros(len(source) + 1)
    u[0] = 1.0
    for n in range(1, len(u)):
        flow = u[0] * source[n - 1] + u[1:n] @ kernel[n - 1 : 0 : -1]
        if flow > stay:
            u[:n] *= stay / flow
            u[:n] *= u[:n] > 1e-305
        u[n] = min(flow, stay) / stay if stay else 1.0
    return u


def _of_sum(a: list[float], b: list[float]) -> list[float]:
    """The moments of a sum of independent variables."""
    return [sum(math.comb(n, i) * a[i] * b[n - i] for i in range(n + 1)) for n in range(len(a))]
