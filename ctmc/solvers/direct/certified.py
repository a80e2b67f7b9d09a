"""Elimination in JAX: in float64 under the underflow certificate, or with extended exponents."""

import abc
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.tracing import is_traced
from ctmc.solvers import certificate
from ctmc.solvers.abstract import transposed
from ctmc.solvers.certificate import Outcome
from ctmc.solvers.direct.arithmetic import exponent_of, extend, to_float64

Weigh: TypeAlias = Callable[[Array, Array], Array]
Solve: TypeAlias = Callable[[Array], Array]


class System(eqx.Module):
    """A chain's rates, arranged for one order of elimination.

    Its vectors have the shape of `real`, which is false for padding: states without transitions.
    """

    if TYPE_CHECKING:  # each subclass has a field or a property of this name

        @property
        def real(self) -> Any: ...

    @property
    def reference(self) -> Any:
        """The flat position of a state that is likely to be probable, such as the first."""
        return 0

    @abc.abstractmethod
    def exit_rates(self) -> Array:
        """The total rate out of each state."""

    @abc.abstractmethod
    def factor(self, weigh: Weigh, scale: Array, killing: Array) -> Solve:
        """Solve x (diag(killing) - Q) = b for each b along a leading axis.

        Q has the rates `weigh(rate, scale of its source)`, in the number type of `killing`.
        """

    def factor_right(self, scale: Array, killing: Array) -> Solve:
        """The same for (diag(killing) - Q) x = b, in float64."""
        return partial(transposed, self.factor(jnp.multiply, scale, killing))


def stationary(system: System) -> Outcome:
    """π in float64. If the system's `reference` state is probable, one pass suffices."""
    reference, system = system.reference, jax.device_put(system)
    if not is_traced(system, reference):  # outside a loop, the compiled code needs less memory
        return certificate.at_best_reference(partial(_attempt, system), int(reference))

    def again(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        slowest, outcome = _attempt(system, carry[1])
        return carry[0] + 1, slowest, outcome

    def uncertified(carry: tuple[Array, Array, Outcome]) -> Array:
        attempts, _, outcome = carry
        return (attempts < 2) & ~outcome.entrywise

    nothing = Outcome(jnp.zeros(system.real.shape), jnp.array(False), jnp.array(False))
    start = jnp.array(0), jnp.asarray(reference, int), nothing
    return lax.while_loop(uncertified, again, start)[2]


@jax.jit
def _attempt(system: System, reference: Array | int) -> tuple[Array, Outcome]:
    def sojourns(scale: Array, killing: Array, sources: list[Array]) -> Array:
        return system.factor(jnp.multiply, scale, killing)(jnp.stack(sources))

    return certificate.attempt(sojourns, system.exit_rates(), reference, system.real)


@jax.jit
def stationary_extended(system: System) -> Array:
    """π of a chain known to have one closed class, with extended exponents, which cannot underflow.

    With infinitesimal killing at every state, the occupation times are proportional to π.
    """
    real = system.real.astype(float)
    killing = extend(jnp.ones_like(real), real * certificate.INFINITESIMAL)
    time = system.factor(lambda rates, _: extend(rates), real, killing)(extend(real)[None])[0]
    weights = to_float64(time, exponent_of(time).max())
    return weights / weights.sum()


def resolvent(system: System, killing: Array) -> Solve:
    """The map from b to the x with x (diag(killing) - Q) = b; NaN if that is singular."""
    scale, killing = _equilibrate(system, killing)
    solve = system.factor(jnp.multiply, scale, killing)
    return lambda b: solve(b[None])[0] * scale


@jax.jit
def solve_right(system: System, killing: Array, b: Array) -> Array:
    """Solve (diag(killing) - Q) x = b once, which may take less memory than keeping factors."""
    scale, killing = _equilibrate(system, killing)
    return system.factor_right(scale, killing)((b * scale)[None])[0]


def _equilibrate(system: System, killing: Array) -> tuple[Array, Array]:
    """The scale of each row, and the scaled killing rates."""
    killing = jnp.where(system.real, killing, 1.0)
    scale = certificate.row_scale(system.exit_rates() + killing)
    return scale, killing * scale


@jax.jit
def factorize(system: System, killing: Array) -> Solve:
    """`resolvent` as a pytree that holds the factors, so that it can be passed through `jit`.

    Linearising a linear map separates the elimination, which b does not enter, from the sweeps.
    """
    return jax.linearize(resolvent(system, killing), jnp.zeros(system.real.shape))[1]


@partial(jax.jit, static_argnames="right")
def substitute(factors: Solve, b: Array, right: bool) -> Array:
    """Solve with the result of `factorize`, from the left or from the right."""
    return transposed(factors, b) if right else factors(b)
