"""The law of the time that something takes, with the methods of a SciPy distribution."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.runtime import checks

CDF, SF, PDF = range(3)
"""The numbers of the three curves."""


class PassageLaw(ABC):
    """The law of a time T, or of a number of steps. T is infinite if the target is missed.

    Nothing is solved until it is asked for. Every value has a small relative error, also far in
    either tail, and the methods take arrays.

    Attributes:
        error: An estimate of the largest relative error of the values given so far.
        states: The most states that they were found on.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)])
    >>> law = ctmc.sojourn_time(queue, "Q")
    >>> print(round(law.mean(), 9), f"{law.sf(50):.6e}", round(law.quantile(0.5), 6))
    1.0 1.928750e-22 0.693147
    """

    discrete: bool = False
    error: float = 0.0
    states: int = 0

    @property
    @abstractmethod
    def probability(self) -> float:
        """That the target is reached, and reached before a state to avoid: P(T < ∞)."""

    def mean(self, *, conditional: bool = False) -> float:
        """E[T]. It is infinite if the target may be missed, unless `conditional` on reaching it."""
        return self.moment(1, conditional=conditional)

    def var(self, *, conditional: bool = False) -> float:
        """The variance of T, which is infinite or `conditional` as the mean is."""
        first, second = self.moment([1, 2], conditional=conditional)
        return math.inf if math.isinf(second) else max(float(second - first**2), 0.0)

    def moment(self, k: Any, *, conditional: bool = False) -> Any:
        """E[Tᵏ], which is infinite or `conditional` as the mean is."""
        orders = [checks.whole_number("k", order) for order in np.ravel(k).tolist()]
        return _shaped(np.where(orders, self._moments(orders, conditional), 1.0), k)

    @abstractmethod
    def reward(self, name: str, *, conditional: bool = False) -> float:
        """The mean reward earned until the target. It is infinite or `conditional` as `mean` is."""

    def cdf(self, t: Any) -> Any:
        """P(T ≤ t). It rises to `probability`."""
        return self._at(t, CDF, 0.0, lambda: self.probability)

    def sf(self, t: Any) -> Any:
        """P(T > t), which includes missing the target."""
        return self._at(t, SF, 1.0, lambda: 1 - self.probability)

    def pdf(self, t: Any) -> Any:
        """The density of T, without any atom at 0. In discrete time it is P(T = t)."""
        if not self.discrete:
            return self._at(t, PDF, 0.0, lambda: 0.0)
        steps = np.asarray(checks.reals("t", t), float)
        first = np.where(steps == 0, self.cdf(0), 0.0)
        return _shaped(
            first + (steps == np.floor(steps)) * self._at(steps - 1, PDF, 0.0, lambda: 0.0), t
        )

    def quantile(self, p: Any) -> Any:
        """The least t with P(T ≤ t) ≥ p. It is infinite if p is `probability` or more."""
        levels = np.asarray(checks.reals("p", p), float).ravel()
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"p must lie between 0 and 1, but is {p}.")
        times = np.where(levels > self.cdf(0), np.inf, 0.0)
        if (inner := (times > 0) & (levels < self.probability)).any():
            times[inner] = self._quantiles(levels[inner])
        return _shaped(times, p)

    def __repr__(self) -> str:
        try:
            return f"PassageLaw(probability={self.probability:.10g}, mean={self.mean():.10g})"
        except SolveError:
            return "PassageLaw(mean out of reach)"

    @abstractmethod
    def _moments(self, orders: list[int], conditional: bool) -> Any: ...

    @abstractmethod
    def _curve(self, times: Any, which: int) -> Any:
        """One of the three curves at finite times. In discrete time, PDF is P(T = t + 1)."""

    @abstractmethod
    def _quantiles(self, levels: Any) -> Any:
        """Those that are positive and finite."""

    def _at(self, t: Any, which: int, before: float, at_last: Callable[[], float]) -> Any:
        times = np.asarray(checks.reals("t", t), float).ravel()
        if np.isnan(times).any():
            raise InputError("t must be a number, but is nan.")
        values, inner = np.full(len(times), before), (times >= 0) & (times < np.inf)
        if inner.any():
            found = self._curve(np.floor(times[inner]) if self.discrete else times[inner], which)
            values[inner] = found if which == PDF else np.minimum(found, 1.0)
        if (times == np.inf).any():
            values[times == np.inf] = at_last()
        return _shaped(values, t)


def _shaped(values: Any, like: Any) -> Any:
    return np.reshape(values, np.shape(like)) if np.ndim(like) else float(np.ravel(values)[0])
