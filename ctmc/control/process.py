"""A lattice with actions on a finite set of states, as a Markov decision process.

A policy is an array [action, state]. It holds the value of an action on an interval, and the number
of the choice for any other. A move out of the box lands on its edge and pays a `penalty` for each
level that it is cut short by, so that no policy profits from the edge.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.lattice_chain import from_table
from ctmc.chains.pattern import Pattern
from ctmc.chains.points import Columns, Points
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, check_probabilities
from ctmc.errors import InputError
from ctmc.lattices.derived import actions_named, with_actions
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import Jump, wrong_rate
from ctmc.lattices.transitions import is_state, transitions
from ctmc.results.law import Measure
from ctmc.runtime.memory import require_memory
from ctmc.truncation.sets.measures import reward_at

# The points of the first scan along each interval, by the number of intervals.
SCAN = {0: 1, 1: 17, 2: 7, 3: 4, 4: 3}
_MOST_CANDIDATES = 10**5
_CACHED_RATES = 4 * 10**7  # more than this are evaluated again when they are needed


class Goal(NamedTuple):
    """The mean of a measure's reward times `sign` is to be least."""

    measure: Measure
    sign: float

    def cost(self, lattice: Lattice, columns: Columns) -> Any:
        return self.sign * reward_at(lattice, self.measure)(columns)


class Outcome(NamedTuple):
    """What some actions lead to: their cost, and for each rule its targets and its rates.

    `overshoot` is the rate at which levels are cut off at the edge.
    """

    cost: Any
    targets: list[Any]
    rates: list[Any]
    overshoot: Any


class _Landing(NamedTuple):
    targets: Any
    overshoot: Any
    happens: Any


def candidates(lattice: Lattice) -> Any:
    """By [action, candidate], every combination of choices with a scan of the intervals."""
    intervals = sum(action.is_interval for action in lattice.actions)
    if intervals not in SCAN:
        raise InputError(
            f"At most {max(SCAN)} actions may be intervals, but {intervals} are. List some choices "
            "for the others."
        )
    grids = [
        np.unique(np.linspace(values[0], values[1], SCAN[intervals]))
        if is_interval
        else range(len(values))
        for _, values, is_interval in lattice.actions
    ]
    if (count := math.prod(map(len, grids))) > _MOST_CANDIDATES:
        raise InputError(f"The actions have {count:,} combinations, too many to try in each state.")
    return np.array([*itertools.product(*grids)], float).T


def by_name(lattice: Lattice, policy: Any) -> dict[str, Any]:
    """The actions as the user's functions take them."""
    return {
        name: row if is_interval else np.array(values)[row.astype(int)]
        for (name, values, is_interval), row in zip(lattice.actions, policy, strict=True)
    }


