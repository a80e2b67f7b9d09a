"""A graded grid on the whole numbers, for sequences that are smooth in the logarithm of the index.

The first states are held one by one. Beyond them a sequence is a polynomial on each of some panels,
given by its values at whole numbers near the Chebyshev points. The Euler-Maclaurin formula sums a
polynomial exactly, so sums over any number of states cost the same.
"""

from typing import Any, Self, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]

NARROWEST = 128
"""In a narrower panel, two Chebyshev points would round to the same whole number."""
# If exp(−x) falls by this exponent over a panel, a polynomial of 18 terms is within 1e-15 of it.
_MOST_DECAY = 4.0


class Grid:
    """`edges[0]` single states, and then `order` nodes on each panel between two `edges`.

    A sequence is an array of its values at the `nodes`, and `weights` @ values is its sum.
    """

    def __init__(self, edges: Floats, order: int) -> None:
        self.edges, self.order, self.singles = edges, order, int(edges[0])
        lows, widths = edges[:-1, None], np.diff(edges)[:, None]
        places = (1 - np.cos(np.pi * (np.arange(order) + 0.5) / order)) / 2
        nodes, panels = lows + np.round((widths - 1) * places), np.arange(len(lows))[:, None]
        self._to_series = np.linalg.inv(self._polynomials(panels, nodes, order))
        self._to_antidifference = _antidifference(widths[:, 0], order) @ self._to_series
        self.nodes: Floats = np.append(np.arange(self.singles), nodes)
        self.weights: Floats = np.append(np.ones(self.singles), self.summing(edges[1:, None]))

    @classmethod
    def graded(cls, singles: int, top: float, decay: float, order: int) -> Self:
        """Panels that double in width, until exp(−decay k) would fall too far across one."""
        widest, edges = np.floor(_MOST_DECAY / decay), [float(max(singles, NARROWEST))]
        if widest < NARROWEST or top <= edges[0]:
            return cls(np.array([np.ceil(top)]), order)
        while edges[-1] < top:
            edges.append(edges[-1] + min(edges[-1], widest))
        return cls(np.array(edges), order)

    @property
    def top(self) -> int:
        """The first state beyond the grid."""
        return int(self.edges[-1])

    def basis(self, points: Floats) -> tuple[Any, Floats]:
        """The panel of each point, and there the weight of each of its nodes in the value."""
        panels = self._panels(points)
        rows = self._polynomials(panels, points, self.order)[..., None, :]
        return panels, (rows @ self._to_series[panels])[..., 0, :]

    def summing(self, ends: Floats) -> Floats:
        """By [panel, end, node], the weights of the sum from a panel's start to before an end."""
        panels = np.arange(len(ends))[:, None]
        rows = self._polynomials(panels, ends, self.order + 1) - (-1.0) ** np.arange(self.order + 1)
        return rows @ self._to_antidifference

    def at(self, values: Floats, points: Any) -> Floats:
        """The sequence at whole numbers. Beyond the grid it is 0."""
        points, found = np.asarray(points, float), np.zeros(np.shape(points))
        single, smooth = points < self.singles, (self.singles <= points) & (points < self.top)
        found[single] = values[points[single].astype(int)]
        found[smooth] = self._evaluate(self._to_series, values, points[smooth])
        return found

    def sums_before(self, values: Floats, ends: Any) -> Floats:
        """For each end, the sum of the sequence over the states below it."""
        ends = np.minimum(np.asarray(ends, float), self.edges[-1])
        totals, smooth = np.append(0, np.cumsum(self.weights * values)), ends > self.singles
        found = totals[np.minimum(ends, self.singles).astype(int)]
        panels = self._panels(ends := ends[smooth])
        series = self._series(self._to_antidifference, values)
        at_start = series @ (-1.0) ** np.arange(self.order + 1)
        within = self._evaluate(self._to_antidifference, values, ends) - at_start[panels]
        found[smooth] = totals[self.singles + self.order * panels] + within
        return found

    def _series(self, transform: Floats, values: Floats) -> Floats:
        return (transform @ values[self.singles :].reshape(-1, self.order, 1))[..., 0]

    def _evaluate(self, transform: Floats, values: Floats, points: Floats) -> Floats:
        panels = self._panels(points)
        series = self._series(transform, values).T[:, panels]
        return chebyshev.chebval(self._scaled(panels, points), series, tensor=False)

    def _panels(self, points: Floats) -> Any:
        return np.searchsorted(self.edges[1:-1], points, "right")

    def _scaled(self, panels: Any, points: Floats) -> Floats:
        return 2 * (points - self.edges[panels]) / np.diff(self.edges)[panels] - 1

    def _polynomials(self, panels: Any, points: Floats, count: int) -> Floats:
        return chebyshev.chebvander(self._scaled(panels, points), count - 1)


def _antidifference(widths: Floats, order: int) -> Floats:
    """For each width, the map from the Chebyshev series of f to F, with F(k + 1) − F(k) = f(k)."""
    from scipy.special import bernoulli, factorial

    identity = np.eye(order)
    terms, derivative = [chebyshev.chebint(identity)], np.vstack([identity, np.zeros(order)])
    for _ in range(order):
        terms.append(derivative)
        derivative = np.vstack([chebyshev.chebder(derivative), np.zeros(order)])
    powers = np.arange(order + 1)
    factors = bernoulli(order) / factorial(powers) * (2 / widths[:, None]) ** (powers - 1.0)
    return np.tensordot(factors, terms, 1)
