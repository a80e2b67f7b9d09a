"""The exponents that theory predicts for a density, and where to look for them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.fitting.regions import Region
from ctmc.models.workload.modes import Phases
from ctmc.runtime.tracing import Scalar

_POINTS = 120
# A region spans at most this many decay lengths of its slowest term, and of its fastest.
_SLOWEST_LENGTHS, _FASTEST_LENGTHS = 10.0, 60.0


def band_exponents(lam: Scalar, work: Phases, speed: Scalar, nu: Scalar = 0.0) -> NDArray[Any]:
    """The roots s of r·s = λ·(1 − E exp(−s·B)) + ν, without the root 0 when ν = 0.

    For exponential work they are −μ·(1 − x), with x = ρ or a root of μr·x² − (λ + μr + ν)·x + λ.
    """
    initial, generator = map(np.asarray, work)
    arrivals = float(lam / speed) * initial
    if not nu:
        return np.linalg.eigvals(generator + arrivals)
    exits = -generator.sum(axis=1, keepdims=True)
    return np.linalg.eigvals(np.block([[generator, -exits], [arrivals, float((lam + nu) / speed)]]))


def density_regions(
    name: str,
    ends: tuple[Scalar, Scalar],
    exponents: Sequence[complex],
    density: Callable[[Any], Any],
    exact: Callable[[Any], Any],
) -> list[Region]:
    """A band as one region, or its two ends if it is too long for every term to show in one."""
    lower, upper = map(float, ends)
    if not len(exponents) or upper <= lower:
        return []
    moduli = np.maximum(np.abs(exponents), 1e-300)
    span = min(_SLOWEST_LENGTHS / moduli.min(), _FASTEST_LENGTHS / moduli.max())
    if upper == math.inf:
        windows = {name: (lower, lower + span)}
    elif upper - lower <= 2 * span:
        windows = {name: (lower, upper)}
    else:
        windows = {
            f"{name}, low end": (lower, lower + span),
            f"{name}, high end": (upper - span, upper),
        }
    regions = []
    for label, window in windows.items():
        x = np.linspace(*window, _POINTS + 2)[1:-1]
        values = density(x)
        errors = {"rtol": 1e-10, "atol": 1e-13 * values.max()}
        regions.append(Region(label, x, values, exponents=exponents, exact=exact(x), **errors))
    return regions


def band_name(lower: float, upper: float) -> str:
    return f"x > {lower:g}" if upper == math.inf else f"{lower:g} < x ≤ {upper:g}"
