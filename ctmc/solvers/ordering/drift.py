"""An order of the states in which most jumps lead forward, so that a sweep follows the chain.

The share of jumps that do predicts the number of sweeps: on the benchmark chains, raising it from
0.4 to 0.85 saves four in five.
"""

from typing import NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.classes import likely_state
from ctmc.chains.pattern import Search
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import is_traced

GOOD_SHARE = 0.65
"""With this share of the jumps leading forward, another order would not repay its search."""
_SAMPLED_STATES = 2048


class LevelSets(NamedTuple):
    """The states in order, and how many of them are at each distance from where a search began."""

    order: Indices
    search: Search
    inward: bool

    def widths(self) -> Indices:
        """The states that the search missed form a level set of their own."""
        widths = np.append(self.search.widths(), len(self.order) - len(self.search.order))
        return widths[::-1] if self.inward else widths


class JumpSample:
    """A sample of a chain's jumps. Traced rates are taken to be equal."""

    def __init__(self, chain: Chain) -> None:
        rates = np.ones(len(chain.rates)) if is_traced(chain.rates) else np.asarray(chain.rates)
        sampled = np.unique(np.random.default_rng(0).integers(chain.size, size=_SAMPLED_STATES))
        sample = chain.pattern.matrix(rates)[sampled].tocoo()
        totals = np.bincount(sample.row, sample.data)[sample.row]
        self.probabilities = sample.data / np.maximum(totals, 1e-308) / len(sampled)
        self.sources, self.targets = sampled[sample.row], sample.col

    def forward_share(self, order: Indices | None = None) -> float:
        """The share of jumps that lead to a later state; by default, in the order given."""
        if order is None:
            return float(self.probabilities @ (self.targets > self.sources))
        position = np.empty_like(order)
        position[order] = np.arange(len(order), dtype=order.dtype)
        return float(self.probabilities @ (position[self.targets] > position[self.sources]))


def breadth_first(chain: Chain, jumps: JumpSample) -> LevelSets:
    """Search outward from state 0 or inward to a likely state, whichever more jumps follow."""
    outward = _completed(chain.pattern.outward, inward=False)
    if jumps.forward_share(outward.order) >= GOOD_SHARE:
        return outward
    inward = _completed(chain.pattern.reversed.search(likely_state(chain)), inward=True)
    return max(outward, inward, key=lambda levels: jumps.forward_share(levels.order))


def _completed(search: Search, *, inward: bool) -> LevelSets:
    order = search.order
    if len(order) < len(search.parents):
        missed = np.flatnonzero(search.parents < 0).astype(order.dtype)
        order = np.append(order, missed[missed != order[0]])
    return LevelSets(order[::-1] if inward else order, search, inward)
