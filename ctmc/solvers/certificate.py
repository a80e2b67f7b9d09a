"""Show that underflow cannot have spoilt an elimination. Both backends are judged here.

Kill the chain at one reference state. Its occupation times from there are proportional to π.
Underflow loses at most a known, tiny flow into each state, and a second right-hand side, the probe,
bounds what such a flow could add to the answer. The bound is small when all states soon reach the
reference state. If not, the state with the longest occupation time takes its place; if that fails
too, the chain has metastable sets that float64 cannot connect, and needs extended exponents.
Hitting problems have killing rates of their own, and are probed in the same way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.direct.arithmetic import binary_exponent, power_of_two

UNDERFLOW_KILLING = 2.0**-1010
"""Killing at this share of each exit rate keeps pivots above 0 and sojourn times finite."""
INFINITESIMAL = -(2.0**44)
"""That share as an extended exponent: far below that of any product of rates."""

_SMALLEST = 2.0**-1022
_PROBE = 2.0**-500  # midway, so that it can neither underflow nor overflow
_RELATIVE, _ABSOLUTE, _IN_NORM = 1e-12, 1e-291, 1e-16


class Outcome(NamedTuple):
    pi: Any
    in_norm: Any
    """Whether underflow is harmless to the L1 norm, and there is one closed class."""
    entrywise: Any
    """Whether it is also harmless to every entry above 1e-280."""


def attempt(
    sojourns: Callable[[Any, Any, list[Any]], Any],
    exit_rates: Numbers,
    reference: Any,
    real: Any = None,
) -> tuple[Any, Outcome]:
    """The state where the probe is largest, and the outcome with this flat reference state.

    `sojourns(scale, killing, sources)` solves x (diag(killing) − Q) = b for each source b, with the
    rates out of each state multiplied by its scale. `real` is false for padding, if there is any.
    """
    xp, shape = namespace(exit_rates), exit_rates.shape
    scale = row_scale(exit_rates)
    at_reference = (xp.arange(exit_rates.size) == reference).reshape(shape)
    killing = xp.where(
        at_reference if real is None else at_reference | ~real, 1.0, UNDERFLOW_KILLING
    )
    everywhere = xp.full(shape, _PROBE) if real is None else xp.where(real, _PROBE, 0.0)
    flow, probe = sojourns(scale, killing, [at_reference.astype(float), everywhere])

    flow = flow / _sum(flow)
    mass = _sum(flow * scale)
    time = scale / mass
    pi, lost_flow = flow * time, probe * (_lost_share(exit_rates.size) / _PROBE)
    error = lost_flow * time
    # The factor `mass` covers rates so small that they were read as 0.
    in_norm = _sum(lost_flow) * xp.maximum(mass, 1) + _sum(error) <= _IN_NORM
    return probe.argmax(), Outcome(pi, in_norm, in_norm & _is_harmless(error, pi, _ABSOLUTE))


def at_best_reference(attempt: Callable[[int], tuple[Any, Outcome]], reference: int) -> Outcome:
    """Try a reference state, and if it fails, the one that the attempt suggests."""
    slowest, outcome = attempt(reference)
    if outcome.entrywise:
        return outcome
    second = attempt(int(slowest))[1]  # that state may lie in a mode of negligible mass
    return outcome if outcome.in_norm and not second.in_norm else second


def probe_source(exit_rates: Any, right: bool) -> Any:
    """The right-hand side of the probe for M x = b if `right`, and otherwise for x M = b."""
    return _PROBE * exit_rates if right else np.full(len(exit_rates), _PROBE)


def certifies(x: Any, probe: Any, exit_rates: Any, right: bool) -> Any:
    """Whether x ≥ 0, found with `UNDERFLOW_KILLING` added, is right in every entry.

    Entries that are 1e-280 of the largest, or less, are exempt.
    """
    xp = namespace(x, exit_rates)
    # From the right, each jump may lose a share of the reward that is still to come.
    lost = x.max() if right else x @ exit_rates
    error = probe * (_lost_share(len(x)) / _PROBE) * lost
    return xp.isfinite(x).all() & _is_harmless(error, x, _ABSOLUTE * x.max())


def row_scale(exit_rates: Any) -> Any:
    """Powers of two, hence exact, that bring each exit rate between 1 and 2."""
    if is_traced(exit_rates):
        return jnp.where(exit_rates > 0, power_of_two(-binary_exponent(exit_rates)), 1.0)
    # In the bits of a float64, this negates the exponent and drops the mantissa.
    negated = (2046 << 52) - (np.asarray(exit_rates).view(np.int64) & (2047 << 52))
    return np.where(exit_rates > 0, negated.view(float), 1.0)


def _lost_share(size: int) -> float:
    return UNDERFLOW_KILLING + size * _SMALLEST


def _is_harmless(error: Any, x: Any, floor: Any) -> Any:
    harmless = error <= _RELATIVE * x + floor
    return _sum(jnp.where(harmless, 0.0, 1.0)) == 0 if is_traced(harmless) else harmless.all()


def _sum(x: Any) -> Any:
    # As a product with ones it is a library call, where a sum would compile to several kernels.
    return x.reshape(-1) @ jnp.ones(x.size) if is_traced(x) else x.sum()
