"""A lattice's rules on any finite set of its states."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import Indices
from ctmc.chains.lattice_chain import from_table
from ctmc.chains.points import Columns, Points, joined
from ctmc.chains.sparse import Chain, check_probabilities
from ctmc.chains.submatrix import restrict
from ctmc.chains.subset import LatticeSubset
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import Jump, Step, wrong_rate
from ctmc.lattices.transitions import is_state, transitions
from ctmc.runtime.memory import require_memory


class Blocked(NamedTuple):
    """The moves that would leave a set: their sources by number, rates, and targets."""

    sources: Indices
    rates: NDArray[np.float64]
    targets: Columns

    def where(self, which: Any) -> "Blocked":
        return Blocked(self.sources[which], self.rates[which], [t[which] for t in self.targets])


class Restriction(NamedTuple):
    """The chain on a set of states, and the moves that would leave the set."""

    chain: Chain
    blocked: Blocked
    faults: list[tuple[int, Indices, NDArray[np.float64]]]
    """For each rule with rates that are not valid, its number, those states and the rates."""

    @property
    def points(self) -> Points:
        assert isinstance(self.chain.space, LatticeSubset)
        return self.chain.space.points

    def on(self, states: Indices) -> "Restriction":
        """The restriction to a closed subset of the states."""
        space, points = self.chain.space, Points(self.points.at(states))
        order = self.points.find(points.columns)  # the longest axis may now be another
        position = np.full(space.size, -1)
        position[order] = np.arange(len(order))
        variables = dict(zip(space.variables, points.columns, strict=True))
        part = replace(space, shape=(len(order),), variables=variables, points=points)  # type: ignore[call-arg]
        blocked = self.blocked._replace(sources=position[self.blocked.sources])
        faults = [(rule, position[at], rates) for rule, at, rates in self.faults]
        return Restriction(
            replace(restrict(self.chain, order), space=part),
            blocked.where(blocked.sources >= 0),
            [(rule, at[at >= 0], rates[at >= 0]) for rule, at, rates in faults if at.max() >= 0],
        )

    def check(self) -> None:
        """Refuse an invalid rate. This is deferred, since unreachable states may have any."""
        space = self.chain.space
        for number, states, rates in self.faults:
            raise wrong_rate(number, rates[0], space.name(states[0]))
        if self.chain.discrete:
            totals = self.chain.exit_rates()
            leaving = np.bincount(self.blocked.sources, self.blocked.rates, space.size)
            check_probabilities(space, totals + leaving)


def restrict_rules(lattice: Lattice, points: Points) -> Restriction:
    """Evaluate the rules on valid states. Its space has no labels or rewards yet."""
    size, count = len(points), len(lattice.rules)
    require_memory(size * (24.0 * count + 64), f"A chain of {size:,} states")
    index = np.int32 if size * count < 2**31 else np.int64
    states = np.arange(size, dtype=index)
    targets, rates = np.empty((size, count), index), np.empty((size, count))
    blocked, faults = [], []

    def offset(numbered: tuple[int, Step | Jump]) -> int:
        strides = dict(zip(dict(lattice.variables), points.strides, strict=True))
        changes = numbered[1].changes if isinstance(numbered[1], Step) else ()
        return sum(strides[name] * step for name, step in changes)

    # In the order of their offsets, the steps leave each row sorted.
    numbers, rules = zip(*sorted(enumerate(lattice.rules, 1), key=offset), strict=True)
    for slot, (rate, ends) in enumerate(transitions(lattice, points.columns, rules)):
        found = points.find(ends)
        missing = np.flatnonzero(found < 0)
        outside = [end[missing] for end in ends]
        exists = is_state(lattice, outside)
        rate = np.broadcast_to(rate, size).copy()
        rate[missing[~exists]] = 0
        if isinstance(rules[slot], Jump):
            rate[found == states] = 0
        if not (rate.min() >= 0 and rate.max() < np.inf):
            wrong = np.flatnonzero(~((rate >= 0) & (rate < np.inf)))
            faults.append((numbers[slot], wrong, rate[wrong]))
            rate[wrong] = 0
        blocked.append(Blocked(missing, rate[missing], outside).where(rate[missing] > 0))
        rate[missing] = 0
        targets[:, slot], rates[:, slot] = found, rate
    names, sizes = zip(*lattice.variables, strict=True)
    variables = dict(zip(names, points.columns, strict=True))
    space = LatticeSubset((size,), variables, points=points, sizes=sizes)
    sources, lost, beyond = zip(*blocked, strict=True)
    return Restriction(
        from_table(space, targets, rates, lattice.discrete),
        Blocked(np.concatenate(sources), np.concatenate(lost), joined(*beyond)),
        faults,
    )
