"""Group the states of a chain, level by level, along their strongest links. On the host."""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import is_traced

COARSEST = 64


class Coarsening(NamedTuple):
    """The transitions of one chain, and where its states and transitions go in the next."""

    sources: Indices
    targets: Indices
    group: Indices
    """The aggregate of each state."""
    merged: Indices
    """The next chain's transition; one past the last for those inside an aggregate."""


def coarsen(chain: Chain) -> list[Coarsening]:
    """Levels down to one of at most `COARSEST` states, whose own aggregates are its states."""
    sources, targets, given = chain.transitions()
    rates = np.ones(len(given)) if is_traced(given) else np.asarray(given)
    size, random, levels = chain.size, np.random.default_rng(0), []
    while size > COARSEST:
        probabilities = rates / np.bincount(sources, rates, size)[sources]
        size, group = _groups(sources, targets, probabilities, size, random)
        keys = group[sources].astype(np.int64) * size + group[targets]
        keys[group[sources] == group[targets]] = size**2
        keys, merged = np.unique(np.append(keys, size**2), return_inverse=True)
        levels.append(Coarsening(sources, targets, group, merged[:-1].astype(sources.dtype)))
        sources, targets = (end.astype(sources.dtype) for end in np.divmod(keys[:-1], size))
        rates = np.bincount(merged[:-1], probabilities, len(keys))[:-1] + np.finfo(float).tiny
    return [*levels, Coarsening(sources, targets, np.arange(size), np.arange(len(sources)))]


def _groups(
    sources: Indices, targets: Indices, probabilities: Any, size: int, random: np.random.Generator
) -> tuple[int, Indices]:
    """Join every state to its strongest neighbour. Noise breaks up long runs of equal links."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    strength = probabilities * random.uniform(0.5, 1, len(probabilities))
    strongest = np.zeros(size)
    for ends in sources, targets:
        np.maximum.at(strongest, ends, strength)
    chosen = (strength == strongest[sources]) | (strength == strongest[targets])
    links = csr_array((np.ones(chosen.sum()), (sources[chosen], targets[chosen])), (size, size))
    return connected_components(links, directed=False)
