"""Solve the observer model's chain at control instants on a graded grid.

The balance equations are σ(k) = Σⱼ σ(j) pⱼ(k), with the rows pⱼ of `Period`. Beyond a few times
the load, σ is smooth in log k, so they are collocated at the nodes of a `Grid`. That gives one
dense system whose size grows like log(1/ν). Two orders of the grid are compared for the error.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.modelling.request import Request
from ctmc.models.observer.graded_law import GradedLaw, growth
from ctmc.models.observer.grid import Floats, Grid
from ctmc.models.observer.period import Period
from ctmc.results.result import Result
from ctmc.runtime.devices import device_name, find_device
from ctmc.runtime.memory import require_memory
from ctmc.solvers.embedded import ControlInstants

SMALLEST_RATE = 1e-16
"""The least ν / λ. Below it, the queue lengths would not fit in 64 bits."""
_ORDERS = 18, 22
# The grid ends where the tail exp(−θk) has fallen by the first exponent, and at most by the second,
# beyond which it would underflow.
DEPTH, _MOST_DEPTH = 40.0, 640.0
_ROUNDING = 4e-15
_ENTRYWISE = 1e-10


def require_resolvable(rho: float, nu: float) -> None:
    """Refuse a rate that is too small."""
    if nu < SMALLEST_RATE * rho:
        raise InputError(
            f"nu is {nu / rho:.3g} of lam, but must be at least {SMALLEST_RATE:g} of it. For the "
            "limit, use ctmc.conjecture or ctmc.limit."
        )


def grid_for(rho: float, nu: float, request: Request, order: int = _ORDERS[-1]) -> Grid:
    """A grid that holds what the measures need. Time is in units of 1/μ."""
    decay = math.log1p(nu / rho)
    depths = [DEPTH]
    for name, arguments, _ in request.measures:
        if name == "pmf":
            depths.append(decay * max(arguments) + DEPTH)
        elif name == "moment":
            depths.append(DEPTH + 3.5 * arguments[0])
        elif name == "var":
            depths.append(DEPTH + 7)
        elif name == "pgf" and (rate := growth(*arguments)) < decay:
            depths.append(DEPTH * decay / (decay - rate) + 4)
    # From four times the load on, a row falls at least fourfold with each state above its speed.
    return Grid.graded(math.ceil(4 * rho), min(max(depths), _MOST_DEPTH) / decay, decay, order)


def solve_graded(rho: float, nu: float, request: Request) -> Result:
    """The law at the load `rho` and the rate `nu` ≤ 1, or `SolveError` if it misses `tol`."""
    options, grids = request.options, [grid_for(rho, nu, request, order) for order in _ORDERS]
    require_memory(48.0 * len(grids[-1].nodes) ** 2, f"A graded grid at the load {rho:g}")
    in_jax = options.backend == "jax" or options.device is not None
    (rough, _), (law, residual) = (_collocate(rho, nu, grid, in_jax) for grid in grids)
    pmfs = (max(m.arguments) + 1 for m in request.measures if m.name == "pmf")
    law = replace(law, levels=request.truncation or max([law.levels, *pmfs]))
    apart = np.abs(rough.grid.at(rough.sigma, law.grid.nodes) - law.sigma)
    error = float(law.grid.weights @ apart) + residual + _ROUNDING
    rough = replace(rough, levels=law.levels)
    pairs = [(float(rough.measure(m)), float(law.measure(m))) for m in request.measures]
    worst = max([error, *(abs(a - b) / max(abs(b), 1e-280) for a, b in pairs if a != b)])
    if not (worst <= options.tol and law.sigma.min() >= 0):
        looser = f" Try a looser tol, such as {10.0 ** math.ceil(math.log10(worst) + 0.5):g}."
        raise SolveError(
            f"No answer within tol = {options.tol:g}: two orders of the graded grid differ by "
            f"{worst:.1e}.{looser * (worst < 1e-3)}"
        )
    note = (
        f"Solved through the chain at control instants, on a graded grid of {len(law.sigma):,} "
        "points. Probabilities are computed on demand."
    )
    return Result(
        law,
        method=ControlInstants.name,
        backend="jax" if in_jax else "numpy",
        device=device_name(find_device(None)) if in_jax else "cpu",
        states=law.levels**2,
        truncation=law.levels,
        truncation_error=float(law.tail_error()),
        residual=residual,
        error=error,
        iterations=1,
        entrywise=bool((apart <= max(options.tol, _ENTRYWISE) * law.sigma).all()),
        notes=(note,),
    )


@np.errstate(under="ignore")
def _collocate(rho: float, nu: float, grid: Grid, in_jax: bool) -> tuple[GradedLaw, float]:
    """The law on this grid, and its residual."""
    decay, inflow = math.log1p(nu / rho), _inflows(rho, nu, grid)
    # In units of the geometric law that follows speed 0, every unknown is of order 1 or log(1/ν).
    scale = np.where(grid.nodes > 0, decay * np.exp(-decay * grid.nodes), 1.0)
    system = inflow * -scale
    system /= scale[:, None]
    system.flat[:: len(scale) + 1] += 1
    system[0] = grid.weights * scale
    solve: Any = jnp.linalg.solve if in_jax else np.linalg.solve
    sigma = scale * np.asarray(solve(system, np.eye(1, len(scale))[0]))
    residual = float(np.abs(grid.weights) @ np.abs(inflow @ sigma - sigma))
    return GradedLaw(rho, nu, grid, sigma, levels=grid.top), residual


def _inflows(rho: float, nu: float, grid: Grid) -> Floats:
    """The matrix from σ at the nodes to Σⱼ σ(j) pⱼ(k) at the nodes."""
    nodes, singles, order = grid.nodes, grid.singles, grid.order
    matrix = np.zeros((len(nodes), len(nodes)))
    matrix[:, :singles] = Period.untruncated(nodes[:singles], rho, nu).probability(nodes[:, None])
    if singles == len(nodes):
        return matrix
    smooth, weights = nodes[singles:], grid.weights[singles:]
    rows = Period.untruncated(smooth, rho, nu)
    matrix[:singles, singles:] = weights * rows.probability(nodes[:singles, None])

    # Down from j to k, a row is A β^(j − k). In k's own panel that formula is continued to j < k,
    # so that it is smooth, and the weights take the sum from k on.
    from_own_node = weights.reshape(-1, 1, order) - grid.summing(smooth.reshape(-1, order))
    for panel, own in enumerate(from_own_node):
        columns = slice(panel * order, end := (panel + 1) * order)
        falls = np.exp((smooth[columns] - smooth[:end, None]) * rows.log_fall[columns])
        falls[:-order] *= weights[columns]
        falls[-order:] *= own
        matrix[singles:, singles:][:end, columns] = falls * rows.height[columns]

    # Up from j to k, a row dies out within a few states.
    for distance in range(1, math.ceil(DEPTH / math.log(singles / rho)) + 1):
        speeds = smooth - distance
        rises = Period.untruncated(speeds, rho, nu).probability(smooth) * (speeds >= singles)
        targets = np.flatnonzero(rises > 1e-20)
        panels, basis = grid.basis(speeds[targets])
        columns = singles + order * panels[:, None] + np.arange(order)
        matrix[singles + targets[:, None], columns] += rises[targets, None] * basis
    return matrix
