"""Linear solves on a reducible chain, one strongly connected component at a time.

In topological order M is block triangular (Duff, Erisman and Reid, "Direct Methods for Sparse
Matrices", chapter 6), so nothing fills in between components, and an acyclic chain takes one pass.
A kernel eliminates the small and the narrow components. Each other gets a method of its own.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict
from ctmc.runtime.indexing import placed
from ctmc.runtime.memory import free_host_memory
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.abstract import Cost, Factors
from ctmc.solvers.certificate import row_scale
from ctmc.solvers.options import Options
from ctmc.solvers.placement import Plan
from ctmc.solvers.selection import candidates

_LEAST_STATES = 256  # fewer are eliminated whole in less time than the kernels take to load
# Choosing a method for a component takes about as long as this many products in a band.
_SMALL_WORK, _NARROW = 2e6, 32


class _Large(NamedTuple):
    """A component with its own method. Its chain's rates are the numbers of its transitions."""

    number: int
    numbered: Chain
    plan: Plan


@dataclass(frozen=True, eq=False)
class Components:
    """The components in order. To `linear` it is a solver; `kernels.components` has the arrays."""

    name: ClassVar[str] = "components"
    backend: ClassVar[str] = "numba"
    graph: tuple[Indices, ...]
    blocks: tuple[Indices, ...]
    large: list[_Large]

    @property
    def eliminates(self) -> bool:
        return all(part.plan.solver.eliminates for part in self.large)

    def cost(self) -> Cost:
        first, lower, upper, offsets = self.blocks
        work = np.diff(first) * (np.diff(offsets) > 0) @ (lower * upper + 200.0)
        costs = [Cost(2e-10 * work, 8.0 * offsets[-1] + 60.0 * first[-1])]
        costs += [part.plan.solver.cost() for part in self.large]
        return Cost(sum(cost.seconds for cost in costs), sum(cost.bytes for cost in costs))

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        """As `Solver.factorize`."""
        from ctmc.solvers.cpu.kernels import components as kernels

        sparse, (indptr, _, order, position), first = chain.sparse(), self.graph, self.blocks[0]
        scale = row_scale(sparse.exit_rates() + np.asarray(killing))
        rates = np.asarray(sparse.rates) * np.repeat(scale, np.diff(indptr))
        leaving, band = (np.asarray(killing) * scale)[order], np.zeros(self.blocks[3][-1])
        kernels.factor(self.graph, self.blocks, rates, leaving, band)
        system, parts = (self.graph, self.blocks, rates, band), []
        for number, numbered, plan in self.large:
            rows = slice(first[number], first[number + 1])
            inner = replace(numbered, rates=rates.take(numbered.rates))
            parts.append((rows, plan.factorize(inner, leaving[rows], options)))
        # Each span of components but the last ends with a large one.
        spans = list(pairwise([0, *(part.number + 1 for part in self.large), len(first) - 1]))

        def right(b: Numbers, rtol: float = 0.0) -> Numbers:
            x = (np.asarray(b) * scale)[order]
            for span, (rows, factors) in zip(spans, parts, strict=False):
                kernels.solve_right(span, *system, x)
                x[rows] = factors.right(x[rows], rtol)
            kernels.solve_right(spans[-1], *system, x)
            return x[position]

        def left(b: Numbers, rtol: float = 0.0) -> Numbers:
            x = np.asarray(b, float)[order]
            kernels.solve_left(spans[-1], *system, x)
            for span, (rows, factors) in zip(spans[-2::-1], parts[::-1], strict=True):
                x[rows] = factors.left(x[rows], rtol)
                kernels.solve_left(span, *system, x)
            return x[position] * scale

        return Factors(left, right)


def split(chain: Chain, options: Options) -> Components | None:
    """The components, or None if there is little to gain by them or they would not fit."""
    from scipy.sparse.csgraph import connected_components

    if chain.size < _LEAST_STATES:
        return None
    pattern = chain.pattern
    count, labels = connected_components(pattern.matrix(), connection="strong")
    if (sizes := np.bincount(labels)).max() > 0.9 * chain.size:
        return None
    from ctmc.solvers.cpu.kernels import components as kernels

    # SciPy numbers the components as its search completes them, which `measure` checks.
    order, first = np.argsort(labels, kind="stable"), np.append(0, np.cumsum(sizes))
    graph = pattern.indptr, pattern.indices, order, placed(np.arange(chain.size), order, chain.size)
    lower, upper = np.zeros((2, count), np.int64)
    if not kernels.measure(graph, first, lower, upper):
        return None
    is_band = (1.0 * sizes * lower * upper <= _SMALL_WORK) | (lower + upper <= _NARROW)
    offsets = np.append(0, np.cumsum(sizes * (lower + upper + 1) * is_band))
    whole = replace(chain, rates=np.arange(chain.transition_count, dtype=pattern.indptr.dtype))
    large = []
    for number in np.flatnonzero(~is_band).tolist():
        numbered = restrict(whole, order[first[number] : first[number + 1]])
        inner = replace(numbered, rates=np.asarray(chain.rates).take(numbered.rates))
        large.append(_Large(number, numbered, next(candidates(inner, options))))
    components = Components(graph, (first, lower, upper, offsets), large)
    return components if components.cost().bytes <= free_host_memory() else None
