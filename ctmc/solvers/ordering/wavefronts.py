"""The order of the states in a Gauss-Seidel sweep, on both backends.

A wavefront is the states at one breadth-first depth. The CPU kernels take the states one by one.
JAX sorts them by their depth modulo 13, and cuts that order into 13 equal blocks, each of which is
updated at once. So a sweep carries mass across 13 wavefronts, and on the benchmark chains that
needs about as few sweeps, where a graph colouring needs two to four times as many.
"""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.classes import likely_state
from ctmc.chains.pattern import Search
from ctmc.chains.sparse import Chain
from ctmc.runtime.indexing import placed
from ctmc.runtime.tracing import is_traced

# A prime, so that wavefronts of alternating sizes fill the blocks evenly: with 8, a model of a
# workstation cluster takes four times the sweeps.
BLOCKS = 13
# The share of jumps that lead forward predicts the number of sweeps: on the benchmark chains,
# raising it from 0.4 to 0.85 saves four in five. A second search costs as much as ten sweeps, which
# it does not repay if the share is this good and the wavefronts are this few.
_GOOD_SHARE, _FEW_WAVEFRONTS = 0.65, 100
_SAMPLED_STATES = 2048


class Wavefronts(NamedTuple):
    """The states in breadth-first order, and the depth of each modulo `BLOCKS`."""

    order: Indices
    depths: Indices

    def shares(self, count: int) -> list["Wavefronts"]:
        """A run of wavefronts for each thread or device, so that few transitions join two."""
        return list(map(Wavefronts, *(np.array_split(part, count) for part in self)))

    def in_blocks(self) -> Indices:
        """The states by their depth modulo `BLOCKS`."""
        return self.order[np.argsort(self.depths, kind="stable")]

    def reversed(self) -> "Wavefronts":
        """The order for solves from the right, whose values move against the transitions."""
        return Wavefronts(self.order[::-1], BLOCKS - 1 - self.depths[::-1])


def wavefronts(chain: Chain) -> Wavefronts:
    """Search outward from state 0 or inward to a likely state, whichever more jumps follow.

    Any order is valid for any rates. With traced rates, state 0 is taken to be likely.
    """
    pattern, traced = chain.pattern, is_traced(chain.rates)
    sources, targets, probabilities = sample_jumps(chain)

    def forward_share(fronts: Wavefronts) -> float:
        position = placed(np.arange(chain.size, dtype=np.int32), fronts.order, chain.size)
        return probabilities @ (position[targets] > position[sources])

    outward, count = _by_depth(pattern.outward)
    if (share := forward_share(outward)) >= _GOOD_SHARE and count <= _FEW_WAVEFRONTS:
        return outward
    inward = _by_depth(pattern.reversed.search(0 if traced else likely_state(chain)))[0].reversed()
    return inward if forward_share(inward) > share else outward


def sample_jumps(chain: Chain) -> tuple[Indices, Indices, Any]:
    """The sources, targets and probabilities of some jumps. Traced rates are taken to be equal."""
    rates = np.ones(len(chain.rates)) if is_traced(chain.rates) else np.asarray(chain.rates)
    sampled = np.unique(np.random.default_rng(0).integers(chain.size, size=_SAMPLED_STATES))
    jumps = chain.pattern.matrix(rates)[sampled].tocoo()
    totals = np.maximum(np.bincount(jumps.row, jumps.data)[jumps.row], 1e-308)
    return sampled[jumps.row], jumps.col, jumps.data / totals / len(sampled)


def _by_depth(search: Search) -> tuple[Wavefronts, int]:
    """The wavefronts and their number. The states that the search missed form one more."""
    order = search.order
    if len(order) < len(search.parents):
        missed = np.flatnonzero(search.parents < 0).astype(order.dtype)
        order = np.append(order, missed[missed != order[0]])
    widths = np.append(search.widths(), len(order) - len(search.order))
    numbers = np.arange(len(widths), dtype=np.min_scalar_type(len(widths)))
    depths = np.repeat(numbers, widths)
    # In their own order, the states of a wavefront read memory less at random. On a kanban
    # model of 2.5 million states that saves a tenth of the time, with as many sweeps.
    order = np.argsort(placed(depths, order, len(order)), kind="stable").astype(order.dtype)
    return Wavefronts(order, (depths % BLOCKS).astype(np.int8)), len(widths)
