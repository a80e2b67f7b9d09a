"""Derivatives of a stationary vector, from the balance equations rather than the solver's steps.

Differentiating πQ = 0 gives dπ (−Q) = π dQ. A leak at one state makes −Q invertible without
changing that equation's solutions, because the right side sums to 0. Subtracting a multiple of π
then keeps the total at 1. Reverse mode transposes this into one adjoint solve.
"""

from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.abstract import Solver
from ctmc.solvers.options import Options

_Tree = TypeVar("_Tree")


def stop_gradient(tree: _Tree) -> _Tree:
    """The same values without their derivatives."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def for_derivatives(options: Options, *inputs: Any) -> Options:
    """Outside `jit`, values under `grad` look concrete, but only JAX can differentiate them."""
    if not is_traced(inputs):
        return options
    backend = "jax" if options.backend == "auto" else options.backend
    return replace(options, backend=backend, differentiable=True)


def with_derivatives(solver: Solver, chain: AbstractChain, pi: Array) -> Array:
    """Return π, which `solver` found, as a function of the chain's rates, to every order."""
    rates, rest = eqx.partition(chain, is_traced)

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
        killing = _leak_at_mode(lax.stop_gradient(flat), stop_gradient(current).outflow())
        change = resolve(solver, current, killing, pushed)
        return pi, (change - change.sum() * flat).reshape(pi.shape)

    return stationary(rates, pi)


def resolve(solver: Solver, chain: AbstractChain, killing: Numbers, b: Numbers) -> Array:
    """Solve x (diag(killing) − Q) = b, differentiably in the rates, the leak and `b`."""
    factors = solver.factorize(*stop_gradient((chain, killing)), Options())
    return lax.custom_linear_solve(
        lambda x: x * killing - chain.flow(x),
        jnp.asarray(b),
        lambda _, b: factors.left(b),
        lambda _, b: factors.right(b),
    )


@jax.jit
def _leak_at_mode(pi: Array, outflow: Array) -> Array:
    # The likeliest state is soonest reached, which keeps the system well conditioned.
    mode = pi.argmax()
    rate = jnp.where(outflow[mode] > 0, outflow[mode], 1.0)
    return jnp.where(jnp.arange(pi.size) == mode, rate, 0.0)
