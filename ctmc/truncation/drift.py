"""Check a Lyapunov function's drift on a set of states, and at samples beyond it.

The drift of g at x is Qg(x) = Σ Q(x, y) (g(y) − g(x)). For a reward r, Foster's condition asks for
a scale c with c·Qg ≤ −|r| outside a finite set.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.points import Columns, Points, joined
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.state_set import Floats, StateSet

# Around the set, every state is checked up to twice its extents, if those are at most four times
# this many, or four times the set. Otherwise this many are drawn.
_NEAR = 2**14
_LINE = 2**12  # with one unbounded variable, at least this many states are checked
# Further out, this many directions are followed over as many distances, up to the furthest.
_DIRECTIONS, _DISTANCES, _FURTHEST = 256, 64, 10**7
# A drift this small beside the terms that it sums is the rounding of 0.
_ROUNDING = 1e-13
# The scale that is needed counts as unbounded if it grows this much over a factor 64 in distance.
# That tells log Q, which grows by 1.35 there, from a constant.
_GROWTH = 1.25


@dataclass(frozen=True)
class DriftSet(StateSet):
    """Some states, with the Lyapunov function at both ends of their moves."""

    lattice: Lattice

    @cached_property
    def distance(self) -> NDArray[Any]:
        """The largest unbounded variable of each state."""
        return np.max([self.variables[name] for name in self.lattice.unbounded], axis=0)

    @cached_property
    def lyapunov(self) -> tuple[Floats, list[Floats]]:
        """Its value at the states, and after each rule."""
        after = [list(np.where(rate > 0, ends, self.columns)) for rate, ends in self.transitions]
        return self._lyapunov_at(self.columns), [*map(self._lyapunov_at, after)]

    @cached_property
    def points(self) -> Points:
        """Finds points among the states. Its numbers are theirs if they came from `Points`."""
        return Points(self.columns)

    @np.errstate(all="ignore")
    def scale_needed(self, reward: Any, power: int) -> Floats:
        """The least c with c·Q(gᵖ) ≤ −|r| at each state: ∞ if there is none, NaN on overflow."""
        before, after = self.lyapunov
        drift, size = np.zeros(self.count), np.zeros(self.count)
        for (rate, _), value in zip(self.transitions, after, strict=True):
            drift += rate * (value**power - before**power)
            size += np.where(value != before, rate * (value**power + before**power), 0.0)
        needed = np.where(drift < -_ROUNDING * size, np.abs(self.values(reward)) / -drift, np.inf)
        return np.where(np.isfinite(drift + size), needed, np.nan)

    def _lyapunov_at(self, columns: Columns) -> Floats:
        states = StateSet(self.lattice, columns)
        values = states.values(self.lattice.lyapunov)
        # NaN far out is an overflow, such as ∞ − ∞. Within the set it is refused later.
        if (wrong := values < 0).any():
            raise InputError(
                f"The Lyapunov function is {values[wrong][0]:g} in state {states.name(wrong)}, but "
                "must be at least 0."
            )
        return values


def samples_beyond(kept: DriftSet) -> DriftSet:
    """States outside a set: all that it leads to, a margin around it, and rays far beyond."""
    lattice, random = kept.lattice, np.random.default_rng(0)
    sizes = {
        name: size or 2 * int(kept.variables[name].max()) + 16 for name, size in lattice.variables
    }
    if len(lattice.unbounded) == 1:  # a line is cheap to follow much further
        name = lattice.unbounded[0]
        sizes[name] *= max(1, _LINE // math.prod(sizes.values()))
    if math.prod(sizes.values()) <= max(4 * _NEAR, 4 * kept.count):
        near = box_columns(sizes.values())
    else:
        near = [_mostly_small(random, size, _NEAR) for size in sizes.values()]
    parts = [near, _rays(lattice, random, max(_FURTHEST, 1000 * int(kept.distance.max())))]
    for rate, target in kept.transitions:
        leaving = (rate > 0) & (kept.points.find(target) < 0)
        parts.append([column[leaving] for column in target])
    points = joined(*parts)
    outside = StateSet(lattice, points).valid & (kept.points.find(points) < 0)
    return DriftSet(lattice, [column[outside] for column in points])


def box_columns(sizes: Collection[int]) -> Columns:
    """Every point of a box."""
    return list(np.indices(tuple(sizes)).reshape(len(sizes), -1))


def keeps_growing(values: Floats, distance: NDArray[Any], smallest: bool = False) -> bool:
    """Whether the largest, or smallest, of the values is still rising at the furthest samples."""
    known = ~np.isnan(values)
    top = distance[known].max(initial=0)
    near, far = (values[known & (distance > d / 8) & (distance <= d)] for d in (top / 64, top))
    if smallest:
        return not (near.size and far.size) or bool(far.min() > near.min())
    return bool(near.size and far.size and far.max() > _GROWTH * near.max())


def _rays(lattice: Lattice, random: np.random.Generator, furthest: int) -> Columns:
    """Along the axes, the diagonals and between, since a drift often fails only on a boundary."""
    distances = np.geomspace(2, furthest, _DISTANCES)[:, None]
    phases = math.prod(size or 1 for _, size in lattice.variables)
    count = _DIRECTIONS if len(lattice.unbounded) > 1 else min(_DIRECTIONS, 16 * phases)
    slopes = random.choice([0.0, 1.0, np.nan], (len(lattice.unbounded), count))
    slopes = np.where(np.isnan(slopes), random.random(slopes.shape), slopes)
    slopes[random.integers(len(slopes), size=count), np.arange(count)] = 1.0
    slope = dict(zip(lattice.unbounded, slopes, strict=True))
    rays = []
    for name, size in lattice.variables:
        offset = _mostly_small(random, size or 8, count)
        rays.append((distances * slope.get(name, 0.0) + offset).astype(np.int64).ravel())
    return rays


def _mostly_small(random: np.random.Generator, size: int, count: int) -> NDArray[np.int64]:
    """Values below `size`: half of them uniform, and the rest at 0, 1 or the last."""
    ends = random.choice([0, 0, min(1, size - 1), size - 1], count)
    return np.where(random.random(count) < 0.5, ends, random.integers(size, size=count))
