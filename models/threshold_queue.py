"""Two speeds chosen by the number of customers (Bekker, Boxma and Resing, section 2)."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError
from ctmc.fitting.regions import Region
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.rules import Jump, Step
from ctmc.modelling.model import Model, parameter
from ctmc.models import queue_law
from ctmc.models.exact import threshold_queue as paper
from ctmc.models.queue_law import SolvedQueueLaw, TwoSpeedLaw
from ctmc.results.law import Law, Measure, measure
from ctmc.results.result import Result
from ctmc.results.variables import VariableMeasures
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, Scalar, is_traced


class ThresholdQueueLaw(SolvedQueueLaw, TwoSpeedLaw, VariableMeasures):
    """`pi[k, 0]` is the probability of k customers at speed r1, and `pi[k, 1]` at r2."""

    @property
    def p_fast(self) -> Scalar:
        return self.marginal("fast")[1]

    @measure
    def prob(self, condition: str) -> Scalar:
        """The probability of a condition on Q and fast, such as Q>30."""
        return self.expectation(self.space.satisfying(condition))


class ThresholdQueue(Model):
    """An M/M/1 queue whose speed should be r1 with up to K customers, and r2 with more.

    Customers leave at rate `mu` times the speed. `adapt` says when the speed is brought into line:
    at once (`"continuous"`), just after each arrival (`"arrival"`), or at the instants of a Poisson
    process of rate `nu` (`"poisson"`). The setting persists while the system is empty. Stability
    needs only lam < mu r2.

    The source is section 2 of Bekker, Boxma and Resing, *Queues with service speed adaptations*
    (2006).

    Arguments:
        lam: The arrival rate λ.
        mu: The service rate μ at speed 1.
        r1: The speed for up to K customers.
        r2: The speed for more than K customers.
        K: The threshold, a whole number.
        adapt: `"continuous"`, `"arrival"` or `"poisson"`.
        nu: The rate of the adaptations, if `adapt` is `"poisson"`.

    Raises:
        InputError: A parameter is not valid, or the queue is unstable.

    >>> model = ThresholdQueue(lam=1, mu=1, r1=0.8, r2=2, K=5, adapt="poisson", nu=0.7)
    >>> print(f"{ctmc.stationary(model).mean:.8f} {model.exact().mean:.8f}")
    3.81978437 3.81978437
    """

    name: ClassVar[str] = "threshold-queue"
    law_type: ClassVar[type[Law]] = ThresholdQueueLaw
    default_measures: ClassVar[tuple[str, ...]] = ("mean", "p_empty", "p_fast")
    example: ClassVar[str] = "--lam 1 --mu 1 --r1 0.8 --r2 2 --K 5 --adapt arrival"

    lam: Scalar = parameter("The arrival rate.")
    mu: Scalar = parameter("The service rate at speed 1.")
    r1: Scalar = parameter("The speed for up to K customers.")
    r2: Scalar = parameter("The speed for more than K customers.")
    K: int = parameter(
        "The threshold.", static=True, converter=lambda K: checks.whole_number("K", K)
    )
    adapt: str = parameter(
        "When the speed adapts: continuous, arrival or poisson.", default="continuous", static=True
    )
    nu: Scalar | None = parameter(
        "The rate of the Poisson adaptations.", default=None, only_with=("adapt", "poisson")
    )

    def __check_init__(self) -> None:
        for name in ("lam", "mu", "r1", "r2"):
            checks.positive(name, getattr(self, name))
        checks.one_of("adapt", self.adapt, ("continuous", "arrival", "poisson"))
        if (self.nu is None) == (self.adapt == "poisson"):
            raise InputError(
                f"nu is needed when adapt is 'poisson', and only then; adapt is {self.adapt!r}."
            )
        if self.nu is not None:
            checks.positive("nu", self.nu)
        if not is_traced(self.lam, self.mu, self.r2) and not self.is_stable():
            raise InputError(
                f"The queue is unstable: lam = {self.lam} must be below mu * r2 = "
                f"{self.mu} * {self.r2}."
            )

    def is_stable(self) -> Any:
        """Whether λ < μ·r2."""
        return self.lam < self.mu * self.r2

    def notes(self) -> tuple[str, ...]:
        """A sentence on any parameter that has no effect."""
        if self.K == 0 and self.nu is None:
            return ("r1 has no effect: with K = 0, every customer is served at r2.",)
        if not is_traced(self.r1, self.r2) and self.r1 == self.r2:
            return ("With r1 = r2, K and the adaptation have no effect on the queue length.",)
        return ()

    def read_truncation(self, given: Truncation) -> int:
        return queue_law.read_truncation(given, fast=2)

    def chain(self, truncation: Truncation) -> AbstractChain:
        """The chain of Q and the setting `fast`, with arrivals blocked at the truncation."""
        return Lattice({"Q": None, "fast": 2}, self._rules()).chain(
            self.read_truncation(truncation)
        )

    def lattice(self) -> Lattice:
        """The rules of Q and `fast` without truncation. The label `init` is the empty queue."""
        empty = {"init": lambda Q, fast: (Q == 0) & (fast == 0)}
        return Lattice({"Q": None, "fast": 2}, self._rules(), labels=empty)

    def _rules(self) -> list[Step | Jump]:
        K = self.K

        def service(fast: Any) -> Any:
            return self.mu * (self.r1 * (1 - fast) + self.r2 * fast)

        rules: list[Step | Jump] = [
            Jump(self.lam, Q=lambda Q: Q + 1, fast=lambda Q: Q + 1 > K),
            Step(service, Q=-1),
        ]
        if self.adapt == "continuous":
            rules[1] = Jump(service, Q=lambda Q: Q - 1, fast=lambda Q: Q - 1 > K)
        elif self.nu is not None:
            rules = [Step(self.lam, Q=+1), rules[1], Jump(self.nu, fast=lambda Q: Q > K)]
        return rules

    def law(self, chain: AbstractChain, pi: Numbers) -> ThresholdQueueLaw:
        return ThresholdQueueLaw(pi, chain.space)

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        return queue_law.covering(self.K, self._decay, tol, measures)

    def exact(self) -> TwoSpeedLaw:
        """The law with no truncation: the mixtures Σ c·xᵏ of the paper's Table 1.

        Raises:
            SolveError: The constants are too ill-conditioned for float64.

        >>> print(round(ThresholdQueue(lam=1, mu=1, r1=1, r2=2, K=1).exact().p_empty, 9))
        0.333333333
        """
        if self.nu is not None:
            return paper.at_poisson_instants(*self._rates, self.K, float(self.nu))
        form = paper.at_arrivals if self.adapt == "arrival" else paper.continuous
        return form(*self._rates, self.K)

    def fit_settings(self) -> dict[str, Any]:
        return {"truncation": queue_law.fitting_truncation(self.K, self._decay)}

    def regions(self, result: Result) -> list[Region]:
        """The roots of Table 1: for each speed, up to K and above."""
        lam, mu1, mu2 = self._rates
        fast_below, slow_above = [1 + lam / mu2] * (self.adapt == "arrival"), []
        if self.nu is not None:
            x2, above = paper.quadratic_roots(lam, mu2, float(self.nu))
            fast_below = [x2.value, 1 + above]
            slow_above = [paper.quadratic_roots(lam, mu1, float(self.nu))[0].value]
        head = queue_law.head_points(int(self.adapt == "arrival"), self.K, result)
        tail = queue_law.tail_points(self.K, self._decay, result.truncation or 0)
        predicted = [
            ("k ≤ K, speed r1", head, 1, [lam / mu1, *fast_below]),
            ("k ≤ K, speed r2", head, 2, fast_below),
            ("k > K, speed r1", tail, 1, slow_above),
            ("k > K, speed r2", tail, 2, [lam / mu2, *slow_above]),
        ]
        return queue_law.count_regions(result, self.exact(), predicted)

    @property
    def _rates(self) -> tuple[float, float, float]:
        return float(self.lam), float(self.mu * self.r1), float(self.mu * self.r2)

    @property
    def _decay(self) -> float:
        lam, mu1, mu2 = self._rates
        if self.nu is None:
            return math.log(mu2 / lam)
        return min(math.log(mu2 / lam), -paper.quadratic_roots(lam, mu1, float(self.nu))[0].log)
