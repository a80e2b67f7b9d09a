"""Solve a chain that leaks: for the time spent in each state, or for what is earned from each.

Hitting problems and absorption come down to this. They share the stationary law's selection and
underflow certificate. An iteration is accepted on its residual, which here does bound the error.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain, as_sparse
from ctmc.errors import SolveError
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers import certificate
from ctmc.solvers.abstract import Solver, transposed
from ctmc.solvers.cpu.abstract import HostElimination, HostSolver, Vector
from ctmc.solvers.derivatives import for_derivatives, resolve, stop_gradient
from ctmc.solvers.options import Options
from ctmc.solvers.selection import candidates

_MOST_REFINEMENTS = 6


def solve_leaking(
    chain: AbstractChain,
    killing: Numbers,
    b: Numbers,
    options: Options,
    *,
    columns: bool = False,
    factor: Any = 1.0,
) -> tuple[Numbers, bool]:
    """Solve x (diag(killing) − Q) = b for b ≥ 0, or (diag(killing) − Q) x = b if `columns`.

    The first value is x times `factor`, a product that may fit in float64 where x does not.

    The second value says whether x is accurate entry by entry, as it is after elimination. An
    iteration leaves a residual within `tol` of b in L1, which bounds the error of absorption. For
    columns, its error is at most `tol`: relatively if b is 1, and otherwise absolutely.
    """
    options = for_derivatives(replace(options, start=None), chain, killing, b)
    if options.differentiable:
        solver = next(candidates(stop_gradient(chain), replace(options, entrywise=True))).solver
        return _solve_traced(
            solver, chain, killing, b, options, columns
        ) * factor, solver.eliminates
    killing, b, tried = np.asarray(killing, float), np.asarray(b, float), []
    for solver, _ in candidates(chain, options):
        sparse = solver.sparse if isinstance(solver, HostSolver) else as_sparse(chain)
        with np.errstate(all="ignore"):  # what overflows fails its check
            exits, factor_left = sparse.exit_rates() + killing, factor
            if not solver.eliminates:
                x = _iterate(solver, chain, sparse, killing, b, options, columns)
            else:
                guarded = killing + certificate.UNDERFLOW_KILLING * exits
                x = (solve := inverse(solver, chain, guarded, options, columns))(b)
                if not certificate.certifies(solve, x, exits, columns):
                    x, factor_left = _solve_wide(solver, sparse, killing, b, columns, factor), 1.0
        if x is not None:
            return x * factor_left, solver.eliminates
        tried.append(solver.name)
    remedy = " Try the method 'auto'." * (options.method != "auto")
    raise SolveError(
        f"No answer within tol = {options.tol:g} from {', '.join(tried)}: the time to absorption "
        f"is too long to resolve.{remedy}"
    )


def inverse(
    solver: Solver, chain: AbstractChain, killing: Vector, options: Options, columns: bool
) -> Callable[..., Vector]:
    """The map from b to x on the host, by either backend. Nothing is checked.

    An iteration may be given, after b, the share of the residual that is good enough.
    """
    solve = solver.factorize(chain, killing, options)[columns]
    return lambda *given: np.asarray(solve(*given))


def _iterate(
    solver: Solver,
    chain: AbstractChain,
    sparse: Chain,
    killing: Vector,
    b: Vector,
    options: Options,
    columns: bool,
) -> Vector | None:
    solve, tol = inverse(solver, chain, killing, options, columns), options.tol
    if (
        columns and not (b == 1).all()
    ):  # a residual adds to the error for as long as the chain stays
        waits = _refine(solve, sparse, killing, np.ones(len(b)), 0.1, columns)
        if waits is None:
            return None
        tol *= 0.9 / (waits.max() * b.max())
    return _refine(solve, sparse, killing, b, tol, columns)


def _refine(
    solve: Callable[..., Vector],
    chain: Chain,
    killing: Vector,
    b: Vector,
    tol: float,
    columns: bool,
) -> Vector | None:
    """Add corrections until the residual meets `tol`, or return None.

    A large x cannot leave a small residual once it is rounded. So the residual is that of the exact
    sum of the corrections, and for columns it is formed from differences of neighbours.
    """
    order = np.inf if columns else 1
    rates = np.asarray(chain.rates)
    x, residual, allowed = np.zeros(len(b)), b, tol * np.linalg.norm(b, order)
    for _ in range(_MOST_REFINEMENTS):
        before = np.linalg.norm(residual, order)
        step = solve(residual, allowed / before)
        if columns:
            flows = np.repeat(step, np.diff(chain.pattern.indptr))
            flows -= step.take(chain.pattern.indices)
            flows *= rates
            moved = chain.pattern.matrix(flows) @ np.ones(len(b))
        else:
            moved = step * chain.exit_rates() - step @ chain.pattern.matrix(rates)
        x, residual = x + step, residual - killing * step - moved
        if np.linalg.norm(residual, order) <= allowed:
            return np.maximum(x, 0)
        if not np.linalg.norm(residual, order) < before / 2:
            break
    return None


def _solve_wide(
    solver: Solver, chain: Chain, killing: Vector, b: Vector, columns: bool, factor: Any
) -> Any:
    """The answer in wide numbers, or None if they would take too long. JAX's have no transpose."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        others = candidates(chain, Options(backend="numba", entrywise=True))
        sure = solver if isinstance(solver, HostElimination) else next(others).solver
    if not (isinstance(sure, HostElimination) and sure.can_widen()):
        return None
    mantissas, exponents = sure.solve_wide(killing, b, columns)
    if not np.isfinite(mantissas).all():
        return None
    mantissas, shifts = np.frexp(mantissas * factor)
    exponents = np.where(mantissas > 0, exponents + shifts, 0)
    if exponents.max() > 1024:
        raise SolveError(
            f"A mean time is about 1e{exponents.max() * np.log10(2):.0f}, which is beyond float64: "
            "that overflows at 1.8e308."
        )
    return np.ldexp(mantissas, np.maximum(exponents, -2000))


def _solve_traced(
    solver: Solver,
    chain: AbstractChain,
    killing: Numbers,
    b: Numbers,
    options: Options,
    columns: bool,
) -> Numbers:
    """The answer with its derivatives, or NaN."""

    def apply(linear: Callable[[Any], Any], x: Any) -> Any:
        return transposed(linear, jnp.asarray(x)) if columns else linear(jnp.asarray(x))

    values, loss = stop_gradient((chain, killing))
    if solver.eliminates:
        exits = values.outflow() + loss
        extra = certificate.UNDERFLOW_KILLING * exits
        x = apply(lambda b: resolve(solver, chain, killing + extra, b), b)
        probed = solver.factorize(values, loss + extra, options).left
        good = certificate.certifies(lambda b: apply(probed, b), stop_gradient(x), exits, columns)
    else:
        x = apply(lambda b: resolve(solver, chain, killing, b), b)
        miss = apply(lambda x: x * loss - values.flow(x), stop_gradient(x)) - stop_gradient(b)
        order = np.inf if columns else 1
        good = jnp.linalg.norm(miss, order) <= options.tol * jnp.linalg.norm(
            stop_gradient(b), order
        )
        x = jnp.maximum(x, 0)
    if not is_traced(good) and not good:
        raise SolveError(
            f"The method {solver.name} found no answer that can be differentiated: the time to "
            "absorption is too long to resolve in float64."
        )
    return jnp.where(good, x, jnp.nan)
