"""Products of a law with a stochastic matrix, again and again: on the host, or on JAX's devices."""

from typing import Any, Protocol

import jax
import numpy as np
from jax import Array, lax

from ctmc.chains.sparse import Chain
from ctmc.dynamics.evolution import quickest_place, self_loops, works_on_host
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.abstract import Cost
from ctmc.solvers.cpu.threads import serial_blas
from ctmc.solvers.iterative.ell import EllMatrix
from ctmc.solvers.iterative.layout import lay_out
from ctmc.solvers.options import Options
from ctmc.solvers.ordering.wavefronts import wavefronts
from ctmc.solvers.placement import Place


class Stepper(Protocol):
    """The law x Pᵏ after the k steps so far, and a weighted sum of those laws."""

    backend: str
    place: Place

    def advance(self, weights: Numbers, count: int) -> None:
        """Add `count` weighted terms to the sum, taking a step after each."""

    def law(self) -> Any: ...

    def total(self) -> Any: ...


def step_seconds(walk: Chain) -> float:
    """About how long one step takes on the host."""
    return 1e-5 + 1e-9 * (2 * walk.size + len(walk.rates))


def stepping_cost(walk: Chain, count: float) -> Cost:
    """That of so many steps in JAX. Each is about three launches, or over half a step of `Cost`."""
    moves = len(walk.rates)
    needed, layout = 30.0 * moves + 60.0 * walk.size, 6e-8 * moves + 1e-7 * walk.size
    return Cost(count * step_seconds(walk), needed, 2 + int(0.6 * count), 0.5, layout)


def stepper(walk: Chain, start: Numbers, count: float, options: Options) -> Stepper:
    """A stepper in the place where `count` steps should be quickest."""
    place = quickest_place(walk, stepping_cost(walk, count), options)
    kind = _OnHost if works_on_host(place, options) else _OnDevices
    return kind(walk, start, place)


class _OnHost:
    backend = "numpy"

    def __init__(self, walk: Chain, start: Numbers, place: Place) -> None:
        from scipy.sparse import diags_array

        moves = walk.pattern.matrix(np.asarray(walk.rates))
        self._step = (moves + diags_array(self_loops(walk))).T.tocsr()
        self._x, self._total, self.place = start, np.zeros(walk.size), place

    def advance(self, weights: Numbers, count: int) -> None:
        from scipy.linalg.blas import daxpy

        with serial_blas():
            for weight in weights[:count]:
                self._total = daxpy(self._x, self._total, a=weight) if weight else self._total
                self._x = self._step @ self._x

    def law(self) -> Any:
        return self._x

    def total(self) -> Any:
        return self._total


class _OnDevices:
    backend = "jax"

    def __init__(self, walk: Chain, start: Numbers, place: Place) -> None:
        self._layout, self.place = lay_out(walk.pattern, wavefronts(walk), place.devices), place
        with place.entered():
            self._moves = self._layout.matrix.filled(np.asarray(walk.rates))
            vectors = self_loops(walk), np.asarray(start, float), np.zeros(walk.size)
            self._stay, self._x, self._total = map(self._layout.spread, vectors)

    def advance(self, weights: Numbers, count: int) -> None:
        with self.place.entered():
            given = self._moves, self._stay, self._x, self._total
            self._x, self._total = _advance(*given, weights, count)

    def law(self) -> Any:
        return self._layout.collect(self._x)

    def total(self) -> Any:
        return self._layout.collect(self._total)


@jax.jit
def _advance(
    moves: EllMatrix, stay: Array, x: Array, total: Array, weights: Array, count: Array
) -> tuple[Array, Array]:
    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, total = state
        return x * stay + moves.product(x[:, None])[:, 0], total + weights[k] * x

    return lax.fori_loop(0, count, step, (x, total))
