"""Read a lattice whose levels repeat as a quasi-birth-and-death process, and check that it is one.

The level is the one unbounded variable, and the phase is all the others. Where a move may pass
several levels, that many consecutive levels form a group, and moves then only reach the next group.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.functions import evaluate
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble, check_probabilities, check_rates
from ctmc.errors import InputError
from ctmc.lattices.rules import Jump, Step
from ctmc.lattices.state_set import StateSet, untruncated
from ctmc.runtime.memory import require_memory

if TYPE_CHECKING:
    from ctmc.lattices.lattice import Lattice

# `repeats_from` is checked at every level of a first stretch, of about this many states.
_CHECKED_STATES = 2**17
# Beyond it, pairs of neighbouring levels are sampled up to here, where a square still fits int64.
_FURTHEST, _SAMPLES = 2 * 10**9, 100
# A rate such as mu * Q / Q is constant only to a few roundings.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class LevelStructure:
    """A lattice seen as (level, phase). A cell's number is level × phases + phase."""

    lattice: "Lattice"

    @property
    def name(self) -> str:
        """The variable that counts the levels."""
        return self.lattice.unbounded[0]

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of values of each variable of the phase."""
        return {name: size for name, size in self.lattice.variables if size is not None}

    @property
    def phases(self) -> int:
        return math.prod(self.sizes.values())

    def states(self, levels: Any) -> dict[str, NDArray[Any]]:
        """The states of some levels, with a row for each level and a column for each phase."""
        columns = np.indices(tuple(self.sizes.values())).reshape(len(self.sizes), 1, self.phases)
        found = dict(zip(self.sizes, columns, strict=True))
        found[self.name] = np.reshape(levels, (-1, 1))
        return {name: found[name] for name, _ in self.lattice.variables}

    def listed(self, levels: Any) -> StateSet:
        """The same states as flat columns, level by level."""
        columns = np.broadcast_arrays(*self.states(levels).values())
        return StateSet(self.lattice, [column.ravel() for column in columns])

    def values(self, function: Any, levels: Any) -> NDArray[Any]:
        """A function at `states(levels)`. It has one row if it does not depend on the level."""
        with untruncated():
            return evaluate(function, self.states(levels), (np.size(levels), self.phases))

    def phase(self, states: Any) -> Any:
        """The number of each state's phase."""
        number = 0
        for name, size in self.sizes.items():
            number = number * size + states[name]
        return number

    def moves(self, levels: Any) -> list[tuple[NDArray[Any], ...]]:
        """For each rule, its rate, its change of level and its next phase at `states(levels)`."""
        states, found = self.listed(levels), []
        for rate, ends in states.transitions:
            target = dict(zip(states.variables, ends, strict=True))
            change = target[self.name] - states.variables[self.name]
            parts = np.broadcast_arrays(rate, change, self.phase(target))
            found.append(tuple(part.reshape(-1, self.phases) for part in parts))
        return found

    def chain(self, sources: int, count: int) -> Chain:
        """The moves from the first `sources` levels, on the cells of the first `count` levels."""
        size = count * self.phases
        require_memory(64.0 * size * len(self.lattice.rules), f"A boundary of {size:,} states")
        listed = []
        for rate, change, phase in self.moves(np.arange(sources)):
            level, before = where = np.nonzero(rate)
            after = (level + change[where]) * self.phases + phase[where]
            listed.append((level * self.phases + before, after, rate[where]))
        starts, ends, rates = map(np.concatenate, zip(*listed, strict=True))
        space = StateSpace((count, self.phases), self.states(np.arange(count)))
        check_rates(space, starts, ends, rates)
        if self.lattice.discrete:
            check_probabilities(space, np.bincount(starts, rates, size))
        return assemble(space, starts, ends, rates, self.lattice.discrete)


