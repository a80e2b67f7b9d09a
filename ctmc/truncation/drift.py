"""Check a Lyapunov function's drift on a set of states, and at samples beyond it.

The drift of g at x is Qg(x) = Σ Q(x, y) (g(y) − g(x)). For a reward r, Foster's condition asks for
a scale c with c·Qg ≤ −|r| outside a finite set.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InputError
from ctmc.truncation.lattice import Lattice
from ctmc.truncation.rule_values import (
    States,
    Transition,
    is_state,
    name_first,
    transitions_from,
    values_at,
)

Floats = NDArray[np.float64]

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
class StateSet:
    """Some states, as flat columns, with their moves and the Lyapunov function at both ends."""

    lattice: Lattice
    states: States

    @property
    def count(self) -> int:
        return len(next(iter(self.states.values())))

    @cached_property
    def transitions(self) -> list[Transition]:
        return transitions_from(self.lattice, self.states)

    @cached_property
    def distance(self) -> NDArray[Any]:
        """The largest unbounded variable of each state."""
        return np.max([self.states[name] for name in self.lattice.unbounded], axis=0)

    @cached_property
    def lyapunov(self) -> tuple[Floats, list[Floats]]:
        """Its value at the states, and after each rule."""
        after = [
            {name: np.where(rate > 0, target[name], self.states[name]) for name in target}
            for rate, target in self.transitions
        ]
        return self._lyapunov_at(self.states), [*map(self._lyapunov_at, after)]

    def values(self, function: Any) -> Floats:
        """A function of the state, with one value for each state."""
        return np.broadcast_to(values_at(function, self.states), self.count).astype(float)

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

    def _lyapunov_at(self, states: States) -> Floats:
        values = np.broadcast_to(values_at(self.lattice.lyapunov, states), self.count).astype(float)
        # NaN far out is an overflow, such as ∞ − ∞. Within the set it is refused later.
        if (wrong := values < 0).any():
            raise InputError(
                f"The Lyapunov function is {values[wrong][0]:g} in state "
                f"{name_first(states, wrong)}, but must be at least 0."
            )
        return values


def index_of(states: States) -> Callable[[States], NDArray[np.intp]]:
    """A function that finds points among the states, and gives −1 for those that are not."""
    extents = [int(column.max()) + 2 for column in states.values()]  # the last value is "beyond"

    def keys(points: States) -> Any:
        return np.ravel_multi_index(tuple(points[name] for name in states), extents, mode="clip")

    order = np.argsort(keys(states), kind="stable")
    known = keys(states)[order]

    def find(points: States) -> NDArray[np.intp]:
        wanted = keys(points)
        place = np.minimum(known.searchsorted(wanted), len(known) - 1)
        return np.where(known[place] == wanted, order[place], -1)

    return find


def samples_beyond(kept: StateSet) -> StateSet:
    """States outside a set: all that it leads to, a margin around it, and rays far beyond."""
    lattice, random = kept.lattice, np.random.default_rng(0)
    sizes = {
        name: size or 2 * int(kept.states[name].max()) + 16 for name, size in lattice.variables
    }
    if len(lattice.unbounded) == 1:  # a line is cheap to follow much further
        name = lattice.unbounded[0]
        sizes[name] *= max(1, _LINE // math.prod(sizes.values()))
    if math.prod(sizes.values()) <= max(4 * _NEAR, 4 * kept.count):
        near = box_states(sizes)
    else:
        near = {name: _mostly_small(random, size, _NEAR) for name, size in sizes.items()}
    find = index_of(kept.states)
    parts = [near, _rays(lattice, random, max(_FURTHEST, 1000 * int(kept.distance.max())))]
    for rate, target in kept.transitions:
        leaving = (rate > 0) & (find(target) < 0)
        parts.append({n: np.broadcast_to(target[n], kept.count)[leaving] for n in sizes})
    points = {name: np.concatenate([part[name] for part in parts]) for name in sizes}
    outside = is_state(lattice, points) & (find(points) < 0)
    return StateSet(lattice, {name: column[outside] for name, column in points.items()})


def box_states(sizes: dict[str, int]) -> States:
    """Every point of a box, as flat columns."""
    return dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(len(sizes), -1), strict=True))


def keeps_growing(values: Floats, distance: NDArray[Any], smallest: bool = False) -> bool:
    """Whether the largest, or smallest, of the values is still rising at the furthest samples."""
    known = ~np.isnan(values)
    top = distance[known].max(initial=0)
    near, far = (values[known & (distance > d / 8) & (distance <= d)] for d in (top / 64, top))
    if smallest:
        return not (near.size and far.size) or bool(far.min() > near.min())
    return bool(near.size and far.size and far.max() > _GROWTH * near.max())


def _rays(lattice: Lattice, random: np.random.Generator, furthest: int) -> States:
    """Along the axes, the diagonals and between, since a drift often fails only on a boundary."""
    distances = np.geomspace(2, furthest, _DISTANCES)[:, None]
    phases = math.prod(size or 1 for _, size in lattice.variables)
    count = _DIRECTIONS if len(lattice.unbounded) > 1 else min(_DIRECTIONS, 16 * phases)
    slopes = random.choice([0.0, 1.0, np.nan], (len(lattice.unbounded), count))
    slopes = np.where(np.isnan(slopes), random.random(slopes.shape), slopes)
    slopes[random.integers(len(slopes), size=count), np.arange(count)] = 1.0
    slope = dict(zip(lattice.unbounded, slopes, strict=True))
    rays = {}
    for name, size in lattice.variables:
        offset = _mostly_small(random, size or 8, count)
        rays[name] = (distances * slope.get(name, 0.0) + offset).astype(np.int64).ravel()
    return rays


def _mostly_small(random: np.random.Generator, size: int, count: int) -> NDArray[np.int64]:
    """Values below `size`: half of them uniform, and the rest at 0, 1 or the last."""
    ends = random.choice([0, 0, min(1, size - 1), size - 1], count)
    return np.where(random.random(count) < 0.5, ends, random.integers(size, size=count))
