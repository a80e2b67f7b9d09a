"""An order of the states in which a Gauss-Seidel sweep follows the chain, many states at a time.

In breadth-first order most transitions lead forward. A state's wavefront is the length of the
longest forward path to it, so a whole wavefront can be updated at once with nothing lost. No tile
may span two: the first few are small but likely, and mixing them can triple the sweeps needed.
"""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.sparse import Chain
from ctmc.solvers.classes import likely_state
from ctmc.solvers.tiles import Tiles, lay_out
from ctmc.tracing import is_traced

_SAMPLED_STATES = 2048
# With this share of the jumps leading forward, no other order is tried.
_GOOD_ORDER = 0.65
_MOST_WAVEFRONTS, _WIDEST = 2048, 8192


class Wavefronts(NamedTuple):
    """Each state's `position` among some `rows`, which are updated `width` at a time."""

    position: Indices
    rows: int
    width: int

    def inflows(self, chain: Chain) -> Tiles:
        """A layout with one row for each target state."""
        by_target = self._numbered(chain).tocsc()
        sources = self.position.take(by_target.indices)
        return lay_out(by_target.indptr, sources, by_target.data, self.width)

    def outflows(self, chain: Chain) -> Tiles:
        """A layout with one row for each source state."""
        by_source = self._numbered(chain)[np.argsort(self.position)]
        lengths = np.zeros(self.rows + 1, by_source.indptr.dtype)
        lengths[self.position + 1] = np.diff(chain.pattern.indptr)
        return lay_out(np.cumsum(lengths), by_source.indices, by_source.data, self.width)

    def reversed(self) -> "Wavefronts":
        return self._replace(position=self.rows - 1 - self.position)

    def _numbered(self, chain: Chain) -> Any:
        from scipy.sparse import csr_array

        targets = self.position.take(chain.pattern.indices)
        numbers = np.arange(len(targets), dtype=targets.dtype)
        return csr_array((numbers, targets, chain.pattern.indptr), (chain.size, self.rows))


def wavefronts(chain: Chain) -> Wavefronts:
    """Any order is valid for any rates. Traced rates are taken to be equal."""
    fronts = _fronts(chain, _order(chain))
    if len(fronts) > _MOST_WAVEFRONTS:  # too many steps, so some forward jumps must wait a sweep
        fronts, wanted = [np.concatenate(fronts)], chain.size / _MOST_WAVEFRONTS * 2
    else:
        wanted = chain.size / len(fronts) / 3
    width = min(2 ** int(np.log2(max(wanted, 1))), _WIDEST)
    position, rows = np.empty(chain.size, chain.pattern.indices.dtype), 0
    for front in fronts:
        position[front] = np.arange(rows, rows + len(front))
        rows += -(-len(front) // width) * width
    return Wavefronts(position, rows, width)


def given_order(chain: Chain) -> Wavefronts:
    """The states as they come, for products that need no order."""
    return Wavefronts(np.arange(chain.size, dtype=chain.pattern.indices.dtype), chain.size, 64)


def _order(chain: Chain) -> Indices:
    """Search outward from state 0 or inward to a likely state, whichever more jumps follow."""
    from scipy.sparse import csr_array

    rates = np.ones(len(chain.rates)) if is_traced(chain.rates) else np.asarray(chain.rates)
    graph = csr_array((rates, chain.pattern.indices, chain.pattern.indptr), (chain.size,) * 2)
    random = np.random.default_rng(0)
    sampled = random.choice(chain.size, min(chain.size, _SAMPLED_STATES), replace=False)
    sample = graph[sampled].tocoo()
    chance = sample.data / np.maximum(np.bincount(sample.row, sample.data)[sample.row], 1e-308)

    def followed(order: Indices) -> float:
        position = _inverse(order)
        return float(chance @ (position[sample.col] > position[sampled[sample.row]])) / len(sampled)

    outward = _breadth_first(graph, 0)
    if followed(outward) >= _GOOD_ORDER:
        return outward
    inward = _breadth_first(graph.T.tocsr(), likely_state(chain))[::-1]
    return max(outward, inward, key=followed)


def _fronts(chain: Chain, order: Indices) -> list[Indices]:
    """The states of each wavefront, by Kahn's algorithm; beyond the limit, the rest in order."""
    pattern, position = chain.pattern, _inverse(order)
    ahead = position.take(pattern.indices) > np.repeat(position, np.diff(pattern.indptr))
    forward = np.flatnonzero(ahead)
    targets, starts = pattern.indices.take(forward), np.searchsorted(forward, pattern.indptr)
    counts, waiting = np.diff(starts), np.bincount(targets, minlength=len(order))
    fronts, ready = [], np.flatnonzero(waiting == 0)
    while len(ready):
        fronts.append(ready)
        if len(fronts) > _MOST_WAVEFRONTS:
            return [*fronts, order[waiting[order] > 0]]
        lengths = counts.take(ready)
        offsets = np.repeat(starts.take(ready) - np.cumsum(lengths) + lengths, lengths)
        reached = targets.take(offsets + np.arange(len(offsets)))
        np.subtract.at(waiting, reached, 1)
        ready = np.sort(reached[waiting.take(reached) == 0])
        ready = ready[np.diff(ready, prepend=-1) > 0]
    return fronts


def _breadth_first(graph: Any, root: int) -> Indices:
    from scipy.sparse.csgraph import breadth_first_order

    reached = breadth_first_order(graph, root, return_predecessors=False)
    missed = np.ones(graph.shape[0], bool)
    missed[reached] = False
    return np.concatenate([reached, np.flatnonzero(missed)], dtype=reached.dtype)


def _inverse(order: Indices) -> Indices:
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    return position
