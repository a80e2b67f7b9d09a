"""What a solved set leaves out, judged by how its law decays toward each end, in each phase."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.points import Points
from ctmc.lattices.transitions import is_state, transitions
from ctmc.truncation.shaped.seed import Axes
from ctmc.truncation.shaped.slow_modes import lasting_effect
from ctmc.truncation.shaped.stage import Stage
from ctmc.truncation.shaped.weights import Weights

SAFETY = 8.0
"""Mass beyond the edge is missing there and surplus inside, and the edge disturbs what is near."""
PILED = 3.0
"""Mass piles up on a face that holds this many times its share."""
# Two windows whose masses differ by less than this are level. It is the rounding of their sums.
_LEVEL = 1e-13
_PERIOD = 12  # a law may skip up to this many values


class End(NamedTuple):
    """One end of a free variable, in the phase that loses most there."""

    axis: int
    sign: int
    length: float
    """The distance over which the law falls by a factor e. It is infinite if the law rises."""
    error: float
    source: int
    """The state with the blocked move that matters most."""
    outer_error: float
    """The part of the error that lies at the very end, and not along a slanted edge."""


class Tails(NamedTuple):
    """The `error` in L1 and in the measures, and each blocked move's part in it."""

    error: float
    ends: list[End]
    parts: NDArray[np.float64]
    lengths: NDArray[np.float64]
    """For each phase, its longest distance of decay."""


