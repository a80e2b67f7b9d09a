"""Notice a law with several wells, whose weights rest on the unlikely states between them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc.chains.points import Columns
from ctmc.chains.submatrix import restrict
from ctmc.truncation.look_ahead import speeds
from ctmc.truncation.shaped.seed import Axes
from ctmc.truncation.shaped.stage import Stage

# A peak that stands this far above a level, in log π, is a well and not a ripple.
_DEEP = 6.0
_WALKERS, _STEPS, _PHASES, _CANDIDATES = 48, 32, 4, 8


@np.errstate(all="ignore")
def has_wells(stage: Stage, importance: Any, cut: float) -> bool:
    """Whether the states above some level fall into parts that each have a high peak."""
    chain = stage.restriction.chain
    indptr, indices = chain.pattern.indptr, chain.pattern.indices
    if not len(indices):
        return False
    # A state that is soon left joins its neighbours by its flow, however unlikely it is.
    exits = chain.exit_rates()
    height = np.log(importance * np.fmax(exits / (stage.pi @ exits), 1) / cut)
    around = np.maximum.reduceat(np.append(height.take(indices), -np.inf), indptr[:-1])
    around[stage.restriction.blocked.sources] = np.inf  # mass that piles on the edge is no well
    peaks = np.flatnonzero((height > _DEEP) & (height >= around))
    if len(peaks) < 2:
        return False
    from scipy.sparse.csgraph import connected_components

    for level in np.linspace(0, height.max(), 3, endpoint=False):
        high = peaks[height[peaks] > level + _DEEP]
        if len(high) > 1:
            above = np.flatnonzero(height > level)
            parts = connected_components(restrict(chain, above).pattern.matrix())[1]
            if np.ptp(parts[np.searchsorted(above, high)]):
                return True
    return False


@np.errstate(all="ignore")
def distant_well(axes: Axes, stage: Stage) -> Columns | None:
    """The free coordinates of a point outside the set where the drift comes to rest, if any.

    Walkers start all over a cube twice as wide as the set, and follow the sign of the drift in ever
    shorter steps. The drift is averaged over the likeliest phases.
    """
    points, random = stage.points, np.random.default_rng(0)
    phase = axes.phase(points.columns)
    masses = np.bincount(phase, stage.pi)
    likely = np.argsort(masses)[-_PHASES:]
    examples = points.at([np.argmax(phase == number) for number in likely])
    tops = np.array([[min(2 * max(points.ends), (axes.sizes[a] or 2**60) - 1)] for a in axes.free])
    spread = random.random((len(axes.free), _WALKERS))
    place = np.where(random.random(spread.shape) < 0.5, 1 + spread * (tops - 1), tops**spread)

    def both_ways(place: Any) -> Any:
        columns = [np.tile(column, place.shape[1]) for column in examples]
        for axis, values in zip(axes.free, np.rint(place).astype(np.int64), strict=True):
            columns[axis] = values.repeat(len(likely))
        both = speeds(axes.lattice, columns, axes.free)
        return both.reshape(*both.shape[:2], -1, len(likely)) @ masses[likely]

    def drift(place: Any) -> Any:
        up, down = both_ways(place)
        return (up - down) / (up + down)

    def is_outside(free: Any) -> bool:
        """Walkers are only accurate to a share of their place, so they get that benefit."""
        slack = 2 + free // 8
        nearer = free + np.clip(axes.cloud(stage.mode)[:, 0] - free, -slack, slack)
        columns = list(examples)
        for axis, value in zip(axes.free, nearer.astype(np.int64), strict=True):
            columns[axis] = np.full(len(likely), value)
        return bool((points.find(columns) < 0).all())

    for size in np.geomspace(0.8, 0.1, _STEPS):
        place = np.clip((place + 2) * np.exp(size * np.nan_to_num(drift(place))) - 2, 0, tops)
    free = np.rint(place).astype(np.int64)
    resting = np.ones(_WALKERS, bool)
    for number in range(len(free)):
        shift = (np.arange(len(free)) == number)[:, None] * (2 + free // 8)
        above, below = (drift(np.maximum(free + sign * shift, 0))[number] for sign in (1, -1))
        resting &= (above < 0) & ((below > 0) | (free[number] < shift[number]))
    for candidate in [walker for walker in free.T[resting] if is_outside(walker)][:_CANDIDATES]:
        if is_outside(
            well := _settled(lambda x: np.subtract(*both_ways(x)), candidate, tops[:, 0])
        ):
            return list(well[:, None])
    return None


def _settled(velocity: Callable[[Any], Any], place: Any, tops: Any) -> Any:
    """Newton's steps toward a point of rest, from a place where each variable alone is at rest.

    Fast reactions bring a walker to a valley in which only the slow ones show the way.
    """
    for _ in range(_STEPS):
        widths = np.diag(1 + place // 16)
        above, below = place[:, None] + widths, np.maximum(place[:, None] - widths, 0)
        here, *around = velocity(np.column_stack([place, above, below])).T
        slopes = (np.array(around[: len(place)]) - around[len(place) :]).T / np.diag(above - below)
        moving = (place > 0) | (here > 0)
        if not (np.isfinite(slopes).all() and np.isfinite(here).all() and moving.any()):
            break
        step = np.zeros(len(place))
        step[moving] = np.linalg.lstsq(slopes[np.ix_(moving, moving)], -here[moving])[0]
        step /= max(np.abs(step / (2 + place / 4)).max(), 1)
        if np.all(np.abs(step) < np.diag(widths)):
            break
        place = np.clip(np.rint(place + step), 0, tops).astype(np.int64)
    return place
