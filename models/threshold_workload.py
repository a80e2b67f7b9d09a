"""Two speeds chosen by the workload (Bekker, Boxma and Resing, section 3)."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ctmc.errors import InputError
from ctmc.fitting.regions import Region
from ctmc.modelling.model import parameter
from ctmc.models.distributions import Distribution, Exponential, as_distribution
from ctmc.models.workload import speed_rules
from ctmc.models.workload.exponents import band_exponents, density_regions
from ctmc.models.workload.grid import WorkloadGrid
from ctmc.models.workload.laws import ThresholdWorkloadLaw
from ctmc.models.workload.model import WorkloadModel
from ctmc.models.workload.modes import Modes, Phases
from ctmc.models.workload.parameters import check_stable, floats, phases_of
from ctmc.results.law import Law
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar, is_traced


class ThresholdWorkload(WorkloadModel):
    """An M/PH/1 queue whose speed should be r1 at workloads up to K, and r2 above.

    `adapt` says when the speed is brought into line: at once (`"continuous"`), just after each
    arrival (`"arrival"`), or at the instants of a Poisson process of rate `nu` (`"poisson"`). The
    setting persists while the system is empty. Work is exponential of rate `mu`, or has the
    phase-type law `work`. Stability needs only lam × mean work < r2.

    The source is section 3 of Bekker, Boxma and Resing, *Queues with service speed adaptations*
    (2006).

    Arguments:
        lam: The arrival rate λ.
        r1: The speed for workloads up to K.
        r2: The speed for workloads above K.
        K: The threshold on the workload.
        mu: The rate of exponential work. Give this or `work`.
        work: The phase-type law of an arrival's work.
        adapt: `"continuous"`, `"arrival"` or `"poisson"`.
        nu: The rate of the adaptations, if `adapt` is `"poisson"`.

    Raises:
        InputError: A parameter is not valid, or the queue is unstable.

    >>> model = ThresholdWorkload(lam=1, mu=1, r1=0.8, r2=2, K=3, adapt="poisson", nu=0.7)
    >>> result = ctmc.stationary(model)
    >>> print(f"{result.mean:.4f} {result.p_fast:.4f} {result.cdf(3):.4f}")
    2.3617 0.2959 0.7041
    """

    name: ClassVar[str] = "threshold-workload"
    law_type: ClassVar[type[Law]] = ThresholdWorkloadLaw
    default_measures: ClassVar[tuple[str, ...]] = ("mean", "p_empty", "p_fast")
    example: ClassVar[str] = "--lam 1 --mu 1 --r1 0.8 --r2 2 --K 3 --adapt arrival"

    lam: Scalar = parameter("Arrival rate.")
    r1: Scalar = parameter("Speed for workloads up to K.")
    r2: Scalar = parameter("Speed for workloads above K.")
    K: Scalar = parameter("Threshold on the workload.")
    mu: Scalar | None = parameter("Rate of exponential work; or give work.", default=None)
    work: Distribution | None = parameter(
        "Phase-type law of an arrival's work; or give mu.",
        default=None,
        converter=lambda work: None if work is None else as_distribution(work),
    )
    adapt: str = parameter(
        "When the speed adapts: continuous, arrival or poisson.", default="continuous", static=True
    )
    nu: Scalar | None = parameter(
        "Rate of the Poisson adaptations.", default=None, only_with=("adapt", "poisson")
    )

    def __check_init__(self) -> None:
        for name in ("lam", "r1", "r2"):
            checks.positive(name, getattr(self, name))
        checks.non_negative("K", self.K)
        checks.one_of("adapt", self.adapt, ("continuous", "arrival", "poisson"))
        if (self.mu is None) == (self.work is None):
            raise InputError("Give either mu, for exponential work, or work, but not both.")
        if (self.nu is None) == (self.adapt == "poisson"):
            raise InputError(
                f"nu is needed when adapt is 'poisson', and only then; adapt is {self.adapt!r}."
            )
        for name in ("mu", "nu"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        phases_of(self._work)
        check_stable(self.lam, self._work, self.r2, "r2")

    def is_stable(self) -> Any:
        """Whether work arrives at a rate below r2."""
        return self.lam * self._work.mean < self.r2

    def notes(self) -> tuple[str, ...]:
        """A sentence on any parameter that has no effect."""
        if self.nu is None and not is_traced(self.K) and self.K == 0:
            return ("r1 has no effect: with K = 0, all work is served at r2.",)
        if not is_traced(self.r1, self.r2) and self.r1 == self.r2:
            return ("With r1 = r2, K and the adaptation have no effect on the workload.",)
        return ()

    def exact(self) -> ThresholdWorkloadLaw:
        """The law with no grid: the mixtures Σ c·exp(s·x) of the paper's Table 1.

        Raises:
            SolveError: The constants are too ill-conditioned for float64.

        >>> print(round(ThresholdWorkload(lam=1, mu=1, r1=1, r2=2, K=2).exact().p_empty, 9))
        0.25
        """
        from ctmc.models.exact.delayed_speed import arrival_adaptation, poisson_adaptation
        from ctmc.models.exact.vacation import vacation_densities

        given = float(self.lam), np.asarray(self._phases[0]), np.asarray(self._phases[1])
        speeds, level = (float(self.r1), float(self.r2)), float(self.K)
        if self.adapt == "continuous":
            shares = np.array([[1.0, 1, 0], [1, 1, 0], [1, 0, 1]])
            parts = vacation_densities(*given, speeds, [level], 0.0, shares)
        elif self.nu is None:
            parts = arrival_adaptation(*given, speeds, [level])
        else:
            parts = poisson_adaptation(*given, *speeds, level, float(self.nu))
        return ThresholdWorkloadLaw(*parts[:3])

    def regions(self, result: Result) -> list[Region]:
        """The exponents of Table 1: for each speed, below and above K."""
        at = partial(band_exponents, self.lam, self._phases)
        slow, fast = at(self.r1), at(self.r2)
        slow_below, fast_below, slow_above, fast_above = [*slow], [], [], [*fast]
        if self.adapt == "arrival":
            fast_below = [complex(self.lam / self.r2)]
        elif self.nu is not None:
            fast_below = [*at(self.r2, self.nu)]
            slow_above = [s for s in at(self.r1, self.nu) if s.real < 0]
        exact, regions = self.exact(), []
        for side, ends, s, exponents in (
            ("x ≤ K", (0.0, self.K), 1, slow_below + fast_below),
            ("x ≤ K", (0.0, self.K), 2, fast_below),
            ("x > K", (self.K, math.inf), 1, slow_above),
            ("x > K", (self.K, math.inf), 2, fast_above + slow_above),
        ):
            densities = partial(result.density, s=s), partial(exact.density, s=s)
            regions += density_regions(f"{side}, speed r{s}", ends, exponents, *densities)
        return regions

    @property
    def _work(self) -> Distribution:
        return self.work if self.mu is None else Exponential(self.mu)  # type: ignore[return-value]

    @property
    def _phases(self) -> Phases:
        return phases_of(self._work)

    def _modes(self) -> Modes:
        given = floats(self.lam), self._phases, floats([self.r1, self.r2])
        if self.nu is not None:
            return speed_rules.at_poisson_instants(*given, floats(self.K), floats(self.nu))
        rule = speed_rules.at_arrivals if self.adapt == "arrival" else speed_rules.continuous
        return rule(*given, floats([self.K]))

    def _law(self, parts: Sequence[Any], grid: WorkloadGrid) -> Law:
        return ThresholdWorkloadLaw(*parts[:3])
