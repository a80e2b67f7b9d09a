"""Derivatives of a stationary vector, from the balance equations rather than the solver's steps.

Differentiating πQ = 0 gives dπ (−Q) = π dQ. Killing at one state makes −Q invertible without
changing that equation's solutions, because the right side sums to 0. Subtracting a multiple of π
then keeps the total at 1. Reverse mode transposes this into one adjoint solve.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.abstract import Solver
from ctmc.solvers.linear import LinearPlan, stop_gradient
from ctmc.solvers.options import Options
from ctmc.solvers.placement import Plan, places


def with_derivatives(solver: Solver, chain: AbstractChain, pi: Array) -> Array:
    """Return π, which `solver` found, as a function of the chain's rates, to every order."""
    rates, rest = eqx.partition(chain, is_traced)
    options = Options(differentiable=True)
    method = Plan(solver, places(chain, options)[0])

    @jax.custom_jvp
    def stationary(rates: Any, pi: Array) -> Array:
        return pi

    @stationary.defjvp
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        rates, found = primals
        pi = stationary(rates, found)
        flat = pi.reshape(-1)
        _, pushed = jax.jvp(lambda r: eqx.combine(r, rest).flow(flat), (rates,), tangents[:1])
        current = eqx.combine(rates, rest)
        killing = _killing_at_mode(lax.stop_gradient(flat), stop_gradient(current).outflow())
        plan = LinearPlan(iter([method]), options, current)
        change = plan.factorize(current, killing).factors.left(pushed)
        return pi, (change - change.sum() * flat).reshape(pi.shape)

    return stationary(rates, pi)


@jax.jit
def _killing_at_mode(pi: Array, outflow: Array) -> Array:
    # The likeliest state is soonest reached, which keeps the system well conditioned.
    mode = pi.argmax()
    rate = jnp.where(outflow[mode] > 0, outflow[mode], 1.0)
    return jnp.where(jnp.arange(pi.size) == mode, rate, 0.0)
