"""Numerical evidence on the limits of the observer model, and a verdict computed from it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ctmc.errors import InputError
from ctmc.models.observer.limits import Figure, Point, graded_law, toward_infinity, toward_zero
from ctmc.models.observer.second_order import Coefficient, coefficients
from ctmc.runtime import checks
from ctmc.studies.progress_bar import progress_bar
from ctmc.studies.trend import FEWEST_POINTS, Trend, trend

Verdict = Literal["consistent", "inconsistent", "inconclusive"]

_MARGIN = 3.0
# A limit that is known less well than this share of its scale supports no claim.
_RESOLUTION = 0.01
# Rates that span less than this factor, or lie further from the limit, are not extrapolated.
_LEAST_SPAN, _NEAR = 5.0, 0.1
_RATES = {
    "zero": {"linear": "nu", "logarithmic": "nu log(1/nu)", "power": "nu^{:.3g}"},
    "infinity": {"linear": "1/nu", "logarithmic": "log(nu)/nu", "power": "nu^-{:.3g}"},
}


@dataclass(frozen=True)
class Limit:
    """One figure: the limit `claimed`, that `found` ± `uncertainty`, and the `rate` that fits best.

    `power` is the exponent of a free power law, and `misfits` says how well each rate fits.
    """

    claimed: float
    found: float
    uncertainty: float
    rate: str
    power: float
    misfits: dict[str, float]
    verdict: Verdict


@dataclass(frozen=True, repr=False)
class Conjecture:
    """The `points` on the way to the `limit`, and each figure's extrapolation in `limits`.

    Toward 0, with enough rates, `second_order` holds c and d in P(S = 0) = ½ − c ν log(1/ν) + O(ν)
    and E[Q] = λ/(2ν) − d log(1/ν) + O(1), under `p_stopped` and `mean`. Each has the value `found`,
    its `uncertainty`, and the value `predicted` by a heuristic.

    >>> found = ctmc.conjecture(nu=[1.0])  # one rate shows no limit
    >>> print(round(found.points[0].mean, 6), found.limits, found.verdict)
    1.344638 {} inconclusive
    """

    lam: float
    mu: float
    limit: str
    points: tuple[Point, ...]
    limits: dict[str, Limit]
    second_order: dict[str, Coefficient] = field(default_factory=dict)

    @property
    def verdict(self) -> Verdict:
        """Inconsistent if any figure is, and consistent if all are. It is evidence, not proof."""
        verdicts = {limit.verdict for limit in self.limits.values()}
        if "inconsistent" in verdicts:
            return "inconsistent"
        return "consistent" if verdicts == {"consistent"} else "inconclusive"

    def __repr__(self) -> str:
        lines = (
            f"  {name}: {x.found:.7g} ± {x.uncertainty:.1g}, claimed {x.claimed:.7g}, like {x.rate}"
            for name, x in self.limits.items()
        )
        terms = (
            f"  {name}, log term: {x.found:.7g} ± {x.uncertainty:.1g}, predicted {x.predicted:.7g}"
            for name, x in self.second_order.items()
        )
        return "\n".join([f"Conjecture(nu → {self.limit}: {self.verdict})", *lines, *terms])


def conjecture(
    lam: float = 1.0,
    mu: float = 1.0,
    *,
    limit: str = "zero",
    nu: Iterable[float] | None = None,
    weights: tuple[float, float] | None = None,
    mean: float | None = None,
    progress: bool = True,
) -> Conjecture:
    """Test the limit of the observer model as ν goes to `"zero"` or to `"infinity"`.

    Toward 0, Núñez-Queija, Prabhu and Resing conjecture that E[x^(νQ) y^(νS)] tends to
    w₁ / (1 − m log x) + w₂ / (1 − m log y), with the `weights` ½ and ½ and the `mean` m = λ. Give
    others to test another claim. Toward ∞, Q = S tends to a Poisson law of mean λ / μ.

    The model is solved at each rate, and every figure is extrapolated as in `ctmc.limit`.

    Arguments:
        lam: The arrival rate.
        mu: The service rate at speed 1.
        limit: Where ν goes: `"zero"` or `"infinity"`.
        nu: The rates to solve. By default there are nine toward 0, down to 1e-10 of the
            smaller of λ and μ, and seven toward ∞.
        weights: The claimed masses on the Q axis and on the S axis.
        mean: The claimed mean of the exponential law on each axis.
        progress: Whether to show a bar, on a terminal.

    Raises:
        InputError: If a rate or a claim is not valid.
        SolveError: If the model cannot be solved at one of the rates.

    >>> ctmc.conjecture(limit="infinity").verdict
    'consistent'
    """
    checks.positive("lam", lam)
    checks.positive("mu", mu)
    checks.one_of("limit", limit, _RATES)
    rates = _default_rates(lam, mu, limit) if nu is None else np.ravel(list(nu)).tolist()
    for rate in rates:
        checks.positive("nu", rate)
    if not rates or (limit == "infinity" and (weights is not None or mean is not None)):
        raise InputError("Give at least one nu; and weights or a mean only for the limit 'zero'.")
    weights, mean = weights or (0.5, 0.5), lam if mean is None else mean
    checks.positive("mean", mean)
    if len(weights) != 2 or min(weights) < 0 or not math.isclose(sum(weights), 1):
        raise InputError(f"weights must be two probabilities that sum to 1, but are {weights}.")

    rates = sorted(set(map(float, rates)), reverse=limit == "zero")
    points, solved = [], []
    with progress_bar("Solving", len(rates), progress) as advance:
        for rate in rates:
            if limit == "zero":
                solved.append(graded_law(float(lam), float(mu), rate))
                points.append(toward_zero(solved[-1], weights, mean))
            else:
                points.append(toward_infinity(float(lam), float(mu), rate))
            advance()
    h = np.array(rates) / min(lam, mu) if limit == "zero" else max(lam, mu) / np.array(rates)
    limits = {}
    if len(h) >= FEWEST_POINTS and h[0] >= _LEAST_SPAN * h[-1] and h[-1] <= _NEAR:
        for name, last in points[-1].figures.items():
            values, errors = np.array([point.figures[name][:2] for point in points]).T
            limits[name] = _judged(trend(h, values, errors), last, _RATES[limit])
    second_order = coefficients(solved) if limits and solved else {}
    return Conjecture(lam, mu, limit, tuple(points), limits, second_order)


def _default_rates(lam: float, mu: float, limit: str) -> list[float]:
    if limit == "zero":
        rates = np.geomspace(min(lam / 100, mu / 30), 1e-10 * min(lam, mu), 9)
    else:
        rates = max(lam, mu) * np.geomspace(100, 1e5, 7)
    return [float(f"{rate:.3g}") for rate in rates]


def _judged(found: Trend, last: Figure, names: dict[str, str]) -> Limit:
    miss = abs(found.limit - last.claimed)
    verdict: Verdict = "inconclusive"
    if miss <= _MARGIN * found.uncertainty <= _MARGIN * _RESOLUTION * last.scale:
        verdict = "consistent"
    # To refute a claim, the figure must also have all but arrived somewhere else.
    elif miss > _MARGIN * max(found.uncertainty, abs(last.value - found.limit)):
        verdict = "inconsistent"
    misfits = {names[shape].format(found.power): miss for shape, miss in found.misfits.items()}
    rate = names[found.best].format(found.power)
    return Limit(last.claimed, found.limit, found.uncertainty, rate, found.power, misfits, verdict)
