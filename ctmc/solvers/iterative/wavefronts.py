"""An order of the states in which a Gauss-Seidel sweep follows the chain, many states at a time.

In breadth-first order most transitions lead forward. A wavefront is the states at one distance,
which are updated side by side. No tile may span two: the first few are small but likely, and
mixing them can triple the sweeps needed.
"""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.sparse import Chain
from ctmc.runtime.indexing import placed
from ctmc.solvers.iterative.ell import EllMatrix, lay_out
from ctmc.solvers.ordering.drift import JumpSample, breadth_first

_MOST_WAVEFRONTS, _WIDEST = 2048, 8192


class Wavefronts(NamedTuple):
    """Each state's `position` among some `rows`, which are updated `width` at a time."""

    position: Indices
    rows: int
    width: int

    def inflows(self, chain: Chain) -> EllMatrix:
        """A layout with one row for each target state, and its earliest sources first."""
        order = self._order()
        by_target = _numbered(chain)[order].tocsc()
        return self._tiles(by_target, self.position.take(order).take(by_target.indices))

    def outflows(self, chain: Chain) -> EllMatrix:
        """A layout with one row for each source state."""
        return self._tiles(_numbered(chain), self.position.take(chain.pattern.indices))

    def reversed(self) -> "Wavefronts":
        return self._replace(position=self.rows - 1 - self.position)

    def _order(self) -> Indices:
        states = placed(np.arange(1, len(self.position) + 1), self.position, self.rows)
        return states[states > 0] - 1

    def _tiles(self, compressed: Any, columns: Indices) -> EllMatrix:
        starts, lengths = (
            placed(values, self.position, self.rows)
            for values in (compressed.indptr[:-1], np.diff(compressed.indptr))
        )
        return lay_out(starts, lengths, columns, compressed.data, self.width)


def wavefronts(chain: Chain) -> Wavefronts:
    """Any order is valid for any rates. Traced rates are taken to be equal."""
    levels = breadth_first(chain, JumpSample(chain))
    order, widths = levels.order, levels.widths()
    if len(widths) > _MOST_WAVEFRONTS:  # too many steps, so some forward jumps must wait a sweep
        widths, wanted = np.array([chain.size]), chain.size / _MOST_WAVEFRONTS * 2
    else:
        wanted = chain.size / len(widths) / 3
    width = min(2 ** int(np.log2(max(wanted, 1))), _WIDEST)
    padding = -widths % width
    position = np.empty(chain.size, chain.pattern.indices.dtype)
    position[order] = np.arange(chain.size) + np.repeat(np.cumsum(padding) - padding, widths)
    return Wavefronts(position, chain.size + int(padding.sum()), width)


def given_order(chain: Chain) -> Wavefronts:
    """The states as they come, for products that need no order."""
    return Wavefronts(np.arange(chain.size, dtype=chain.pattern.indices.dtype), chain.size, 64)


def _numbered(chain: Chain) -> Any:
    return chain.pattern.matrix(np.arange(len(chain.rates), dtype=chain.pattern.indices.dtype))
