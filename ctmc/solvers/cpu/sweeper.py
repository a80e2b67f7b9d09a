"""A chain laid out for Gauss-Seidel sweeps, which threads share by blocks of states.

A thread reads the other blocks from copies, the ghosts, that are made before each sweep. So a sweep
is the same linear map however the threads are timed, as a Krylov method needs.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.solvers.cpu.abstract import Vector
from ctmc.solvers.cpu.threads import thread_count
from ctmc.solvers.ordering.drift import GOOD_SHARE, JumpSample, breadth_first

# Waking a thread takes about as long as sweeping this many transitions.
_TRANSITIONS_A_THREAD = 100_000
_TABLE_SLOTS = 2**12
# Fetching ahead halves the time of a sweep whose vector is beyond the cache and whose jumps are
# long, as in a manufacturing model of 4 million states. It slows any other by up to a half.
_CACHED, _NEAR, _AHEAD = 2 * 10**6, 2**16, 128
_NO_SOURCE = np.zeros(0)


class Order(NamedTuple):
    """Each state's place in a sweep, whether most jumps lead forward, and how far to prefetch."""

    position: Vector
    follows_drift: bool
    ahead: int


def sweep_order(chain: Chain) -> Order:
    """Any order is valid for any rates. The states' own is preferred, since it suits the cache."""
    jumps, states = JumpSample(chain), np.arange(chain.size, dtype=np.int32)
    position, share = states, jumps.forward_share()
    if follows := max(share, 1 - share) >= GOOD_SHARE:
        position = states if share > 0.5 else states[::-1].copy()
    elif follows := jumps.forward_share(order := breadth_first(chain, jumps).order) >= GOOD_SHARE:
        position = np.empty_like(states)
        position[order] = states
    far = np.abs(position[jumps.sources] - position[jumps.targets]) > _NEAR
    return Order(position, follows, _AHEAD if chain.size > _CACHED and far.mean() > 0.5 else 0)


class Sweeper:
    """Sweeps for x (diag(exits) − R) = b, or for (diag(exits) − R) x = b if `columns`.

    R holds the chain's rates. Vectors come from `pair`, and hold two iterates in the sweeps' order.
    """

    def __init__(
        self,
        chain: Chain,
        exits: Vector,
        pool: Executor,
        order: Order | None = None,
        columns: bool = False,
    ) -> None:
        from ctmc.solvers.cpu.kernels import layout, sweeps

        self.kernels, self.pool, self.size = sweeps, pool, chain.size
        position, self.follows_drift, self.ahead = order or sweep_order(chain)
        self.position = chain.size - 1 - position if columns else position
        chain.pattern.forget()
        self.holding = np.empty(chain.size)
        self.holding[self.position] = 1 / exits

        pattern, rates = chain.pattern, np.require(chain.rates, float, ["C", "W"])
        table, codes = np.zeros(_TABLE_SLOTS), np.empty(len(rates), np.uint16)
        values = (
            codes if layout.encode(rates.view(np.uint64), table.view(np.uint64), codes) else rates
        )
        indptr = np.zeros(chain.size + 2, pattern.indptr.dtype)
        grouped = indptr, np.empty(len(rates), np.uint32), np.empty_like(values)
        layout.regroup(
            (pattern.indptr, pattern.indices, values), self.position, not columns, grouped
        )
        self.matrix = *grouped, table, self.holding

        threads = min(thread_count(), 1 + len(rates) // _TRANSITIONS_A_THREAD)
        cuts = np.searchsorted(indptr[:-1], np.arange(1, threads) * (len(rates) // threads))
        self.spans = list(pairwise([0, *map(int, cuts), chain.size]))
        ghost_of, self.length = np.zeros(chain.size, np.uint32), chain.size
        for span in self.spans * (threads > 1):
            self.length = layout.add_ghosts(span, indptr, grouped[1], ghost_of, self.length)
        self.originals = np.empty(self.length - chain.size, np.uint32)
        copied = np.flatnonzero(ghost_of)
        self.originals[ghost_of[copied] - chain.size] = copied

    def pair(self, first: Any = 0.0, second: Any = 0.0) -> Vector:
        """Two iterates from values in the chain's own order."""
        x = np.zeros((self.length, 2))
        for run, values in enumerate((first, second)):
            if np.ndim(values):
                x[self.position, run] = values
        return x.reshape(-1)

    def sweep(self, x: Vector, count: int, keep: float = 0.0, source: Vector = _NO_SOURCE) -> None:
        """Sweep in place: forward if the order follows the drift, and otherwise to and fro."""
        for number in range(count):
            if len(self.originals) > _TRANSITIONS_A_THREAD:
                self.run(self.kernels.copy_ghosts, self.originals, self.size, x)
            elif len(self.originals):
                self.kernels.copy_ghosts((0, self.size), self.originals, self.size, x)
            backward = not self.follows_drift and number % 2 == 1
            self.run(self.kernels.sweep, self.matrix, source, keep, backward, self.ahead, x)

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a kernel on every block, and add up what it returns."""
        others = [self.pool.submit(kernel, span, *arguments) for span in self.spans[1:]]
        parts = [kernel(self.spans[0], *arguments), *(other.result() for other in others)]
        return None if parts[0] is None else np.sum(parts, axis=0)