def grouping(levels: LevelStructure, repeats_from: int) -> tuple[int, int]:
    """The first level of the first group, and the number of levels in a group.

    No move from a level below that group passes over it. Raises `InputError` if the rules do not
    repeat.
    """
    # Near `repeats_from` a move down may be blocked, so the reference level lies higher.
    drops = (_longest_drop(levels, rule, repeats_from) for rule in levels.lattice.rules)
    reference = repeats_from + max(0, *drops)
    _check_repeats(levels, repeats_from, reference)
    width = max(int(np.abs(c[rate > 0]).max(initial=1)) for rate, c, _ in levels.moves(reference))
    below = np.arange(max(repeats_from, 1))
    moves = len(below) * levels.phases * len(levels.lattice.rules)
    require_memory(64.0 * moves, f"A boundary of {len(below):,} levels")
    targets = ((below[:, None] + change)[rate > 0] for rate, change, _ in levels.moves(below))
    highest = max(int(target.max(initial=0)) for target in targets)
    return max(repeats_from, highest + 1 - width), width


def _longest_drop(levels: LevelStructure, rule: Step | Jump, level: int) -> int:
    """The most levels that a rule would go down from one, if nothing blocked it."""
    if isinstance(rule, Step):
        return -dict(rule.changes).get(levels.name, 0)
    ends = levels.listed(level).values(dict(rule.values).get(levels.name, level))
    return level - int(ends.min())


def _check_repeats(levels: LevelStructure, first: int, reference: int) -> None:
    end = reference + max(64, _CHECKED_STATES // levels.phases)
    far = np.geomspace(end, max(_FURTHEST, 4 * end), _SAMPLES).astype(np.int64)
    checked = np.unique(np.concatenate([np.arange(first, end), far, far + 1]))
    differs = _mismatches(levels, checked, first, reference).any((0, 2))
    if not differs.any():
        return
    at = int(differs.argmax())
    gap = range(checked[max(at - 1, 0)], checked[at])
    bad = _bisect(gap, lambda level: _mismatches(levels, level, first, reference).any())
    raise InputError(
        f"The rules do not repeat from level {first}: "
        f"{_difference(levels, bad, first, reference)}. {_remedy(levels, checked, first)}"
    )


def _mismatches(levels: LevelStructure, checked: Any, first: int, reference: int) -> NDArray[Any]:
    """Where each rule, and lastly `valid`, differs from what it is at the level `reference`."""
    found = []
    for (rate, change, phase), (rate_0, change_0, phase_0) in zip(
        levels.moves(checked), levels.moves(reference), strict=True
    ):
        blocked = (rate == 0) & (np.reshape(checked, (-1, 1)) + change_0 < first)
        elsewhere = (rate > 0) & ((change != change_0) | (phase != phase_0))
        found.append(~blocked & (elsewhere | (np.abs(rate - rate_0) > _ROUNDING * rate_0)))
    valid = levels.listed(checked).valid.reshape(-1, levels.phases)
    return np.array([*found, valid != levels.listed(reference).valid])


def _difference(levels: LevelStructure, level: int, first: int, reference: int) -> str:
    differs = _mismatches(levels, level, first, reference)[:, 0]
    rule = -1 if differs[-1].any() else int(differs.any(1).argmax())
    pair = sorted((level, reference))
    here, there = (levels.listed(at).name(differs[rule]) for at in pair)
    if rule == -1:
        return f"only one of the states {here} and {there} is valid"
    rate, change, _ = (part[:, differs[rule].argmax()] for part in levels.moves(pair)[rule])
    if rate[0] != rate[1]:
        return f"rule {rule + 1} has rate {rate[0]:.15g} in {here}, but {rate[1]:.15g} in {there}"
    if change[0] != change[1]:
        changes = f"{levels.name} by {change[0]:+} in {here}, but by {change[1]:+} in {there}"
        return f"rule {rule + 1} changes {changes}"
    return f"rule {rule + 1} leads to one phase from {here}, but to another from {there}"


def _remedy(levels: LevelStructure, checked: NDArray[np.int64], first: int) -> str:
    """Name the level from which the rules are as they are furthest out, if there is one."""
    last = int(checked[-1])
    differs = _mismatches(levels, checked, 0, last).any((0, 2))
    low = int(checked[differs].max(initial=first))
    if low > last // 1000:
        return f"They depend on {levels.name} at any level, so solve with ctmc.stationary instead."
    gap = range(low + 1, checked[checked > low][0])
    return f"Try repeats_from={_bisect(gap, lambda k: not _mismatches(levels, k, 0, last).any())}."


def _bisect(gap: range, holds: Any) -> int:
    """The first level of a gap from which a condition holds, or else the level after it."""
    return gap.start + bisect_left(gap, True, key=holds)
