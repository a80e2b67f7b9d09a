"""Solve the observer model through its chain at control instants, in linear time and memory.

The speed is the queue length seen at the last control instant, and those instants are Poisson.
So the law σ of that chain is the law of Q and of S, and π(i, j) = σ_j p_j(i).
"""

import math

import jax
import jax.numpy as jnp

from ctmc.errors import SolveError
from ctmc.models.observer.control_law import ControlLaw
from ctmc.models.observer.kernel import LARGEST_FAST_NU, TABLES, ControlKernel, capacity
from ctmc.results.result import Result
from ctmc.runtime.devices import device_name, find_device
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Scalar, is_traced
from ctmc.solvers.iterative.fixed_point import FixedPoint, bytes_needed, fixed_point
from ctmc.solvers.options import Options, Progress

METHOD = "control-instants"

# Up to here the whole (Q, S) chain is solved in less time than this method takes to compile.
_LARGEST_FULL_CHAIN = 8192
# Small entries count as accurate with this relative error, however tight `tol` is.
_ENTRYWISE = 1e-10


def suits(lam: Scalar, mu: Scalar, nu: Scalar, truncation: int) -> bool:
    """Whether this method beats solving the whole chain. Under `jit` only the size can tell."""
    if truncation <= _LARGEST_FULL_CHAIN:
        return False
    lam, mu, nu = jax.lax.stop_gradient((lam, mu, nu))
    if is_traced(lam, mu, nu):
        return True
    # A slow row costs a tenth of a line or less, but is needed in each of some 20 products.
    slow_rows = 2 * float(lam) / float(mu)
    return float(nu) <= LARGEST_FAST_NU * float(mu) and slow_rows <= truncation / 4


def solve_at_control_instants(
    lam: Scalar, mu: Scalar, nu: Scalar, truncation: int, options: Options
) -> Result:
    """The law of the (Q, S) chain with both variables below `truncation`, without building it."""
    size = capacity(truncation)
    require_memory(
        bytes_needed(size) + 8.0 * TABLES * size,
        f"Solving the {truncation:,} levels of the chain at control instants",
    )
    if options.progress is not None:
        options.progress(Progress(METHOD, truncation**2, 0, math.nan))
    kernel = ControlKernel.of(lam, mu, nu, truncation)
    found = fixed_point(kernel, options.tol)
    if not is_traced(found[1:]):
        found = FixedPoint(found.pi, *(value.item() for value in found[1:]))
    entrywise = found.relative_error <= max(options.tol, _ENTRYWISE)
    converged = (found.error <= options.tol) & (entrywise | (not options.entrywise))
    if is_traced(converged):
        found = found._replace(pi=found.pi * jnp.where(converged, 1.0, jnp.nan))
    elif not converged:
        raise SolveError(
            f"No answer within tol = {options.tol:g}. The method {METHOD} stalled after "
            f"{found.products:,} iterations, with an error of up to {min(2.0, found.error):.1e}, "
            f"and {found.relative_error:.1e} relatively. Try a looser tol, or the method 'lines'."
        )
    return Result(
        ControlLaw(kernel, found.pi, truncation),
        method=METHOD,
        device=device_name(find_device(None)),
        states=truncation**2,
        residual=found.residual,
        error=found.error,
        iterations=found.products,
        entrywise=entrywise,
        converged=converged,
        notes=(
            f"Solved through the chain at control instants, on {truncation:,} levels. "
            "Joint probabilities are computed on demand.",
        ),
    )
