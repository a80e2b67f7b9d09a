"""Explore a state space outward from a set, and restrict the chain to the states found."""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns, Points, joined
from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.restriction import restrict_rules
from ctmc.lattices.rules import Jump, Step
from ctmc.lattices.transitions import is_state, transitions

_ROUNDS = 8  # a step is repeated so often that, where it can be, so many rounds reach any depth


class RuleExplorer(NamedTuple):
    """Finds the states of a lattice from its rules, as they are needed.

    Without `checks`, its rates only tell which moves can happen.
    """

    lattice: Lattice
    checks: bool = True

    def widened(self, points: Points, depth: int, most: float) -> Points:
        """Add the states within about `depth` moves, but stop once there are `most` in all."""
        newest, repeats = points.columns, max(depth // _ROUNDS, 1)
        distances = np.zeros(len(points), int)
        while len(distances) and len(points) <= most:
            parts = (
                self._successors(rule, newest, distances, points, repeats)
                for rule in self.lattice.rules
            )
            *found, moves = joined(*parts)
            if not (near := moves <= depth).any():
                break
            added = Points(found := _where(found, near))
            points, distances = (
                Points(joined(points.columns, added.columns)),
                np.full(len(added), depth),
            )
            np.minimum.at(distances, added.find(found), moves[near])
            newest, distances = added.at(distances < depth), distances[distances < depth]
        return points

    def restricted(self, points: Points) -> tuple[Chain, Any]:
        """The chain on the points, and the killing rates: those of the moves out of the set."""
        restriction = restrict_rules(self.lattice, points)
        if self.checks:
            restriction.check()
        sources, rates, _ = restriction.blocked
        return restriction.chain, np.bincount(sources, rates, len(points)).astype(float)

    def _successors(
        self, rule: Step | Jump, new: Columns, distances: Any, known: Points, repeats: int
    ) -> Columns:
        """The unknown states that a rule leads to, with their distances as one more column.

        A step is repeated up to `repeats` times.
        """
        rate, ends = next(transitions(self.lattice, new, [rule]))
        found = _where([*ends, distances + 1], (known.find(ends) < 0) & (rate > 0))
        found = _where(found, is_state(self.lattice, found[:-1]))
        if isinstance(rule, Jump) or repeats == 1 or not len(found[0]):
            return found
        changes = [dict(rule.changes).get(name, 0) for name, _ in self.lattice.variables]
        offsets = np.outer([*changes, 1], np.arange(repeats))
        *rays, moves = (
            np.add.outer(end, row).ravel() for end, row in zip(found, offsets, strict=True)
        )
        try:
            exists = is_state(self.lattice, rays)
            goes_on = np.zeros(len(exists), bool)
            goes_on[exists] = next(transitions(self.lattice, _where(rays, exists), [rule])).rate > 0
        except LookupError:  # a table ends where the chain cannot go
            return found
        passable = exists.reshape(-1, repeats)
        passable[:, 1:] &= goes_on.reshape(-1, repeats)[:, :-1]
        return _where([*rays, moves], np.logical_and.accumulate(passable, axis=1).ravel())


class MatrixExplorer(NamedTuple):
    """Searches a finite chain. Its points have one coordinate, the state's number."""

    chain: Chain

    def widened(self, points: Points, depth: int, most: float) -> Points:
        pattern, newest = self.chain.pattern, points.columns[0]
        matrix, count = pattern.matrix(self.chain.rates), len(points)
        inside = np.bincount(newest, minlength=pattern.size) > 0
        for _ in range(depth):
            targets = matrix[newest].indices
            newest = np.unique(targets[~inside[targets]])
            inside[newest], count = True, count + len(newest)
            if not len(newest) or count > most:
                break
        return Points([np.flatnonzero(inside | (2 * count > pattern.size))])

    def restricted(self, points: Points) -> tuple[Chain, Any]:
        chain, states = self.chain, points.columns[0]
        outside = 1.0 * (np.bincount(states, minlength=chain.size) == 0)
        return restrict(chain, states), chain.pattern.matrix(chain.rates)[states] @ outside


def _where(columns: Columns, mask: Any) -> Columns:
    return [column[mask] for column in columns]
