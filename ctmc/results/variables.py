"""Measures of one variable, which any law with named variables has."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ctmc.results.law import Law, Level, measure
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar, namespace

# A cumulative probability this near to p, relatively, is a tie that rounding must not break.
_TIE = 1e-9


class VariableMeasures(Law):
    """The variance and the quantiles, from the law of a variable."""

    @abstractmethod
    def marginal(self, variable: str) -> Any:
        """The law of one variable: entry k is the probability that it equals k."""

    def masses(self, variable: str) -> tuple[Any, Any]:
        """Values of a variable, in any order and perhaps repeated, and their probabilities."""
        masses = self.marginal(variable)
        return np.arange(len(masses)), masses

    @measure
    def var(self, variable: str) -> Scalar:
        """The variance of a variable."""
        values, masses = self.masses(variable)
        return masses @ (values - masses @ values) ** 2

    @measure
    def quantile(self, variable: str, p: float | Level) -> Scalar:
        """The least value k of a variable with P(variable <= k) >= p."""
        p, (values, masses) = checks.level("p", p), self.masses(variable)
        xp, order = namespace(masses), np.argsort(values, kind="stable")
        # The smaller tail is summed, since 1 minus the other would lose its digits.
        if p <= 0.5:
            below = (xp.cumsum(masses[order]) < p * (1 - _TIE)).sum()
        else:
            below = (xp.cumsum(masses[order][::-1]) > (1 - p) * (1 + _TIE)).sum() - 1
        return xp.asarray(values[order], float)[below] + 0 * masses[0]  # NaN stays NaN
