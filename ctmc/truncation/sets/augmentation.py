"""Make a chain of a finite set of states, by giving each move out of the set a landing inside it.

This is an augmentation (Seneta, Non-negative Matrices and Markov Chains, chapter 7). A move that
lands on its own source is blocked. Any choice is allowed, but a landing near the target disturbs
the law least, and keeps the chain as easy to eliminate as the lattice.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.classes import Classes, closed_classes, reachable
from ctmc.chains.pattern import Pattern
from ctmc.chains.points import Points
from ctmc.chains.sparse import Chain
from ctmc.lattices.restriction import Restriction, restrict_rules
from ctmc.lattices.start import Start
from ctmc.truncation.sets.domain import Domain

_SHIFTS = 2 ** np.arange(14)


class Augmentation(NamedTuple):
    """The rules on a set, the `landings` of its exits, and the `chain` that results."""

    restriction: Restriction
    landings: Indices
    chain: Chain
    classes: Classes


def augment(domain: Domain, points: Points, start: Start | None, unique: bool) -> Augmentation:
    """The augmentation on those of the points that the chain can be in.

    They are the ones that the `start` reaches, or without one the closed classes. `unique` says
    that the lattice is known to have one closed class, and that the start is in it.
    """
    restriction = restrict_rules(domain.lattice, points)
    origins = points.find(start.columns) if start else np.zeros(1, int)
    anchor = int(origins[0])
    if not unique:
        found = _without_traps(restriction, restriction.blocked.sources, anchor, False)
        # With several classes, a landing could join two that the rules keep apart.
        if (unique := found.classes.number == 1) and found.classes.of_state[anchor] < 0:
            anchor = int(found.classes.of_state.argmax())
    if unique:
        found = _without_traps(restriction, _nearest(domain, restriction, anchor), anchor, True)
    _, landings, chain, classes = found
    if classes.irreducible:
        return found
    if (live := reachable(chain, origins) if start else classes.of_state >= 0).all():
        return found
    ends = points.at(landings[live[restriction.blocked.sources]])
    restriction = restriction.on(np.flatnonzero(live))
    chain = _landed(restriction, landings := restriction.points.find(ends))
    return Augmentation(restriction, landings, chain, closed_classes(chain))


def _nearest(domain: Domain, restriction: Restriction, anchor: int) -> Indices:
    """Shift each target toward the anchor along one axis, until it lies in the set.

    A customer who finds the next queue full is then lost, and does not hold up the one before. The
    axes on which the move itself leads outward come first, so a simple outward step is blocked.
    """
    points, (sources, _, targets) = restriction.points, restriction.blocked
    origins, landings = points.at(sources), np.full(len(sources), -1)
    inward = {a: np.sign(points.columns[a][anchor] - targets[a]) for a in domain.free}

    def attempt(axis: int, values: Any, allowed: Any) -> None:
        moves = np.flatnonzero((landings < 0) & allowed)
        shifted = [(values if a == axis else column)[moves] for a, column in enumerate(targets)]
        landings[moves] = points.find(shifted)

    for axis, sign in inward.items():
        attempt(axis, origins[axis], (targets[axis] - origins[axis]) * sign < 0)
    for shift in _SHIFTS:
        for axis, sign in inward.items() if (landings < 0).any() else ():
            attempt(axis, targets[axis] + shift * sign, sign != 0)
    return np.where(landings < 0, sources, landings)


def _without_traps(
    restriction: Restriction, landings: Indices, anchor: int, unique: bool
) -> Augmentation:
    """The augmentation with these landings, but with the exits of each trap sent to the anchor.

    A trap is a class that is closed only because its exits are blocked. It would take all the mass
    at any truncation. Unless the true class is known to be `unique`, a trap must lie flat against
    the edge: some exit changes a variable that is constant on it.
    """
    classes = closed_classes(chain := _landed(restriction, landings))
    if classes.irreducible:
        return Augmentation(restriction, landings, chain, classes)
    sources, _, targets = restriction.blocked
    owner, closed = classes.of_state[sources], np.flatnonzero(classes.of_state >= 0)
    is_trap = np.full(classes.number + 1, unique)  # the last entry is for transient states
    for column, target in zip(restriction.points.columns, targets, strict=True):
        low, high = np.full(classes.number + 1, column.max()), np.zeros(classes.number + 1, int)
        np.minimum.at(low, classes.of_state[closed], column[closed])
        np.maximum.at(high, classes.of_state[closed], column[closed])
        is_trap[owner[(low == high)[owner] & (target != column[sources])]] = True
    is_trap[[-1, classes.of_state[anchor]]] = False
    if is_trap.any():
        landings = np.where(is_trap[owner], anchor, landings)
        classes = closed_classes(chain := _landed(restriction, landings))
    return Augmentation(restriction, landings, chain, classes)


def _landed(restriction: Restriction, landings: Indices) -> Chain:
    from scipy.sparse import csr_array

    chain, (sources, rates, _) = restriction.chain, restriction.blocked
    if not (moved := landings != sources).any():
        return chain
    index = chain.pattern.indices.dtype
    added = rates[moved], (sources[moved].astype(index), landings[moved].astype(index))
    rows = chain.pattern.matrix(chain.rates) + csr_array(added, (chain.size,) * 2)
    return replace(chain, pattern=Pattern(rows.indptr, rows.indices), rates=rows.data)