@np.errstate(all="ignore")
def judge_tails(axes: Axes, stage: Stage, weights: Weights) -> Tails:
    """Each blocked move stands for a tail: its flow, times how long the chain would stay away."""
    points, columns, blocked = stage.points, stage.points.columns, stage.restriction.blocked
    if not len(blocked.sources):
        return Tails(0.0, [], np.zeros(0), np.ones(axes.phases))
    phase = axes.phase(columns)
    weighted = stage.presence * weights(columns) if weights.functions else stage.presence
    origins, owner = stage.points.at(blocked.sources), phase[blocked.sources]
    flow = SAFETY * stage.presence[blocked.sources] * weights(blocked.targets) * blocked.rates
    speeds, leaving = _activity(axes, origins)[0], _activity(axes, blocked.targets)[1]
    parts, lengths, ends = flow * lasting_effect(axes, stage), np.ones(axes.phases), []
    for axis, speed in zip(axes.free, speeds, strict=True):
        targets, span = blocked.targets[axis], points.ends[axis] - points.lows[axis]
        step = targets - stage.landings[axis]
        missed = np.where(flow * step != 0, flow * np.abs(step) / np.fmin(speed, leaving), 0)
        parts = np.maximum(parts, missed)
        for sign, last in (1, points.ends[axis] - 1), (-1, points.lows[axis]):
            overshoot = sign * (targets - last)
            beyond = (sign * step > 0) & (overshoot >= -span // 8)
            if not beyond.any() or (last == 0 and sign < 0):
                continue
            plain = _marginals(axes, points, phase, axis, stage.presence)[:, ::sign]
            length = longest = _decay_lengths(plain, bool(stage.result.entrywise))
            if weights.functions:  # a weight may go on growing long after the law has begun to fall
                heavy = _marginals(axes, points, phase, axis, weighted)[:, ::sign]
                longest = np.maximum(length, _decay_lengths(heavy, rising=False))
            # A law may also rise toward a bound of the lattice's own, which no move crosses.
            crossed = np.bincount(owner[overshoot > 0], minlength=axes.phases) > 0
            if stage.presence[blocked.sources[beyond]].sum() * span < PILED:
                length, longest = (
                    np.where(crossed, x, np.minimum(x, 1e3 * span)) for x in (length, longest)
                )
            if len(axes.free) == 1:
                longest = longest * _unpiled_share(plain)
            is_open = np.bincount(owner[beyond], minlength=axes.phases) > 0
            moves = np.flatnonzero((sign * step > 0) & is_open[owner])
            part = np.where(missed[moves] > 0, missed[moves] * longest[owner[moves]], 0)
            parts[moves] = np.maximum(parts[moves], part)
            reach = np.where(np.isfinite(length), np.minimum(length, 1e6 * span), span)
            lengths = np.where(is_open, np.maximum(lengths, reach), lengths)
            worst = moves[np.lexsort((flow[moves], np.where(beyond[moves], part, 0)))[-1]]
            found = float(length[owner[worst]]), float(part.sum()), int(blocked.sources[worst])
            ends.append(End(axis, sign, *found, float(part[beyond[moves]].sum())))
    return Tails(max(float(parts.sum()), 2 * (stage.escape or 0.0)), ends, parts, lengths)


def _activity(axes: Axes, columns: Any) -> tuple[list[Any], Any]:
    """At some states, the rate at which each free variable changes, and the total rate out."""
    speeds, total = [np.zeros(len(columns[0])) for _ in axes.free], np.zeros(len(columns[0]))
    for rule in axes.lattice.rules:
        try:
            rate, ends = next(transitions(axes.lattice, columns, [rule]))
            moved = list(map(np.not_equal, ends, columns))
            rate = np.where(is_state(axes.lattice, ends), np.abs(rate), 0)
        except LookupError:  # a table ends at the edge, so nothing is known of this rule
            total += np.inf
            continue
        total += np.where(np.any(moved, axis=0), rate, 0)
        for speed, axis in zip(speeds, axes.free, strict=True):
            speed += np.where(moved[axis], rate, 0)
    return speeds, total


def _marginals(axes: Axes, points: Points, phase: Any, axis: int, masses: Any) -> Any:
    """The masses as [phase, value of the variable]."""
    if len(points.columns) == 1 and points.volume == len(points):
        return masses[None]
    low, span = points.lows[axis], points.ends[axis] - points.lows[axis]
    cells = phase * span + (points.columns[axis] - low)
    return np.bincount(cells, masses, axes.phases * span).reshape(axes.phases, span)


def _unpiled_share(marginals: Any) -> Any:
    """For each row, how much of its last value stands for one step of the tail.

    In a phase with no way back, such as an outage, the whole tail gathers on the last value.
    """
    inner = marginals[:, -_PERIOD - 1 : -1].max(1, initial=0)
    return np.where(inner > 0, np.fmin(PILED * inner / marginals[:, -1], 1), 1)


def _decay_lengths(marginals: Any, rising: bool) -> NDArray[np.float64]:
    """For each row, the distance of decay between two windows just short of its end.

    Windows allow for laws that skip values, and the last is left out, since the edge disturbs it.
    A row that rises gets infinity if that can be trusted, and otherwise counts as level.
    """
    rows, span = np.arange(len(marginals)), marginals.shape[1]
    positive = marginals > 0
    first, end = positive.argmax(1), span - positive[:, ::-1].argmax(1)
    last = marginals[rows, end - 1]
    if (end < span).any():
        marginals = marginals.copy()
        marginals[rows, end - 1] = 0
    mode = marginals[:, : max(span - 1, 1)].argmax(1)  # blocked moves pile up on the last value
    width = np.maximum(np.minimum((end - first) // 8, (end - mode) // 4), 1)
    width += (width > 1) & (width % 2 == 1)
    starts = np.maximum(end[:, None] - width[:, None] * np.array([3, 2, 1]), 0)
    cuts = (starts + span * rows[:, None]).ravel()
    far, near, _ = np.add.reduceat(marginals.ravel(), cuts).reshape(-1, 3).T
    has_tail = (end - first >= 3) & (mode < end - 3 - (end - first) // 64)
    fall = np.where(has_tail, np.log(far / near), -1.0)
    lengths = 1 + width / np.maximum(np.nan_to_num(fall, nan=np.inf), _LEVEL)
    lengths = np.where((fall < -1e-9) & rising, np.inf, lengths)
    # A law that has underflowed, or a phase that is never entered, has no tail.
    return np.where(last > 1e-290, lengths, 1.0)
