"""A chain laid out for Gauss-Seidel sweeps, whose states are shared among threads.

A thread reads the other shares from copies, the ghosts, that are made before each sweep. So a sweep
is the same linear map however the threads are timed, as a Krylov method needs.
"""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.runtime.indexing import placed
from ctmc.solvers.cpu.abstract import Vector
from ctmc.solvers.cpu.threads import thread_count
from ctmc.solvers.ordering.wavefronts import Wavefronts

# Waking a thread takes about as long as sweeping this many transitions.
_TRANSITIONS_A_THREAD = 100_000
_TABLE_SLOTS = 2**12
_CACHED = 10**6  # states whose pair of iterates may fit in the cache
_NO_SOURCE = np.zeros(0)


class Sweeper:
    """Sweeps for x (diag(exits) − R) = b, or for (diag(exits) − R) x = b if `columns`.

    R holds the chain's rates. Vectors come from `pair`, and hold two iterates in the sweeps' order.
    """

    def __init__(
        self,
        chain: Chain,
        exits: Vector,
        pool: Executor,
        order: Wavefronts,
        columns: bool = False,
    ) -> None:
        from ctmc.solvers.cpu.kernels import layout, sweeps

        self.kernels, self.pool, self.size = sweeps, pool, chain.size
        threads = min(thread_count(), 1 + chain.transition_count // _TRANSITIONS_A_THREAD)
        order = order.reversed() if columns else order
        self.spans = list(
            pairwise([0, *np.cumsum([len(s.order) for s in order.shares(threads)]).tolist()])
        )
        states = np.arange(chain.size, dtype=np.int32)
        self.position = placed(states, order.order, chain.size)
        chain.pattern.forget()
        self.holding = np.empty(chain.size)
        self.holding[self.position] = 1 / exits

        pattern, rates = chain.pattern, np.require(chain.rates, float, ["C", "W"])
        table, codes = np.zeros(_TABLE_SLOTS), np.empty(len(rates), np.uint16)
        values = (
            codes if layout.encode(rates.view(np.uint64), table.view(np.uint64), codes) else rates
        )
        indptr = np.zeros(chain.size + 2, pattern.indptr.dtype)
        grouped = indptr, np.zeros(len(rates) + sweeps.AHEAD, np.uint32), np.empty_like(values)
        layout.regroup(
            (pattern.indptr, pattern.indices, values), self.position, not columns, grouped
        )
        self.matrix = *grouped, table, self.holding

        # Fetching ahead saves a third of a sweep whose jumps are long, and slows any other. The two
        # kernels give the same numbers, so the first sweeps take turns, and the quicker stays.
        self._seconds = dict.fromkeys([sweeps.sweep, sweeps.sweep_fetching_ahead], np.inf)
        self._trials = list(self._seconds) * 3 * (chain.size > _CACHED)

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
        """Sweep in place, keeping a share of the old values."""
        for _ in range(count):
            if len(self.originals) > _TRANSITIONS_A_THREAD:
                self.run(self.kernels.copy_ghosts, self.originals, self.size, x)
            elif len(self.originals):
                self.kernels.copy_ghosts((0, self.size), self.originals, self.size, x)
            if self._trials:
                kernel, began = self._trials.pop(), time.perf_counter()
                self.run(kernel, self.matrix, source, keep, x)
                self._seconds[kernel] = min(self._seconds[kernel], time.perf_counter() - began)
            else:
                self.run(
                    min(self._seconds, key=self._seconds.__getitem__), self.matrix, source, keep, x
                )

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a kernel on every share, and add up what it returns."""
        others = [self.pool.submit(kernel, span, *arguments) for span in self.spans[1:]]
        parts = [kernel(self.spans[0], *arguments), *(other.result() for other in others)]
        return None if parts[0] is None else np.sum(parts, axis=0)
