"""Section 4 of Bekker, Boxma and Resing: formulas (6) to (8), as power series.

Let T_s(z) = (1 − β_s(z)) / (1 − z), whose coefficients are the tails P(Y_s > k). Then (7) says that
the transform of the law above K is S(z) / (1 − T_2(z)), where S(z) is that of the joint law with
speed r1. This is (8) with its correction term cancelled, so only positive terms remain.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.models.distributions import Distribution
from ctmc.models.exact.geometric import renewal_sequence
from ctmc.models.queue_law import TwoSpeedLaw

_BEYOND = 8192  # the counts above K that are summed one by one


class ExactDepartureMG1(TwoSpeedLaw):
    """`rates` are λ / r for each speed: the arrivals per unit of work."""

    works: tuple[Distribution, Distribution]
    rates: tuple[float, float]
    head: NDArray[Any]
    above: float

    def __init__(
        self, works: tuple[Distribution, Distribution], rates: tuple[float, float], K: int
    ) -> None:
        self.works, self.rates = works, rates
        slow = works[0].counts(rates[0], K + 2)
        tail = np.asarray(slow.tail)
        head = renewal_sequence(float(slow.pmf[0]), tail, tail[:K])  # (6), for any ρ1
        overflow = head @ np.asarray(slow.excess)[K + 1 - np.maximum(np.arange(K + 1), 1)]
        above = overflow / (1 - self._tail_moment(1, 0))
        self.head, self.above = head / (head.sum() + above), above / (head.sum() + above)

    @property
    def p_fast(self) -> float:
        return self._tail_moment(1, 0) * self.above

    def moment(self, n: int) -> float:
        if n and any(math.isinf(work.moment(n + 1)) for work in self.works):
            return math.inf
        # Binomial moments are Taylor coefficients at z = 1, so they divide as series do.
        source, upper = self._source_moments(n), list[float]()
        for order in range(n + 1):
            convolved = sum(
                self._tail_moment(1, order - i) * moment for i, moment in enumerate(upper)
            )
            upper.append((source[order] + convolved) / (1 - self._tail_moment(1, 0)))
        from scipy.special import factorial, stirling2

        orders = np.arange(n + 1)
        head = np.arange(len(self.head), dtype=float) ** n @ self.head
        return float(head + (stirling2(n, orders) * factorial(orders)) @ upper)

    def _joint(self, k: int) -> Any:
        from scipy.signal import lfilter

        length = k + 1 - len(self.head)
        if length <= 0:
            return np.array([self.head[k], 0.0])
        source, fast = self._source(length), self.works[1].counts(self.rates[1], length)
        tail = np.asarray(fast.tail)
        divisor = np.trim_zeros(np.append(fast.pmf[0], -tail[1:]), "b")
        upper = lfilter([1.0], divisor, source)
        return np.array([source[-1], upper @ tail[::-1]])

    def _source(self, length: int) -> NDArray[Any]:
        """P(X = K + j, speed r1) for j from 1: a service began at or below K, and still runs."""
        starts = self._starts
        first = len(self.head) - len(starts)
        tail = self.works[0].counts(self.rates[0], len(self.head) + length).tail
        return np.convolve(starts, tail[first : first + len(starts) + length - 1], "valid")

    @property
    def _starts(self) -> NDArray[Any]:
        """The law of the number present, from 1, as a service at speed r1 begins."""
        return np.append(self.head[:2].sum(), self.head[2:])

    def _source_moments(self, n: int) -> list[float]:
        from scipy.special import binom

        source, size = self._source(_BEYOND), len(self.head)
        k = np.arange(size + _BEYOND)
        # Rare long jobs add too little to any one count to show there, but they show in a moment.
        seen = binom(k, n) @ np.asarray(self.works[0].counts(self.rates[0], len(k)).tail)
        has_decayed = source[-1] * float(k[-1]) ** (n + 1) <= 1e-18 * source.sum()
        if has_decayed and seen >= (1 - 1e-13) * self._tail_moment(0, n):
            return [binom(k[size:], order) @ source for order in range(n + 1)]
        # A long tail cannot be summed: take all of the time at speed r1, less that up to K.
        starts = [binom(k[1 : len(self._starts) + 1], i) @ self._starts for i in range(n + 1)]
        whole = np.convolve(starts, [self._tail_moment(0, i) for i in range(n + 1)])
        return [whole[i] - binom(k[1:size], i) @ self.head[1:] for i in range(n + 1)]

    def _tail_moment(self, s: int, n: int) -> float:
        """Σ C(k, n) P(Y > k) at a speed. At n = 0 it is the load."""
        return float(self.rates[s] ** (n + 1) * self.works[s].moment(n + 1) / math.factorial(n + 1))
