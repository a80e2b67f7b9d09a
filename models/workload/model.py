"""Solve a workload model on grids of halving steps, and extrapolate."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import itemgetter
from typing import Any, ClassVar

import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError
from ctmc.modelling.model import Model
from ctmc.modelling.request import Request
from ctmc.models.workload.extrapolation import Extrapolation, richardson
from ctmc.models.workload.grid import WorkloadGrid
from ctmc.models.workload.modes import Modes
from ctmc.models.workload.phase_grid import CELLS, PhaseGrid
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.options import Options
from ctmc.solvers.reducible import solve_chain
from ctmc.truncation.box import round_up

# Rounding alone leaves about this much in an extrapolated law.
_ROUNDING = 1e-13
# Below this, a measure is too near underflow to have relative accuracy.
_SMALLEST = 1e-280


class WorkloadModel(Model):
    """A model with a continuous workload. Its truncation is the number of panels of the grid."""

    measures_own_error: ClassVar[bool] = True

    @abstractmethod
    def _modes(self) -> Modes:
        """The dynamics, for phase-type work."""

    @abstractmethod
    def _law(self, parts: Sequence[Any], grid: WorkloadGrid) -> Law:
        """Name the distributions that were read from the grid."""

    def _grid(self, truncation: int, request: Request) -> WorkloadGrid:
        return PhaseGrid(self._modes(), truncation, _reach(request.measures))

    def _truncation_of(self, chain: AbstractChain) -> int:
        return (chain.space.shape[0] - 1) // CELLS

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        return round_up(max(32, PhaseGrid.panels_needed(self._modes(), _reach(measures))))

    def chain(self, truncation: int) -> AbstractChain:
        """The chain on the finest grid."""
        grid = self._grid(truncation, Request(Options(self.default_tol)))
        return grid.chain(grid.refinements - 1)

    def law(self, chain: AbstractChain, pi: Numbers) -> Law:
        """The law on the finest grid alone, without extrapolation."""
        grid = self._grid(self._truncation_of(chain), Request(Options(self.default_tol)))
        return self._law(grid.read(grid.sample(pi, grid.refinements - 1)).parts, grid)

    def solve(self, truncation: int, request: Request) -> Result:
        if request.options.start is not None or request.initial is not None or request.redirects:
            raise InputError(
                f"The model {self.name} is solved on several grids, so it takes no start, initial "
                "state or edge rule."
            )
        return self._solve_on(self._grid(truncation, request), request)

    def _solve_on(self, grid: WorkloadGrid, request: Request) -> Result:
        result, samples = solve_refinements(grid, request.options)
        best, previous = grid.read(samples.value), grid.read(samples.previous)
        law = self._law(best.parts, grid)
        error = best.parts[0].distance(previous.parts[0]) + best.interpolation_error + _ROUNDING
        if not is_traced(law):
            rougher = self._law(previous.parts, grid)
            error = max([error, *(_change(law, rougher, asked) for asked in request.measures)])
        return replace(result, law=law, grid_error=error, truncation_error=best.truncation_error)


def solve_refinements(grid: WorkloadGrid, options: Options) -> tuple[Result, Extrapolation]:
    """The diagnostics of all refinements together, and the limit of their samples."""
    method = grid.method if options.method == "auto" else options.method
    options = replace(options, method=method, entrywise=True)

    def solve(refinement: Any) -> tuple[Result, Numbers]:
        result = solve_chain(grid.chain(refinement), options)
        return result, grid.sample(result.values, refinement)

    refinements = range(grid.refinements)
    if grid.keeps_shape and is_traced(grid):  # one loop compiles the solver once
        stacked = jax.lax.map(solve, np.array(refinements))
        solved = [jax.tree.map(itemgetter(n), stacked) for n in refinements]
    else:
        solved = [solve(n) for n in refinements]
    results, samples = zip(*solved, strict=True)
    xp = namespace(results)
    combined = replace(
        results[-1],
        residual=reduce(xp.maximum, (result.residual for result in results)),
        error=reduce(xp.maximum, (result.error for result in results)),
        converged=reduce(lambda a, b: a & b, (result.converged for result in results)),
        entrywise=grid.entrywise and reduce(lambda a, b: a & b, (r.entrywise for r in results)),
        notes=(),  # they would be about states that only pad the grid to a regular shape
    )
    limit = richardson(samples)
    return combined, Extrapolation(*(xp.maximum(values, 0.0) for values in limit))


def _reach(measures: Sequence[Measure]) -> float:
    """The furthest point at which a density is asked for."""
    return max((m.arguments[0] for m in measures if m.name.endswith("density")), default=0.0)


def _change(law: Law, other: Law, asked: Measure) -> float:
    if asked.name == "active_lst":  # it is solved and extrapolated apart
        return 0.0
    value, rougher = float(law.measure(asked)), float(other.measure(asked))
    return 0.0 if value == rougher else abs(value - rougher) / max(abs(value), _SMALLEST)
