"""The chain that a tagged customer sees, in a queue whose customers leave in order of arrival.

Its state is that of the queue together with the customer's place: the number of departures until
it has left. Each fall of the queue length lowers the place by as much.
"""

from typing import Any

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble
from ctmc.errors import InputError
from ctmc.runtime.memory import require_memory


def tagged_chain(problem: AbstractChain, pi: Any, queue: str) -> tuple[Chain, Any]:
    """The chain, whose last state is that of having left, and its law as a customer arrives."""
    chain, space = problem.sparse(), problem.space
    lengths = space.flatten(space.variables[queue]).astype(np.int64)
    most_behind, stride = _behind_that_matter(problem, queue)
    # A state has the places from its length down to where the customers behind no longer matter.
    counts = np.minimum(lengths, most_behind + 1)
    firsts, size = np.cumsum(counts) - counts, int(counts.sum())
    sources, targets, rates = chain.transitions()
    require_memory(90.0 * counts[sources].sum(), f"A tagged chain of {size:,} states")

    def state(targets: Any, places: Any) -> Any:
        behind = lengths[targets] - places
        spare = np.maximum(behind - most_behind, 0) * (places > 0)
        return np.where(places > 0, firsts[targets - stride * spare] + behind - spare, size)

    moves, behind = _each(counts[sources])
    origins, ends = sources[moves], targets[moves]
    places = lengths[origins] - behind + np.minimum(lengths[ends] - lengths[origins], 0)
    owners = np.append(np.repeat(np.arange(chain.size), counts), 0)
    rewards = {name: space.flatten(values)[owners] for name, values in space.rewards.items()}
    tagged = StateSpace((size + 1,), rewards=rewards if stride == 0 else {})
    walk = assemble(
        tagged, firsts[origins] + behind, state(ends, places), np.asarray(rates)[moves], False
    )

    # Each customer of a batch is tagged in turn. One who is lost makes no move, and so is not seen.
    moves, ahead = _each(np.maximum(lengths[targets] - lengths[sources], 0))
    arrivals = state(targets[moves], lengths[sources[moves]] + ahead + 1)
    flows = np.bincount(arrivals, pi[sources[moves]] * np.asarray(rates)[moves], size + 1)
    if not flows.sum() > 0:
        raise InputError(f"In the long run {queue} never rises, so no customer arrives.")
    return walk, flows / flows.sum()


def _each(counts: Any) -> tuple[Any, Any]:
    """Each index as often as its count, and the number of each repeat from 0."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)


def _behind_that_matter(chain: AbstractChain, queue: str) -> tuple[int, int]:
    """The length from which the rules of a truncated queue no longer change, and its axis's stride.

    More customers than that behind the tagged one make no difference. Without such a length, or if
    there are rewards, which may count them, it is the largest one and the stride is 0.
    """
    space = chain.space
    axis, every = list(space.variables).index(queue), (int(np.max(space.variables[queue])), 0)
    if not isinstance(chain, LatticeChain) or axis not in space.truncated or space.rewards:
        return every
    level = 1
    for move in chain.moves:
        ends = list(chain.destination(move))
        ends[axis] = ends[axis] - space.variables[queue]
        level = max(level, -int(ends[axis].min()))
        for values in np.asarray(move.rate), *ends:
            changes = np.moveaxis(np.diff(values, axis=axis) != 0, axis, 0)
            varies = changes.any(axis=tuple(range(1, changes.ndim)))
            level = max(level, int(np.flatnonzero(varies).max(initial=0)) + 1)
    return level, int(np.prod(space.shape[axis + 1 :]))
