"""A speed chosen just after each arrival (Bekker and Boxma)."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError
from ctmc.fitting.regions import Region
from ctmc.modelling.model import Model, parameter
from ctmc.modelling.request import Request
from ctmc.models.distributions import Deterministic, Distribution, as_distribution
from ctmc.models.workload import speed_rules
from ctmc.models.workload.exponents import band_exponents, band_name, density_regions
from ctmc.models.workload.general_grid import GeneralGrid
from ctmc.models.workload.grid import WorkloadGrid
from ctmc.models.workload.laws import AdaptiveLaw
from ctmc.models.workload.model import WorkloadModel
from ctmc.models.workload.modes import Modes
from ctmc.models.workload.parameters import (
    as_numbers,
    check_bands,
    check_stable,
    floats,
    phases_of,
    unused_speeds,
)
from ctmc.models.workload.periodic_grid import PeriodicGrid
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar, is_traced
from ctmc.solvers.options import Options

# Halving the panels divides the error by about 2⁸, so this many span every tolerance.
_MAX_REFINEMENTS = 6


class AdaptiveMG1(WorkloadModel):
    """An M/G/1 queue whose speed is set by the workload just after each arrival.

    If that workload lies in (levels[k − 1], levels[k]], the server works at `speeds[k]` until the
    next arrival. An infinite last speed clears the system. Measures are of the workload W at any
    time, and those named `after_arrival_…` of S = W + B.

    The default `tol` is 1e-10 for phase-type work, 1e-8 for deterministic work, 1e-4 for a
    power-law tail or an infinite density, and otherwise 1e-6.

    The source is Bekker and Boxma, *An M/G/1 queue with adaptable service speed* (2005).

    Arguments:
        lam: The arrival rate λ.
        work: The law of an arrival's work B, as text, a distribution or a frozen SciPy law.
        speeds: The speed for each band. Stability needs λ·E[B] below the last, which may be
            infinite.
        levels: The increasing workloads between the bands, one fewer than the speeds.

    Raises:
        InputError: A parameter is not valid, or the queue is unstable.

    >>> model = AdaptiveMG1(lam=1, work="det(value=1)", speeds=[0.8, 2], levels=[2.5])
    >>> print(f"{ctmc.stationary(model).mean:.7f}")
    1.2149654
    """

    name: ClassVar[str] = "adaptive-mg1"
    law_type: ClassVar[type[Law]] = AdaptiveLaw
    default_measures: ClassVar[tuple[str, ...]] = ("mean", "p_empty", "after_arrival_mean")
    example: ClassVar[str] = "--lam 1 --work 'erlang(k=2,mean=1.5)' --speeds 1,2.5 --levels 2"

    lam: Scalar = parameter("Arrival rate.")
    work: Distribution = parameter("Law of an arrival's work.", converter=as_distribution)
    speeds: tuple[Scalar, ...] = parameter(
        "Speed for each band; the last may be inf.", converter=as_numbers
    )
    levels: tuple[Scalar, ...] = parameter(
        "Workloads at which the speed changes.", default=(), converter=as_numbers
    )

    def __check_init__(self) -> None:
        checks.positive("lam", self.lam)
        check_bands(self.speeds, self.levels, clearing=True)
        check_stable(self.lam, self.work, self.speeds[-1], "the last speed")

    def is_stable(self) -> Any:
        """Whether work arrives at a rate below the last speed."""
        return self.lam * self.work.mean < self.speeds[-1]

    def notes(self) -> tuple[str, ...]:
        """A sentence on any parameter that has no effect."""
        if is_traced(self.levels, self.work):
            return ()
        # The workload after an arrival is at least that arrival's work.
        below = (x == 0 or (self._embedded_grid and self.work.cdf(x) == 0) for x in self.levels)
        return unused_speeds(self.speeds, self.levels, sum(map(bool, below)))

    def solve(self, truncation: int, request: Request) -> Result:
        """With deterministic work a truncation only extends the grid, so refine it to `tol`."""
        result, aim = super().solve(truncation, request), request.tol
        if self._embedded_grid is not PeriodicGrid or is_traced(result):
            return result
        for _ in range(_MAX_REFINEMENTS):
            if not result.grid_error > request.tol:
                break
            aim /= 2**8  # the error goes as the eighth power of a panel's width, so this halves it
            finer = self._solve_on(self._grid(truncation, Request(Options(aim))), request)
            if finer.states > result.states and not finer.grid_error < result.grid_error / 2:
                break
            result = finer
        return result

    @property
    def default_tol(self) -> float:  # type: ignore[override]
        grid = self._embedded_grid
        return grid.default_tol(self.work) if grid else Model.default_tol

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        if self._embedded_grid is None:
            return super().first_truncation(tol, measures)
        return self._embedded_grid.first_truncation(self.work, floats(self.levels))

    def exact(self) -> AdaptiveLaw:
        """The law with no grid, from matrix exponentials or the paper's renewal equations.

        Raises:
            SolveError: The constants are too ill-conditioned, or the work is too rough to
                integrate.

        >>> model = AdaptiveMG1(lam=1, work="exp(rate=1)", speeds=[0.8, 4], levels=[2])
        >>> print(round(model.exact().p_empty, 8))
        0.41825135
        """
        from ctmc.models.exact.delayed_speed import arrival_adaptation
        from ctmc.models.exact.renewal_equations import AfterArrival, Workload

        bands = list(map(float, self.speeds)), list(map(float, self.levels))
        if self._embedded_grid:
            workload = Workload(float(self.lam) / np.array(bands[0]), self.work, np.array(bands[1]))
            return AdaptiveLaw(workload, AfterArrival(workload))
        initial, generator = map(np.asarray, phases_of(self.work))
        parts = arrival_adaptation(float(self.lam), initial, generator, *bands)
        return AdaptiveLaw(parts[0], parts[-1])

    def regions(self, result: Result) -> list[Region]:
        """In each band, the exponents of its own speed r and λ/r for each higher band's speed."""
        if self._embedded_grid:
            raise InputError(
                f"Only phase-type work gives a mixture of exponentials, not {self.work}."
            )
        exact, regions = self.exact(), []
        for band, ends in enumerate(pairwise([0.0, *map(float, self.levels), math.inf])):
            exponents = [*band_exponents(self.lam, phases_of(self.work), self.speeds[band])]
            exponents += sorted({float(self.lam / speed) for speed in self.speeds[band + 1 :]})
            name = band_name(*ends)
            after = result.after_arrival_density, exact.after_arrival_density
            regions += density_regions(f"W, {name}", ends, exponents, result.density, exact.density)
            regions += density_regions(f"S, {name}", ends, exponents, *after)
        return regions

    @property
    def _embedded_grid(self) -> type[PeriodicGrid] | type[GeneralGrid] | None:
        """The grid of the chain embedded at arrivals, or None for phase-type work."""
        if isinstance(self.work, Deterministic):
            return PeriodicGrid
        return GeneralGrid if self.work.phase_type() is None else None

    def _grid(self, truncation: int, request: Request) -> WorkloadGrid:
        if self._embedded_grid is None:
            return super()._grid(truncation, request)
        work: Any = self.work
        bands = floats(self.speeds), floats(self.levels)
        return self._embedded_grid(floats(self.lam), work, *bands, truncation, request.tol)

    def _truncation_of(self, chain: AbstractChain) -> int:
        if self._embedded_grid is None:
            return super()._truncation_of(chain)
        return self._embedded_grid.truncation_of(chain)

    def _modes(self) -> Modes:
        bands = floats(self.speeds), floats(self.levels)
        return speed_rules.at_arrivals(floats(self.lam), phases_of(self.work), *bands)

    def _law(self, parts: Sequence[Any], grid: WorkloadGrid) -> Law:
        return AdaptiveLaw(parts[0], parts[-1])
