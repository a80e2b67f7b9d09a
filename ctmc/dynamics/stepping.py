"""Products of a law with a stochastic matrix, again and again: on the host or on JAX's devices."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.sparse import Chain
from ctmc.dynamics.evolution import quickest_place, self_loops, works_on_host
from ctmc.runtime.tracing import Numbers, gathered
from ctmc.solvers.abstract import Cost
from ctmc.solvers.cpu.abstract import LOAD_SECONDS
from ctmc.solvers.cpu.threads import thread_count
from ctmc.solvers.iterative.ell import EllMatrix
from ctmc.solvers.iterative.layout import lay_out
from ctmc.solvers.options import Options
from ctmc.solvers.ordering.wavefronts import wavefronts
from ctmc.solvers.placement import Place

_ENTRIES_A_THREAD = 150_000  # waking a thread takes about half as long as so many


class Stepper(Protocol):
    """The law x Pᵏ after the k steps so far, and a weighted sum of those laws."""

    backend: str
    place: Place

    def advance(self, weights: Numbers, count: int) -> Any:
        """Add `count` weighted terms to the sum. Return their mean rewards by [term, reward]."""

    def law(self) -> Any: ...

    def total(self) -> Any: ...


def step_seconds(walk: Chain) -> float:
    """About how long one step takes on the host."""
    return 1e-6 + 7e-10 * (2 * walk.size + len(walk.rates))


def stepping_cost(walk: Chain, count: float) -> Cost:
    """That of so many steps in JAX. Each is about three launches, or over half a step of `Cost`."""
    moves = len(walk.rates)
    needed, layout = 30.0 * moves + 60.0 * walk.size, 6e-8 * moves + 1e-7 * walk.size
    return Cost(count * step_seconds(walk), needed, 2 + int(0.6 * count), 0.5, layout)


def stepper(walk: Chain, start: Numbers, rewards: Any, count: float, options: Options) -> Stepper:
    """A stepper in the place where `count` steps should be quickest."""
    place = quickest_place(walk, stepping_cost(walk, count), options)
    if not works_on_host(place, options):
        return _OnDevices(walk, start, rewards, place)
    is_tiny = count * (1e-5 + step_seconds(walk)) < LOAD_SECONDS
    return _OnHost(walk, start, rewards, place, "numpy" if is_tiny else "numba")


class _OnHost:
    """The rewards are further rows of the matrix, so a product also reads the law before it."""

    def __init__(
        self, walk: Chain, start: Numbers, rewards: Any, place: Place, backend: str
    ) -> None:
        from scipy import sparse

        moves = walk.pattern.matrix(np.asarray(walk.rates)) + sparse.diags_array(self_loops(walk))
        self._matrix: Any = moves.T.tocsr()
        if len(rewards):
            self._matrix = sparse.vstack([self._matrix, sparse.csr_array(rewards)], "csr")
        self._size, self.place, self.backend = walk.size, place, backend
        self._pair, self._total = np.zeros((2, walk.size + len(rewards))), np.zeros(walk.size)
        self._pair[0, : walk.size] = start

    def advance(self, weights: Numbers, count: int) -> Any:
        size, pair = self._size, self._pair
        readings = np.empty((count, pair.shape[1] - size))
        if self.backend == "numba":
            self._by_kernel(weights, readings)
        for k in range(count * (self.backend == "numpy")):
            self._total += weights[k] * (x := pair[k % 2, :size])
            pair[1 - k % 2] = self._matrix @ x
            readings[k] = pair[1 - k % 2, size:]
        pair[0] = pair[count % 2]
        return readings

    def law(self) -> Any:
        return self._pair[0, : self._size]

    def total(self) -> Any:
        return self._total

    def _by_kernel(self, weights: Numbers, readings: Any) -> None:
        from ctmc.solvers.cpu.kernels import products

        indptr, entries, pair = self._matrix.indptr, self._matrix.nnz, self._pair
        matrix = indptr, self._matrix.indices, self._matrix.data
        if (threads := min(thread_count(), entries // _ENTRIES_A_THREAD)) < 2:
            products.steps(matrix, pair, weights, self._total, readings)
            return
        cuts = np.searchsorted(indptr, np.arange(1, threads) * (entries // threads))
        own, *others = pairwise([0, *map(int, cuts), pair.shape[1]])
        with ThreadPoolExecutor(threads - 1) as pool:
            for k, weight in enumerate(weights[: len(readings)]):
                given = matrix, pair[k % 2], pair[1 - k % 2], weight, self._total
                running = [pool.submit(products.product, span, *given) for span in others]
                products.product(own, *given)
                for job in running:
                    job.result()
                readings[k] = pair[1 - k % 2, self._size :]


class _OnDevices:
    backend = "jax"

    def __init__(self, walk: Chain, start: Numbers, rewards: Any, place: Place) -> None:
        self._layout, self.place = lay_out(walk.pattern, wavefronts(walk), place.devices), place
        with place.entered():
            self._moves = self._layout.matrix.filled(np.asarray(walk.rates))
            vectors = self_loops(walk), np.asarray(start, float), np.zeros(walk.size), *rewards
            self._stay, self._x, self._total, *self._rewards = map(self._layout.spread, vectors)

    def advance(self, weights: Numbers, count: int) -> Any:
        with self.place.entered():
            given = self._moves, self._stay, self._rewards, self._x, self._total
            self._x, self._total, readings = _advance(*given, weights, count)
        return gathered(readings)[:count]

    def law(self) -> Any:
        return self._layout.collect(self._x)

    def total(self) -> Any:
        return self._layout.collect(self._total)


@jax.jit
def _advance(
    moves: EllMatrix,
    stay: Array,
    rewards: list[Array],
    x: Array,
    total: Array,
    weights: Array,
    count: Array,
) -> tuple[Array, Array, Array]:
    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, total, readings = state
        readings = readings.at[k].set(jnp.array([x @ reward for reward in rewards], float))
        return x * stay + moves.product(x[:, None])[:, 0], total + weights[k] * x, readings

    return lax.fori_loop(0, count, step, (x, total, jnp.zeros((len(weights), len(rewards)))))
