"""The measures of the workload models, for solved chains and closed forms alike."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax

from ctmc.errors import InputError
from ctmc.results.law import ContinuousLaw, measure
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar, is_traced


class Profile(Protocol):
    """A distribution on [0, ∞). Joined with an event, its total `moment(0)` is below 1."""

    @property
    def atom(self) -> Scalar: ...

    def density(self, x: Any) -> Any: ...

    def cdf(self, x: Any) -> Any: ...

    def moment(self, n: int) -> Scalar: ...


class WorkloadLaw(ContinuousLaw):
    """The stationary workload: an atom at 0 and a density. `density` and `cdf` take arrays."""

    _workload: Profile

    @property
    @measure
    def mean(self) -> Scalar:
        """The mean workload."""
        return self._workload.moment(1)

    @property
    @measure
    def p_empty(self) -> Scalar:
        """The probability of no work in the system."""
        return self._workload.atom

    @measure
    def moment(self, n: int) -> Scalar:
        """The n-th moment of the workload."""
        return self._workload.moment(checks.whole_number("n", n))

    @measure
    def cdf(self, x: Any) -> Any:
        """P(workload ≤ x), the atom at 0 included."""
        return self._workload.cdf(_points(x))

    @measure
    def density(self, x: Any) -> Any:
        """The workload's density; at a level, its limit from below."""
        return self._workload.density(_points(x))

    @measure
    def quantile(self, p: float) -> Scalar:
        """The least x with P(workload ≤ x) ≥ p."""
        return _quantile(self._workload, p)

    def columns(self) -> dict[str, Any]:
        """A table of the law, up to where a millionth of the mass is left."""
        x = np.linspace(0.0, self.quantile(1 - 1e-6 * (1 - float(self.p_empty))), 1001)
        return {"x": x, "cdf": self.cdf(x), "density": self.density(x)}


class ThresholdWorkloadLaw(WorkloadLaw):
    """The workload, jointly with the speed setting s: 1 for r1 and 2 for r2."""

    _slow: Profile
    _fast: Profile

    @property
    @measure
    def p_fast(self) -> Scalar:
        """The probability that the speed is set to r2, idle time included."""
        return self._fast.moment(0)

    @measure
    def pmf(self, k: int, s: int | None = None) -> Scalar:
        """The atom at k = 0, alone or with the speed setting s."""
        if k != 0:
            raise InputError(f"The workload's only atom is at 0. Use density[{k}] or cdf[{k}].")
        return self._with(s).atom

    @measure
    def cdf(self, x: Any, s: int | None = None) -> Any:
        """P(workload ≤ x), alone or with the speed setting s."""
        return self._with(s).cdf(_points(x))

    @measure
    def density(self, x: Any, s: int | None = None) -> Any:
        """The workload's density, alone or with the speed setting s."""
        return self._with(s).density(_points(x))

    def columns(self) -> dict[str, Any]:
        table = super().columns()
        return table | {f"density_r{s}": self.density(table["x"], s) for s in (1, 2)}

    def _with(self, s: int | None) -> Profile:
        if s not in (None, 1, 2):
            raise InputError(f"The speed setting is 1 for r1 or 2 for r2, but is {s}.")
        return self._workload if s is None else (self._slow, self._fast)[int(s) - 1]


class AdaptiveLaw(WorkloadLaw):
    """The workload W at any time, and S = W + B just after an arrival that brings the work B."""

    _after_arrival: Profile

    @property
    @measure
    def after_arrival_mean(self) -> Scalar:
        """The mean workload just after an arrival."""
        return self._after_arrival.moment(1)

    @measure
    def after_arrival_moment(self, n: int) -> Scalar:
        """The n-th moment of the workload just after an arrival."""
        return self._after_arrival.moment(checks.whole_number("n", n))

    @measure
    def after_arrival_cdf(self, x: Any) -> Any:
        """P(workload ≤ x) just after an arrival."""
        return self._after_arrival.cdf(_points(x))

    @measure
    def after_arrival_density(self, x: Any) -> Any:
        """The density just after an arrival. Atoms of the work are no part of it."""
        return self._after_arrival.density(_points(x))

    @measure
    def after_arrival_quantile(self, p: float) -> Scalar:
        """The least x with P(workload ≤ x) ≥ p just after an arrival."""
        return _quantile(self._after_arrival, p)

    def columns(self) -> dict[str, Any]:
        table = super().columns()
        return table | {"after_arrival_cdf": self.after_arrival_cdf(table["x"])}


class VacationLaw(WorkloadLaw):
    """The workload, the server's periods off and active, and their cost."""

    _off: Profile
    _active: Profile
    _power: Profile
    _lam: Scalar
    _prices: tuple[Scalar, Scalar, Scalar, Scalar]
    _transform: Callable[[Scalar], Scalar]

    @property
    @measure
    def p_off(self) -> Scalar:
        """The probability that the server is off, the empty system included."""
        return self._off.moment(0)

    @property
    @measure
    def mean_active(self) -> Scalar:
        """The mean time from switching on until the system is empty."""
        with np.errstate(divide="ignore", over="ignore"):
            return self._active.moment(0) / (self._lam * self.p_empty)

    @measure
    def active_lst(self, s: float) -> Scalar:
        """E exp(−s·A) for the active period A."""
        checks.non_negative("s", s)
        return self._transform(s)

    @property
    @measure
    def cost(self) -> Scalar:
        """c_h·E[workload] + c_p·E[speed²] + c_p0·P(off) + c_s·(activations per unit of time)."""
        amounts = self.mean, self._power.moment(0), self.p_off, self._lam * self.p_empty
        return sum(price * amount for price, amount in zip(self._prices, amounts, strict=True))


def _points(x: Any) -> Any:
    if not is_traced(x) and np.isnan(x := np.asarray(x, float)).any():
        raise InputError("x must be a number, but is NaN.")
    return x


def _quantile(profile: Profile, p: Any) -> Any:
    if is_traced(profile, p):
        return _traced_quantile(profile, p)
    if np.ndim(p):
        return np.reshape([_quantile(profile, each) for each in np.ravel(p)], np.shape(p))
    if not 0 <= p < 1:
        raise InputError(f"A quantile needs 0 ≤ p < 1, but p is {p}.")
    if p <= profile.atom:
        return 0.0
    from scipy.optimize import brentq

    mean = float(profile.moment(1))
    high = mean if 0 < mean < math.inf else 1.0
    while profile.cdf(high) < p:
        high *= 2
        if high == math.inf:
            raise InputError(f"p = {p} is too close to 1 for the accuracy of the law.")
    return brentq(lambda x: profile.cdf(x) - p, 0.0, high, xtol=1e-300, rtol=1e-15, maxiter=2000)


def _traced_quantile(profile: Profile, p: Any) -> Any:
    def bisect(excess: Callable[[Any], Any], high: Any) -> Any:
        def halve(step: Any, x: Any) -> Any:
            trial = x - high * 0.5 ** (step + 1)
            return jnp.where(excess(trial) >= 0, trial, x)

        return lax.fori_loop(0, 80, halve, high)

    bound = lax.stop_gradient(jnp.asarray(profile.moment(1) / (1 - p)))  # Markov's inequality
    root = lax.custom_root(
        lambda x: profile.cdf(x) - p, bound, bisect, lambda slope, y: y / slope(jnp.ones_like(y))
    )
    return jnp.where(p <= profile.atom, 0.0, root)
