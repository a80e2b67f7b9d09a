"""The terms in log(1/ν) of P(S = 0) and E[Q] as ν → 0: measured, and as a heuristic predicts them.

    P(S = 0) = 1/2 − c ν log(1/ν) + O(ν),        E[Q] = λ/(2ν) − d log(1/ν) + O(1).

docs/conjecture.md gives the heuristic. Nothing here is proved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ctmc.models.observer.graded_law import GradedLaw
from ctmc.models.observer.grid import Floats, Grid
from ctmc.results.result import Result
from ctmc.studies.asymptotics import extrapolate

# The corrections h^a log(h)^b of a remainder. Those in √h come from a speed at which the queue has
# no drift, which there is if the load is a whole number.
_CORRECTIONS = {
    "h log² h": [(1.0, 2), (1.0, 1), (1.0, 0)],
    "sqrt(h) log² h": [(0.5, 2), (0.5, 1), (0.5, 0)],
}
_SAFETY = 10.0
_SPEEDS = 64  # from speed 2 on, an observation finds more customers than this with chance 2⁻⁶⁴


@dataclass(frozen=True)
class Coefficient:
    """That of a term in log(1/ν): the value `found` ± `uncertainty`, and the one `predicted`."""

    found: float
    uncertainty: float
    predicted: float


def remainders(law: GradedLaw) -> Floats:
    """(1/2 − P(S = 0)) μ/ν and λ/(2ν) − E[Q], with the digits that those subtractions would lose.

    By the balance of the state 0, 1 − 2σ(0) = Σⱼ σ(j) P(Q > 0 | S = j) − σ(0) p₀(0), over j ≥ 1.
    """
    masses, rows = (law.grid.weights * law.sigma)[1:], law.periods(law.grid.nodes[1:])
    shortfall = (masses @ rows.busy() / law.nu - law.sigma[0] / (law.rho + law.nu)) / 2
    return np.array([shortfall, law.rho * shortfall - masses @ rows.mean()])


def coefficients(solved: Sequence[Result]) -> dict[str, Coefficient]:
    """c and d, from the model at falling rates. One that does not converge is left out."""
    laws = [cast(GradedLaw, result.law) for result in solved]
    rho, mu, rates = laws[0].rho, solved[0].parameters["mu"], np.array([law.nu for law in laws])
    values, visits = np.array([remainders(law) for law in laws]).T, observations_to_stop(rho)
    # The small masses that make up a remainder have about the relative error that σ has in all.
    errors = _SAFETY * np.array([r.error + r.truncation_error for r in solved]) * np.abs(values[0])
    terms = {
        "p_stopped": (values[0] / mu, errors / mu, visits / (4 * mu)),
        "mean": (values[1], errors * max(rho, 1), visits * min(rho, 1) / 4),
    }
    found = {}
    for name, (column, noise, predicted) in terms.items():
        slope = extrapolate(
            rates, column, noise, with_slope=True, slope=True, corrections=_CORRECTIONS
        )
        if math.isfinite(slope.uncertainty):
            found[name] = Coefficient(-slope.value, slope.uncertainty, predicted)
    return found


def observations_to_stop(rho: float) -> float:
    """h: at ν = 0, the mean number of observations from speed 1 until one finds no customer.

    At a speed j > ρ the next one finds k customers with probability (1 − ρ/j)(ρ/j)ᵏ. At a speed
    j ≤ ρ it finds so many that the one after that finds none.
    """
    if rho >= 1:
        return 2.0
    low, decay = np.arange(1.0, _SPEEDS + 1), -math.log(rho)

    def transitions(speeds: Floats) -> Floats:
        return (1 - rho / speeds[:, None]) * (rho / speeds[:, None]) ** low

    # From speed 1 the queue can be long, so what it leads to beyond `low` takes one more step.
    grid = Grid.graded(_SPEEDS + 1, _SPEEDS + 1 + 40 / decay, decay, 22)
    far = grid.nodes[_SPEEDS + 1 :]
    chances = grid.weights[_SPEEDS + 1 :] * (1 - rho) * rho**far
    system, steps = np.eye(_SPEEDS) - transitions(low), np.ones(_SPEEDS)
    system[0] -= chances @ transitions(far)
    steps[0] += chances.sum()
    return float(np.linalg.solve(system, steps)[0])
