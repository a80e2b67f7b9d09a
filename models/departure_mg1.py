"""Two speeds chosen at departures, for any work (Bekker, Boxma and Resing, section 4)."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.hessenberg import BLOCK, Cuts, HessenbergChain, Rows, reach, room
from ctmc.chains.space import StateSpace
from ctmc.errors import InputError
from ctmc.fitting.regions import Region
from ctmc.lattices.lattice import Truncation
from ctmc.modelling.model import Model, parameter
from ctmc.models import queue_law
from ctmc.models.distributions import Distribution, as_distribution
from ctmc.models.queue_law import SolvedQueueLaw, TwoSpeedLaw
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace, on_host

# Rows that reach this far take seconds to eliminate, and four times as long at twice the length.
_MOST_LEVELS = 2**17
_MOMENT_ROUNDING = 1e-12  # how closely a law's counts agree with its moments


class _Departures(Rows):
    """P(Q rises by exactly, or at least, d − 1 in a service), from Q = 0, Q ≤ K and Q > K."""

    step: ClassVar[int] = -1
    exactly: Numbers
    at_least: Numbers
    K: int

    @property
    def width(self) -> int:
        return self.exactly.shape[1] - BLOCK

    def __call__(self, level: Array, levels: Array, shift: Array) -> tuple[Array, Array]:
        kind = jnp.where(level > self.K, 2, jnp.clip(level, 0, 1))
        band = lax.dynamic_slice(self.exactly, (kind, BLOCK - shift), (1, self.width))
        far = jnp.asarray(self.at_least).at[kind, levels - level].get(mode="fill", fill_value=0)
        return band[None], far.reshape(1, 1)

    def cuts(self, levels: int) -> Cuts:
        every = np.arange(levels)
        kinds = np.where(every > self.K, 2, np.minimum(every, 1))
        return Cuts(kinds, np.array(self.exactly[:, BLOCK]), np.asarray(self.at_least)[:, 2:])


class DepartureLaw(SolvedQueueLaw, TwoSpeedLaw):
    """`pi[k]` is the probability of k customers, both after a departure and at any time."""

    tails: Numbers
    """[speed, m]: the probability of more than m arrivals during a service."""
    fast_load: Scalar
    rates: tuple[Scalar, Scalar]
    """The arrivals in a unit of work, at each speed."""
    K: int = eqx.field(static=True)
    works: tuple[Distribution, ...]

    @property
    def p_fast(self) -> Scalar:
        return self.fast_load * on_host(self.values)[self.K + 1 :].sum()

    def moment(self, n: int) -> Scalar:
        heavy = (work.moment(n + 1) for work in self.works if not is_traced(work))
        return math.inf if n and any(map(math.isinf, heavy)) else super().moment(n)

    def tail_error(self) -> Scalar:
        """Long jobs can be too rare to show in the law's decay, so the work's tail counts too."""
        decay = super().tail_error()
        if is_traced(self):
            return decay
        return max(decay, min(2.0, 2 * self._beyond(self.space.size, [0])[0]))

    def least_truncation(self, measures: Sequence[Measure], tol: float) -> float:
        asked = {
            0,
            *(
                m.arguments[0] if m.arguments else 1
                for m in measures
                if m.name in ("mean", "moment")
            ),
        }
        orders = [n for n in sorted(asked) if math.isfinite(self.moment(n))]
        allowed, size = tol * np.array([self.moment(n) for n in orders]), self.space.size
        while (self._beyond(size, orders) > allowed).any():
            if (size := 2 * size) > _MOST_LEVELS:
                return math.inf
        return size

    def _beyond(self, size: int, orders: list[int]) -> Any:
        """About E[Qⁿ; Q ≥ size] for each order, from the services that alone bring so many.

        With Y arrivals in a service, the mean time with k of them present is P(Y > k) / λ. The sum
        of C(k, n) P(Y > k) over all k is known from a moment of the work.
        """
        from scipy.special import binom

        pi, found = np.asarray(self.values), np.zeros(len(orders))
        shares = pi[: self.K + 1].sum(), pi[self.K + 1 :].sum()
        for share, work, rate in zip(shares, self.works, self.rates, strict=True):
            counts = work.counts(rate, size)
            for at, n in enumerate(orders):
                total = rate ** (n + 1) * work.moment(n + 1) / (n + 1)
                seen = math.factorial(n) * (binom(np.arange(size), n) @ counts.tail)
                unseen = max(total * (1 - _MOMENT_ROUNDING) - seen, 0) if n else counts.excess[-1]
                found[at] += share * unseen
        return found / (1 - self.fast_load)  # the queue that such a job leaves takes time to drain

    def _mass(self, k: int) -> Scalar:
        return self._at(k)

    def _joint(self, k: int) -> Any:
        # A service spends a mean time P(more than m arrivals) / λ with m of them present.
        xp, pi = namespace(self), on_host(self.values)
        if k <= self.K or k == 0:
            return xp.stack([self._at(k), 0 * self._at(k)])
        self._at(k)
        starts = np.arange(k + 1)
        weights = pi[: k + 1] * self.tails[:, k - np.maximum(starts, 1)]
        return xp.stack([weights[0, : self.K + 1].sum(), weights[1, self.K + 1 :].sum()])


class DepartureMG1(Model):
    """An M/G/1 queue that picks speed r1 or r2 at each departure, by the number left behind.

    The next service runs at speed `r1` if at most `K` customers are left, and otherwise at `r2`.
    One who finds the system empty is served at `r1`. Services at `r2` draw their work from `work2`,
    if that is given. The chain is embedded at departures. Stability needs only a load below 1 at
    speed `r2`.

    The source is section 4 of Bekker, Boxma and Resing, *Queues with service speed adaptations*
    (2006).

    Arguments:
        lam: The arrival rate λ.
        r1: The speed after a departure that leaves up to K customers.
        r2: The speed after one that leaves more.
        K: The threshold, a whole number.
        work: The law of a customer's work, as text, a distribution or a frozen SciPy law.
        work2: The law of the work that is served at speed r2, if it differs.

    Raises:
        InputError: A parameter is not valid, or the queue is unstable.

    >>> model = DepartureMG1(lam=1, r1=1.5, r2=2.5, K=5, work="erlang(k=2,mean=1.5)")
    >>> print(f"{ctmc.stationary(model).mean:.8f} {model.exact().mean:.8f}")
    3.79954113 3.79954113
    """

    name: ClassVar[str] = "departure-mg1"
    law_type: ClassVar[type[Law]] = DepartureLaw
    default_measures: ClassVar[tuple[str, ...]] = ("mean", "p_empty", "p_fast")
    example: ClassVar[str] = "--lam 1 --r1 1.5 --r2 2.5 --K 5 --work 'erlang(k=2,mean=1.5)'"

    lam: Scalar = parameter("The arrival rate.")
    r1: Scalar = parameter("The speed after a departure that leaves up to K customers.")
    r2: Scalar = parameter("The speed after one that leaves more.")
    K: int = parameter(
        "The threshold.", static=True, converter=lambda K: checks.whole_number("K", K)
    )
    work: Distribution = parameter("The law of a customer's work.", converter=as_distribution)
    work2: Distribution | None = parameter(
        "The law of the work served at speed r2, if it differs.",
        default=None,
        converter=lambda work: None if work is None else as_distribution(work),
    )

    def __check_init__(self) -> None:
        for name in ("lam", "r1", "r2"):
            checks.positive(name, getattr(self, name))
        if not is_traced(self._fast_load) and not self.is_stable():
            raise InputError(
                f"The queue is unstable: lam * mean work = {self.lam} * {self._works[1].mean:g} "
                f"must be below r2 = {self.r2}."
            )

    def is_stable(self) -> Any:
        """Whether the load at speed r2 is below 1."""
        return self._fast_load < 1

    def notes(self) -> tuple[str, ...]:
        """A sentence on any parameter that has no effect."""
        if self.work2 is None and not is_traced(self.r1, self.r2) and self.r1 == self.r2:
            return ("With r1 = r2, K has no effect on the queue length.",)
        return ()

    def read_truncation(self, given: Truncation) -> int:
        return queue_law.read_truncation(given)

    def chain(self, truncation: Truncation) -> AbstractChain:
        """The discrete chain of the number Q that a departure leaves behind."""
        truncation = self.read_truncation(truncation)
        size = room(truncation)
        require_memory(400.0 * size, f"A chain of {truncation:,} levels")
        slow, fast = (w.counts(r, size + 2) for w, r in zip(self._works, self._rates, strict=True))
        xp = namespace(slow, fast)
        width = min(room(max(reach(slow.tail), reach(fast.tail))), size) + 2
        exactly = xp.append(0.0, slow.pmf), slow.pmf, fast.pmf
        at_least = [
            xp.append(1.0, tail) for tail in (xp.append(1.0, slow.tail), slow.tail, fast.tail)
        ]
        table, far = (xp.stack([row[:width] for row in rows]) for rows in (exactly, at_least))
        rows = _Departures(xp.pad(table, ((0, 0), (BLOCK, BLOCK))), far, self.K)
        space = StateSpace((truncation,), {"Q": np.arange(truncation)}, truncated=(0,))
        return HessenbergChain(rows, space)

    def law(self, chain: AbstractChain, pi: Numbers) -> DepartureLaw:
        tails = chain.rows.at_least[1:, 1:]  # type: ignore[attr-defined]
        tails = namespace(tails).pad(tails, ((0, 0), (0, max(0, chain.size - tails.shape[1]))))
        return DepartureLaw(
            pi, chain.space, tails, self._fast_load, self._rates, self.K, self._works
        )

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        return queue_law.covering(self.K, self._decay, tol, measures)

    def exact(self) -> TwoSpeedLaw:
        """The law with no truncation: the paper's formulas (6) to (8).

        >>> model = DepartureMG1(lam=1, r1=1.25, r2=2, K=3, work="exp(rate=1)")
        >>> print(round(model.exact().pmf(4), 7))
        0.0905105
        """
        from ctmc.models.exact.departure_mg1 import ExactDepartureMG1

        return ExactDepartureMG1(
            self._works, (float(self._rates[0]), float(self._rates[1])), self.K
        )

    def fit_settings(self) -> dict[str, Any]:
        return {"truncation": queue_law.fitting_truncation(self.K, self._decay)}

    def regions(self, result: Result) -> list[Region]:
        """For exponential work, ρ1, λ / (λ + μ1) and ρ2; with more phases, one root for each."""
        roots = []
        for work, rate in zip(self._works, self._rates, strict=True):
            if (phases := work.phase_type()) is None:
                raise InputError(
                    f"With {work} work the law is no finite mixture, so there are no roots to "
                    "test. Use a phase-type law, or compare with the closed form (--exact)."
                )
            alpha, T = map(np.asarray, phases)
            during = np.eye(len(T)) - T / float(rate)
            roots.append([1 / np.linalg.eigvals(during - m) for m in (alpha, 0)])
        (slow, one_service), (fast, _) = roots
        head = queue_law.head_points(int(len(slow) > 1), self.K, result)
        tail = queue_law.tail_points(self.K, self._decay, result.truncation or 0)
        predicted: list[tuple[str, range, int, Any]] = [
            ("k ≤ K, speed r1", head, 1, slow),
            ("k > K, speed r1", tail, 1, one_service),
            ("k > K, speed r2", tail, 2, [*fast, *one_service]),
        ]
        return queue_law.count_regions(result, self.exact(), predicted)

    @property
    def _works(self) -> tuple[Distribution, Distribution]:
        return self.work, self.work if self.work2 is None else self.work2

    @property
    def _rates(self) -> tuple[Scalar, Scalar]:
        return self.lam / self.r1, self.lam / self.r2

    @property
    def _fast_load(self) -> Scalar:
        return self._rates[1] * self._works[1].mean

    @property
    def _decay(self) -> float:
        """A guess at the tail's rate of decay, from two moments. It is exact for M/M/1."""
        slow, fast = (
            float(rate * min(work.moment(2) / work.mean / 2, 10 * work.mean))
            for work, rate in zip(self._works, self._rates, strict=True)
        )
        return min(math.log1p(1 / slow), math.log1p((1 - float(self._fast_load)) / fast))
