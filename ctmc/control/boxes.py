"""Find the optimal policy of a lattice on boxes that grow until two agree.

The policy is then extended beyond its box, and the whole lattice is solved under it. That solve
must confirm its average.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Points
from ctmc.control.improvement import best_actions
from ctmc.control.iteration import DependsOnStart, Solution, iterate
from ctmc.control.process import Goal, Process, by_name, candidates
from ctmc.control.table import PolicyTable
from ctmc.errors import InputError, SolveError
from ctmc.lattices.derived import with_actions
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import with_fields
from ctmc.lattices.start import coordinates, find_start, first_side
from ctmc.lattices.transitions import is_state
from ctmc.results.result import Result
from ctmc.solve import stationary
from ctmc.solvers.options import Options
from ctmc.truncation.driver import ROUNDING, Accept, Decision, Refine, Refuse, Strategy
from ctmc.truncation.lyapunov.changes import repetition
from ctmc.truncation.lyapunov.instability import find_escape
from ctmc.truncation.lyapunov.sample import HORIZON
from ctmc.truncation.sets.domain import Domain

_LEAST_GROWTH = 1.25
_LARGE, _MOST_STATES = 20_000, 2 * 10**6
# An action that costs less than this share more than the best one is as good. For a smooth cost,
# the two then agree to four digits, and the one from the larger box has many more.
_REGRET = 1e-8
_UNREPORTED = 1e-3  # the most mass that may lie where two boxes disagree on the action
_PILED_UP = 0.05  # with this much mass near its edge, a box's policy is no guide to the next


class Optimal(NamedTuple):
    """The policy, which is confirmed below `extents`, with the law under it and Odoni's bounds."""

    table: PolicyTable
    extents: tuple[int, ...]
    result: Result
    bounds: tuple[float, float]
    iterations: int


