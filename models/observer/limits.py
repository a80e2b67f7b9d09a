"""Measure how far a solved observer model is from its limit at ν = 0 or ν = ∞."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.models.observer.model import Observer
from ctmc.solve import stationary

# Formula (9) is tested at x and y of the form exp(−t / λ), and its limit at ∞ on a plain grid.
_ARGUMENTS = np.array([0, 0.1, 0.3, 1, 3, 10, 100])
_GRID = np.linspace(0, 1, 11)
_CHUNK = 2**14


class Figure(NamedTuple):
    """A value with a bound on its numerical error, and the limit that is claimed for it."""

    value: float
    error: float
    claimed: float
    scale: float = 1.0


class Point(NamedTuple):
    """One rate ν. `mean` is E[Q], and `profile` holds a curve to draw, as x and y."""

    nu: float
    mean: float
    truncation: int
    truncation_error: float
    figures: dict[str, Figure]
    profile: NDArray[Any]

    @property
    def distance(self) -> float:
        return self.figures["distance"].value


def toward_zero(
    lam: float, mu: float, nu: float, weights: tuple[float, float], mean: float
) -> Point:
    """The claim: (νQ, νS) lies on each axis with its weight, and is exponential there."""
    result = stationary(Observer(lam=lam, mu=mu, nu=nu), method="control-instants")
    error, marginal = float(result.truncation_error + result.error), result.marginal("Q")
    # Up to speed ρ the server cannot keep up. On the scale of νS, that strip shrinks to the axis.
    strip = np.arange(min(int(lam / mu) + 1, len(marginal)))
    corner = result.joint_sample(strip, strip).sum()
    on_axes = _along_axes(result.law, strip)

    points = np.exp(-nu * _ARGUMENTS / lam)
    on_axis = 1 / (1 + mean * _ARGUMENTS / lam)
    claimed = weights[0] * on_axis[:, None] + weights[1] * on_axis
    figures = {
        "distance": Figure(np.abs(result.pgf_table(points, points) - claimed).max(), error, 0)
    }
    figures["p_stopped"] = Figure(marginal[0], error, weights[0])
    for axis, weight, law in zip("qs", weights, on_axes, strict=True):
        extent = nu * len(marginal)
        figures[f"mass_{axis}"] = Figure(law.sum() - corner, error, weight)
        figures[f"scaled_mean_{axis}"] = Figure(
            nu * result.mean, extent * error, weight * mean, lam
        )
        gap = _kolmogorov(law, nu / mean)
        figures[f"kolmogorov_{axis}"] = Figure(gap, 2 * error / law.sum(), 0)

    beyond = np.unique(np.linspace(0, min(5 * lam / nu, len(marginal) - 1), 201).astype(int))
    t = beyond * nu / lam
    profile = np.array([t, (1 - np.cumsum(marginal)[beyond]) * np.exp(t)])
    return _point(nu, result, figures, profile)


def toward_infinity(lam: float, mu: float, nu: float) -> Point:
    """The claim: Q = S is Poisson(ρ), with ν P(Q ≠ S) → 2λ and ν (E[Q] − ρ) → λ exp(−ρ)."""
    from scipy.stats import poisson

    result = stationary(Observer(lam=lam, mu=mu, nu=nu), tol=1e-12, method="lines-direct")
    error, rho = float(result.truncation_error + result.error), lam / mu
    pi = np.asarray(result.pi)
    k = np.arange(len(pi))
    limit, mismatch = poisson.pmf(k, rho), result.p_mismatch
    variation = (np.abs(pi.diagonal() - limit).sum() + poisson.sf(k[-1], rho) + mismatch) / 2
    powers = _GRID[:, None] ** k
    gap = np.abs(powers @ pi @ powers.T - np.exp(rho * (np.outer(_GRID, _GRID) - 1))).max()
    figures = {
        "distance": Figure(variation, error, 0),
        "pgf_gap": Figure(gap, error, 0),
        "scaled_mismatch": Figure(nu * mismatch, nu * error, 2 * lam, lam),
        "scaled_excess": Figure(
            nu * (result.mean - rho), nu * len(k) * error, lam * np.exp(-rho), lam
        ),
    }
    shown = limit > 1e-5 * limit.max()
    return _point(nu, result, figures, np.array([k, nu * (pi.sum(1) - limit)])[:, shown])


def _point(nu: float, result: Any, figures: dict[str, Figure], profile: NDArray[Any]) -> Point:
    plain = {name: Figure(*map(float, figure)) for name, figure in figures.items()}
    error = float(result.truncation_error)
    return Point(nu, float(result.mean), result.truncation, error, plain, profile)


def _along_axes(law: Any, strip: NDArray[Any]) -> NDArray[Any]:
    """P(Q = k, S in the strip) and P(S = k, Q in the strip), in chunks of one compiled size."""
    found = []
    for first in range(0, law.levels, _CHUNK):
        k = np.minimum(np.arange(first, first + _CHUNK), law.levels - 1)
        found.append([law.joint_sample(k, strip).sum(1), law.joint_sample(strip, k).sum(0)])
    return np.concatenate(found, 1)[:, : law.levels]


def _kolmogorov(masses: NDArray[Any], step: float) -> float:
    """From the law with these masses at the multiples of `step`, to the standard exponential."""
    masses = masses / masses.sum()
    gaps = np.cumsum(masses) + np.expm1(-step * np.arange(len(masses)))
    return float(max(np.abs(gaps).max(), np.abs(gaps - masses).max()))
