"""Turn a lattice's rules on a box into a finite chain, and check its rates."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ctmc.chains.functions import evaluate
from ctmc.chains.lattice_chain import LatticeChain, Move, Target
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble, check_probabilities, check_rates
from ctmc.lattices.rules import Step, wrong_rate
from ctmc.lattices.transitions import transitions
from ctmc.runtime.tracing import Numbers, is_traced, namespace

if TYPE_CHECKING:
    from ctmc.lattices.lattice import Lattice


def rules_on_box(lattice: "Lattice", space: StateSpace) -> LatticeChain:
    """The rules at every point of a box, valid or not. Their rates are not checked."""
    moves = []
    for rule, (rate, target) in zip(lattice.rules, transitions(lattice, space), strict=True):
        if isinstance(rule, Step):
            offset = tuple(dict(rule.changes).get(name, 0) for name in space.variables)
            moves.append(Move(rate, offset=offset))
        else:
            moves.append(Move(rate, target=Target(tuple(target))))
    return LatticeChain(tuple(moves), space, lattice.discrete)


def crossing_rates(lattice: "Lattice", box: LatticeChain, space: StateSpace) -> Numbers:
    """For each valid state, the rate of its moves to valid states beyond the truncation."""
    xp, total = namespace(box), np.zeros(space.shape)
    for move in box.moves:
        if (beyond := box.crosses(move)).any():
            ends = dict(zip(space.variables, box.destination(move), strict=True))
            with suppress(LookupError):  # a table may end at the truncation
                beyond = beyond & (evaluate(lattice.valid, ends, space.shape) != 0)
            total = total + xp.where(beyond, move.rate, 0.0)
    return total.reshape(-1)[space.cells]


def check_box(chain: LatticeChain) -> None:
    """Refuse a rate that is not valid, where its move can happen."""
    space = chain.space
    for number, move in enumerate(chain.moves, 1):
        wrong = ~((move.rate >= 0) & (move.rate < np.inf))
        if wrong.any() and (wrong := wrong & chain.inside(move)).any():
            place = np.unravel_index(wrong.argmax(), wrong.shape)
            state = space.name(int(np.ravel_multi_index(place, space.shape)))
            rate = np.broadcast_to(move.rate, space.shape)[place]
            raise wrong_rate(number, rate, state)
    if chain.discrete:
        check_probabilities(space, np.asarray(chain.outflow()))


def on_valid_states(box: LatticeChain, space: StateSpace) -> Chain:
    """The chain on the cells of `space`, checked."""
    mask = np.zeros(box.size, bool)
    mask[space.cells] = True
    sources, targets, rates = box.transitions()
    kept = np.flatnonzero(mask[sources] & mask[targets])
    position = np.cumsum(mask) - 1
    sources, targets, rates = position[sources[kept]], position[targets[kept]], rates[kept]
    check_rates(space, sources, targets, rates)
    if box.discrete and not is_traced(rates):
        check_probabilities(space, np.bincount(sources, rates, space.size))
    return assemble(space, sources, targets, rates, box.discrete)
