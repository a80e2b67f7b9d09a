"""Advance a law on a fixed set of states, by the quickest method."""

import math
from typing import Any

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.dynamics import rational, squaring
from ctmc.dynamics.evolution import Evolution, quickest_place, uniformise
from ctmc.dynamics.readings import Piece, Readings, Watch, extremes
from ctmc.dynamics.squaring import by_squaring
from ctmc.dynamics.stepping import step_seconds, stepping_cost
from ctmc.dynamics.uniformisation import by_steps, most_steps
from ctmc.errors import InputError
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.options import Options

# Planning an elimination, and loading its kernels, does not pay for less work than this.
_QUICK_SECONDS = 0.3
# About how many steps the rational series takes once the fast modes have decayed. It takes
# fewer from a law that hardly moves.
_SERIES_STEPS = 20


def propagate(
    chain: Chain,
    killing: Numbers,
    start: Numbers,
    horizon: Any,
    options: Options,
    watch: Watch | None = None,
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
    watch, rate = watch and watch.with_sink(), None if chain.discrete else float(rate)
    cost = stepping_cost(walk, count)
    place = quickest_place(walk, cost, options)
    stepping = place.seconds(cost) if place.is_gpu else cost.seconds
    stepping = stepping if count <= 0.9 * most_steps(options.tol) else math.inf
    # Squaring gives no readings on the way, and only products can be sharded.
    may_square = watch is None or (rate is None and stepping == math.inf)
    dense = squaring.seconds(walk, count) if may_square else math.inf
    if options.devices and stepping < math.inf:
        return by_steps(walk, law, count, rate, options, watch)

    def by_products(law: Any, count: Any) -> Evolution:
        if dense >= stepping:
            return by_steps(walk, law, count, rate, options, watch)
        found = by_squaring(walk, law, count, chain.discrete, options)
        return (
            found._replace(pieces=(_powers(walk, law, count, options, watch),)) if watch else found
        )

    best = min(stepping, dense)
    plan = None if rate is None or best < _QUICK_SECONDS else rational.plan(chain, options)
    if rate is None or plan is None:
        return by_products(law, count)
    if min(_SERIES_STEPS, 3 + 3 * math.log2(1 + count * _change(walk, law))) * plan.seconds > best:
        return by_products(law, count)

    # Uniformisation is quicker through the initial layer, until the fast modes have decayed.
    first_steps = min(plan.seconds / step_seconds(walk), most_steps(options.tol) / 8, count / 2)
    early = by_steps(walk, law, first_steps, rate, options, watch) if first_steps > 10 else None
    law, left = (early.law, horizon - first_steps / rate) if early else (law, horizon)
    step = max(first_steps / 2 if early else 1.0, 1 / max(_change(walk, law), 1 / count)) / rate
    rival = best / horizon
    now, left = rational.by_series(chain, killing, law, left, step, plan, rival, options, watch)
    now = early.then(now) if early else now
    return now.then(by_products(now.law, rate * left)) if left > 0 else now


def _change(walk: Chain, law: Any) -> float:
    """How far one step moves a law, in L1."""
    return float(np.abs(law @ walk.pattern.matrix(walk.rates) - law * walk.exit_rates()).sum())


def _powers(walk: Chain, start: Any, count: int, options: Options, watch: Watch) -> Piece:
    """Readings after more steps than can be taken, each by a power of its own. None is summed."""

    def read(times: Any) -> Readings:
        laws = [np.asarray(by_squaring(walk, start, int(n), True, options).law) for n in times]
        means = np.array(laws) @ watch.rewards.T
        return Readings(means, np.nan * means, np.zeros(len(times)))

    return Piece(count, read, extremes(watch))
