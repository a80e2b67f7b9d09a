"""Elimination in the order of a nested dissection, for chains like a plane (George, 1973)."""

from typing import ClassVar, Self

import equinox as eqx
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import likely_state
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers, namespace
from ctmc.solvers.abstract import Cost
from ctmc.solvers.direct.abstract import Elimination
from ctmc.solvers.direct.multifrontal import TreeSystem, group_size, passed_entries
from ctmc.solvers.direct.tree import FrontBatch, build_stages, front_seconds
from ctmc.solvers.options import Options
from ctmc.solvers.ordering.separators import dissect

_COMPILE_SECONDS = 6.0  # each stage has code of its own


class Dissection(Elimination):
    """Eliminate small cells first and the separators between them last.

    On a square lattice of n states this takes n^1.5 work and n log n memory.
    """

    name: ClassVar[str] = "dissection"
    size: int = eqx.field(static=True)
    stages: list[FrontBatch]

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        pattern = chain.sparse().pattern
        if len(pattern.indices) >= 2**31 - 1:
            raise Unsuitable("it has more than two billion transitions")
        return cls(chain.size, build_stages(pattern, dissect(pattern)))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        seconds = (
            3e-6 * chain.size
            + 2e-9 * chain.size * chain.separator_size
            + 2e-9 * chain.separator_size**3
        )
        return Cost(seconds, 80.0 * chain.transition_count, compile=_COMPILE_SECONDS)

    def cost(self) -> Cost:
        seconds = kept = passing = 0.0
        steps = 0
        for stage in self.stages:
            (fronts, pivots), boundary = stage.pivots.shape, stage.boundary.shape[1]
            width = pivots + boundary
            group = group_size(fronts, width)
            seconds += fronts * front_seconds(pivots, boundary)
            kept += fronts * pivots * (boundary + 2) + 2 * stage.cells.size + stage.origins.size
            passing = max(passing, 5 * group * width**2)
            steps += fronts // group * pivots
        passing += 2 * passed_entries(self.stages)
        return Cost(seconds, 8 * (kept + passing + 20 * self.size), steps, _COMPILE_SECONDS)

    def span(self) -> int:
        return sum(stage.pivots.shape[1] for stage in self.stages)

    def system(self, chain: AbstractChain) -> TreeSystem:
        sparse = chain.sparse()
        sources = np.pad(sparse.pattern.sources, (0, 1), constant_values=self.size)
        real = np.arange(self.size + 1) < self.size
        return TreeSystem(
            sources, self.permute(sparse.rates), self.stages, real, likely_state(sparse)
        )

    def permute(self, vector: Numbers) -> Numbers:
        return namespace(vector).pad(vector, (0, 1))

    def unpermute(self, vector: Numbers) -> Numbers:
        return namespace(vector).asarray(vector)[:-1]
