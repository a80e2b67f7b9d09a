"""Advance a law on a fixed set of states, by the quickest method."""

import math
from typing import Any

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.dynamics import rational, squaring
from ctmc.dynamics.evolution import Evolution, quickest_place, uniformise
from ctmc.dynamics.squaring import by_squaring
from ctmc.dynamics.stepping import step_seconds, stepping_cost
from ctmc.dynamics.uniformisation import by_steps, most_steps
from ctmc.errors import InputError
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.options import Options

# Planning an elimination, and loading its kernels, does not pay for less work than this.
_QUICK_SECONDS = 0.3
# About how many steps the rational series takes once the fast modes have decayed.
_SERIES_STEPS = 20


def propagate(
    chain: Chain, killing: Numbers, start: Numbers, horizon: Any, options: Options
) -> Evolution:
    """The law after `horizon`, a time or a number of steps, with these killing rates."""
    walk, rate = uniformise(chain, killing)
    law, count = namespace(start).append(start, 0.0), horizon
    if not chain.discrete:
        count = rate * horizon if is_traced(rate, horizon) else float(rate) * float(horizon)
    if is_traced(walk, law, count):
        return by_squaring(walk, law, count, chain.discrete, options)
    if not count < math.inf:
        raise InputError(f"time {horizon} is too long to count in jumps. Use ctmc.stationary.")
    cost, dense = stepping_cost(walk, count), squaring.seconds(walk, count)
    place = quickest_place(walk, cost, options)
    stepping = place.seconds(cost) if place.is_gpu else cost.seconds
    stepping = stepping if count <= 0.9 * most_steps(options.tol) else math.inf
    if options.devices and stepping < math.inf:  # only products can be sharded
        return by_steps(walk, law, count, chain.discrete, options)
    best = min(stepping, dense)
    plan = None if chain.discrete or best < _QUICK_SECONDS else rational.plan(chain, options)
    if plan is None or _SERIES_STEPS * plan.seconds > best:
        method = by_squaring if dense < stepping else by_steps
        return method(walk, law, count, chain.discrete, options)

    # Uniformisation is quicker through the initial layer, until the fast modes have decayed.
    first_steps = min(plan.seconds / step_seconds(walk), most_steps(options.tol) / 8, count / 2)
    early = by_steps(walk, law, first_steps, False, options) if first_steps > 100 else None
    law, left = (early.law, horizon - first_steps / rate) if early else (law, horizon)
    change = np.abs(law @ walk.pattern.matrix(walk.rates) - law * walk.exit_rates()).sum()
    step = max(first_steps / 2 if early else 1.0, 1 / max(change, 1 / count)) / rate
    now, left = rational.by_series(chain, killing, law, left, step, plan, best / horizon, options)
    now = early.then(now) if early else now
    if left > 0 and now.error <= options.tol:
        method = by_squaring if dense < stepping else by_steps
        return now.then(method(walk, now.law, rate * left, False, options))
    return now._replace(error=2.0) if left > 0 else now
