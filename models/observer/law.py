"""The joint law of the observer model's queue length Q and speed S."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ctmc.chains.conditions import as_function
from ctmc.errors import InputError
from ctmc.results.law import JointLaw, measure
from ctmc.results.state_law import DiscreteLaw, powers
from ctmc.results.variables import VariableMeasures
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar, gathered, is_traced, on_host


class ObserverMeasures(JointLaw, VariableMeasures):
    """What can be asked of the joint law, however it is stored."""

    @abstractmethod
    def expectation(self, function: Any) -> Scalar:
        """The mean of a function of Q and S."""

    @property
    @measure
    def mean(self) -> Scalar:
        """The mean queue length, E[Q]."""
        return self.moment(1)

    @measure
    def moment(self, n: int) -> Scalar:
        """The n-th moment of the queue length, E[Q^n]."""
        return self.expectation(powers(np.arange(len(self.marginal("Q"))), n)[:, None])

    @property
    @measure
    def p_empty(self) -> Scalar:
        """The probability that the queue is empty, P(Q = 0)."""
        return self.marginal_at("Q", 0)

    @property
    @measure
    def p_stopped(self) -> Scalar:
        """The probability that the server is stopped, P(S = 0)."""
        return self.marginal_at("S", 0)

    @property
    @measure
    def p_mismatch(self) -> Scalar:
        """The probability that the speed differs from the queue length, P(Q != S)."""
        return self.expectation(_differ)

    @measure
    def pmf(self, k: int, s: int | None = None) -> Scalar:
        """P(Q = k), or P(Q = k, S = s)."""
        levels, k = self.extents["Q"], checks.whole_number("k", k)
        s = None if s is None else checks.whole_number("s", s)
        if max(k, s or 0) >= levels:
            name = f"pmf[{k}]" if s is None else f"pmf[{k},{s}]"
            raise InputError(
                f"{name} lies beyond the truncation, {levels:,}. Ask for that measure when "
                "solving and leave the truncation free, or raise it."
            )
        if s is None:
            return self.marginal_at("Q", k)
        return self.joint_sample(np.array([k]), np.array([s]))[0, 0]

    @measure
    def prob(self, condition: str) -> Scalar:
        """The probability of a condition on Q and S, such as Q>30."""
        return self.expectation(as_function(condition, ("Q", "S")))

    @measure
    def pgf(self, x: float, y: float) -> Scalar:
        """The generating function E[x^Q y^S]."""
        return self.expectation(lambda Q, S: x**Q * y**S)


class ObserverLaw(DiscreteLaw, ObserverMeasures):
    """`pi[i, j]` is P(Q = i, S = j)."""

    def pmf(self, k: int, s: int | None = None) -> Scalar:
        above_max_speed = 1 not in self.space.truncated and (s or 0) >= self.space.shape[1]
        return np.float64(0) if above_max_speed else super().pmf(k, s)

    def joint_sample(self, lengths: np.ndarray, speeds: np.ndarray) -> Any:
        sample = on_host(self.values)[np.ix_(lengths, speeds)]
        return sample if is_traced(sample) else gathered(sample)


def _differ(Q: np.ndarray, S: np.ndarray) -> np.ndarray:
    return Q != S
