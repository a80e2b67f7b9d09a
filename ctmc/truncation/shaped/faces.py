"""Where mass piles up against the edge of a set, and where the drift would take it."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ctmc.truncation.look_ahead import speeds
from ctmc.truncation.shaped.conservation import invariants
from ctmc.truncation.shaped.hull import Cloud
from ctmc.truncation.shaped.seed import Axes
from ctmc.truncation.shaped.stage import Stage
from ctmc.truncation.shaped.tails import PILED, Tails

_FACE = 1e-8  # the part of a face that is carried outward, by its mass against the most
_MARGIN, _SLIGHT = 2, 0.2
_CELLS = 32  # the drift is averaged over this many of a face's likeliest states
_MOST_SAMPLES = 2**21
_WORTH_A_LEAP = 300_000  # states on the way
_LEFT_BEHIND = 200.0  # a rise of log π after which the set that it began in no longer matters


class Face(NamedTuple):
    """Some `states` that are blocked along an axis, and the way that they press."""

    axis: int
    states: Any
    is_piled: bool
    """Whether mass piles up on it. Otherwise the law is merely level."""
    direction: Any
    rest: float
    """How far that way the drift ends, or 0 if it does not."""
    cloud: Cloud
    steps: Cloud


def open_faces(axes: Axes, stage: Stage, tails: Tails, matters: Any) -> list[Face]:
    """The faces toward which the law does not fall, with steps that carry their points outward."""
    points, blocked, faces = stage.points, stage.restriction.blocked, []
    lengths = {(end.axis, end.sign): end.length for end in tails.ends}
    # A slanted edge also holds back moves in a variable that has no need to go further.
    spans = np.subtract(points.ends, points.lows)
    settled = {way for way, length in lengths.items() if length < spans[way[0]] / 16}
    settled |= {(axis, -1) for axis, sign in settled if sign > 0 and points.lows[axis] == 0}
    for axis, sign in itertools.product(axes.free, (1, -1)):
        step = blocked.targets[axis] - stage.landings[axis]
        states = np.unique(blocked.sources[(sign * step > 0) & matters])
        masses, span = stage.presence[states], spans[axis]
        decay = lengths.get((axis, sign), 0.0)
        is_piled = decay > 1e6 * span or masses.sum() * span > PILED
        is_piled &= (axis, sign) not in settled
        if not (len(states) and (is_piled or decay > span)):
            continue
        cloud = axes.cloud(points.at(states[masses >= _FACE * masses.max()]))
        margins = _MARGIN * np.eye(len(axes.free))
        cloud = np.concatenate([cloud + m[:, None] for m in (*margins, *-margins)], axis=1)
        direction = heading(axes, stage, axis, sign)
        is_tied = np.abs(invariants(axes.lattice)[:, axes.free]).sum(0) > 1e-9
        direction *= is_tied | [
            w not in settled for w in zip(axes.free, np.sign(direction), strict=True)
        ]
        direction /= np.abs(direction).max()
        rest = _way_to_rest(axes, stage, states, axis, direction) if is_piled else 0.0
        beyond = 4 * math.sqrt(rest + points.ends[axis])  # as wide as a Poisson law
        length = max(rest + beyond, span / 2) if rest else max(3 * span, 64)
        # A slight slant may be an artefact of the edge, so the face is also carried without it.
        ways = direction, np.where(np.abs(direction) < _SLIGHT, 0, direction)
        steps = np.repeat(length * np.array(ways).T, cloud.shape[1], axis=1)
        faces.append(Face(axis, states, is_piled, direction, rest, np.tile(cloud, 2), steps))
    return faces


def heading(axes: Axes, stage: Stage, axis: int, sign: int) -> Any:
    """The mean flow that the edge holds back on and near one face, as steps of at most 1."""
    sources, rates, targets = stage.restriction.blocked
    steps, places = axes.cloud(targets) - axes.cloud(stage.landings), axes.cloud(stage.landings)
    flows, facing = rates * stage.presence[sources], sign * steps[axes.free.index(axis)] > 0
    spans = np.subtract(axes.cloud(stage.points.ends), axes.cloud(stage.points.lows))
    apart = np.abs(places - places[:, [np.argmax(flows * facing)]]) / spans[:, None]
    direction = steps @ (flows * (facing | (apart.max(0) <= 1 / 4)))
    if not direction[axes.free.index(axis)] * sign > 0:
        direction = sign * np.equal(axes.free, axis)
    return direction / np.abs(direction).max()


@np.errstate(all="ignore")
def far_rest(axes: Axes, stage: Stage, tails: Tails, furthest: float) -> Cloud | None:
    """Two corners of a box far away, if the law rises steeply and all the way to it."""
    faces = open_faces(axes, stage, tails, True)
    if not faces:
        return None
    spans = np.subtract(stage.points.ends, stage.points.lows)
    face = max(
        faces, key=lambda f: abs(f.direction[axes.free.index(f.axis)]) * stage.pi[f.states].sum()
    )
    is_far = face.rest > 2 * spans[face.axis] and face.rest * len(face.states) > _WORTH_A_LEAP
    if not (is_far and face.rest < furthest and stage.pi[face.states].sum() > 0.01):
        return None
    count = int(min(face.rest, _MOST_SAMPLES / min(len(face.states), _CELLS)))
    lengths, stride = np.linspace(1, face.rest, count, retstep=True)
    tilts = _tilts(axes, stage, face.states, face.axis, face.direction, lengths)
    turn = int(np.argmin(np.append(tilts > 0, False)))
    if turn < 0.8 * count or tilts[:turn].sum() * stride < _LEFT_BEHIND:
        return None
    best = face.states[[stage.pi[face.states].argmax()]]
    centre = np.rint(
        axes.cloud(stage.points.at(best)) + lengths[turn - 1] * face.direction[:, None]
    )
    reach = max(axes.side, 8) * np.array([-1, 1])
    return axes.clipped(centre + reach)


def _way_to_rest(axes: Axes, stage: Stage, states: Any, axis: int, direction: Any) -> float:
    lengths = np.geomspace(4, 1e12, 200)
    tilts = _tilts(axes, stage, states, axis, direction, lengths)
    return float(lengths[np.argmax(tilts < 0)]) if tilts[0] > 0 and (tilts < 0).any() else 0.0


@np.errstate(all="ignore")
def _tilts(axes: Axes, stage: Stage, states: Any, axis: int, direction: Any, lengths: Any) -> Any:
    """The logarithm of the speed onward over the speed back, with the face carried so far."""
    likely = states[np.argsort(stage.presence[states])[-_CELLS:]]
    columns = [np.tile(column, len(lengths)) for column in stage.points.at(likely)]
    moved = axes.clipped(axes.cloud(columns) + direction[:, None] * lengths.repeat(len(likely)))
    for free, values in zip(axes.free, moved, strict=True):
        columns[free] = np.rint(values).astype(np.int64)
    both = speeds(axes.lattice, columns, [axis]).reshape(2, len(lengths), -1)
    up, down = both @ stage.presence[likely]
    return np.log(up / down) * np.sign(direction[axes.free.index(axis)])
