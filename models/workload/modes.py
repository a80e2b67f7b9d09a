"""A workload with phase-type jumps, as a Markov-modulated fluid.

Each jump is replaced by a fluid that rises at unit rate while its phases run. A mode is a state of
the modulating chain. Its rates are per unit of level, so at speed r arrivals have the rate λ/r.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ctmc.models.workload.staging import repeat
from ctmc.runtime.tracing import Numbers, namespace
from ctmc.solvers.linear import stop_gradient


class Modes(eqx.Module):
    """The dynamics in each band between `levels`. The first `falling` modes fall; the rest rise.

    - `switching[band, a, b]`: the rate from mode a to mode b. The diagonal is ignored.
    - `entry[band, a]`: the mode in which the fluid continues if it enters the band in mode a.
    - `restart[a, b]`: the probability that a fall to 0 in mode a is followed by a rise in mode b.
    - `reflection[b, a]`: 1 if the top of the grid reflects rising mode b into falling mode a.
    - `readout[band, a, part]`: a density, for each crossing in mode a per unit of time.
    - `idle[a, part]`: likewise the atom, for each fall to 0. Part 0 is the whole workload.
    - `decay[band]`: the modulus of the density's dominant exponent, exactly in the last band.
    """

    levels: Numbers
    switching: Numbers
    entry: Numbers
    restart: Numbers
    reflection: Numbers
    readout: Numbers
    idle: Numbers
    decay: Numbers

    @property
    def falling(self) -> int:
        return self.restart.shape[0]

    @property
    def count(self) -> int:
        return self.switching.shape[1]

    @property
    def fastest(self) -> Numbers:
        """The largest exit rate of a mode in each band."""
        return (self.switching * (1 - np.eye(self.count))).sum(2).max(1)


class Phases(NamedTuple):
    """Phase-type work: the law of the first phase, and the generator among the phases."""

    initial: Any
    generator: Any

    @property
    def exits(self) -> Numbers:
        return namespace(self).maximum(-self.generator.sum(1), 0.0)


def blocks(a: Any, b: Any, c: Any, d: Any) -> Numbers:
    """The matrix [[a, b], [c, d]] for each band. A block may be the same in all bands."""
    xp = namespace(a, b, c, d)
    parts = [xp.asarray(part, float) for part in (a, b, c, d)]
    bands = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    a, b, c, d = (xp.broadcast_to(part, (*bands, *part.shape[-2:])) for part in parts)
    return xp.block([[a, b], [c, d]])


def unchanged(bands: int, count: int) -> Numbers:
    """The `entry` of a model whose modes keep their meaning across levels."""
    return np.tile(np.arange(count), (bands, 1))


def rough_decay(lam: Any, work: Phases, speeds: Numbers) -> Numbers:
    """The modulus of the dominant exponent at each speed, from two moments of the work."""
    lam, work, speeds = stop_gradient((lam, work, speeds))
    remaining = _solved(-work.generator, np.ones(len(work.initial)))
    mean = work.initial @ remaining
    residual = work.initial @ _solved(-work.generator, remaining) / mean
    return abs(1 - lam * mean / speeds) / residual


def tail_decay(lam: Any, work: Phases, speed: Any, nu: Any = 0.0) -> Numbers:
    """The root η > 0 of λ·(E exp(η·B) − 1) = r·η + ν, by bisection of its logarithm."""
    lam, work, speed, nu = stop_gradient((lam, work, speed, nu))
    xp, identity = namespace(work), np.eye(len(work.initial))

    def halve(_: Any, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        low, high = bracket
        eta = xp.sqrt(low) * xp.sqrt(high)
        # (E exp(η·B) − 1)/η from each phase; it is positive only while the transform exists.
        growth = _solved(-work.generator - eta * identity, identity.sum(1))
        below = (growth > 0).all() & (lam * work.initial @ growth < speed + nu / eta)
        return xp.where(below, eta, low), xp.where(below, high, eta)

    slowest = -xp.diag(work.generator).max()
    return repeat(56, halve, (slowest * 1e-18, slowest))[0]


def _solved(matrix: Numbers, vector: Numbers) -> Numbers:
    try:
        return namespace(matrix, vector).linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        return vector * np.nan
