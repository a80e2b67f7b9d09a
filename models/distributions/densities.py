"""Named laws with a density that are not of phase type."""

import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import scipy

from ctmc.errors import InputError
from ctmc.models.distributions.quadrature import AbstractDensity, Floats
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, is_traced, namespace


def _fixed(name: str, check: Any = checks.positive) -> Any:
    """A parameter that the panels of the quadrature depend on."""

    def checked(value: Any) -> float:
        if is_traced(value):
            raise InputError(
                f"The {name} cannot be traced; those of phase-type and deterministic laws can."
            )
        check(f"The {name}", value)
        return float(value)

    return eqx.field(static=True, converter=checked)


class Uniform(AbstractDensity):
    """`uniform(low=,high=)`: uniform on [low, high].

    Arguments:
        low: The least value, at least 0.
        high: The largest value.

    Raises:
        InputError: The ends are not 0 ≤ low < high < ∞, or are traced.

    >>> Uniform(low=0, high=2).mean
    1.0
    """

    family: ClassVar[str] = "uniform"
    low: float = _fixed("low end of uniform", checks.non_negative)
    high: float = _fixed("high end of uniform")

    def __check_init__(self) -> None:
        if self.low >= self.high:
            raise InputError(f"uniform needs low < high, but low = {self.low}, high = {self.high}.")

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def moment(self, n: int) -> float:
        return sum(self.low**i * self.high ** (n - i) for i in range(n + 1)) / (n + 1)

    def cdf(self, x: Any) -> Numbers:
        return np.clip((np.asarray(x) - self.low) / (self.high - self.low), 0.0, 1.0)

    def sf(self, x: Any) -> Numbers:
        return np.clip((self.high - np.asarray(x)) / (self.high - self.low), 0.0, 1.0)

    def log_pdf(self, x: Floats) -> Floats:
        return np.full(x.shape, -math.log(self.high - self.low))

    def laplace(self, s: Any) -> Numbers:
        xp = namespace(s)
        s = xp.asarray(s)
        span = xp.where(s == 0, 1.0, s * (self.high - self.low))
        return xp.where(s == 0, 1.0, -xp.exp(-s * self.low) * xp.expm1(-span) / span)


class Gamma(AbstractDensity):
    """`gamma(shape=,mean=)`: density proportional to x^(shape − 1) exp(−shape·x / mean).

    Arguments:
        shape: The shape, which is 1 over the squared coefficient of variation.
        mean: The mean.

    Raises:
        InputError: A parameter is not positive and finite, or is traced.

    >>> Gamma(shape=0.5, mean=1).moment(2)
    3.0
    """

    family: ClassVar[str] = "gamma"
    shape: float = _fixed("shape of gamma")
    mean: float = _fixed("mean of gamma")

    def moment(self, n: int) -> float:
        return math.prod(self.mean * (1 + i / self.shape) for i in range(n))

    def cdf(self, x: Any) -> Numbers:
        return scipy.special.gammainc(self.shape, np.maximum(x, 0.0) * self.shape / self.mean)

    def sf(self, x: Any) -> Numbers:
        return scipy.special.gammaincc(self.shape, np.maximum(x, 0.0) * self.shape / self.mean)

    def log_pdf(self, x: Floats) -> Floats:
        shape, ratio = self.shape, x / self.mean
        at_mean = shape * math.log(shape) - shape - math.lgamma(shape) - math.log(self.mean)
        return at_mean + (scipy.special.xlogy(shape - 1, ratio) - shape * (ratio - 1))

    def laplace(self, s: Any) -> Numbers:
        xp = namespace(s)
        return xp.exp(-self.shape * xp.log1p(xp.asarray(s) * self.mean / self.shape))


class Lognormal(AbstractDensity):
    """`lognormal(mean=,scv=)`: log X is normal, and Var X = scv·mean².

    Arguments:
        mean: The mean of X itself, not of its logarithm.
        scv: The squared coefficient of variation.

    Raises:
        InputError: A parameter is not positive and finite, or is traced.

    >>> Lognormal(mean=1, scv=2).moment(2)
    3.0
    """

    family: ClassVar[str] = "lognormal"
    mean: float = _fixed("mean of lognormal")
    scv: float = _fixed("scv of lognormal")

    def moment(self, n: int) -> float:
        return self.mean**n * (1 + self.scv) ** (n * (n - 1) // 2)

    def cdf(self, x: Any) -> Numbers:
        return scipy.special.ndtr(self._score(x))

    def sf(self, x: Any) -> Numbers:
        return scipy.special.ndtr(-self._score(x))

    def log_pdf(self, x: Floats) -> Floats:
        scale = math.sqrt(2 * math.pi * math.log1p(self.scv))
        return -(self._score(x) ** 2) / 2 - np.log(scale * np.where(x > 0, x, 1.0))

    def _score(self, x: Any) -> Floats:
        sigma = math.sqrt(math.log1p(self.scv))
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(x, 0.0) / self.mean) / sigma + sigma / 2


class Pareto(AbstractDensity):
    """`pareto(shape=,scale=)`: P(X > x) = (scale / x)^shape for x ≥ scale, with shape > 1.

    Arguments:
        shape: The power of the tail. Moments of this order and above are infinite.
        scale: The least value.

    Raises:
        InputError: The shape is at most 1, the scale is not positive, or either is traced.

    >>> Pareto(shape=3, scale=2).mean
    3.0
    """

    family: ClassVar[str] = "pareto"
    shape: float = _fixed("shape of pareto")
    scale: float = _fixed("scale of pareto")

    def __check_init__(self) -> None:
        if self.shape <= 1:
            raise InputError(f"The mean of {self} is infinite: its shape must be above 1.")

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def support(self) -> tuple[float, float]:
        return self.scale, math.inf

    def moment(self, n: int) -> float:
        return self.shape * self.scale**n / (self.shape - n) if n < self.shape else math.inf

    def cdf(self, x: Any) -> Numbers:
        return -np.expm1(self._log_sf(x))

    def sf(self, x: Any) -> Numbers:
        return np.exp(self._log_sf(x))

    def log_pdf(self, x: Floats) -> Floats:
        return np.log(self.shape / x) + self._log_sf(x)

    def _log_sf(self, x: Any) -> Floats:
        return -self.shape * np.log1p(np.maximum(np.asarray(x) - self.scale, 0.0) / self.scale)
