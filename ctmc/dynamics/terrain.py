"""How a window of states grows and is cut out: from a lattice's rules, or from a matrix."""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns, Points, joined
from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.restriction import restrict_rules
from ctmc.lattices.rules import Jump, Step
from ctmc.lattices.transitions import is_state, transitions

_LEAPS = 8  # a margin is reached in about this many rounds


class RuleTerrain(NamedTuple):
    """The states of a lattice, which are found as they are needed."""

    lattice: Lattice

    def widened(self, points: Points, depth: int, most: float) -> Points:
        """The points with states about `depth` moves away, or fewer once there are `most`."""
        newest, leap = points.columns, max(depth // _LEAPS, 1)
        for _ in range(depth // leap):
            found = joined(
                *(self._ahead(rule, newest, points, leap) for rule in self.lattice.rules)
            )
            if not len(found[0]):
                break
            newest = Points(found).columns
            points = Points(joined(points.columns, newest))
            if len(points) > most:
                break
        return points

    def part(self, points: Points) -> tuple[Chain, Any]:
        """The chain on the points, and the rate at which each leaves them."""
        (restriction := restrict_rules(self.lattice, points)).check()
        sources, rates, _ = restriction.blocked
        return restriction.chain, np.bincount(sources, rates, len(points)).astype(float)

    def _ahead(self, rule: Step | Jump, columns: Columns, known: Points, leap: int) -> Columns:
        """The new states that a rule leads to, with a step taken up to `leap` times in a row."""
        rate, ends = next(transitions(self.lattice, columns, [rule]))
        ends = _where(ends, (known.find(ends) < 0) & (rate > 0))
        ends = _where(ends, is_state(self.lattice, ends))
        if isinstance(rule, Jump) or leap == 1 or not len(ends[0]):
            return ends
        changes = [dict(rule.changes).get(name, 0) for name, _ in self.lattice.variables]
        rays = [
            (e[:, None] + c * np.arange(leap)).ravel() for e, c in zip(ends, changes, strict=True)
        ]
        try:
            exists = is_state(self.lattice, rays)
            goes_on = np.zeros(len(exists), bool)
            goes_on[exists] = next(transitions(self.lattice, _where(rays, exists), [rule])).rate > 0
        except LookupError:  # a table ends where the chain cannot go
            return ends
        passable = exists.reshape(-1, leap)
        passable[:, 1:] &= goes_on.reshape(-1, leap)[:, :-1]
        return _where(rays, np.logical_and.accumulate(passable, axis=1).ravel())


class MatrixTerrain(NamedTuple):
    """The states of a finite chain, as points with one coordinate: their number."""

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

    def part(self, points: Points) -> tuple[Chain, Any]:
        chain, states = self.chain, points.columns[0]
        outside = 1.0 * (np.bincount(states, minlength=chain.size) == 0)
        return restrict(chain, states), chain.pattern.matrix(chain.rates)[states] @ outside


def _where(columns: Columns, mask: Any) -> Columns:
    return [column[mask] for column in columns]
