"""The closed forms of Núñez-Queija, Prabhu and Resing: Proposition 2."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.fitting.regions import Region

_POINTS = 60


def roots(lam: float, mu: float, nu: float, speed: int) -> tuple[float, float]:
    """Proposition 2's β and β̃: the law of Q falls by them a step, below and above the speed.

    β is the smaller root of λβ² − (λ + jμ + ν)β + jμ, and β̃ = λβ / (jμ).
    """
    service = speed * mu
    total = lam + service + nu
    root = math.sqrt((lam - service) ** 2 + nu * (nu + 2 * lam + 2 * service))
    return 2 * service / (total + root), 2 * lam / (total + root)


def conditional_law(lam: float, mu: float, nu: float, speed: int, length: int) -> NDArray[Any]:
    """P(Q = i | S = speed) for i below `length`, by Proposition 2.

    Its generating function is (ν β̃ / λ) Σ c_k z^k / (1 − β̃ z), with c_0 = β^j / (1 − β) and
    c_k = β^(j−k) for 1 ≤ k ≤ j.
    """
    beta, tilde = roots(lam, mu, nu, speed)
    c = np.zeros(max(length, speed + 1))
    c[: speed + 1] = beta ** np.arange(speed, -1, -1.0)
    c[0] /= 1 - beta
    law = np.empty(length)
    running = 0.0
    for i in range(length):
        law[i] = running = tilde * running + c[i]
    return nu * tilde / lam * law


def line_regions(
    lam: float, mu: float, nu: float, max_speed: int | None, result: Any
) -> list[Region]:
    """A few lines S = j, each below and above j, where the terms are β̃^i and β^−i."""
    marginal = np.asarray(result.marginal("S"))
    # The top line is also entered from longer queues, which Proposition 2 does not cover.
    highest = min(result.truncation // 3, max_speed or math.inf) - 1
    typical = int(marginal[1:].argmax()) + 1
    speeds = sorted({min(j, highest) for j in (0, 1, typical, 2 * typical + 10)})
    regions = []
    for j in map(int, speeds):
        beta, tilde = roots(lam, mu, nu, j)
        # The edge reflects a term that grows like β^−i; at j = 0 it only fills the last state.
        margin = math.ceil(math.log(1e-14) / math.log(beta * tilde)) if j else 1
        end = max(0, min(j + _POINTS, result.truncation - margin))
        solved = np.array([float(result.pmf(i, j)) for i in range(end)])
        exact = marginal[j] * conditional_law(lam, mu, nu, j, end)
        parts = {f"S = {j}, Q >= {j}": (np.arange(j, end), [tilde])}
        if j > 1:
            below = np.arange(max(0, j - _POINTS), min(j + 1, end))
            parts = {f"S = {j}, Q <= {j}": (below, [1 / beta, tilde])} | parts
        regions += [
            Region(name, points, solved[points], roots=predicted, exact=exact[points])
            for name, (points, predicted) in parts.items()
        ]
    return regions
