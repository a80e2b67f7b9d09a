"""A distribution on [0, ∞): an atom at 0, a polynomial density on each panel, then a tail."""

import math
from functools import cache
from typing import Any

import equinox as eqx
import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from ctmc.runtime.tracing import Numbers, Scalar, namespace

_GAUSS = legendre.leggauss(32)
_NODES, _WEIGHTS = (_GAUSS[0] + 1) / 2, _GAUSS[1] / 2


@cache
def lobatto(cells: int) -> NDArray[np.float64]:
    """The Chebyshev–Lobatto nodes on [0, 1]."""
    return np.sin(np.pi / 2 * np.arange(cells + 1) / cells) ** 2


@cache
def interpolation(cells: int) -> NDArray[np.float64]:
    """The matrix that takes a row of values at those nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * lobatto(cells) - 1, cells)).T.astype(float)


@cache
def integration(cells: int) -> NDArray[np.float64]:
    """The Clenshaw–Curtis weights of those nodes on [0, 1]."""
    return interpolation(cells) @ _weighted_basis(cells + 1).sum(axis=1)


@cache
def _weighted_basis(terms: int) -> NDArray[np.float64]:
    return chebyshev.chebvander(_GAUSS[0], terms - 1).T * _WEIGHTS


class Piecewise(eqx.Module):
    """Panel p is (edges[p], edges[p + 1]], with the Chebyshev series `coefficients[p]`.

    The mass `tail` lies beyond the last edge, and decays exponentially at the rate `decay`. The
    total may be below 1: the distribution is then that of the workload jointly with some event.
    """

    atom: Any
    edges: Any
    coefficients: Any
    tail: Any
    decay: Any

    def density(self, x: Any) -> Any:
        xp = namespace(self, x)
        x = xp.asarray(x, float)
        panel, share = self._locate(x)
        inside = xp.maximum(_series(self.coefficients[panel], share), 0.0)
        beyond = self.decay * self._beyond(x)
        return xp.where(x < 0, 0.0, xp.where(x > self.edges[-1], beyond, inside))[()]

    def cdf(self, x: Any) -> Any:
        xp = namespace(self, x)
        x = xp.asarray(x, float)
        panel, share = self._locate(x)
        masses = self.quadrature()[1].sum(axis=1)
        before = xp.concatenate([xp.zeros(1), xp.cumsum(masses)])[panel]
        values = _series(self.coefficients[panel][..., None, :], share[..., None] * _NODES)
        within = values @ _WEIGHTS * share * xp.diff(self.edges)[panel]
        total = self.atom + before + within + (self.tail - self._beyond(x))
        return xp.where(x < 0, 0.0, xp.clip(total, 0.0, 1.0))[()]

    def moment(self, n: int) -> Scalar:
        points, masses = self.quadrature()
        top = self.edges[-1]
        beyond = sum(float(math.perm(n, k)) * top ** (n - k) / self.decay**k for k in range(n + 1))
        return self.atom * (n == 0) + (masses * points**n).sum() + self.tail * beyond

    def quadrature(self) -> tuple[Numbers, Numbers]:
        """Points and masses, a row for each panel, that stand for the density in an integral."""
        widths = (self.edges[1:] - self.edges[:-1])[:, None]
        masses = self.coefficients @ _weighted_basis(self.coefficients.shape[1]) * widths
        return self.edges[:-1, None] + widths * _NODES, masses

    def distance(self, other: "Piecewise") -> Scalar:
        """The L1 distance to a distribution on the same panels."""
        panels = namespace(self, other).abs(self.quadrature()[1] - other.quadrature()[1]).sum()
        return abs(self.atom - other.atom) + panels + abs(self.tail - other.tail)

    def interpolation_error(self) -> Scalar:
        """The L1 size of the terms left out of the series, from how their last ones decay."""
        xp = namespace(self)
        sizes = abs(self.coefficients[:, -4:])
        ratio = sizes[:, 2:].sum(axis=1) / (sizes.sum(axis=1) + 1e-300)
        omitted = sizes[:, 3] * xp.sqrt(ratio) + sizes[:, 2] * ratio
        return 4 * omitted @ xp.diff(self.edges)

    def divided(self, total: Scalar) -> "Piecewise":
        """The same distribution, with all mass divided by `total`."""
        atom, series, tail = (part / total for part in (self.atom, self.coefficients, self.tail))
        return Piecewise(atom, self.edges, series, tail, self.decay)

    def _locate(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """The panel of x, never one of width 0, and the share of it that lies below x."""
        xp = namespace(self, x)
        x = xp.clip(x, 0.0, self.edges[-1])
        lowest = xp.searchsorted(self.edges, 0.0, side="right")
        panel = xp.clip(xp.searchsorted(self.edges, x), lowest, len(self.edges) - 1) - 1
        return panel, (x - self.edges[panel]) / (self.edges[panel + 1] - self.edges[panel])

    def _beyond(self, x: Numbers) -> Numbers:
        xp = namespace(self, x)
        return self.tail * xp.exp(-self.decay * xp.maximum(x - self.edges[-1], 0.0))


def _series(coefficients: Numbers, share: Numbers) -> Numbers:
    """Clenshaw's sum of Chebyshev series on [0, 1]."""
    t = 2 * share - 1
    later, latest = 0.0 * t, 0.0 * t
    for k in range(coefficients.shape[-1] - 1, 0, -1):
        later, latest = coefficients[..., k] + 2 * t * later - latest, later
    return coefficients[..., 0] + t * later - latest
