"""The law at arrivals, the waiting time, and the n-step probabilities."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.chains.hessenberg import HessenbergChain
from ctmc.chains.space import StateSpace
from ctmc.errors import InputError
from ctmc.models.distributions import Distribution
from ctmc.models.modified_gim1.rows import Arrivals, Queue, arrivals
from ctmc.models.queue_law import QueueLaw, SolvedQueueLaw
from ctmc.results.law import measure
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar, is_traced, namespace, on_host


class ArrivalLaw(QueueLaw):
    """What an arrival finds. Setting 1 is the rate mu1, or Finch's delay, and 2 the rate mu."""

    @property
    @abstractmethod
    @measure
    def mean_wait(self) -> Scalar:
        """The mean time until service starts."""

    @abstractmethod
    @measure
    def wait_lst(self, t: float) -> Scalar:
        """The transform E[exp(-t W)] of the time W until service starts."""

    @measure
    def p00(self, n: int) -> Scalar:
        """The probability that an arrival finds nobody, n arrivals after one that did."""
        return self.pk0(n, 0, 1)

    @abstractmethod
    @measure
    def pk0(self, n: int, k: int, s: int) -> Scalar:
        """The same, n arrivals after one that found k customers and the setting s."""


class SolvedArrivalLaw(SolvedQueueLaw, ArrivalLaw):
    """`pi[k, s − 1]` is the probability that an arrival finds k customers and the setting s."""

    arrival: Distribution
    mu: Scalar
    mu1: Scalar
    N: int = eqx.field(static=True)
    delay: bool = eqx.field(static=True)

    @property
    def mean_wait(self) -> Scalar:
        pi, ahead = on_host(self.values), np.arange(self.space.shape[0])
        if self.delay:
            return ahead @ pi.sum(1) / self.mu + pi[:, 0].sum() / self.mu1
        # By Little's law. Each arrival is matched by a departure across the same cut, whose rate
        # gives the time spent above it.
        counts = self.arrival.counts(self.mu1, 1)
        above = ahead >= self.N
        slow = pi[:, 0] * (~above + above * counts.tail[0])
        fast = pi[:, 1] + pi[:, 0] * above * counts.pmf[0]
        return ahead @ (slow / self.mu1 + fast / self.mu)

    def wait_lst(self, t: float) -> Scalar:
        checks.non_negative("In wait_lst[t], t", t)
        pi, found = on_host(self.values), np.arange(self.space.shape[0])
        fast, slow = self.mu / (self.mu + t), self.mu1 / (self.mu1 + t)
        if self.delay:
            return fast**found @ (pi[:, 0] * slow + pi[:, 1])
        total, waiting, behind = pi[0].sum(), pi * (found > 0)[:, None], 0
        # Under D2 later arrivals speed up the services ahead, until N − 1 of them have come.
        chain = self._chain(t, len(found)) if self.N > 1 else None
        while chain is not None and behind < self.N - 1:
            total = total + (waiting * on_host(_drained(chain.rows, found, behind + 1))).sum()
            behind += 1
            waiting = chain.step(waiting).reshape(pi.shape) * (found > behind)[:, None]
            if not is_traced(waiting) and waiting.sum() <= 1e-17 * total:
                break
        later = fast ** np.maximum(found - behind - 1, 0)
        return total + later @ (waiting[:, 0] * slow + waiting[:, 1] * fast)

    def pk0(self, n: int, k: int, s: int) -> Scalar:
        n, k = checks.whole_number("n", n), checks.whole_number("k", k)
        if s not in (1, 2) or (s == 2 and k <= self.N):
            raise InputError(f"There is no state with {k} customers and the setting {s}.")
        self._at(k)
        # The chain is skip-free upward: a step raises the level by at most 1.
        chain = self._chain(0.0, min(self.space.shape[0], k + n + 2))
        x: Any = np.zeros(chain.space.shape)
        x[k, int(s) - 1] = 1
        for _ in range(n):
            x = chain.step(x)
        return namespace(x).reshape(x, -1)[0]

    def _chain(self, discount: Scalar, levels: int) -> HessenbergChain:
        queue = Queue(self.arrival, self.mu, self.mu1, self.N, self.delay)
        return HessenbergChain(arrivals(queue, levels, discount), StateSpace((levels, 2)))


@jax.jit
def _drained(rows: Arrivals, levels: Array, left: int) -> Array:
    probabilities = jax.vmap(rows.drained, (0, None))(levels, left)
    return jnp.where(levels[:, None] >= left, probabilities, 0)
