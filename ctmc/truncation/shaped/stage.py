"""Solve a lattice on one set of states, with the moves out of it cut short or blocked."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import Indices
from ctmc.chains.classes import Classes, closed_classes, reachable
from ctmc.chains.pattern import Pattern
from ctmc.chains.points import Columns, Points
from ctmc.chains.submatrix import restrict
from ctmc.chains.subset import LatticeSubset
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.restriction import Restriction, annotated, restrict_rules
from ctmc.lattices.start import Start
from ctmc.results.result import Result
from ctmc.results.subset_law import SubsetLaw
from ctmc.solvers.acceptance import solve_one_class
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options
from ctmc.solvers.reducible import solve_chain
from ctmc.truncation.look_ahead import Profile


class Stage(NamedTuple):
    """A solved set. `presence` is π, plus the mean number of visits to each transient state."""

    result: Result
    restriction: Restriction
    pi: NDArray[np.float64]
    presence: NDArray[np.float64]
    escape: float | None
    """The probability of leaving the set before settling, if the start is transient."""
    landings: Columns
    """Where each move out of the set ends instead."""

    @property
    def points(self) -> Points:
        return self.restriction.points

    @property
    def mode(self) -> Columns:
        return self.points.at([self.presence.argmax()])

    def profile(self, axis: int) -> Profile:
        """The law along one axis."""
        column = self.points.columns[axis]

        def slab(value: int) -> tuple[Columns, Any]:
            states = np.flatnonzero(column == value)
            return self.points.at(states), self.presence[states]

        return Profile(axis, np.bincount(column, self.presence), slab)

    def bounds(self) -> str:
        """The extents, for a message."""
        return ", ".join(f"{name} < {bound:,}" for name, bound in self.result.extents.items())


def solve_stage(
    lattice: Lattice,
    points: Points,
    start: Start | None,
    last: Stage | None,
    options: Options,
    *,
    whole: bool,
) -> Stage:
    """The law on those of the points that the start can reach, from the last law as a guess.

    With no start, a `whole` box must have one closed class. Any other set may have islands, so the
    last mode serves as its start.
    """
    restriction = restrict_rules(lattice, points)
    least = max(
        end for end, (_, size) in zip(points.ends, lattice.variables, strict=True) if not size
    )
    classes = closed_classes(restriction.chain)
    if not classes.irreducible:
        known = last.mode if last else start.columns if start else points.at([0])
        anchor = max(int(points.find(known)[0]), 0)
        restriction, classes = _without_traps(restriction, classes, anchor)
        if start is not None or not (whole or last is None):
            origins = points.find(start.columns) if start else np.array([anchor])
            live = reachable(restriction.chain, origins)
            if not live.all():
                restriction = restriction.on(np.flatnonzero(live))
                classes = closed_classes(restriction.chain)
    restriction.check()
    landings = restriction.points.at(restriction.blocked.sources)
    if classes.irreducible:  # otherwise a new move could join classes that the rules keep apart
        ends = _cut_short(restriction)
        ends = ends if last is None else _deflected(restriction, ends, last.mode)
        restriction, landings = _rerouted(restriction, ends), restriction.points.at(ends)
    points, chain = restriction.points, restriction.chain
    guess = None if last is None else _carried(last, points)
    initial = None
    if start is not None:
        initial = np.bincount(points.find(start.columns), start.probabilities, len(points))
    options = replace(options, start=guess)

    if classes.irreducible:
        result = solve_one_class(chain, options)
        pi = np.asarray(result.values)
    elif classes.number == 1:
        members, pi = np.flatnonzero(classes.of_state == 0), np.zeros(len(points))
        within = None if guess is None else guess[members]
        result = solve_one_class(restriction.on(members).chain, replace(options, start=within))
        pi[members] = result.values
    else:
        result = solve_chain(chain, replace(options, start=None), initial)
        pi = np.asarray(result.values)
    presence, escape = pi, None
    if initial is not None and initial[classes.of_state < 0].any():
        visits, escape = _visits(restriction, classes.of_state < 0, initial, options)
        presence = pi + visits
    assert isinstance(chain.space, LatticeSubset)
    law = SubsetLaw(pi, annotated(lattice, replace(chain.space, least=least)))
    result = replace(result, law=law, states=len(points))
    return Stage(result, restriction, pi, presence, escape, landings)


def _carried(last: Stage, points: Points) -> NDArray[np.float64] | None:
    """The last law on the new set."""
    index, guess = points.find(last.points.columns), np.zeros(len(points) + 1)
    guess[index] = last.pi
    return guess[:-1] if guess[:-1].any() else None


def _without_traps(
    restriction: Restriction, classes: Classes, anchor: int
) -> tuple[Restriction, Classes]:
    """Send the blocked moves of each trap to the anchor, a state that holds mass.

    A trap is a class that is closed only because it lies flat against the edge: some blocked move
    changes a variable that is constant on it. It would swallow the whole law at any size.
    """
    sources, _, targets = restriction.blocked
    owner, closed = classes.of_state[sources], np.flatnonzero(classes.of_state >= 0)
    is_trap = np.zeros(classes.number + 1, bool)  # the last entry is for transient states
    for column, target in zip(restriction.points.columns, targets, strict=True):
        low, high = np.full(classes.number + 1, column.max()), np.zeros(classes.number + 1, int)
        np.minimum.at(low, classes.of_state[closed], column[closed])
        np.maximum.at(high, classes.of_state[closed], column[closed])
        is_trap[owner[(low == high)[owner] & (target != column[sources])]] = True
    is_trap[[-1, classes.of_state[anchor]]] = False
    if not (sent := is_trap[owner]).any():
        return restriction, classes
    redirected = _rerouted(restriction, np.where(sent, anchor, sources))
    return redirected, closed_classes(redirected.chain)


def _cut_short(restriction: Restriction) -> Indices:
    """For each move out of the set, a state that it can reach by going less far in one variable.

    A customer who finds the next queue full is then lost, and does not hold up the one before.
    Blocking whole moves would pile up mass that is not there, along slanted edges above all.
    """
    points, (sources, _, targets) = restriction.points, restriction.blocked
    ends, origins = sources.copy(), points.at(sources)
    for axis in np.argsort(np.subtract(points.ends, points.lows))[::-1]:
        moves = np.flatnonzero((ends == sources) & (targets[axis] != origins[axis]))
        share = 1.0
        while len(moves):
            share *= 0.7
            nearer = [target[moves] for target in targets]
            step = np.trunc(share * (nearer[axis] - origins[axis][moves])).astype(np.int64)
            nearer[axis] = origins[axis][moves] + step
            found = points.find(nearer)
            ends[moves[found >= 0]] = found[found >= 0]
            moves = moves[(found < 0) & (step != 0)]
    return ends


def _deflected(restriction: Restriction, ends: Indices, mode: Columns) -> Indices:
    """Let moves toward the mode that are still blocked slide along the edge, or it would trap."""
    points, (sources, _, targets) = restriction.points, restriction.blocked
    toward = [np.sign(centre - target) for centre, target in zip(mode, targets, strict=True)]
    steps = map(np.subtract, targets, points.at(sources))
    inward = np.all([step * sign >= 0 for step, sign in zip(steps, toward, strict=True)], axis=0)
    moves = np.flatnonzero(inward & (ends == sources))
    for slide, axis in itertools.product((1, 2, 3, 5, 8), range(len(targets))):
        nearer = [target[moves] for target in targets]
        nearer[axis] += slide * toward[axis][moves]
        found = points.find(nearer)
        lands = (found >= 0) & (found != sources[moves])
        ends[moves[lands]], moves = found[lands], moves[~lands]
    return ends


def _rerouted(restriction: Restriction, ends: Indices) -> Restriction:
    """Send each move out of the set to one of these states. They still count as blocked."""
    from scipy.sparse import csr_array

    chain, (sources, rates, _) = restriction.chain, restriction.blocked
    if not (moved := ends != sources).any():
        return restriction
    index = chain.pattern.indices.dtype
    added = rates[moved], (sources[moved].astype(index), ends[moved].astype(index))
    rows = chain.pattern.matrix(chain.rates) + csr_array(added, (chain.size,) * 2)
    pattern = Pattern(rows.indptr, rows.indices)
    return restriction._replace(chain=replace(chain, pattern=pattern, rates=rows.data))


def _visits(
    restriction: Restriction, transient: Any, initial: Any, options: Options
) -> tuple[NDArray[np.float64], float]:
    """The mean number of visits to each transient state, and the probability of leaving the set."""
    chain, blocked = restriction.chain, restriction.blocked
    states: Indices = np.flatnonzero(transient)
    rates = chain.pattern.matrix(chain.rates)
    lost = np.bincount(blocked.sources, blocked.rates, chain.size)[states]
    leak = lost + (rates @ (1.0 * ~transient))[states]
    rough = replace(options, tol=1e-12, progress=None)
    inner = restrict(chain, states)
    time = analyse(inner, rough).factorize(inner, leak).solve_left(initial[states]).x
    visits = np.zeros(chain.size)
    visits[states] = time * (lost + (rates @ np.ones(chain.size))[states])
    return visits, float(time @ lost)