class Process:
    """The process on some `points` of a box with this `shape`."""

    def __init__(
        self, lattice: Lattice, goal: Goal, points: Points, shape: tuple[int, ...]
    ) -> None:
        size, count = len(points), len(lattice.rules)
        require_memory(size * (90.0 * count + 400), f"A decision process of {size:,} states")
        self.lattice, self.goal, self.points, self.shape = lattice, goal, points, shape
        self.states, self.candidates = np.arange(size), candidates(lattice)
        self.space = StateSpace(
            (size,), dict(zip(dict(lattice.variables), points.columns, strict=True))
        )
        self.penalty = 0.0
        first = with_actions(lattice, by_name(lattice, self.everywhere(0)))
        self._landings = [
            None if _chooses_target(lattice, rule) else self._landing(self.states, ends)
            for rule, (_, ends) in zip(
                lattice.rules, transitions(first, points.columns), strict=True
            )
        ]

    def everywhere(self, candidate: int) -> Any:
        """The policy that takes one candidate in every state."""
        return np.broadcast_to(
            self.candidates[:, [candidate]], (len(self.candidates), len(self.states))
        )

    def outcome(self, policy: Any, states: Any = slice(None)) -> Outcome:
        """That of some actions, one for each of the `states`."""
        lattice = with_actions(self.lattice, by_name(self.lattice, policy))
        columns, origins = self.points.at(states), self.states[states]
        found = Outcome(self.goal.cost(lattice, columns), [], [], np.zeros(len(origins)))
        if (wrong := ~(found.cost > -np.inf)).any():
            raise InputError(
                f"{self.goal.measure.text} is {self.goal.sign * found.cost[wrong][0]} in state "
                f"{self._describe(origins, policy, wrong)}."
            )
        for number, (rate, ends) in enumerate(transitions(lattice, columns)):
            if (known := self._landings[number]) is None:
                targets, overshoot, happens = self._landing(origins, ends)
            else:
                targets, overshoot, happens = (part[states] for part in known)
            rate = np.where(happens & (found.cost < np.inf), rate, 0.0)
            if (wrong := ~((rate >= 0) & (rate < np.inf))).any():
                raise wrong_rate(number + 1, rate[wrong][0], self._describe(origins, policy, wrong))
            found.targets.append(targets)
            found.rates.append(rate)
            found.overshoot[:] += rate * overshoot
        if lattice.discrete and (totals := sum(found.rates, np.zeros(1))).max() > 1:
            most = np.zeros(len(self.states))
            np.maximum.at(most, origins, totals)
            check_probabilities(self.space, most)
        return found

    def outcomes(self) -> Iterator[Outcome]:
        """That of each candidate, taken in every state."""
        return iter(self._cached) if self._cached else self._each_outcome()

    def penalised(self, outcome: Outcome) -> Any:
        """The cost with the penalty at the edge."""
        return outcome.cost + self.penalty * outcome.overshoot

    def values(self, outcome: Outcome, h: Any, states: Any = slice(None)) -> Any:
        """c + Qh, the expression that Bellman's equation minimises."""
        total, here = self.penalised(outcome), h[states]
        for targets, rates in zip(outcome.targets, outcome.rates, strict=True):
            total += rates * (h[targets] - here)
        return total

    def chain(self, outcome: Outcome) -> Chain:
        """The chain under a policy."""
        targets = np.column_stack(outcome.targets).astype(np.int32)
        rates = np.column_stack(outcome.rates) * (targets != self.states[:, None])
        return from_table(self.space, targets, rates, self.lattice.discrete)

    @cached_property
    def union(self) -> Chain:
        """A chain with every move that some action makes, at the sum of the candidates' rates."""
        chains = map(self.chain, self.outcomes())
        rows = sum(chain.pattern.matrix(chain.rates) for chain in chains)
        return Chain(Pattern(rows.indptr, rows.indices), rows.data, self.space)  # type: ignore[union-attr]

    def _each_outcome(self) -> Iterator[Outcome]:
        return (self.outcome(self.everywhere(k)) for k in range(self.candidates.shape[1]))

    @cached_property
    def _cached(self) -> list[Outcome]:
        count = self.candidates.shape[1] * len(self.states) * (len(self.lattice.rules) + 2)
        return list(self._each_outcome()) if count <= _CACHED_RATES else []

    def _landing(self, origins: Any, ends: Columns) -> _Landing:
        exists = is_state(self.lattice, ends)
        inside = [np.minimum(end, size - 1) for end, size in zip(ends, self.shape, strict=True)]
        found, overshoot = self.points.find(inside), np.subtract(ends, inside).sum(0)
        targets = np.where(exists & (found >= 0), found, origins)
        return _Landing(targets, overshoot, exists & ((targets != origins) | (overshoot > 0)))

    def _describe(self, origins: Any, policy: Any, wrong: Any) -> str:
        chosen = by_name(self.lattice, policy[:, wrong][:, :1])
        actions = ", ".join(f"{name} = {values[0]}" for name, values in chosen.items())
        return f"{self.space.name(origins[wrong][0])} with {actions}"


def _chooses_target(lattice: Lattice, rule: Any) -> bool:
    named = (actions_named(lattice, f) for _, f in (rule.values if isinstance(rule, Jump) else ()))
    chosen = {name for names in named for name in names}
    for action in lattice.actions:
        if action.is_interval and action.name in chosen:
            raise InputError(
                f"A jump leads to whole numbers, so it cannot depend on the interval "
                f"{action.name}. Give that action a list of choices."
            )
    return bool(chosen)
