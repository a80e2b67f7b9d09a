"""Pakes' disciplines D1 and D2, and Finch's model, embedded at arrivals."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.hessenberg import HessenbergChain
from ctmc.chains.space import StateSpace
from ctmc.errors import InputError
from ctmc.fitting.regions import Region
from ctmc.lattices.lattice import Truncation
from ctmc.modelling.model import Model, parameter
from ctmc.models import queue_law
from ctmc.models.distributions import Distribution, as_distribution
from ctmc.models.modified_gim1.law import ArrivalLaw, SolvedArrivalLaw
from ctmc.models.modified_gim1.rows import Queue, arrivals
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, Scalar, is_traced


class ModifiedGIM1(Model):
    """A GI/M/1 queue in which some services have the rate mu1 in place of mu.

    Under `"D1"` those are the services that open a busy period. Under `"D2"` they are those that
    begin with at most `N` present, counting the customer served. Under `"finch"` all have rate
    `mu`, but a busy period opens with a delay of rate `mu1`. The law is that just before an
    arrival. Stability needs only mu × the mean interarrival time > 1.

    The source is Pakes, *A GI/M/1 queue with a modified service mechanism*.

    Arguments:
        arrival: The law of the time between arrivals, as text, a distribution or a frozen SciPy
            law.
        mu: The ordinary service rate μ.
        mu1: The modified service rate, or the rate of Finch's delay.
        discipline: `"D1"`, `"D2"` or `"finch"`.
        N: Under D2, the most customers at which a service gets the rate `mu1`.

    Raises:
        InputError: A parameter is not valid, or the queue is unstable.

    >>> model = ModifiedGIM1(arrival="exp(rate=1)", mu=2, mu1=1, discipline="D2", N=2)
    >>> result = ctmc.stationary(model)
    >>> print(f"{result.mean:.8f} {result.mean_wait:.8f}")
    2.40000000 1.60000000
    """

    name: ClassVar[str] = "modified-gim1"
    law_type: ClassVar[type[Law]] = SolvedArrivalLaw
    default_measures: ClassVar[tuple[str, ...]] = ("mean", "p_empty", "mean_wait")
    example: ClassVar[str] = "--arrival 'erlang(k=2,mean=1)' --mu 1.5 --mu1 0.8 --discipline D1"

    arrival: Distribution = parameter(
        "The law of the time between arrivals.", converter=as_distribution
    )
    mu: Scalar = parameter("The ordinary service rate.")
    mu1: Scalar = parameter("The modified service rate, or the rate of Finch's delay.")
    discipline: str = parameter("D1, D2 or finch.", default="D1", static=True)
    N: int | None = parameter(
        "Under D2, the most customers at which a service gets the rate mu1.",
        default=None,
        static=True,
        only_with=("discipline", "D2"),
        converter=lambda N: None if N is None else checks.whole_number("N", N, 1),
    )

    def __check_init__(self) -> None:
        checks.positive("mu", self.mu)
        checks.positive("mu1", self.mu1)
        checks.one_of("discipline", self.discipline, ("D1", "D2", "finch"))
        if (self.N is None) == (self.discipline == "D2"):
            raise InputError(
                f"N is needed under D2, and only there; the discipline is {self.discipline!r}."
            )
        if not is_traced(self.mu, self.arrival) and not self.is_stable():
            raise InputError(
                f"The queue is unstable: mu * mean interarrival time = {self.mu} * "
                f"{self.arrival.mean:g} must be above 1."
            )

    def is_stable(self) -> Any:
        """Whether μ times the mean time between arrivals is above 1."""
        return self.mu * self.arrival.mean > 1

    def notes(self) -> tuple[str, ...]:
        """A sentence on any parameter that has no effect."""
        if self.N is not None and not is_traced(self.mu, self.mu1) and self.mu == self.mu1:
            return ("With mu1 = mu, N has no effect on the queue length or the wait.",)
        return ()

    def read_truncation(self, given: Truncation) -> int:
        return queue_law.read_truncation(given, fast=2)

    def chain(self, truncation: Truncation) -> AbstractChain:
        """The discrete chain of the number Q and the setting `fast` that an arrival finds."""
        truncation = self.read_truncation(truncation)
        rows = arrivals(self._queue, truncation)
        variables = dict(zip(("Q", "fast"), np.indices((truncation, 2), sparse=True), strict=True))
        return HessenbergChain(rows, StateSpace((truncation, 2), variables, truncated=(0,)))

    def law(self, chain: AbstractChain, pi: Numbers) -> SolvedArrivalLaw:
        return SolvedArrivalLaw(pi, chain.space, *self._queue)

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        # In n steps the level rises by at most n, and seldom by much more than √n.
        starts = [m.arguments[1] + math.isqrt(m.arguments[0]) for m in measures if m.name == "pk0"]
        return queue_law.covering(max([self.N or 0, *starts]), self._decay, tol, measures)

    def exact(self) -> ArrivalLaw:
        """The law with no truncation: the paper's mixtures of aʲ and δʲ.

        Raises:
            SolveError: The load is too close to 1 to find the root δ.

        >>> print(round(ModifiedGIM1(arrival="exp(rate=1)", mu=2, mu1=1.5).exact().p_empty, 6))
        0.428571
        """
        from ctmc.models.exact.modified_gim1 import ExactGIM1

        return ExactGIM1(self.arrival, float(self.mu), float(self.mu1), *self._queue[3:])

    def fit_settings(self) -> dict[str, Any]:
        return {"truncation": queue_law.fitting_truncation(self.N or 0, self._decay)}

    def regions(self, result: Result) -> list[Region]:
        """Above N (or 0): a^j at the rate mu1, and a mixture of a^j and δ^j at the rate mu."""
        a, delta = (root.value for root in self._roots)
        tail = queue_law.tail_points(self.N or 0, self._decay, result.truncation or 0)
        side = "k > N" if self.N else "k > 0"
        first = "in the delay" if self.discipline == "finch" else "rate mu1"
        predicted = [(f"{side}, {first}", tail, 1, [a]), (f"{side}, rate mu", tail, 2, [a, delta])]
        return queue_law.count_regions(result, self.exact(), predicted)

    @property
    def _queue(self) -> Queue:
        return Queue(self.arrival, self.mu, self.mu1, self.N or 0, self.discipline == "finch")

    @property
    def _roots(self) -> Any:
        from ctmc.models.exact.modified_gim1 import roots

        return roots(self.arrival, float(self.mu), float(self.mu1))

    @property
    def _decay(self) -> float:
        return min(-root.log for root in self._roots)
