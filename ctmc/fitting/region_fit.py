"""Compare one region of a solution with the terms predicted for it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ctmc.fitting.exponentials import Complexes, Floats, Samples, misfit, powers
from ctmc.fitting.mixture import MOST_TERMS, Mixture, given_mixture, is_determined
from ctmc.fitting.pencil import find_exponents, logarithm, uncertainty, wrap
from ctmc.fitting.regions import Region

# A region's stated error is an estimate, and least squares redistributes it: allow this much more.
_SLACK = 30


@dataclass(frozen=True)
class Term:
    """One term weight · t^power · root^t, or with exp(exponent · t), t from the region's start.

    Attributes:
        predicted: The root or exponent from theory; None for one that only the data shows.
        fitted: The one found from the data alone, or None, with the reason in `note`.
        uncertainty: How far the error of the solve could move `fitted`.
        weight: The best weight, given all the predicted roots.
    """

    predicted: complex | None
    fitted: complex | None
    uncertainty: float | None
    power: int
    weight: complex | None
    note: str


@dataclass(frozen=True)
class RegionFit:
    """The comparison in one region.

    Attributes:
        misfit: The worst relative distance from the values to the best predicted mixture.
        exact_distance: The worst relative distance to the closed form, if there is one.
        tolerance: The size above which either is a disagreement.
        mixture: The best predicted mixture, as a function of the index of the point.
    """

    region: Region
    verdict: Literal["agrees", "disagrees", "undecided"]
    note: str
    terms: tuple[Term, ...]
    misfit: float | None
    exact_distance: float | None
    tolerance: float
    mixture: Mixture | None


def fit_region(region: Region) -> RegionFit:
    """Fit the predicted terms to a region, and find its roots afresh from the values."""
    samples = Samples(region.values, region.rtol, region.atol)
    tolerance = _SLACK * region.rtol
    predicted = region.step * (
        logarithm(region.predicted) if region.geometric else region.predicted
    )
    distance = _exact_distance(region, samples)

    verdict: Literal["agrees", "disagrees", "undecided"]
    if samples.count > len(predicted):
        mixture = given_mixture(samples, predicted)
        terms = _terms(region, samples, predicted, mixture, tolerance)
        verdict, note = "agrees", ""
        if not mixture.misfit <= tolerance:
            verdict, note = "disagrees", "the predicted terms do not fit the values"
    else:
        mixture, verdict = None, "undecided"
        terms = [
            Term(complex(root), None, None, int(power), None, "")
            for root, power in zip(region.predicted, powers(predicted), strict=True)
        ]
        note = f"too short to decide: {samples.count} values for {len(predicted)} terms"
        if region.points.size and not samples.count:
            note = "every value is 0 or below the noise"
    if distance is not None and not distance <= tolerance and verdict != "disagrees":
        verdict, note = "disagrees", "the closed form differs from the values"
    worst = None if mixture is None else mixture.misfit
    return RegionFit(region, verdict, note, tuple(terms), worst, distance, tolerance, mixture)


def _exact_distance(region: Region, samples: Samples) -> float | None:
    if region.exact is None or not region.points.size:
        return None
    scale = np.full(len(region.points), samples.least_scale)
    scale[samples.k] = samples.scale
    with np.errstate(over="ignore"):
        return float(np.max(np.abs(region.values - region.exact) / scale))


def _terms(
    region: Region, samples: Samples, predicted: Complexes, mixture: Mixture, tolerance: float
) -> list[Term]:
    """The predicted terms, each beside the nearest found one, and then any found ones left over."""
    from scipy.optimize import linear_sum_assignment

    shares = np.abs(mixture.terms(samples.k)) / samples.scale[:, None]
    visible = shares.max(axis=0) > tolerance
    # A visible term kᵖ·xᵏ makes x a root of multiplicity p + 1, even if lower powers have weight 0.
    same_root = mixture.roots[:, None] == mixture.roots
    counted = np.flatnonzero((same_root & (mixture.powers[:, None] <= mixture.powers)) @ visible)
    most = len(counted) if mixture.misfit <= tolerance else MOST_TERMS
    found = _found(samples, most, tolerance)
    errors = uncertainty(samples, found, region.rtol) / region.step

    offsets = wrap(found - predicted[counted, None])
    rows, columns = linear_sum_assignment(np.abs(offsets))
    matches = {counted[row]: (row, column) for row, column in zip(rows, columns, strict=True)}

    def shown(exponent: complex, error: Floats) -> tuple[complex, float]:
        value = exponent / region.step
        if not region.geometric:
            return complex(value), float(error)
        root = complex(np.exp(value))
        return root.real if value.imag % np.pi == 0 else root, float(error * abs(root))

    terms = []
    for j, root in enumerate(region.predicted):
        fitted, error, note = None, None, "" if visible[j] else "weight 0 or below the noise"
        if j in matches:
            row, column = matches[j]
            # Sampling aliases frequencies that differ by 2π, so take the one nearest theory.
            turns = np.round((predicted[j] + offsets[row, column] - found[column]).imag / 2 / np.pi)
            fitted, error = shown(found[column] + 2j * np.pi * turns, errors[column])
        elif visible[j]:
            short = samples.count < 2 * len(counted)
            note = "too few values to find it" if short else "the values do not single it out"
        power = int(mixture.powers[j])
        weight = complex(mixture.weights[j]) / region.step**power
        terms.append(Term(complex(root), fitted, error, power, weight, note))
    for column in np.setdiff1d(np.arange(len(found)), columns):
        fitted, error = shown(found[column], errors[column])
        terms.append(Term(None, fitted, error, 0, None, "not predicted"))
    return terms


def _found(samples: Samples, most: int, tolerance: float) -> Complexes:
    """The fewest exponents that fit, or more of them as long as the values determine them."""
    found = np.zeros(0, complex)
    for order in range(1, min(most, samples.count // 2) + 1):
        exponents = find_exponents(samples, order)
        worst = misfit(samples, exponents)
        if found.size and not (worst <= tolerance and is_determined(samples, exponents, worst)):
            break
        if worst <= tolerance:
            found = exponents
    return found
