"""Try the chosen methods in turn, and accept only an answer that passes its checks."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import SolveError
from ctmc.results.result import Result
from ctmc.results.state_law import StateLaw, lay_out
from ctmc.runtime.devices import device_name, find_device
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.abstract import Estimate, Solver
from ctmc.solvers.derivatives import frozen, resolve, transposed, with_derivatives
from ctmc.solvers.request import Progress, Request
from ctmc.solvers.selection import candidates

_ROUNDED_RESIDUAL = 1e-10


class EliminationFailed(SolveError):
    """A sure method gave no answer, which suggests several closed classes."""


def solve_one_class(chain: AbstractChain, request: Request, *, checked: bool = True) -> Result:
    """Solve a chain with one closed class.

    If that has not been `checked`, only methods that find out for themselves are tried, and
    `EliminationFailed` is raised when they do not succeed.
    """
    values = frozen(chain)
    notes: list[str] = []
    for solver in candidates(values, request):
        if not checked and solver.needs_classes:
            break
        if request.progress is not None:
            request.progress(Progress(solver.name, chain.size, 0, math.nan))
        estimate = solver.solve(values, request)
        if estimate.residual is None:
            estimate = estimate._replace(residual=values.residual(estimate.pi))
        where = device_name(estimate.device or find_device(None), request.devices)
        estimate = estimate._replace(device=where)
        if not is_traced(estimate):
            estimate = estimate._replace(**_scalars(estimate))
        # A small residual proves nothing, but a large one refutes any method's claim.
        balanced = estimate.residual <= max(100 * request.tol, _ROUNDED_RESIDUAL)
        estimate = estimate._replace(converged=estimate.converged & balanced)
        if is_traced(estimate):
            return _result(solver, chain, _poisoned(estimate, values), notes)
        if estimate.converged:
            return _result(solver, chain, estimate, notes)
        notes.append(_shortfall(solver, estimate))
        if not checked and solver.eliminates:
            break
        if not solver.eliminates and estimate.pi.ndim == 1 and math.isfinite(estimate.residual):
            request = replace(request, start=estimate.pi)
    if not checked:
        raise EliminationFailed(" ".join(notes))
    remedy = "a looser tol" if request.method == "auto" else "the method 'auto', or a looser tol"
    raise SolveError(f"No answer within tol = {request.tol:g}. {' '.join(notes)} Try {remedy}.")


def solve_leaking(
    chain: AbstractChain, leak: Numbers, b: Numbers, request: Request, *, columns: bool = False
) -> tuple[Array, bool]:
    """Solve x (diag(leak) − Q) = b for b ≥ 0, or (diag(leak) − Q) x = b if `columns`.

    The second value says whether x is accurate entry by entry, as it is after elimination.
    An iterative answer must leave a residual within `tol` of b: in L1, or for columns in the
    largest entry. That bounds the error of absorption probabilities, and of mean times relatively.
    """
    tried = []
    for solver in candidates(frozen(chain), replace(request, entrywise=True)):

        def solve(b: Array, solver: Solver = solver) -> Array:
            return resolve(solver, chain, leak, b)

        def product(x: Array) -> Array:
            return x * leak - chain.flow(x)

        x = transposed(solve, jnp.asarray(b)) if columns else solve(jnp.asarray(b))
        good = jnp.isfinite(x).all()
        if not solver.eliminates:
            miss = (transposed(product, x) if columns else product(x)) - b
            order = np.inf if columns else 1
            good &= jnp.linalg.norm(miss, order) <= request.tol * jnp.linalg.norm(b, order)
            x = jnp.maximum(x, 0)
        if is_traced(good) or good:
            return jnp.where(good, x, jnp.nan), solver.eliminates
        tried.append(solver.name)
    raise SolveError(
        f"No answer within tol = {request.tol:g} from {', '.join(tried)}: the time to absorption "
        "is too long to resolve. Try a looser tol."
    )


def _scalars(estimate: Estimate) -> dict[str, Any]:
    names = ("error", "iterations", "converged", "entrywise", "residual")
    values = jax.device_get([getattr(estimate, name) for name in names])
    return {name: np.asarray(value).item() for name, value in zip(names, values, strict=True)}


def _poisoned(estimate: Estimate, chain: AbstractChain) -> Estimate:
    """NaN in place of a failure. Traced rates escaped validation, so they are judged here too."""
    converged = estimate.converged & chain.has_valid_rates()
    return estimate._replace(pi=jnp.where(converged, estimate.pi, jnp.nan), converged=converged)


def _shortfall(solver: Solver, estimate: Estimate) -> str:
    if solver.eliminates:
        return f"The method {solver.name} broke down."
    return (
        f"The method {solver.name} stalled after {estimate.iterations:,} iterations, "
        f"with an error of up to {min(2.0, estimate.error):.1e}."
    )


def _result(solver: Solver, chain: AbstractChain, estimate: Estimate, notes: list[str]) -> Result:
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
