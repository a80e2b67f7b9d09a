"""Laws known by their density, integrated by Gauss's rule on panels fitted to it."""

import abc
import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ctmc.errors import InputError, SolveError
from ctmc.models.distributions.base import Distribution
from ctmc.models.distributions.counts import REACH, Counts, mixed_counts
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace

Floats = NDArray[np.float64]

_GAUSS = legendre.leggauss(20)
_UNDERFLOW = -760.0
_MOST_PANELS = 200_000


class AbstractDensity(Distribution):
    """Its parameters are fixed numbers; the rates that it is asked about can be traced."""

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return 0.0, math.inf

    @abc.abstractmethod
    def log_pdf(self, x: Floats) -> Floats:
        """The logarithm of the density, inside the support."""

    def pdf(self, x: Any) -> Numbers:
        low, high = self.support
        x = np.asarray(x, float)
        inside = (low <= x) & (x <= high) & np.isfinite(x)
        with np.errstate(divide="ignore"):
            return np.exp(self.log_pdf(np.where(inside, x, self.mean))) * inside

    def laplace(self, s: Any) -> Numbers:
        if is_traced(s):
            nodes, log_weights = self.atoms(_any_rate_edges(self, 256))
            return namespace(s).exp(log_weights - s[..., None] * nodes).sum(axis=-1)
        s = np.asarray(s) + 0.0
        if (s.real < 0).any():
            raise InputError(f"The transform of {self} needs Re s ≥ 0, but s is {s.real.min()}.")
        nodes, log_weights = self.atoms(_wave_edges(self, s))
        values = [np.exp(log_weights - point * nodes).sum() for point in s.ravel()]
        return np.reshape(values, s.shape)

    def counts(self, rate: Scalar, size: int) -> Counts:
        if is_traced(rate):
            nodes, log_weights = self.atoms(_any_rate_edges(self, size))
            kept = log_weights > -100.0
            return mixed_counts(rate * nodes[kept], log_weights[kept], size)
        # A Poisson probability is a bump of constant width in the square root of its mean.
        edges = np.arange(1.0, math.sqrt(size) + REACH + 2, 2.0) ** 2 / float(rate)
        nodes, log_weights = self.atoms(edges)
        return mixed_counts(float(rate) * nodes, log_weights, size)

    def atoms(self, more_edges: Floats) -> tuple[Floats, Floats]:
        """Increasing nodes and the logarithms of their weights, on panels cut at `more_edges`."""
        edges = _fitted_edges(self)
        edges = np.union1d(edges, more_edges[(edges[0] < more_edges) & (more_edges < edges[-1])])
        nodes, log_weights = _panel_rule(self, edges[:-1], edges[1:], _GAUSS)
        # The slivers next to the ends of the support, where a density may be infinite.
        with np.errstate(divide="ignore"):
            below, above = np.log(self.cdf(edges[0])), np.log(self.sf(edges[-1]))
        nodes = np.concatenate([edges[:1], nodes.ravel(), edges[-1:]])
        log_weights = np.concatenate([[below], log_weights.ravel(), [above]])
        mass = np.exp(log_weights).sum()
        if not abs(mass - 1) < 1e-9:
            raise SolveError(
                f"The density of {self} is too rough to integrate: its mass comes out as {mass}."
            )
        kept = log_weights > -np.inf
        return nodes[kept], log_weights[kept] - math.log(mass)


@functools.lru_cache(maxsize=32)
def _fitted_edges(law: AbstractDensity) -> Floats:
    """Panels on each of which the density is integrated to its last digits, however small."""
    (low, high), mean = law.support, float(law.mean)
    deviation = math.sqrt(max(min(law.moment(2) - mean**2, mean**2), 1e-24 * mean**2))
    first = low + max(1e-30 * (mean - low), 2e-15 * low)
    last = high * (1 - 2e-15) if high < math.inf else 1e250 * min(mean, 1.0)
    halves = 0.5 ** np.arange(1, 101)
    seeds = [
        low + (mean - low) * halves,
        mean * 2.0 ** np.arange(830) if mean < 1e50 else mean / halves,
        mean + deviation * np.arange(-8, 9),
        high - (last - mean) * halves,
    ]
    edges = np.unique(np.clip(np.concatenate([[first, last], *seeds]), first, last))

    check = _lobatto(15)
    lefts, rights = edges[:-1], edges[1:]
    found, reach = [edges], mean
    while 0 < len(lefts) < _MOST_PANELS:
        fine, coarse = (_panel_rule(law, lefts, rights, rule)[1] for rule in (_GAUSS, check))
        top = np.maximum(fine.max(axis=1), coarse.max(axis=1))
        matters = top + np.log(np.maximum(rights / mean, 1.0)) > _UNDERFLOW
        with np.errstate(all="ignore"):
            gap = np.exp(fine - top[:, None]).sum(axis=1) - np.exp(coarse - top[:, None]).sum(
                axis=1
            )
            # Rounding of the logarithm, and of the nodes themselves, is no reason to split.
            slope = np.minimum(np.ptp(fine, axis=1), 50.0) * rights / (rights - lefts)
            smooth = np.abs(gap) < 2e-13 + 4e-15 * np.abs(top) + 1e-16 * slope
        split = matters & ~smooth & (rights - lefts > 1e-14 * rights)
        reach = rights[matters & ~split].max(initial=reach)
        middles = (lefts[split] + rights[split]) / 2
        found.append(middles)
        lefts, rights = np.append(lefts[split], middles), np.append(middles, rights[split])
    edges = np.unique(np.concatenate(found))
    return edges[edges <= rights.max(initial=reach)]


def _any_rate_edges(law: AbstractDensity, size: int) -> Floats:
    """Panels narrow enough for every count below `size`, whatever the rate."""
    edges = np.log(_fitted_edges(law))
    return np.exp(np.arange(edges[0], edges[-1], 6 / math.sqrt(size)))


def _wave_edges(law: AbstractDensity, s: NDArray[Any]) -> Floats:
    """Panels that follow the decay and the oscillation of exp(−sx), for each of the points s."""
    edges = _fitted_edges(law)
    more = [np.empty(0)]
    if s.size == 1 and s.real.item() > 0:
        more.append(np.arange(1.0, REACH + 2) ** 2 / s.real.item())
    else:
        more.append(_any_rate_edges(law, 1024))
    if (waves := s[s.imag != 0]).size:
        end = edges[law.sf(edges) > 1e-17].max(initial=edges[0]) * 2
        end = min(end, edges[0] + 40 / max(waves.real.min(), 1e-300))
        width = 12 / np.abs(waves.imag).max()
        if end - edges[0] > _MOST_PANELS * width:
            raise SolveError(f"The tail of {law} is too long for its transform so near Re s = 0.")
        more.append(np.arange(edges[0], end, width))
    return np.concatenate(more)


def _panel_rule(
    law: AbstractDensity, lefts: Floats, rights: Floats, rule: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    halves = (rights - lefts)[:, None] / 2
    nodes = lefts[:, None] + halves * (1 + rule[0])
    with np.errstate(all="ignore"):
        log_weights = law.log_pdf(nodes) + np.log(halves * rule[1])
    return nodes, np.where(np.isfinite(log_weights), log_weights, -np.inf)


def _lobatto(points: int) -> tuple[Floats, Floats]:
    """A rule with both ends and, for odd `points`, the middle: no jump can hide beside them."""
    polynomial = legendre.Legendre.basis(points - 1)
    nodes = np.concatenate([[-1.0], polynomial.deriv().roots(), [1.0]])
    return nodes, 2 / (points * (points - 1) * polynomial(nodes) ** 2)
