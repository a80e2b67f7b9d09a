"""The joint law of the observer model's queue length Q and speed S."""

import numpy as np

from ctmc import checks
from ctmc.errors import InputError
from ctmc.law import measure
from ctmc.state_law import DiscreteLaw
from ctmc.tracing import Scalar, gathered, on_host


class ObserverLaw(DiscreteLaw):
    """`pi[i, j]` is P(Q = i, S = j)."""

    @property
    @measure
    def mean(self) -> Scalar:
        """The mean queue length, E[Q]."""
        return self.moment(1)

    @measure
    def moment(self, n: int) -> Scalar:
        """The n-th moment of the queue length, E[Q^n]."""
        return self._weigh(self.space.variables["Q"].astype(float) ** n)

    @property
    @measure
    def p_empty(self) -> Scalar:
        """The probability that the queue is empty, P(Q = 0)."""
        return self.marginal("Q")[0]

    @property
    @measure
    def p_stopped(self) -> Scalar:
        """The probability that the server is stopped, P(S = 0)."""
        return self.marginal("S")[0]

    @property
    @measure
    def p_mismatch(self) -> Scalar:
        """The probability that the speed differs from the queue length, P(Q != S)."""
        return self.expectation(_differ)

    @measure
    def pmf(self, k: int, s: int | None = None) -> Scalar:
        """P(Q = k), or P(Q = k, S = s)."""
        lengths, speeds = self.space.shape
        k = checks.whole_number("k", k)
        s = None if s is None else checks.whole_number("s", s)
        if s is not None and s >= speeds and 1 not in self.space.truncated:
            return np.float64(0)
        if max(k, s or 0) >= lengths:
            name = f"pmf[{k}]" if s is None else f"pmf[{k},{s}]"
            raise InputError(
                f"{name} lies beyond the truncation, {lengths:,}. Ask for it when solving "
                f"(measures=[{name!r}]) and leave the truncation free, or raise it."
            )
        return self.marginal("Q")[k] if s is None else on_host(self.values)[k, s]

    @measure
    def pgf(self, x: float, y: float) -> Scalar:
        """The generating function E[x^Q y^S]."""
        return self.expectation(lambda Q, S: x**Q * y**S)

    def joint_sample(self, lengths: np.ndarray, speeds: np.ndarray) -> np.ndarray:
        """P(Q = i, S = j) for each i in `lengths` and j in `speeds`, as for a picture."""
        return gathered(on_host(self.values)[np.ix_(lengths, speeds)])


def _differ(Q: np.ndarray, S: np.ndarray) -> np.ndarray:
    return Q != S
