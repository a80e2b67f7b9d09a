"""Elimination of a banded chain on the host: by a kernel, or by NumPy if the chain is tiny."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict
from ctmc.errors import Unsuitable
from ctmc.solvers.abstract import Cost, Factors
from ctmc.solvers.cpu.abstract import LOAD_SECONDS, HostElimination, Vector
from ctmc.solvers.options import Options
from ctmc.solvers.ordering.bands import band_order


class NumbaLevels(HostElimination):
    """Eliminate the states in turn, in an order where none jumps far.

    With jumps of at most l down and u up, the work is n l u and the memory n (l + u).
    """

    name: ClassVar[str] = "levels"
    order: Any
    pattern: Any
    entries: Any
    """The pattern in that order, and the original number of each of its transitions."""

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        cost = cls._cost(chain.size, chain.separator_size, chain.separator_size)
        if isinstance(chain, Chain):
            cost = min(cost, cls._cost(chain.size, *chain.pattern.bandwidths))
        return cost._replace(seconds=cost.seconds + 2e-8 * chain.transition_count)

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        sparse = chain.sparse()
        order = band_order(chain, sparse.pattern)
        pattern, entries = sparse.pattern, slice(None)
        if order is not None:
            numbered = restrict(replace(sparse, rates=np.arange(sparse.transition_count)), order)
            pattern, entries = numbered.pattern, numbered.rates  # type: ignore[assignment]
        return cls(sparse, chain, order, pattern, entries)

    @classmethod
    def _cost(cls, size: int, lower: int, upper: int) -> Cost:
        seconds = 3e-4 + size * (4e-8 + 5e-9 * (lower + upper) + 2e-10 * lower * upper)
        return Cost(seconds, 8.0 * size * (lower + upper + 12), compile=LOAD_SECONDS)

    def cost(self) -> Cost:
        return self._cost(self.sparse.size, *self.pattern.bandwidths)

    def span(self) -> int:
        return self.sparse.size

    def factor(self, scale: Vector, killing: Vector) -> Factors:
        order = self.order
        if order is None:
            return self._factor(scale, killing.copy())

        def permuted(solve: Any, b: Vector) -> Vector:
            x = np.empty_like(b)
            x[order] = solve(b[order])
            return x

        left, right = self._factor(scale[order], killing[order])
        return Factors(lambda b: permuted(left, b), lambda b: permuted(right, b))

    def _factor(self, scale: Vector, killing: Vector) -> Factors:
        from ctmc.solvers.cpu.kernels import bands

        pattern, widths = self.pattern, self.pattern.bandwidths
        band = np.zeros(len(killing) * (sum(widths) + 1), killing.dtype)
        rates = np.require(np.asarray(self.sparse.rates)[self.entries], float, ["C", "W"])
        bands.fill(pattern.indptr, pattern.indices, rates, scale, band, *widths)
        bands.eliminate(killing, band, *widths)

        def solved(kernel: Any, b: Vector) -> Vector:
            kernel(band, *widths, x := b.copy())
            return x

        return Factors(
            lambda b: solved(bands.solve_left, b), lambda b: solved(bands.solve_right, b)
        )


class NumPyLevels(NumbaLevels):
    """The same steps, one NumPy call at a time, while that beats loading the kernels."""

    backend: ClassVar[str] = "numpy"

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        solver = super().plan(chain)
        if solver.cost().seconds > LOAD_SECONDS:
            raise Unsuitable("it is too large for NumPy")
        return solver

    @classmethod
    def _cost(cls, size: int, lower: int, upper: int) -> Cost:
        width = max(lower, upper)
        seconds = 3e-4 + size * (1.2e-5 + 1.5e-9 * width**2)
        return Cost(seconds, 8.0 * size * (2 * width + 12), compile=0)

    def _factor(self, scale: Vector, killing: Vector) -> Factors:
        if np.iscomplexobj(killing):
            return super()._factor(scale, killing)
        size, width = len(killing), self.pattern.bandwidth
        band = np.zeros((size + 1) * (2 * width + 1))[width:]
        table = as_strided(band, (size, size), (16 * width, 8))  # only the band is ever touched
        sources, rates = self.pattern.sources, np.asarray(self.sparse.rates)[self.entries]
        table[sources, self.pattern.indices] = rates * scale[sources]
        steps = []
        for pivot in range(size):
            later = slice(pivot + 1, pivot + 1 + width)
            exits, entering = table[pivot, later], table[later, pivot]
            time = 1 / (killing[pivot] + exits.sum())
            exits *= time
            killing[later] += entering * (killing[pivot] * time)
            table[later, later] += entering[:, None] * exits
            steps.append((pivot, later, time, exits, entering))

        def left(b: Vector) -> Vector:
            x = b.copy()
            for pivot, later, _, exits, _ in steps:
                x[later] += x[pivot] * exits
            for pivot, later, time, _, entering in reversed(steps):
                x[pivot] = (x[pivot] + x[later] @ entering) * time
            return x

        def right(b: Vector) -> Vector:
            x = b.copy()
            for pivot, later, time, _, entering in steps:
                x[pivot] *= time
                x[later] += x[pivot] * entering
            for pivot, later, _, exits, _ in reversed(steps):
                x[pivot] += exits @ x[later]
            return x

        return Factors(left, right)


class NumPyGTH(NumPyLevels):
    """A tiny chain in the order given."""

    name: ClassVar[str] = "gth"

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        chain.separator_size  # noqa: B018  (a bare product raises Unsuitable)
        cost = cls._cost(chain.size, chain.size // 2, chain.size // 2)
        return cost._replace(seconds=cost.seconds - 2e-4)  # no order is sought

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        seconds = cls._cost(chain.size, chain.size // 2, chain.size // 2).seconds
        if seconds > LOAD_SECONDS:
            raise Unsuitable("it is too large for NumPy")
        sparse = chain.sparse()
        return cls(sparse, chain, None, sparse.pattern, slice(None))

    def cost(self) -> Cost:
        return super().cost()._replace(seconds=super().cost().seconds - 2e-4)
