"""An order of the states in which a Gauss-Seidel sweep follows the chain, many states at a time.

In breadth-first order a transition leads at most one level on, and neighbours in the order seldom
feed each other. A run of them, a wavefront, is then updated at once at little loss.
"""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.sparse import Chain
from ctmc.solvers.tiles import Tiles, lay_out
from ctmc.tracing import is_traced

_SAMPLED_STATES = 2048
_WALK = 1000
# With this share of the jumps leading forward, no other order is tried.
_GOOD_ORDER = 0.95
# The share of forward jumps that may stay inside their wavefront, and so wait for the next sweep.
_LOST = 0.1
_MOST_WAVEFRONTS, _WIDEST = 1024, 8192


class Wavefronts(NamedTuple):
    """The states in `order`, taken `width` at a time. `position` is the inverse of the order."""

    order: Indices
    position: Indices
    width: int

    def inflows(self, chain: Chain) -> Tiles:
        """A layout with one row for each target state. Forward transitions are the last to spill."""
        return lay_out(self._reordered(chain).T.tocsr(), self.width)

    def outflows(self, chain: Chain) -> Tiles:
        """A layout with one row for each source state."""
        return lay_out(self._reordered(chain).sorted_indices(), self.width)

    def reversed(self) -> "Wavefronts":
        return Wavefronts(self.order[::-1], len(self.order) - 1 - self.position, self.width)

    def _reordered(self, chain: Chain) -> Any:
        indices = chain.pattern.indices
        numbered = _matrix(chain, np.arange(len(indices), dtype=indices.dtype))
        if np.all(self.order[1:] > self.order[:-1]):
            return numbered
        numbered.indices = self.position.astype(numbered.indices.dtype).take(indices)
        return numbered[self.order]


def wavefronts(chain: Chain) -> Wavefronts:
    """Search outward from state 0 or inward to a likely state, whichever more jumps follow.

    Any order is valid for any rates. Traced rates are taken to be equal.
    """
    rates = np.ones(len(chain.rates)) if is_traced(chain.rates) else np.asarray(chain.rates)
    graph = _matrix(chain, rates)
    random = np.random.default_rng(0)
    sampled = random.choice(chain.size, min(chain.size, _SAMPLED_STATES), replace=False)
    sample = graph[sampled].tocoo()
    chance = sample.data / np.maximum(np.bincount(sample.row, sample.data)[sample.row], 1e-308)

    def judged(order: Indices) -> tuple[float, Wavefronts]:
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        spans = position[sample.col] - position[sampled[sample.row]]
        width = _width(spans[spans > 0], chance[spans > 0], len(order))
        followed = chance @ np.clip(spans / width, 0, 1) / len(sampled)
        return followed, Wavefronts(order, position, width)

    followed, outward = judged(_breadth_first(graph, 0))
    if followed >= _GOOD_ORDER:
        return outward
    rival, inward = judged(_breadth_first(graph.T.tocsr(), _likely_state(graph, random))[::-1])
    return inward if rival > followed else outward


def given_order(chain: Chain) -> Wavefronts:
    """The states as they come, for products that need no order."""
    states = np.arange(chain.size)
    return Wavefronts(states, states, 64)


def _matrix(chain: Chain, data: Any) -> Any:
    from scipy.sparse import csr_array

    return csr_array((data, chain.pattern.indices, chain.pattern.indptr), (chain.size, chain.size))


def _breadth_first(graph: Any, root: int) -> Indices:
    from scipy.sparse.csgraph import breadth_first_order

    reached = breadth_first_order(graph, root, return_predecessors=False)
    missed = np.ones(graph.shape[0], bool)
    missed[reached] = False
    return np.concatenate([reached, np.flatnonzero(missed)], dtype=reached.dtype)


def _likely_state(graph: Any, random: np.random.Generator) -> int:
    """The state seen most in the second half of a short run of the chain."""
    path = [0]
    for draw in random.random(min(_WALK, 4 * graph.shape[0])):
        first, last = graph.indptr[path[-1] : path[-1] + 2]
        if first == last:
            return path[-1]
        totals = graph.data[first : min(last, first + _WALK)].cumsum()
        path.append(graph.indices[first + totals.searchsorted(draw * totals[-1])])
    return int(np.bincount(path[len(path) // 2 :]).argmax())


def _width(spans: Indices, chance: Any, size: int) -> int:
    """The widest wavefront that few of the forward jumps, of these lengths, stay inside."""
    width = 1
    while size > width * _MOST_WAVEFRONTS or (
        size > 64 * width
        and width < _WIDEST
        and chance @ np.maximum(1 - spans / (2 * width), 0) <= _LOST * chance.sum()
    ):
        width *= 2
    return width
