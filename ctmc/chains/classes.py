"""A chain's closed communicating classes, and a state that it often visits."""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import is_traced

_WALK = 2000  # steps of the simulated run


class Classes(NamedTuple):
    """Closed classes are numbered by their first states. Transient states have the number −1."""

    number: int
    of_state: Indices

    @property
    def irreducible(self) -> bool:
        return self.number == 1 and self.of_state.min() == 0

    def members(self) -> list[Indices]:
        """The states of each closed class."""
        order = np.argsort(self.of_state, kind="stable")
        return np.split(order, np.searchsorted(self.of_state[order], np.arange(self.number)))[1:]

    def describe(self, space: StateSpace, most: int = 5) -> str:
        """The first few states of the first few classes, for a message."""
        shown = []
        for number in range(min(self.number, most)):
            states = np.flatnonzero(self.of_state == number)
            more = [f"... {len(states):,} states"] if len(states) > most else []
            shown.append("{" + ", ".join([*map(space.name, states[:most]), *more]) + "}")
        return ", ".join(shown) + (", ..." if self.number > most else "")


def closed_classes(chain: Chain) -> Classes:
    """The sets of states that reach each other and that the chain never leaves."""
    from scipy.sparse.csgraph import connected_components

    pattern = chain.pattern
    # Two searches show irreducibility in a third of the time, and solvers reuse them.
    if len(pattern.outward.order) == chain.size and pattern.leads_to_first:
        return Classes(1, np.zeros(chain.size, np.int8))
    count, component = connected_components(pattern.matrix(), connection="strong")
    sources, targets = component[pattern.sources], component[pattern.indices]
    closed = np.ones(count, bool)
    closed[sources[sources != targets]] = False
    first = np.unique(component, return_index=True)[1]
    in_order = np.flatnonzero(closed)[np.argsort(first[closed])]
    number = np.full(count, -1)
    number[in_order] = np.arange(len(in_order))
    return Classes(len(in_order), number[component])


def reachable(chain: Chain, starts: Indices) -> Any:
    """A mask of the states that can be reached from any of `starts`."""
    return chain.pattern.reachable(np.bincount(starts, minlength=chain.size))


def likely_state(chain: Chain) -> int:
    """The state seen most in the second half of a short run. Traced rates are taken to be equal."""
    pattern = chain.pattern
    rates = np.ones(len(chain.rates)) if is_traced(chain.rates) else np.asarray(chain.rates)
    path = [0]
    for draw in np.random.default_rng(0).random(min(_WALK, 4 * chain.size)):
        first, last = pattern.indptr[path[-1] : path[-1] + 2]
        if first == last:
            return int(path[-1])
        totals = rates[first : min(last, first + _WALK)].cumsum()
        path.append(pattern.indices[first + totals.searchsorted(draw * totals[-1])])
    return int(np.bincount(path[len(path) // 2 :]).argmax())
