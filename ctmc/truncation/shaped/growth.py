"""Grow the set of states until the answer no longer depends on it, or show that it never will."""

import itertools
import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ctmc.chains.points import Points
from ctmc.errors import InsufficientMemoryError, SolveError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.start import MOST_STATES, Start, find_start
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.solvers.options import Progress
from ctmc.truncation import look_ahead
from ctmc.truncation.growth import ROUNDING
from ctmc.truncation.shaped import conservation, seed, wells
from ctmc.truncation.shaped.faces import far_rest
from ctmc.truncation.shaped.forecast import Cut, forecast, importance
from ctmc.truncation.shaped.hull import BOX, Cloud, Hull, Shape
from ctmc.truncation.shaped.refusal import History
from ctmc.truncation.shaped.seed import Axes
from ctmc.truncation.shaped.stage import Stage, solve_stage
from ctmc.truncation.shaped.tails import Tails, judge_tails
from ctmc.truncation.shaped.weights import Weights, measure_function

_MOST_STAGES = 80
_ROUGH, _CALIBRATING = 1e-4, 1.0
# A set this small is solved in milliseconds, so none of it is dropped.
_SMALL = 2500
_LARGE = 200_000  # nor is any of a line, up to this size


class NeedsBox(Exception):
    """The set has grown so large that a box of this `truncation` is quicker, by its structure."""

    def __init__(self, truncation: int) -> None:
        self.truncation = truncation


def follow_mass(lattice: Lattice, request: Request, box_beyond: float = math.inf) -> Result:
    """The stationary law of an unbounded lattice, on the states that hold its weighted mass.

    It is accepted once its tails are within `tol`, it agrees with the law on the set before, and
    the rules beyond the edge raise no doubt. Past `box_beyond` states, `NeedsBox` is raised.
    """
    try:
        return _Search(lattice, request, box_beyond, holds_start=False).run()
    except _StartWasTransient:
        return _Search(lattice, request, box_beyond, holds_start=True).run()


