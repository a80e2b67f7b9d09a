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
from ctmc.results.state_law import StateLaw, lay_out
from ctmc.runtime.devices import device_name, find_device
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.abstract import Solution, Solver
from ctmc.solvers.derivatives import for_derivatives, stop_gradient, with_derivatives
from ctmc.solvers.options import Options, Progress
from ctmc.solvers.selection import candidates

_ROUNDED_RESIDUAL = 1e-10


class EliminationFailed(SolveError):
    """A sure method gave no answer, which suggests several closed classes."""


def solve_one_class(chain: AbstractChain, options: Options, *, checked: bool = True) -> Result:
    """Solve a chain with one closed class.

    If that has not been `checked`, only methods that find out for themselves are tried, and
    `EliminationFailed` is raised when they do not succeed.
    """
    values, options = stop_gradient(chain), for_derivatives(options, chain)
    notes: list[str] = []
    remedy = ""
    for plan in candidates(values, options):
        solver = plan.solver
        if not checked and solver.needs_classes:
            break
        if options.progress is not None:
            options.progress(Progress(solver.name, chain.size, 0, math.nan))
        estimate = plan.solve(values, options)
        if estimate.residual is None:
            estimate = estimate._replace(residual=values.residual(estimate.pi))
        where = device_name(estimate.device or find_device(None), options.devices)
        estimate = estimate._replace(device=where)
        if not is_traced(estimate):
            estimate = estimate._replace(**_scalars(estimate))
        # A small residual proves nothing, but a large one refutes any method's claim.
        balanced = estimate.residual <= max(100 * options.tol, _ROUNDED_RESIDUAL)
        estimate = estimate._replace(converged=estimate.converged & balanced)
        if is_traced(estimate):
            return _result(solver, chain, _poisoned(estimate, values), notes)
        if estimate.converged:
            return _result(solver, chain, estimate, notes)
        notes.append(_shortfall(solver, estimate, options))
        remedy = _remedy(options, estimate, remedy)
        if not checked and solver.eliminates:
            break
        if not solver.eliminates and estimate.pi.ndim == 1 and math.isfinite(estimate.residual):
            options = replace(options, start=estimate.pi)
    if not checked:
        raise EliminationFailed(" ".join(notes))
    raise SolveError(f"No answer within tol = {options.tol:g}. {' '.join(notes)} {remedy}".strip())


def _remedy(options: Options, estimate: Solution, so_far: str) -> str:
    """Advice after a failure. A looser tol helps only if the two runs of an iteration had met."""
    if options.tol < estimate.error < 1e-3:
        return f"Try a looser tol, such as {10.0 ** math.ceil(math.log10(estimate.error) + 0.5):g}."
    if options.method != "auto":
        return "Try the method 'auto'."
    return so_far


def _scalars(estimate: Solution) -> dict[str, Any]:
    names = ("error", "iterations", "converged", "entrywise", "residual")
    values = jax.device_get([getattr(estimate, name) for name in names])
    return {name: np.asarray(value).item() for name, value in zip(names, values, strict=True)}


def _poisoned(estimate: Solution, chain: AbstractChain) -> Solution:
    """NaN in place of a failure. Traced rates escaped validation, so they are judged here too."""
    converged = estimate.converged & chain.has_valid_rates()
    return estimate._replace(pi=jnp.where(converged, estimate.pi, jnp.nan), converged=converged)


def _shortfall(solver: Solver, estimate: Solution, options: Options) -> str:
    if solver.eliminates:
        task = " for a derivative" * options.differentiable
        return (
            f"The method {solver.name} broke down: the rates may span too much for float64{task}."
        )
    return (
        f"The method {solver.name} stalled after {estimate.iterations:,} iterations, "
        f"with an error of up to {min(2.0, estimate.error):.1e}."
    )


def _result(solver: Solver, chain: AbstractChain, estimate: Solution, notes: list[str]) -> Result:
    pi = with_derivatives(solver, chain, estimate.pi) if is_traced(chain) else estimate.pi
    return Result(
        StateLaw(lay_out(pi, chain.space), chain.space),
        method=solver.name,
        backend=solver.backend,
        device=estimate.device,
        states=chain.size,
        residual=estimate.residual,
        error=estimate.error,
        iterations=estimate.iterations,
        entrywise=estimate.entrywise,
        converged=estimate.converged,
        notes=tuple(notes),
    )
