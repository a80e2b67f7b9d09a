"""From a factorisation to a stationary vector that underflow cannot have spoilt.

Let one root state leak. The time spent in each state until the leak, starting from the root, is
proportional to π. Underflow loses at most a known, tiny flow into each state, and a second
right-hand side bounds what such a flow could add to the answer. The bound is small when all states
soon reach the root. If it is not, the state that holds the chain longest becomes the root; if that
fails too, the chain has wells that float64 cannot connect, and wide numbers are needed.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.solvers.arithmetic import binary_exponent, exponent_of, narrow, power_of_two, widen

Weigh: TypeAlias = Callable[[Array, Array], Array]
Solve: TypeAlias = Callable[[Array], Array]

_SMALLEST = 2.0**-1022
# Every state leaks this much, so that no pivot is 0 and no sojourn time overflows.
_SEEPAGE = 2.0**-1010
_PROBE = 2.0**-500
_RELATIVE, _ABSOLUTE, _IN_NORM = 1e-12, 1e-291, 1e-16
# The exponent of the wide seepage: far below that of any product of rates.
_INFINITESIMAL = -(2.0**44)


class System(eqx.Module):
    """A chain's rates, arranged for one order of elimination.

    Its vectors may have any shape, and hold padding states that have no transitions.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of states, without padding."""

    @abc.abstractmethod
    def spread(self, vector: Array) -> Array:
        """Arrange a flat vector, with 0 for the padding."""

    @abc.abstractmethod
    def collect(self, vector: Array) -> Array:
        """Undo `spread`."""

    @abc.abstractmethod
    def exit_rates(self) -> Array:
        """The total rate out of each state, arranged."""

    @abc.abstractmethod
    def factor(self, weigh: Weigh, scale: Array, leak: Array) -> Solve:
        """Solve x (diag(leak) - Q) = b for each arranged b along a leading axis.

        Q has the rates `weigh(rate, scale of its source)`, in the number type of `leak`.
        """


class Outcome(NamedTuple):
    pi: Array
    in_norm: Array
    """Whether underflow is harmless to the L1 norm, and there is one closed class."""
    entrywise: Array
    """Whether it is also harmless to every entry above 1e-280."""


@jax.jit
def stationary(system: System, root: Array | int = 0) -> Outcome:
    """π in float64 arithmetic. A probable `root` saves a second factorisation."""
    states = system.spread(jnp.arange(1, system.size + 1, dtype=jnp.int32)) - 1
    real = states >= 0
    scale = _row_scale(system.exit_rates())
    lost = (_SEEPAGE + system.size * _SMALLEST) / _PROBE

    def attempt(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        attempts, root, _ = carry
        leak = jnp.where(real & (states != root), _SEEPAGE, 1.0)
        sources = jnp.stack([jnp.where(states == root, 1.0, 0.0), jnp.where(real, _PROBE, 0.0)])
        flow, probe = system.factor(jnp.multiply, scale, leak)(sources)

        flow = flow / flow.sum()
        doubt = probe * lost
        mass = (flow * scale).sum()
        pi, error = flow * (scale / mass), doubt * (scale / mass)
        in_norm = (doubt + error).sum() <= _IN_NORM
        entrywise = in_norm & (error <= _RELATIVE * pi + _ABSOLUTE).all()
        slowest = jnp.where(probe == probe.max(), states, 0).max()
        return attempts + 1, slowest, Outcome(pi, in_norm, entrywise)

    def unsettled(carry: tuple[Array, Array, Outcome]) -> Array:
        attempts, _, outcome = carry
        return (attempts < 2) & ~outcome.entrywise

    nothing = Outcome(jnp.zeros_like(scale), jnp.array(False), jnp.array(False))
    first = (jnp.array(0), jnp.asarray(root, jnp.int32), nothing)
    outcome = lax.while_loop(unsettled, attempt, first)[2]
    return outcome._replace(pi=system.collect(outcome.pi))


@jax.jit
def stationary_wide(system: System) -> Outcome:
    """π in wide arithmetic: slow, but it fails only if there are several closed classes.

    All states leak at one infinitesimal rate, so the time spent from any start is proportional to
    the long-run law from it. The closed class is unique if that law, from a start spread over all
    states, lies within the reach of its own mode.
    """
    real = system.spread(jnp.ones(system.size))
    leak = widen(jnp.ones_like(real), real * _INFINITESIMAL)
    solve = system.factor(lambda rates, _: widen(rates), real, leak)

    def long_run(start: Array, _: None) -> tuple[Array, Array]:
        exponents = exponent_of(time := solve(widen(start)[None])[0])
        top = exponents.max()
        mode = jnp.arange(real.size).reshape(real.shape) == exponents.argmax()
        return mode.astype(float), (narrow(time, top), exponents > top + _INFINITESIMAL / 2)

    laws, recurrent = lax.scan(long_run, real, length=2)[1]
    unique = (recurrent[0] == recurrent[1]).all() & jnp.isfinite(system.exit_rates()).all()
    return Outcome(system.collect(laws[1] / laws[1].sum()), unique, unique)


def resolvent(system: System, leak: Array) -> Solve:
    """The linear map from b to the x with x (diag(leak) - Q) = b, on flat vectors."""
    leak = system.spread(leak) + (1 - system.spread(jnp.ones(system.size)))
    scale = _row_scale(system.exit_rates() + leak)
    solve = system.factor(jnp.multiply, scale, leak * scale)
    return lambda b: system.collect(solve(system.spread(b)[None])[0] * scale)


def _row_scale(exit_rates: Array) -> Array:
    """Powers of two, hence exact, that bring each exit rate between 1 and 2."""
    return jnp.where(exit_rates > 0, power_of_two(-binary_exponent(exit_rates)), 1.0)
