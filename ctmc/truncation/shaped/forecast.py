"""Choose the next set of states: those whose weighted mass is forecast to lie above a cut.

Far from its mode, −log π grows about in proportion to the distance, in any direction. So each state
on the edge is carried outward along its ray from the mode, until the fall that was seen along that
ray takes it to the cut. Where mass piles up on a face, there is no fall to go by, and the face is
carried the way its blocked flow leads. The next set is the hull of all these points.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Points
from ctmc.truncation.shaped.faces import open_faces
from ctmc.truncation.shaped.hull import Cloud, Shape, points_in, wrap
from ctmc.truncation.shaped.seed import Axes
from ctmc.truncation.shaped.stage import Stage
from ctmc.truncation.shaped.tails import SAFETY, End, Tails
from ctmc.truncation.shaped.weights import Weights

# These were chosen by timing queues, networks and reactions of one to four variables.
_GROWTH = {1: 24, 2: 10}  # the most that a set grows in one stage, by its free variables; else 6
_FREE_STATES = 25_000  # a set may always grow to this size, unless it is a plane
_STEEPEST = 1.5  # the highest power of the distance that −log π is taken to grow as
_MARGIN, _PILED_RAY = 2, 8
_DEEPEST = 100.0  # a part that is larger still says only that the law has not begun to fall


class Cut(NamedTuple):
    """The error that may be left at one state of the edge, and along all of it."""

    state: float
    edge: float


@np.errstate(all="ignore")
def forecast(
    axes: Axes, stage: Stage, tails: Tails, cut: Cut, kept: Cloud, shape: Shape
) -> Points | None:
    """The next set. It holds the `kept` free coordinates."""
    points, blocked = stage.points, stage.restriction.blocked
    inner = stage.presence.copy()
    inner[blocked.sources] *= 1e-9  # blocked moves pile mass up on the edge
    centre = axes.cloud(points.at([inner.argmax()]))
    matters = tails.parts > cut.state
    targets = axes.cloud(blocked.where(matters).targets)
    rays = _rays(axes, stage, centre, matters, np.log(tails.parts[matters] / cut.state))
    faces = open_faces(axes, stage, tails, matters)
    rays *= _within_reach(axes, stage, tails, cut.edge, targets, rays)
    # On a plane that many states are most of the final set, which would be solved twice over.
    least = 0 if len(axes.free) == 2 and axes.phases == 1 else _FREE_STATES
    budget = max(_GROWTH.get(len(axes.free), 6) * len(points), least) / axes.phases
    # No step is longer than this many times the set's own span, along any axis.
    spans = np.array([[points.ends[axis] - points.lows[axis]] for axis in axes.free])
    for face in faces:
        if face.is_piled:  # rays from a mode that is pressed against the edge mean little that way
            rays /= np.maximum(np.abs(rays[axes.free.index(face.axis)]) / _PILED_RAY, 1)
    origins = np.concatenate([targets, *(face.cloud for face in faces)], axis=1)
    steps = np.concatenate([rays, *(face.steps for face in faces)], axis=1)
    lengths = np.abs(steps / spans).max(0, initial=1e-9)
    longest = min(lengths.max(initial=0), budget * axes.phases / len(points) * 4)
    while True:
        reached = origins + steps * np.minimum(longest / lengths, 1)
        cloud = np.concatenate([kept, targets, axes.clipped(reached)], axis=1)
        hulls = wrap(cloud, centre[:, 0], shape, budget if longest >= 0.25 else math.inf)
        excess = sum(hull.size for hull in hulls) / budget
        if excess <= 1 or longest < 0.25:
            return axes.states(points_in(hulls))
        longest *= np.clip(excess ** (-1 / len(axes.free)), 0.3, 0.85)


def importance(axes: Axes, stage: Stage, weights: Weights, tails: Tails) -> Any:
    """What each state of the set would add to the error, if it were on the edge."""
    columns = stage.points.columns
    return SAFETY * stage.presence * weights(columns) * tails.lengths[axes.phase(columns)]


def _rays(axes: Axes, stage: Stage, centre: Cloud, which: Any, depths: Any) -> Cloud:
    """For some blocked moves, the step along the ray over which log π falls by `depths`.

    A power of the distance is fitted through the centre and two states on the ray, short of the
    edge. Where they do not fall in turn, the whole fall from the top is taken to be linear.
    """
    sources = stage.restriction.blocked.sources[which]
    columns = stage.points.at(sources)
    offsets = axes.cloud(columns) - centre
    distance = np.maximum(np.abs(offsets).max(0, initial=0), 1)

    def at(share: float) -> tuple[Any, Any]:
        nearer = np.rint(share * offsets)
        for axis, values in zip(axes.free, centre + nearer, strict=True):
            columns[axis] = values.astype(np.int64)
        index = stage.points.find(columns)
        fall = np.where(index >= 0, np.log(top / stage.presence[index]), np.nan)
        return fall, np.abs(nearer).max(0, initial=0) / distance

    top = stage.presence.max()
    (near, inner), (far, outer) = at(0.4), at(0.8)
    usable = (far >= near - 1e-9) & (outer > inner)
    power = np.log((far + 1e-9) / (near + 1e-9)) / np.log(outer / inner)
    power = np.where(usable, np.fmin(np.fmax(power, 1), _STEEPEST), 1)
    whole = np.log(top / stage.presence[sources])
    fall = np.where(usable, (far - near) / (outer**power - inner**power), whole)
    depths = np.minimum(depths, _DEEPEST)
    return offsets * ((1 + 1.05 * depths / np.maximum(fall, 1e-12)) ** (1 / power) - 1)


def _within_reach(
    axes: Axes, stage: Stage, tails: Tails, goal: float, origins: Cloud, rays: Cloud
) -> Any:
    """The share of each ray that stays where the marginals leave room, since one ray is noisy."""
    room = {-1: axes.cloud(stage.points.lows) - _MARGIN, 1: axes.cloud(stage.points.ends) + _MARGIN}
    for end in tails.ends:
        depth = min(math.log(max(end.outer_error * 30 / goal, 1)), _DEEPEST)
        room[end.sign][axes.free.index(end.axis)] += end.sign * _room(stage, end, 1.1 * depth + 1)
    lowest = np.where(room[-1] > 0, room[-1], -np.inf)  # the lattice's own bound only clips a ray
    allowed = (np.where(rays > 0, room[1][:, None], lowest[:, None]) - origins) / rays
    return np.where(rays != 0, allowed, 1).min(0, initial=1).clip(0)


def _room(stage: Stage, end: End, depth: float) -> float:
    """How far beyond an end its marginal falls by `depth`, if it steepens as it has so far."""
    column = stage.points.columns[end.axis] - stage.points.lows[end.axis]
    marginal = np.bincount(column, stage.presence)[:: end.sign]
    mode, length = int(marginal[:-1].argmax()) if len(marginal) > 1 else 0, end.length - 0.75
    distance = int(0.8 * (len(marginal) - mode))
    fall = np.log(marginal[mode] / marginal[mode + distance])
    if not (distance > 4 and 0.5 < fall < np.inf and length < np.inf):
        return length * depth
    power = np.clip(distance / (length * fall), 1, 2)
    room = float(distance * ((1 + depth * power * length / distance) ** (1 / power) - 1))
    # A tail that has begun to steepen often goes on to, and overshooting a large set is costly.
    is_risky = power > 1.15 and len(stage.points) > _FREE_STATES / 2
    return min(room, 1.6 * distance) if is_risky else room
