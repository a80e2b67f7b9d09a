"""From a factorisation to a stationary vector that underflow cannot have spoilt.

Let one root state leak. The time spent in each state until the leak, starting from the root, is
proportional to π. Underflow loses at most a known, tiny flow into each state, and a second
right-hand side bounds what such a flow could add to the answer. The bound is small when all states
soon reach the root. If it is not, the state that holds the chain longest becomes the root; if that
fails too, the chain has wells that float64 cannot connect, and wide numbers are needed.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.tracing import is_traced
from ctmc.solvers.direct.arithmetic import (
    binary_exponent,
    exponent_of,
    narrow,
    power_of_two,
    widen,
)

Weigh: TypeAlias = Callable[[Array, Array], Array]
Solve: TypeAlias = Callable[[Array], Array]

_SMALLEST = 2.0**-1022
# Every state leaks this much, so that no pivot is 0 and no sojourn time overflows.
_UNDERFLOW_LEAK = 2.0**-1010
_PROBE = 2.0**-500
_RELATIVE, _ABSOLUTE, _IN_NORM = 1e-12, 1e-291, 1e-16
# The exponent of the wide seepage: far below that of any product of rates.
_INFINITESIMAL = -(2.0**44)


class System(eqx.Module):
    """A chain's rates, arranged for one order of elimination.

    Its vectors have the shape of `real`, which is false for padding: states without transitions.
    """

    if TYPE_CHECKING:  # each subclass has a field or a property of this name

        @property
        def real(self) -> Any: ...

    @property
    def root(self) -> Any:
        """The flat position of a state that is likely to be probable, such as the first."""
        return 0

    @abc.abstractmethod
    def exit_rates(self) -> Array:
        """The total rate out of each state."""

    @abc.abstractmethod
    def factor(self, weigh: Weigh, scale: Array, leak: Array) -> Solve:
        """Solve x (diag(leak) - Q) = b for each b along a leading axis.

        Q has the rates `weigh(rate, scale of its source)`, in the number type of `leak`.
        """


class Outcome(NamedTuple):
    pi: Array
    in_norm: Array
    """Whether underflow is harmless to the L1 norm, and there is one closed class."""
    entrywise: Array
    """Whether it is also harmless to every entry above 1e-280."""


def stationary(system: System, root: Array | int = 0) -> Outcome:
    """π in float64 arithmetic. A probable `root`, by flat position, saves a second pass."""
    system = jax.device_put(system)
    if not is_traced(system, root):  # outside a loop, the compiled code needs less memory
        slowest, outcome = _attempt(system, int(root))
        return outcome if outcome.entrywise else _attempt(system, int(slowest))[1]

    def again(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        slowest, outcome = _attempt(system, carry[1])
        return carry[0] + 1, slowest, outcome

    def unsettled(carry: tuple[Array, Array, Outcome]) -> Array:
        attempts, _, outcome = carry
        return (attempts < 2) & ~outcome.entrywise

    nothing = Outcome(jnp.zeros(system.real.shape), jnp.array(False), jnp.array(False))
    start = jnp.array(0), jnp.asarray(root, int), nothing
    return lax.while_loop(unsettled, again, start)[2]


@jax.jit
def _attempt(system: System, root: Array | int) -> tuple[Array, Outcome]:
    """The state that holds the chain longest, and the outcome with this root."""
    real = system.real
    at_root = jnp.arange(real.size).reshape(real.shape) == root
    scale = _row_scale(system.exit_rates())
    leak = jnp.where(real & ~at_root, _UNDERFLOW_LEAK, 1.0)
    sources = jnp.stack([jnp.where(at_root, 1.0, 0.0), jnp.where(real, _PROBE, 0.0)])
    flow, probe = system.factor(jnp.multiply, scale, leak)(sources)

    flow = flow / _sum(flow)
    mass = _sum(flow * scale)
    pi, doubt = flow * (scale / mass), probe * ((_UNDERFLOW_LEAK + real.size * _SMALLEST) / _PROBE)
    error = doubt * (scale / mass)
    # The factor `mass` covers rates so small that they were read as 0.
    in_norm = _sum(doubt * jnp.maximum(mass, 1) + error) <= _IN_NORM
    excess = _sum(jnp.where(error <= _RELATIVE * pi + _ABSOLUTE, 0.0, 1.0))
    return probe.argmax(), Outcome(pi, in_norm, in_norm & (excess == 0))


@jax.jit
def stationary_wide(system: System) -> Array:
    """π of a chain known to have one closed class, in wide arithmetic: slow, but sure.

    All states leak at an infinitesimal rate, so the times spent in them are proportional to π.
    """
    real = system.real.astype(float)
    leak = widen(jnp.ones_like(real), real * _INFINITESIMAL)
    time = system.factor(lambda rates, _: widen(rates), real, leak)(widen(real)[None])[0]
    weights = narrow(time, exponent_of(time).max())
    return weights / weights.sum()


def resolvent(system: System, leak: Array) -> Solve:
    """The map from b to the x with x (diag(leak) - Q) = b; NaN if some state never leaks."""
    leak = jnp.where(system.real, leak, 1.0)
    scale = _row_scale(system.exit_rates() + leak)
    solve = system.factor(jnp.multiply, scale, leak * scale)
    return lambda b: solve(b[None])[0] * scale


@jax.jit
def resolve(system: System, leak: Array, b: Array) -> Array:
    """One use of `resolvent`, compiled as a whole."""
    return resolvent(system, leak)(b)


def _sum(x: Array) -> Array:
    # As a product with ones it is a library call, where a sum would compile to several kernels.
    return x.reshape(-1) @ jnp.ones(x.size)


def _row_scale(exit_rates: Array) -> Array:
    """Powers of two, hence exact, that bring each exit rate between 1 and 2."""
    return jnp.where(exit_rates > 0, power_of_two(-binary_exponent(exit_rates)), 1.0)
