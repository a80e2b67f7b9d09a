"""Measure how far a solved observer model is from its limit at ν = 0 or ν = ∞."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ctmc.models.observer.graded_law import GradedLaw
from ctmc.models.observer.grid import Floats, Grid
from ctmc.models.observer.model import Observer
from ctmc.results.result import Result
from ctmc.solve import stationary

# Formula (9) is tested at x and y of the form exp(−t / λ), and its limit at ∞ on a plain grid.
_ARGUMENTS = np.array([0, 0.1, 0.3, 1, 3, 10, 100])
_GRID = np.linspace(0, 1, 11)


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


def graded_law(lam: float, mu: float, nu: float) -> Result:
    """The solved model, with a `GradedLaw`. That of a truncation has no panels."""
    result = stationary(Observer(lam=lam, mu=mu, nu=nu), method="control-instants")
    if isinstance(result.law, GradedLaw):
        return result
    sigma = np.asarray(result.marginal("S"))
    grid = Grid(np.array([float(len(sigma))]), 1)
    return replace(result, law=GradedLaw(lam / mu, nu / mu, grid, sigma, levels=len(sigma)))


def toward_zero(result: Result, weights: tuple[float, float], mean: float) -> Point:
    """The claim: (νQ, νS) lies on each axis with its weight, and is exponential there."""
    law, lam, nu = cast(GradedLaw, result.law), result.parameters["lam"], result.parameters["nu"]
    error, grid = float(result.truncation_error + result.error), law.grid
    # Up to speed ρ the server cannot keep up. On the scale of νS, that strip shrinks to the axis.
    strip = np.arange(min(int(law.rho) + 1, law.levels))
    on_axes = law.joint_sample(grid.nodes, strip).sum(1), law.joint_sample(strip, grid.nodes).sum(0)

    points = np.exp(-nu * _ARGUMENTS / lam)
    on_axis = 1 / (1 - mean * np.log(points) / nu)  # at the points as they were rounded
    claimed = weights[0] * on_axis[:, None] + weights[1] * on_axis
    figures = {"distance": Figure(np.abs(law.pgf_table(points, points) - claimed).max(), error, 0)}
    figures["p_stopped"] = Figure(law.sigma[0], error, weights[0])
    for axis, weight, masses in zip("qs", weights, on_axes, strict=True):
        total = grid.weights @ masses
        figures[f"mass_{axis}"] = Figure(total - masses[strip].sum(), error, weight)
        figures[f"scaled_mean_{axis}"] = Figure(
            nu * result.mean, nu * law.levels * error, weight * mean, lam
        )
        gap = _kolmogorov(grid, masses / total, nu / mean)
        figures[f"kolmogorov_{axis}"] = Figure(gap, 2 * error / total, 0)

    beyond = np.unique(np.floor(np.linspace(0, min(5 * lam / nu, law.levels - 1), 201)))
    t = beyond * nu / lam
    profile = np.array([t, (1 - grid.sums_before(law.sigma, beyond + 1)) * np.exp(t)])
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


def _kolmogorov(grid: Grid, masses: Floats, step: float) -> float:
    """From the law with these masses at the multiples of `step`, to the standard exponential."""
    points = grid.nodes
    for _ in range(4):  # each round looks 50 times closer at the largest gap
        limit = -np.expm1(-step * points)
        gaps = np.abs([grid.sums_before(masses, points + k) - limit for k in (0, 1)]).max(0)
        low, high = points[np.clip(gaps.argmax() + np.array([-1, 1]), 0, len(points) - 1)]
        points = np.unique(np.round(np.linspace(low, high, 101)))
    return float(gaps.max())
