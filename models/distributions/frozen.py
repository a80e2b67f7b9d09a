"""Any frozen scipy.stats distribution on [0, ∞)."""

import math
import warnings
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.models.distributions.counts import Counts, mixed_counts
from ctmc.models.distributions.quadrature import AbstractDensity, Floats
from ctmc.runtime.tracing import Numbers, Scalar, namespace

_MOST_ATOMS = 2**20


class AbstractFrozen(AbstractDensity):
    """What continuous and discrete laws of scipy.stats have in common."""

    family: ClassVar[str] = "scipy.stats"
    frozen: Any = eqx.field(static=True)

    def __check_init__(self) -> None:
        low = self.frozen.support()[0]
        if np.ndim(low) or math.isnan(low):
            raise InputError(f"The parameters of {self} are not valid for a single law.")
        if low < 0:
            raise InputError(f"{self} must lie on [0, ∞), but its support starts at {low}.")
        if not 0 < self.mean < math.inf:
            raise InputError(f"The mean of {self} must be positive and finite, but is {self.mean}.")

    @property
    def mean(self) -> float:
        return float(self.frozen.mean())

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.frozen.support()
        return float(low), float(high)

    def moment(self, n: int) -> float:
        # SciPy marks a moment that diverges by NaN, a warning or a wrong sign.
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            value = float(self.frozen.moment(n))
        diverges = not value > 0 or (warned and self.support[1] == math.inf)
        return math.inf if diverges else value

    def cdf(self, x: Any) -> Numbers:
        with np.errstate(all="ignore"):
            return np.asarray(self.frozen.cdf(x))

    def sf(self, x: Any) -> Numbers:
        with np.errstate(all="ignore"):
            return np.clip(self.frozen.sf(x), 0.0, 1.0)

    def __str__(self) -> str:
        if not hasattr(self.frozen, "dist"):
            return f"{self.family}.{type(self.frozen).__name__}(...)"
        settings = [*map(str, self.frozen.args), *(f"{k}={v}" for k, v in self.frozen.kwds.items())]
        return f"{self.family}.{self.frozen.dist.name}({','.join(settings)})"


class FrozenContinuous(AbstractFrozen):
    """A law of scipy.stats that has a density."""

    def log_pdf(self, x: Floats) -> Floats:
        # SciPy may take the logarithm of a subnormal number, whose noise no quadrature resolves.
        values = self.frozen.logpdf(x)
        return np.where(values < -700, -np.inf, values)


class FrozenDiscrete(AbstractFrozen):
    """A law of scipy.stats that has only atoms, so that its integrals are sums."""

    def log_pdf(self, x: Floats) -> Floats:
        return np.full(x.shape, -np.inf)

    def laplace(self, s: Any) -> Numbers:
        xp = namespace(s)
        nodes, log_weights = self._atoms()
        return xp.exp(log_weights - xp.asarray(s)[..., None] * nodes).sum(axis=-1)

    def counts(self, rate: Scalar, size: int) -> Counts:
        nodes, log_weights = self._atoms()
        return mixed_counts(rate * nodes, log_weights, size)

    def _atoms(self) -> tuple[Floats, Floats]:
        low, high = self.support
        if (listed := getattr(getattr(self.frozen, "dist", self.frozen), "xk", None)) is not None:
            nodes = listed + (low - listed[0])
        else:
            last = 2 * self.mean + 16
            while last < high and self.frozen.pmf(low + int(last)) > 0 and last < _MOST_ATOMS:
                last *= 2
            if last >= _MOST_ATOMS:
                raise SolveError(f"{self} has too many atoms to sum: over {_MOST_ATOMS}.")
            nodes = low + np.arange(last)
        weights = self.frozen.pmf(nodes)
        return nodes[weights > 0].astype(float), np.log(weights[weights > 0])
