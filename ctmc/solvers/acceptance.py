"""Try the chosen methods in turn, and accept only an answer that passes its checks."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import SolveError
from ctmc.results.result import Result
from ctmc.results.state_law import lay_out
from ctmc.results.subset_law import law_on
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.abstract import Solution, Solver
from ctmc.solvers.derivatives import with_derivatives
from ctmc.solvers.linear import for_derivatives, stop_gradient
from ctmc.solvers.options import Options, Progress
from ctmc.solvers.placement import Plan
from ctmc.solvers.selection import PlanCache, candidates

_ROUNDED_RESIDUAL = 1e-10
_ONE_DEVICE = "No method could solve it over several devices, so one device took over."


class EliminationFailed(SolveError):
    """A direct method gave no answer, which suggests several closed classes."""


def solve_one_class(
    chain: AbstractChain, options: Options, *, checked: bool = True, plans: PlanCache | None = None
) -> Result:
    """Solve a chain with one closed class.

    If that has not been `checked`, only methods that find out for themselves are tried, and
    `EliminationFailed` is raised when they do not succeed. `plans` carries the analysis of the
    pattern from one call to the next.
    """
    values, options = stop_gradient(chain), for_derivatives(options, chain)
    notes: list[str] = []
    remedy = ""
    for plan in candidates(values, options, plans=plans):
        solver = plan.solver
        if not checked and solver.needs_classes:
            break
        if options.progress is not None:
            options.progress(Progress(solver.name, chain.size, 0, math.nan))
        solution = plan.solve(values, options)
        if solution.residual is None:
            solution = solution._replace(residual=values.residual(solution.pi))
        if not is_traced(solution):
            solution = solution._replace(**_scalars(solution))
        # A small residual proves nothing, but a large one refutes any method's claim.
        balanced = solution.residual <= max(100 * options.tol, _ROUNDED_RESIDUAL)
        solution = solution._replace(converged=solution.converged & balanced)
        if options.devices and not plan.place.devices and _ONE_DEVICE not in notes:
            notes.append(_ONE_DEVICE)
        if is_traced(solution):
            return _result(plan, chain, _nan_if_failed(solution, values), notes)
        if solution.converged:
            return _result(plan, chain, solution, notes)
        notes.append(_shortfall(solver, solution, options))
        remedy = solver.remedy or _remedy(options, solution, remedy)
        if not checked and solver.eliminates:
            break
        if not solver.eliminates and solution.pi.ndim == 1 and math.isfinite(solution.residual):
            options = replace(options, start=solution.pi)
    if not checked:
        raise EliminationFailed(" ".join(notes))
    raise SolveError(f"No answer within tol = {options.tol:g}. {' '.join(notes)} {remedy}".strip())


def _remedy(options: Options, solution: Solution, so_far: str) -> str:
    """Advice after a failure. A looser tol helps only if an iteration's two runs had agreed."""
    if options.tol < solution.error < 1e-3:
        return f"Try a looser tol, such as {10.0 ** math.ceil(math.log10(solution.error) + 0.5):g}."
    if options.method != "auto":
        return "Try the method 'auto'."
    return so_far


def _scalars(solution: Solution) -> dict[str, Any]:
    names = ("error", "iterations", "converged", "entrywise", "residual")
    values = jax.device_get([getattr(solution, name) for name in names])
    return {name: np.asarray(value).item() for name, value in zip(names, values, strict=True)}


def _nan_if_failed(solution: Solution, chain: AbstractChain) -> Solution:
    """NaN in place of a failure. Traced rates escaped validation, so they are judged here too."""
    converged = solution.converged & chain.has_valid_rates()
    return solution._replace(pi=jnp.where(converged, solution.pi, jnp.nan), converged=converged)


def _shortfall(solver: Solver, solution: Solution, options: Options) -> str:
    if solver.eliminates:
        task = " for a derivative" * options.differentiable
        return (
            f"The method {solver.name} broke down: the rates may span too much for float64{task}."
        )
    relative = "" if solution.relative is None else f", and {solution.relative:.1e} relatively"
    return (
        f"The method {solver.name} stalled after {solution.iterations:,} iterations, "
        f"with an error of up to {min(2.0, solution.error):.1e}{relative}."
    )


def _result(plan: Plan, chain: AbstractChain, solution: Solution, notes: list[str]) -> Result:
    solver, pi = plan.solver, solution.pi
    if is_traced(chain):
        own = solver.differentiable(chain, pi)
        pi = with_derivatives(solver, chain, pi) if own is None else own
    return Result(
        law_on(lay_out(pi, chain.space), chain.space),
        method=solver.name,
        backend=solver.backend,
        device=plan.place.name(),
        states=chain.size,
        residual=solution.residual,
        error=solution.error,
        iterations=solution.iterations,
        entrywise=solution.entrywise,
        converged=solution.converged,
        notes=tuple(notes),
    )
