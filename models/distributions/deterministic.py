"""A time that is not random."""

from typing import Any, ClassVar

import numpy as np

from ctmc.models.distributions.base import Distribution
from ctmc.models.distributions.counts import Counts, mixed_counts
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, Scalar, namespace


class Deterministic(Distribution):
    """`det(value=)`: X = value. It can be traced.

    Arguments:
        value: The one value that X takes.

    Raises:
        InputError: The value is not positive and finite.

    >>> Deterministic(value=2.0).moment(3)
    8.0
    """

    family: ClassVar[str] = "det"
    value: Scalar

    def __check_init__(self) -> None:
        checks.positive("The value of det", self.value)

    @property
    def mean(self) -> Scalar:
        return self.value

    def moment(self, n: int) -> Scalar:
        return self.value**n

    def cdf(self, x: Any) -> Numbers:
        return 1.0 * (namespace(self, x).asarray(x) >= self.value)

    def sf(self, x: Any) -> Numbers:
        return 1.0 - self.cdf(x)

    def pdf(self, x: Any) -> Numbers:
        return np.zeros(np.shape(x))

    def laplace(self, s: Any) -> Numbers:
        xp = namespace(self, s)
        return xp.exp(-xp.asarray(s) * self.value)

    def counts(self, rate: Scalar, size: int) -> Counts:
        return mixed_counts(namespace(self, rate).full(1, rate * self.value), np.zeros(1), size)
