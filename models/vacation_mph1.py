"""Workload-dependent speeds and vacations (Sakuma, Boxma and Phung-Duc)."""

import math
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InputError
from ctmc.fitting.regions import Region
from ctmc.modelling.model import parameter
from ctmc.models.distributions import Distribution, as_distribution
from ctmc.models.workload import speed_rules
from ctmc.models.workload.active_period import active_period_transform, cycles_by_activation
from ctmc.models.workload.exponents import band_exponents, band_name, density_regions
from ctmc.models.workload.laws import VacationLaw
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
from ctmc.results.law import Law
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced

_SHARE_OF_STEP = {"left": 0.0, "mid": 0.5, "right": 1.0}
_STEPS: tuple[str, ...] = ("step", "top", "speed_from")
_CURVE_MEASURES = ("cost", "mean", "moment", "p_off", "p_empty", "mean_active")


class VacationMPH1(WorkloadModel):
    """An M/PH/1 queue with workload-dependent speeds, whose server switches off when it empties.

    The server switches on when the workload exceeds `activation`, and then works at `speeds[k]` on
    (levels[k − 1], levels[k]]. Instead of the lists, `r1` and `alpha` give the curve
    r1·x^alpha + r0. It is constant on each `step`, as at its `speed_from` end, and above `top`.

    The measure `cost` is c_h·E[workload] + c_p·E[speed²] + c_p0·P(off) + c_s·(activations per unit
    of time), with the prices of the paper's section 6 by default.

    The source is Sakuma, Boxma and Phung-Duc, *An M/PH/1 queue with workload-dependent processing
    speed and vacations* (2020).

    Arguments:
        lam: The arrival rate λ.
        work: The phase-type law of an arrival's work B.
        speeds: The speed in each band. Stability needs λ·E[B] below the last.
        levels: The increasing workloads between the bands, one fewer than the speeds.
        activation: The server switches on above this workload.
        r1: The factor of the speed curve, in place of `speeds` and `levels`.
        alpha: The exponent of the curve.
        r0: The constant of the curve.
        step: The width of a step of the curve.
        top: The workload above which the curve is constant.
        speed_from: Where a step takes its speed: `"left"`, `"mid"` or `"right"`.
        c_h: The cost of a unit of workload, per unit of time.
        c_p: The cost of the squared speed, per unit of time.
        c_p0: The cost per unit of time while the server is off.
        c_s: The cost of switching on.

    Raises:
        InputError: A parameter is not valid, the work is not of phase type, or the queue is
            unstable.

    >>> model = VacationMPH1(lam=1, work="exp(rate=2)", speeds=[0.8, 1.5], levels=[2], activation=2)
    >>> print(f"{ctmc.stationary(model).mean_active:.8f}")
    5.65608642
    """

    name: ClassVar[str] = "vacation-mph1"
    law_type: ClassVar[type[Law]] = VacationLaw
    default_measures: ClassVar[tuple[str, ...]] = ("mean", "p_off", "mean_active", "cost")
    example: ClassVar[str] = "--lam 1 --work 'erlang(k=2,mean=2)' --r1 1 --alpha 1 --activation 3.7"

    lam: Scalar = parameter("Arrival rate.")
    work: Distribution = parameter(
        "Phase-type law of an arrival's work.", converter=as_distribution
    )
    speeds: tuple[Scalar, ...] | None = parameter(
        "Speed in each band; or give r1 and alpha.", default=None, converter=as_numbers
    )
    levels: tuple[Scalar, ...] = parameter(
        "Workloads at which the speed changes.", default=(), converter=as_numbers
    )
    activation: Scalar = parameter("The server switches on above this workload.", default=0.0)
    r1: Scalar | None = parameter("Factor of the speed curve r1·x^alpha + r0.", default=None)
    alpha: Scalar | None = parameter("Exponent of the speed curve.", default=None)
    r0: Scalar = parameter("Constant of the speed curve.", default=1.0)
    step: float = parameter("Width of a step of the curve.", default=0.1, static=True)
    top: float = parameter("The curve is constant above this workload.", default=20.0, static=True)
    speed_from: str = parameter(
        "Where a step takes its speed: left, mid or right.", default="right", static=True
    )
    c_h: Scalar = parameter("Cost of a unit of workload per unit of time.", default=0.1)
    c_p: Scalar = parameter("Cost of the squared speed per unit of time.", default=1.0)
    c_p0: Scalar = parameter("Cost per unit of time while off.", default=0.6)
    c_s: Scalar = parameter("Cost of switching on.", default=30.0)

    def __check_init__(self) -> None:
        checks.positive("lam", self.lam)
        for name in ("activation", "c_h", "c_p", "c_p0", "c_s"):
            checks.non_negative(name, getattr(self, name))
        phases_of(self.work)
        if self.speeds is None:
            self._check_curve()
        elif self.r1 is not None or self.alpha is not None:
            raise InputError(
                "Give either speeds and levels, or the curve's r1 and alpha, not both."
            )
        else:
            check_bands(self.speeds, self.levels)
        check_stable(self.lam, self.work, self._bands()[0][-1], "the last speed")

    def is_stable(self) -> Any:
        """Whether work arrives at a rate below the last speed."""
        return self.lam * self.work.mean < self._bands()[0][-1]

    def notes(self) -> tuple[str, ...]:
        """A sentence on any parameter that has no effect."""
        bands: tuple[str, ...] = ()
        if self.speeds is not None:
            unused, reason = ("r0", *_STEPS), "it shapes the curve, and speeds are given instead"
            if not is_traced(self.levels):
                zeros = sum(bool(level == 0) for level in self.levels)
                bands = unused_speeds(self.speeds, self.levels, zeros)
        elif not is_traced(self.r1) and self.r1 == 0:
            unused, reason = ("alpha", *_STEPS), "with r1 = 0 the speed is constant"
        elif not is_traced(self.alpha) and self.alpha == 0:
            unused, reason = _STEPS, "with alpha = 0 the speed is constant"
        else:
            return ()
        defaults = {field.name: field.default for field in fields(self)}
        values = {name: getattr(self, name) for name in unused}
        given = (n for n, value in values.items() if is_traced(value) or value != defaults[n])
        return (*(f"{name} has no effect: {reason}." for name in given), *bands)

    def exact(self) -> VacationLaw:
        """The law with no grid: the paper's matrix exponentials, scaled against overflow.

        >>> model = VacationMPH1(1, "exp(rate=2)", speeds=[0.8, 1.5], levels=[2], activation=2)
        >>> print(round(model.exact().mean_active, 8))
        5.65608642
        """
        from ctmc.models.exact import vacation

        speeds, levels = (np.asarray(values) for values in self._bands())
        initial, generator = map(np.asarray, phases_of(self.work))
        given = (
            float(self.lam),
            initial,
            generator,
            speeds.tolist(),
            levels.tolist(),
            float(self.activation),
        )
        shares = np.array([[1, 1, 0, 0], *([1, 0, 1, speed**2] for speed in speeds)])
        parts = vacation.vacation_densities(*given, shares)
        return self._priced(parts, partial(vacation.active_period_transform, *given))

    def curve(
        self, parameter: str, values: NDArray[Any], measure: str, tol: float
    ) -> NDArray[Any] | None:
        """A measure at many activation levels from one chain, or None if there is no such way."""
        asked = VacationLaw.parse(measure)
        if parameter != "activation" or asked.name not in _CURVE_MEASURES or is_traced(self):
            return None
        values = np.asarray(values, float)
        if not (values.size and np.all((values >= 0) & (values < math.inf))):
            return None
        speeds, levels = map(np.asarray, self._bands())
        given = floats(self.lam), phases_of(self.work), speeds, levels, values
        with np.errstate(all="ignore"):
            best, previous = (
                np.asarray(self._priced(parts, None).measure(asked))
                for parts in cycles_by_activation(*given)
            )
            return best if np.all(np.abs(best - previous) <= max(tol, 1e-12) * best) else None

    def regions(self, result: Result) -> list[Region]:
        """In each band, its speed's exponents; up to `activation`, also those of the renewals."""
        speeds, levels = map(np.asarray, self._bands())
        work = phases_of(self.work)
        renewals = np.linalg.eigvals(work.generator - np.outer(work.generator.sum(1), work.initial))
        exact, regions = self.exact(), []
        for ends in pairwise(sorted({0.0, *levels, float(self.activation), math.inf})):
            speed = speeds[np.searchsorted(levels, ends[0], side="right")]
            exponents = [*band_exponents(self.lam, work, speed)]
            exponents += [*renewals] if ends[1] <= self.activation else []
            regions += density_regions(
                band_name(*ends), ends, exponents, result.density, exact.density
            )
        return regions

    def _check_curve(self) -> None:
        if self.r1 is None or self.alpha is None or len(self.levels):
            raise InputError("Give either speeds and levels, or the curve's r1 and alpha.")
        for name in ("r1", "alpha", "r0"):
            checks.non_negative(name, getattr(self, name))
        checks.positive("step", self.step)
        checks.positive("top", self.top)
        checks.one_of("speed_from", self.speed_from, _SHARE_OF_STEP)
        require_memory(2e4 * self.top / self.step, f"A curve of {self.top / self.step:.3g} steps")
        speeds = self._bands()[0]
        if not is_traced(speeds):
            checks.positive("The curve's speed on its first step", speeds[0])
            checks.positive("The curve's speed at top", speeds[-1])

    def _bands(self) -> tuple[Numbers, Numbers]:
        """The speeds and the levels, from the lists or from the curve."""
        if self.r1 is None or self.alpha is None:
            return floats(self.speeds), floats(self.levels)
        steps = math.ceil(self.top / self.step * (1 - 1e-12))
        edges = np.append(np.arange(steps) * self.step, self.top).astype(float)
        share = _SHARE_OF_STEP[self.speed_from]
        x = np.append(edges[:-1] + share * np.diff(edges), self.top)
        with np.errstate(over="ignore"):
            return self.r1 * x ** floats(self.alpha) + self.r0, edges[1:]

    def _modes(self) -> Modes:
        given = floats(self.lam), phases_of(self.work), *self._bands(), floats(self.activation)
        return speed_rules.with_vacations(*given)

    def _law(self, parts: Sequence[Any], grid: Any) -> Law:
        return self._priced(parts, eqx.Partial(active_period_transform, grid))

    def _priced(self, parts: Sequence[Any], transform: Any) -> VacationLaw:
        workload, off, active, power = parts
        prices = self.c_h, self.c_p, self.c_p0, self.c_s
        return VacationLaw(workload, off, active, power, self.lam, prices, transform)
