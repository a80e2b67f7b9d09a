"""Complete a workload's law from its shape below a level, and add an arrival's work to it.

Above the last level the speed is constant, and every excursion ends where it began. So the grid may
cut jumps off at its top without changing the shape below. The mass and the moments that lie above
a level follow from the jumps across it, however heavy the tail or the traffic.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ctmc.models.distributions import Deterministic, Distribution
from ctmc.models.workload.grid import Reconstruction
from ctmc.models.workload.piecewise import Piecewise
from ctmc.runtime.tracing import Numbers, Scalar, namespace

# Beyond the top the decay is taken to be exponential; this keeps its rate finite and positive.
_TINY = 1e-300


def excess(work: Any, gaps: Numbers, order: int) -> list[Numbers]:
    """E[(B − gap)ᵏ; B > gap] for k = 0, …, order."""
    if isinstance(work, Deterministic):
        over = namespace(work, gaps).maximum(work.value - gaps, 0.0)
        return [1.0 * (over > 0), *(over**k for k in range(1, order + 1))]
    values, log_weights = work.atoms(np.ravel(gaps))
    beyond = np.searchsorted(values, gaps, side="right")
    logs = np.log(np.maximum(values, _TINY))
    tails = [
        np.append(np.cumsum(np.exp(log_weights + k * logs)[::-1])[::-1], 0.0)[beyond]
        for k in range(order + 1)
    ]
    return [
        np.maximum(sum(math.comb(k, j) * (-gaps) ** (k - j) * tails[j] for j in range(k + 1)), 0.0)
        for k in range(order + 1)
    ]


class Excursions(eqx.Module):
    """The M/G/1 queue that runs above the last level, at the speed 1 / `slowness`."""

    lam: Any
    slowness: Any
    work: Distribution

    def overshoots(self, shape: Piecewise, level: Scalar, order: int) -> list[Scalar]:
        """E[(W + B − level)ᵏ; W ≤ level < W + B] for k = 0, …, order, at an edge of a panel."""
        xp = namespace(self, shape, level)
        points, masses = shape.quadrature()
        masses = xp.append(masses * (points[:, :1] < level), shape.atom)
        gaps = xp.maximum(level - xp.append(points, 0.0), 0.0)
        return [masses @ over for over in excess(self.work, gaps, order)]

    def moments(self, overshoots: list[Scalar]) -> list[Scalar]:
        """E[(W − level)ⁿ; W > level] for n below the order of the overshoots.

        By rate conservation, (W − level)ⁿ⁺¹ gains as much from jumps as it loses to the server.
        """
        inflow = self.lam * self.slowness
        found: list[Scalar] = []
        for n, overshoot in enumerate(overshoots[1:]):
            jumps = sum(
                math.comb(n + 1, k) * self.work.moment(k) * found[n + 1 - k]
                for k in range(2, n + 2)
            )
            found.append(inflow * (overshoot + jumps) / ((n + 1) * (1 - inflow * self.work.mean)))
        return found


class Completed(eqx.Module):
    """A workload whose moments above `level` come from the excursions, not from the grid."""

    shape: Piecewise
    level: Any
    excursions: Excursions

    @property
    def atom(self) -> Scalar:
        return self.shape.atom

    def density(self, x: Any) -> Any:
        return self.shape.density(x)

    def cdf(self, x: Any) -> Any:
        return self.shape.cdf(x)

    def moment(self, n: int) -> Scalar:
        points, masses = self.shape.quadrature()
        below = self.atom * (n == 0) + (masses * (points[:, :1] < self.level) * points**n).sum()
        work = self.excursions.work
        if not isinstance(work, Deterministic) and work.moment(n + 1) == math.inf:
            return math.inf if self.excursions.slowness else below
        above = self.excursions.moments(self.excursions.overshoots(self.shape, self.level, n + 1))
        return below + sum(math.comb(n, k) * self.level ** (n - k) * above[k] for k in range(n + 1))

    def distance(self, other: "Completed") -> Scalar:
        return self.shape.distance(other.shape)


class AfterArrival(eqx.Module):
    """The law of W + B, for independent W and B."""

    workload: Completed

    @property
    def atom(self) -> Scalar:
        return self.workload.atom * self._work.cdf(0.0)

    def density(self, x: Any) -> Any:
        return self.workload.atom * self._work.pdf(x) + self._average(self.workload.density, x)

    def cdf(self, x: Any) -> Any:
        return self._average(self.workload.cdf, x)

    def moment(self, n: int) -> Scalar:
        terms = (self.workload.moment(n - k) * self._work.moment(k) for k in range(n + 1))
        return sum(math.comb(n, k) * term for k, term in enumerate(terms))

    @property
    def _work(self) -> Any:
        return self.workload.excursions.work

    def _average(self, function: Any, x: Any) -> Any:
        """E function(x − B), by a quadrature that breaks wherever the function may."""
        if isinstance(self._work, Deterministic):
            return function(x - self._work.value)

        def at(point: float) -> Any:
            values, log_weights = self._work.atoms(point - self.workload.shape.edges)
            kept = (values <= point) & (log_weights > -60)
            return function(point - values[kept]) @ np.exp(log_weights[kept])

        found: NDArray[Any] | list[Any] = [at(point) for point in np.ravel(x)]
        return namespace(found).asarray(found).reshape(np.shape(x))[()]


def complete(
    atom: Scalar, edges: Numbers, series: Numbers, level: Scalar, excursions: Excursions
) -> Reconstruction:
    """The laws of W and of W + B, from a multiple of W's atom and density up to the last edge."""
    xp = namespace(atom, edges, series, excursions)
    shape = Piecewise(atom, edges, series, 0.0, 1.0)
    shape = shape.divided(Completed(shape, level, excursions).moment(0))

    def tail_and_decay(edge: Scalar) -> tuple[Scalar, Scalar]:
        crossing, overshoot = excursions.overshoots(shape, edge, 1)
        slack = 1 - excursions.lam * excursions.slowness * excursions.work.mean
        decay = slack * (xp.abs(crossing) + _TINY) / (xp.abs(overshoot) + _TINY)
        return xp.abs(excursions.moments([crossing, overshoot])[0]), decay

    tail, decay = tail_and_decay(edges[-1])
    middle = edges[xp.abs(edges - (0.25 * level + 0.75 * edges[-1])).argmin()]
    drift = xp.abs(tail_and_decay(middle)[1] / decay - 1)
    workload = Completed(
        Piecewise(shape.atom, edges, shape.coefficients, tail, decay), level, excursions
    )
    error = tail * xp.minimum(4 * drift, 2.0)
    # The grid and the excursions each give the mass above the level, which checks the grid.
    surplus = xp.abs(shape.atom + shape.quadrature()[1].sum() + tail - 1)
    return Reconstruction(
        [workload, AfterArrival(workload)], shape.interpolation_error() + surplus, error
    )
