"""Name the rate at which a figure nears its finite limit, from as few as three points."""

from typing import NamedTuple

import numpy as np

from ctmc.studies.asymptotics import CORRECTIONS, Floats, columns, extrapolate

FEWEST_POINTS = 3

_Terms = list[tuple[float, int]]
_SHAPES = {"linear": CORRECTIONS["h"][:2], "logarithmic": CORRECTIONS["h log h"][:2]}


class Trend(NamedTuple):
    """A `limit` ± `uncertainty`, from the `best` of three shapes for the distance to it.

    They are `linear`, a h + b h²; `logarithmic`, a h log(1/h) + b h; and `power`, a h^`power`.
    `misfits` holds each one's worst residual, as a share of that distance.
    """

    limit: float
    uncertainty: float
    best: str
    power: float
    misfits: dict[str, float]


def trend(h: Floats, values: Floats, errors: Floats) -> Trend:
    """Fit values at falling h, each known to its error.

    The limit is that of `extrapolate`, as in `ctmc.limit`. Where there are too few points for that
    to do well, it is that of the best shape, and the uncertainty covers the limits of the other
    shapes, and of a fit without the first point.
    """
    from scipy.optimize import minimize_scalar

    def fitted(terms: _Terms, kept: slice = slice(None)) -> tuple[float, float]:
        return _fit(h[kept], values[kept], errors[kept], terms)

    def misfit(power: float) -> float:
        return fitted([(power, 0)])[1]

    rough = min(np.arange(0.1, 3, 0.02), key=misfit)
    search = minimize_scalar(misfit, bounds=(rough - 0.02, rough + 0.02), options={"xatol": 1e-10})
    shapes = _SHAPES | {"power": [(float(search.x), 0)]}
    fits = {name: fitted(terms) for name, terms in shapes.items()}
    # Through three points a free power always fits, which shows nothing.
    best = min(fits if len(h) > FEWEST_POINTS else _SHAPES, key=lambda name: fits[name][1])
    others = [limit for limit, _ in fits.values()] + [fitted(shapes[best], slice(1, None))[0]]
    limit = fits[best][0]
    uncertainty = max(abs(other - limit) for other in others) + 3 * errors[-2:].max()
    extrapolated = extrapolate(h, values, errors)
    if extrapolated.uncertainty < uncertainty:
        limit, uncertainty = extrapolated.value, extrapolated.uncertainty
    misfits = {name: misfit for name, (_, misfit) in fits.items()}
    return Trend(limit, float(uncertainty), best, float(search.x), misfits)


def _fit(h: Floats, values: Floats, errors: Floats, terms: _Terms) -> tuple[float, float]:
    """The limit, and the worst residual as a share of the distance to it."""
    basis = columns(h, [(0, 0), *terms[: max(1, len(h) - 2)]])
    weights = 1 / (h * np.ptp(values) / h[0] + errors + 1e-300)
    weights /= weights.max()
    scale = np.abs(basis * weights[:, None]).max(0)
    found = np.linalg.lstsq(basis * weights[:, None] / scale, values * weights)[0] / scale
    residuals = np.abs(basis @ found - values) / (np.abs(values - found[0]) + errors + 1e-300)
    return float(found[0]), float(residuals.max())
