"""Turn a lattice's rules on a box into a finite chain, and check its rates."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ctmc.chains.functions import evaluate
from ctmc.chains.lattice_chain import LatticeChain, Move, Target
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble, check_probabilities, check_rates
from ctmc.chains.subset import LatticeSubset
from ctmc.lattices.rules import Step, wrong_rate
from ctmc.lattices.transitions import is_state, transitions
from ctmc.runtime.memory import require_memory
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


def rules_on_subset(lattice: "Lattice", space: LatticeSubset) -> Chain:
    """The chain on some states of a box, checked. A move to another point of it does not happen."""
    size, count = space.size, len(lattice.rules)
    require_memory(size * (56.0 * count + 64), f"A chain of {size:,} states")
    edge = space.index(lattice.edge) if lattice.redirects and space.cut_axes else -1
    moves, crossing = [], np.zeros(size)
    for number, (rate, ends) in enumerate(transitions(lattice, space), 1):
        xp, ends = namespace(rate), [np.broadcast_to(end, size) for end in ends]
        rate, targets = xp.broadcast_to(rate, size), space.points.find(ends)
        beyond = np.any(
            [np.zeros(size, bool), *(ends[a] >= space.box[a] for a in space.cut_axes)], 0
        )
        if beyond.any():
            for end, bound in zip(ends, space.sizes, strict=True):
                beyond &= (end >= 0) & (end < (bound or np.inf))
            targets[beyond] = edge
            with suppress(LookupError):  # a table may end at the truncation
                beyond[beyond] = is_state(lattice, [end[beyond] for end in ends])
            crossing = crossing + xp.where(beyond, rate, 0.0)
        sources = np.flatnonzero((targets >= 0) & (targets != np.arange(size)))
        rate = rate[sources]
        if not is_traced(rate) and (wrong := ~((rate >= 0) & (rate < np.inf))).any():
            raise wrong_rate(number, rate[wrong][0], space.name(sources[wrong][0]))
        moves.append((sources, targets[sources], rate))
    starts, stops, parts = zip(*moves, strict=True)
    sources, rates = np.concatenate(starts), namespace(parts).concatenate(parts)
    if lattice.discrete and not is_traced(rates):
        check_probabilities(space, np.bincount(sources, rates, size))
    chain = assemble(space, sources, np.concatenate(stops), rates, lattice.discrete)
    return replace(chain, crossing=crossing)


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