class PolicyGrowth(Strategy):
    """The actions are to be confirmed at least in the box `within`."""

    def __init__(
        self, lattice: Lattice, goal: Goal, initial: Any, within: tuple[int, ...], options: Options
    ) -> None:
        self.lattice, self.goal, self.initial = lattice, goal, initial
        self.within = np.array(within)
        # Elimination is slow in three dimensions.
        self.options = replace(options, entrywise=len(lattice.variables) < 3)
        self.tol = max(options.tol, ROUNDING)
        self.bare = with_fields(lattice, actions=(), rules=(), labels=(), rewards=())
        self.is_cut = np.array([size is None for _, size in lattice.variables])
        labelled = with_fields(self.bare, labels=self._everywhere(0).labels)
        self.start = None if initial is None else find_start(labelled, initial)
        self.last: Solution | None = None
        self.change, self.iterations, self.failures = math.nan, 0, 0

    def begin(self) -> Decision:
        held = np.maximum(self.within, np.max(self.start.columns, axis=1) if self.start else 0)
        side = first_side(len(self.lattice.unbounded) or 1)
        return self._box(np.maximum(side, _LEAST_GROWTH * held + 1))

    def solve(self, shape: tuple[int, ...]) -> Solution | None:
        process, last, mode = self._process(shape), self.last, None
        if last is not None and self._edge_mass(last) < _PILED_UP:
            inner = np.where(self.is_cut, np.divide(last.process.shape, _LEAST_GROWTH), shape)
            policy = self._table(last, inner.astype(int)).at(process.points.columns)
            mode = max(int(process.points.find(last.process.points.at([last.pi.argmax()]))[0]), 0)
        else:
            policy = self._max_weight(process)
        try:
            found = iterate(process, policy, self.options, mode)
        except DependsOnStart:
            if self.is_cut.any() and len(process.states) < _LARGE:
                self.shape = shape  # a move that joins the classes may open further out
                return None
            raise
        self.iterations += found.iterations
        return found

    def assess(self, found: Solution | None) -> Decision:
        if found is None:
            return self._box(2 * np.array(self.shape))
        last, self.last, shape = self.last, found, np.array(found.process.shape)
        if not self.is_cut.any():
            return self._confirm(found, shape, shape, found.bounds())
        if last is not None:
            self.change = abs(found.gain - last.gain) / (found.scale or 1)
            inner = found.process.points.find(last.process.points.columns)
            outside = np.delete(self._weights(found), inner).sum()
            if max(self.change, outside) <= self.tol and (inner >= 0).all():
                return self._agreed(last, found, inner)
        is_stuck = len(found.pi) >= _LARGE and self._edge_mass(found) > _UNREPORTED
        if is_stuck and (refusal := self._instability(found) or self._gain_from_growing(found)):
            return refusal
        return self._box(np.maximum(_LEAST_GROWTH * shape, self._forecast(found)))

    def reached(self) -> str:
        if self.last is None:
            return ""
        change = f", and it still changes by {self.change:.0e}" * bool(self.change > self.tol)
        average = self.goal.sign * self.last.gain
        return f"On {len(self.last.pi):,} states the best average is {average:.6g}{change}."

    def _agreed(self, last: Solution, found: Solution, inner: Any) -> Decision:
        process, smaller = found.process, np.array(last.process.shape)
        # Beyond the box, a policy could gain only where a state costs less than the average.
        # It could need other actions where the rules change.
        needed = np.maximum(self._cheap_levels(found.gain), self._last_changes)
        needed = np.minimum(needed, self._affordable(smaller))
        if (needed > smaller)[self.is_cut].any():
            return self._box(np.maximum(_LEAST_GROWTH * np.array(process.shape), needed))
        outcome = process.outcome(last.policy, inner)
        regret = process.values(outcome, found.h, inner) - found.best[inner]
        sizes = np.abs(outcome.cost) + np.abs(found.best[inner])
        unsettled = sum(np.maximum(s.values - s.best - s.noise, 0).max() for s in (last, found))
        differs = regret > _REGRET * sizes + 20 * found.noise[inner] + 2 * unsettled
        radii = (np.array(process.points.columns) / smaller[:, None])[self.is_cut].max(0)
        radius = radii[inner][differs].min(initial=1)
        extents = np.where(self.is_cut, np.ceil(radius * smaller - 1e-9), smaller).astype(int)
        if found.pi[radii >= radius].sum() > _UNREPORTED or (extents < self.within).any():
            return self._box(_LEAST_GROWTH * np.array(process.shape))
        if refusal := self._gain_from_growing(found):
            return refusal
        lower, upper = found.bounds(inner)
        slack = abs(found.gain - last.gain)
        return self._confirm(found, smaller, extents, (lower - slack, upper + slack))

    def _confirm(self, found: Solution, shape: Any, extents: Any, bounds: Any) -> Decision:
        table, name, wider = self._table(found, shape), self.goal.measure.text, 2 * shape
        try:
            result = stationary(
                table.controlled(), tol=self.options.tol, measures=name, initial=self.initial
            )
        except SolveError as error:
            reason = (
                f"Beyond those states, the policy fails. {error} If the best action changes "
                "further out, pass a `within` that reaches there."
            )
        else:
            average = self.goal.sign * float(result.measure(name))
            if abs(average - found.gain) <= 10 * (self.tol * found.scale + found.pi @ found.noise):
                bounds = min(bounds[0], average), max(bounds[1], average)
                return Accept(
                    Optimal(table, tuple(extents.tolist()), result, bounds, self.iterations)
                )
            reason = (
                f"But on the whole lattice that policy has the average {result.measure(name):.6g}."
            )
            wider = np.maximum(wider, list(result.extents.values()))
        self.failures += 1
        return self._box(wider) if self.is_cut.any() and self.failures < 3 else self.refuse(reason)

    def _box(self, sides: Any) -> Refine | Refuse:
        if self.last is not None and len(self.last.pi) > _MOST_STATES:
            return self.refuse("The tail under the best policy is too long. Use a looser tol.")
        names, unbounded = dict(self.lattice.variables), self.lattice.unbounded
        box = {
            name: math.ceil(side)
            for name, side in zip(names, sides, strict=True)
            if name in unbounded
        }
        return Refine(self.lattice.shape(box))

    def _process(self, shape: tuple[int, ...]) -> Process:
        space = self.bare.space(dict(zip(dict(self.lattice.variables), shape, strict=True)))
        points = Points(coordinates(space, np.arange(space.size)))
        process = Process(self.lattice, self.goal, points, shape)
        if self.start is not None:
            starts = np.bincount(points.find(self.start.columns), minlength=len(points))
            if not (reached := process.union.pattern.reachable(starts)).all():
                process = Process(self.lattice, self.goal, Points(points.at(reached)), shape)
        largest, overshoot = 0.0, np.zeros(len(process.states))
        for outcome in process.outcomes():
            largest = max(largest, np.abs(outcome.cost[outcome.cost < np.inf]).max(initial=0))
            overshoot = np.maximum(overshoot, outcome.overshoot)
        if overshoot.any():
            # In a box that holds its law, a chain gets over one more customer in fewer moves than
            # the box is long. The penalty is ten times the most that those could cost.
            length = np.array(shape)[self.is_cut].max()
            process.penalty = 10 * (largest or 1) * length / np.median(overshoot[overshoot > 0])
        return process

    def _max_weight(self, process: Process) -> Any:
        """MaxWeight (Tassiulas and Ephremides, 1992), which is stable in most networks."""
        squares = (np.array(process.points.columns, float)[self.is_cut] ** 2).sum(0)
        h = process.penalty * squares / max(process.shape) ** 2
        policy, values = best_actions(process, h, process.everywhere(0), np.full(len(h), np.inf))
        if (forbidden := np.isinf(values)).any():
            state = process.space.name(forbidden.argmax())
            raise InputError(
                f"In state {state}, every action makes {self.goal.measure.text} infinite."
            )
        return policy

    def _table(self, found: Solution, shape: Any) -> PolicyTable:
        """Far out, choices often tie to rounding. MaxWeight breaks the tie, and extends well."""
        process, policy = found.process, found.policy
        if self.is_cut.any() and not any(action.is_interval for action in self.lattice.actions):
            steady = self._max_weight(process)
            regret = process.values(process.outcome(steady), found.h) - found.values
            policy = np.where(regret <= 10 * found.noise, steady, policy)
        return PolicyTable(self.lattice, process.points, policy, tuple(shape.tolist()))

    def _weights(self, found: Solution) -> Any:
        """What each state adds to the law and, relatively, to the average."""
        cost = found.process.outcome(found.policy).cost
        return found.pi * (1 + np.abs(cost) / (found.scale or 1))

    def _edge_mass(self, found: Solution) -> float:
        columns, shape = np.array(found.process.points.columns), np.array(found.process.shape)
        return float(
            found.pi @ (_LEAST_GROWTH * (columns + 1) > shape[:, None])[self.is_cut].any(0)
        )

    @np.errstate(all="ignore")
    def _forecast(self, found: Solution) -> Any:
        """The side at which each variable's tail, continued geometrically, is negligible."""
        weights, process, sides = self._weights(found), found.process, []
        crossing = max(1.0, process.penalty / (found.scale or 1)) ** -0.5
        for column, side in zip(process.points.columns, process.shape, strict=True):
            near, far = (weights[column >= level].sum() for level in (side // 2, 3 * side // 4))
            needed = side * (0.75 + np.log(far / (self.tol * crossing)) / np.log(near / far) / 4)
            most = 2 + 6 / self.is_cut.sum() ** 2
            sides.append(0 if not far else min(np.nan_to_num(needed, nan=np.inf), most * side))
        return np.array(sides)

    def _everywhere(self, candidate: int) -> Lattice:
        return with_actions(
            self.lattice, by_name(self.lattice, candidates(self.lattice)[:, candidate])
        )

    @cached_property
    def _least_costs(self) -> tuple[Any, Any]:
        """States along each axis and the diagonal up to the horizon, and the least cost of each."""
        domain = Domain(self._everywhere(0))
        levels = np.unique(np.geomspace(1, HORIZON, 600).astype(int))
        rays = np.vstack([np.eye(len(domain.free)), np.ones(len(domain.free))])
        sites = domain.clipped(np.hstack([np.outer(ray, levels) for ray in rays]))
        states = np.array(domain.in_every_phase(list(sites.astype(np.int64))))
        costs = np.full(states.shape[1], np.inf)
        with suppress(LookupError):  # a table of costs may end
            valid = is_state(self.lattice, list(states))
            for candidate in range(candidates(self.lattice).shape[1]):
                cost = self.goal.cost(self._everywhere(candidate), list(states[:, valid]))
                costs[valid] = np.fmin(costs[valid], cost)
        return states, costs

    @cached_property
    def _last_changes(self) -> Any:
        """For each variable, a level past the last at which the rules change under some actions."""
        levels, count = np.zeros(len(self.is_cut)), candidates(self.lattice).shape[1]
        for candidate in {0, count - 1}:
            domain = Domain(self._everywhere(candidate))
            for axis in domain.unbounded:
                if repeats := repetition(domain, axis):
                    levels[axis] = max(levels[axis], repeats.first + repeats.period)
        return levels

    def _cheap_levels(self, gain: float) -> Any:
        states, costs = self._least_costs
        return states[:, costs < gain].max(1, initial=0) + 1

    def _affordable(self, shape: Any) -> float:
        return (_LARGE / shape[~self.is_cut].prod()) ** (1 / self.is_cut.sum())

    def _instability(self, found: Solution) -> Refuse | None:
        """The penalty makes a policy do all that it can to keep away from the edge."""
        shape = np.array(found.process.shape)
        domain = Domain(self._table(found, np.where(self.is_cut, shape - 2, shape)).controlled())
        if (escape := find_escape(domain)) is None:
            return None
        message, (states, costs) = escape.describe(domain), self._least_costs
        if states[:, costs.argmin()].max() > HORIZON / 2:
            message += " The goal rewards that growth: check that minimize or maximize is meant."
        return Refuse(SolveError(f"No policy was found that is stable. {message}"))

    def _gain_from_growing(self, found: Solution) -> Refuse | None:
        """Where costs do not grow, see whether a policy would rather stay at a free edge."""
        endless = self.is_cut & (self._cheap_levels(found.gain) > HORIZON / 2)
        if not endless.any() or self._cheap_levels(found.gain).max() < HORIZON:
            return None
        process = found.process
        process.penalty, penalty = 0.0, process.penalty
        enough = found.gain - math.sqrt(self.tol) * found.scale
        free = iterate(process, found.policy, self.options, enough=enough)
        process.penalty = penalty
        if free.gain > enough:
            return None
        name = [*dict(self.lattice.variables)][endless.argmax()]
        return Refuse(
            SolveError(
                f"No stable policy is optimal: {self.goal.measure.text} is better if {name} grows "
                f"without bound. Let a large {name} cost more, or give {name} a bound."
            )
        )