class _Search:
    def __init__(
        self, lattice: Lattice, request: Request, box_beyond: float, *, holds_start: bool
    ) -> None:
        self.lattice, self.request, self.box_beyond = lattice, request, box_beyond
        self.axes, self.tol = Axes(lattice), max(request.tol, ROUNDING)
        self.functions = [measure_function(lattice, measure) for measure in request.measures]
        self.start = None if request.initial is None else find_start(lattice, request.initial)
        self.holds_start = holds_start  # whether the start must stay in the set, being transient
        self.filled = len(self.axes.free) == 1  # whether the set is a whole box
        self.conserved = conservation.slabs(self.axes, self.start)
        if self.start is not None:
            self.axes.bound(conservation.implied_sizes(lattice, self.start))
        self.has_wells, self.furthest_leap = False, math.inf
        self.depth = 0.0  # how far the cut has been lowered, in log π
        self.history = History(self.axes, self.tol)
        self.error = math.nan
        self.doubted: set[str] = set()

    def run(self) -> Result:
        axes = self.axes
        self.required = seed.asked_for(axes, self.request.measures)
        first = np.concatenate([seed.seed(axes, self.start, axes.side), self.required], axis=1)
        points = axes.states(Hull(first, BOX).points())
        last, before, settled, amplification = None, math.inf, 0, 3.0 if self.functions else 1.0
        foreseen = math.inf
        for _ in range(_MOST_STAGES):
            assert points is not None
            if last is not None and len(points) > self.box_beyond:
                raise NeedsBox(max(points.ends))
            # A set that need not grow, and cannot shrink, has its tails far below the cut.
            same = last and all(map(np.array_equal, points.columns, last.points.columns))
            stage = last if last and same else self._solve(points, last, amplification)
            weights = Weights(self.functions, stage.points.columns, stage.pi)
            tails, amplification = judge_tails(axes, stage, weights), weights.least
            gap = math.inf if last is None else _disagreement(last, stage, weights)
            noise = float(stage.result.error + (last.result.error if last else 0))
            gap = max(gap - noise, 0.0)
            if foreseen < _CALIBRATING and not self.has_wells:
                # The gap shows how well the tails foretold the last error, and so this one.
                gap = min(gap, gap * tails.error / max(foreseen, 1e-300))
            self.error, foreseen = max(tails.error, gap), tails.error
            more: list[Cloud] = []
            if self.error <= self.tol:
                more = self._doubts(stage, weights)
                more = more or self._around_wells(stage, importance(axes, stage, weights, tails))
                if not more:
                    law = replace(stage.result.law, values=jax.device_put(stage.pi))  # type: ignore[call-arg]
                    error, truncation = self.error, law.space.truncation  # type: ignore[attr-defined]
                    return replace(
                        stage.result, law=law, truncation=truncation, truncation_error=error
                    )
            else:
                self.history.refuse_if_hopeless(stage, tails, self.error)
            # The cut is lowered until two sets agree, and faster while enough tail does not do it.
            settled = settled + 1 if tails.error <= self.tol else 0
            self.depth += min(2.0 * settled, 12)
            if self.tol < tails.error < _ROUGH and (
                before < 1e3 * tails.error or tails.error < 1e3 * self.tol
            ):
                self.depth += (
                    min(math.log(tails.error / self.tol), 8) if before < 30 * tails.error else 1
                )
            before = max(tails.error, self.tol)
            if last is None and len(points) <= _SMALL:
                wider = seed.seed(axes, self.start, axes.side + axes.side // 4)
                more.append(np.array(list(itertools.product(*wider))).T)
            points, last = self._next(stage, weights, tails, more), stage
        raise SolveError(f"{self._reached(stage)} {self.history.worst} does not settle.")

    def _solve(self, points: Points, last: Stage | None, amplification: float) -> Stage:
        # An iteration's error in norm must stay below what the smallest measure can bear.
        tol = self.request.tol / (4 * amplification)
        options = replace(self.request.options, tol=max(tol, 1e-13), entrywise=tol < 1e-14)
        if (report := options.progress) is not None:

            def relay(progress: Progress) -> None:
                error = progress.error if progress.iterations else min(self.error, 2.0)
                report(progress._replace(error=error))

            options = replace(options, progress=relay)
        start = self.start
        # Once the start is known to lead to the mode and back, the mode serves in its place.
        dropped = start is not None and (points.find(start.columns) < 0).any()
        if dropped:
            assert last is not None
            start = Start(last.mode, np.ones(1))
        try:
            stage = solve_stage(self.lattice, points, start, last, options, whole=self.filled)
        except InsufficientMemoryError as shortage:
            raise InsufficientMemoryError(f"{self._reached(last)} {shortage}".strip()) from None
        if dropped and stage.escape is not None and not self.holds_start:
            raise _StartWasTransient
        return stage

    def _next(
        self, stage: Stage, weights: Weights, tails: Tails, more: list[Cloud]
    ) -> Points | None:
        axes, points = self.axes, stage.points
        dimensions, cut = len(axes.free), self._cut(stage)
        # A start may fix what is conserved, and a leap would lose that.
        if not (self.start or self.required.size or self.has_wells or tails.error < 1):
            rest = far_rest(axes, stage, tails, self.furthest_leap)
            if rest is not None and (moved := axes.states(Hull(rest, BOX).points())):
                # Leaps must shrink, or they could swing to and fro across a wide law.
                self.furthest_leap = np.abs(np.subtract(moved.lows, points.lows)).max() / 2
                return moved
        kept: Any = slice(None)
        if len(points) > (_SMALL if dimensions > 1 else _LARGE):
            matters = importance(axes, stage, weights, tails)
            more = [*more, *self._around_wells(stage, matters)]
            # A second well that is rising at the edge needs the way that leads to it.
            unlikely = any(e.length == math.inf and matters[e.source] < 1 for e in tails.ends)
            if not (unlikely or more or self.holds_start or (self.filled and dimensions > 1)):
                # A law that is still far off may have its mass in the wrong place.
                kept = np.flatnonzero(matters > cut * (1e-3 if tails.error > _ROUGH else 1))
                kept = np.append(kept, stage.presence.argmax())
        columns = points.at(kept)
        own = axes.cloud(
            [np.array([c.min(), c.max()]) for c in columns] if self.filled else columns
        )
        if self.start and (self.holds_start or stage.escape is not None):
            more = [*more, axes.cloud(self.start.columns)]
        cloud = np.concatenate([own, self.required, *more], axis=1)
        try:
            return forecast(axes, stage, tails, Cut(cut, self._goal()), cloud, self.shape)
        except InsufficientMemoryError as shortage:
            raise InsufficientMemoryError(f"{self._reached(stage)} {shortage}") from None

    def _cut(self, stage: Stage) -> float:
        """The weighted mass below which a state is left out: the edge as a whole is within tol."""
        phases, dimensions = self.axes.phases, len(self.axes.free)
        edge_states = 2 * dimensions * (len(stage.points) / phases) ** (1 - 1 / dimensions)
        return max(self._goal() / (edge_states * phases), 1e-300)

    def _goal(self) -> float:
        return max(self.tol / 3 * math.exp(-self.depth), 1e-300)

    @property
    def shape(self) -> Shape:
        return Shape(self.filled, self.conserved)

    def _around_wells(self, stage: Stage, matters: Any) -> list[Cloud]:
        """The origin, once the law has several wells. Any path between them may be the best."""
        if self.filled or not wells.has_wells(stage, matters, self._cut(stage)):
            return []
        self.filled = self.has_wells = True
        return [np.zeros((len(self.axes.free), 1))]

    def _doubts(self, stage: Stage, weights: Weights) -> list[Cloud]:
        """Corners of a box that must be solved before this stage is believed, if there is one."""
        axes, points = self.axes, stage.points
        if not len(stage.restriction.blocked.sources):
            return []
        noise = 1e-250 if stage.result.entrywise else 100 * float(stage.result.error)
        corner, reason = [points.ends[axis] - 1 for axis in axes.free], ""
        for number, axis in enumerate(axes.free):
            name = axes.names[axis]
            if points.ends[axis] == axes.sizes[axis]:
                continue
            ahead = look_ahead.look_along(self.lattice, stage.profile(axis), noise)
            if not axes.sizes[axis]:
                ahead.refuse_if_explosive()
            rise = ahead.next_rise(self.tol, weights)
            rise *= rise < (axes.sizes[axis] or math.inf)
            # The look-ahead already forced this place and found no mass, so don't repeat it.
            if rise and (name not in self.doubted or len(axes.names) == 1):
                self.doubted.add(name)
                corner[number] = 2 * rise
                reason = f"it would rise again near {name} = {rise:,}. The chain may be unstable"
        searched = not reason and len(axes.free) > 1 and self.conserved is None
        if searched and (well := wells.distant_well(axes, stage)) is not None:
            corner = [max(int(1.5 * x[0]) + 8, top) for x, top in zip(well, corner, strict=True)]
            place = ", ".join(
                f"{axes.names[a]} = {x[0]:,}" for a, x in zip(axes.free, well, strict=True)
            )
            reason = f"the chain also comes to rest near {place}"
        if not reason:
            return []
        box = axes.clipped(np.array([[0.0, top] for top in corner]))
        if Hull(box, Shape(True, self.conserved), MOST_STATES).size * axes.phases > MOST_STATES:
            raise SolveError(
                f"The law has died out by {stage.bounds()}, but the rates change further out, so "
                f"that {reason}. To leave that part out, fix the truncation."
            )
        self.filled = self.has_wells = True
        return [box]

    def _reached(self, stage: Stage | None) -> str:
        return self.history.reached(stage, self.error)


class _StartWasTransient(Exception):
    """The start was dropped from the set, and then proved to matter."""


def _disagreement(last: Stage, stage: Stage, weights: Weights) -> float:
    """How far two laws differ on the states that they share, in L1 or relatively in a measure.

    Each is first scaled to a total of 1 there. What lies outside is a tail, which is judged apart.
    """
    index = stage.points.find(last.points.columns)
    before = last.pi if (shared := index >= 0).all() else last.pi[shared]
    index = index[shared]
    now = stage.pi[index]
    if min(now.sum(), before.sum()) < 0.5:
        return 2.0
    change = now / now.sum() - before / before.sum()
    gaps = [float(np.abs(change).sum())]
    for values, scale in zip(weights.values, weights.scales, strict=True):
        common = values[index]
        seen = now @ np.abs(common) >= 0.5 * scale
        gaps.append(abs(float(change @ common)) / scale if seen else 2.0)
    return max(gaps)
