"""The transient law of a stiff chain, by a series in the resolvent R = (I − γQ)⁻¹.

The generating function of the Laguerre polynomials gives exp(cγQ) = Σₖ Lₖ(c) R (I − R)ᵏ. Its
partial sums are the restricted Padé approximations of Nørsett (1974). One elimination serves all
terms, R damps the fast modes, and the terms shrink quickly on the slow ones.
So the steps lengthen as the law grows smooth, however fast the rates are.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.dynamics.evolution import Evolution, works_on_host
from ctmc.dynamics.readings import Piece, Readings, Watch, extremes
from ctmc.errors import InputError, SolveError
from ctmc.solvers.linear import LinearPlan, analyse
from ctmc.solvers.options import Options
from ctmc.solvers.placement import Plan, places

# The step is this many times γ. The coefficients reach exp(c/2), which magnifies rounding.
_C = 6.0
# The rest of the series is at most about this many times its last term, as Lₖ(c) oscillates.
_REST = 16.0
_ROUNDING = 3e-14
_MAX_TERMS = 40
_FLOOR_SHARE = 0.01  # of the mass that may be misplaced, what one step may take
# For a step that took at most so many terms, how much longer the next one is.
_GROWTH = ((3, 256), (12, 4), (22, 2), (_MAX_TERMS, 1))


class SeriesPlan(NamedTuple):
    """An elimination, and about how long one step of the series takes with it."""

    linear: LinearPlan
    method: Plan
    seconds: float


def plan(chain: Chain, options: Options) -> SeriesPlan | None:
    """The quickest elimination, if there is one."""
    # There are hundreds of solves to come, so even a tiny chain is worth the kernels.
    options = replace(options, devices=())
    if any(works_on_host(place, options) for place in places(chain, options)):
        options = replace(options, backend="numba")
    with suppress(InputError, SolveError):
        for method in analyse(chain, replace(options, entrywise=True)):
            if method.solver.eliminates:
                cost = method.solver.cost()
                seconds = 1.5 * cost.seconds + 25 * (1e-4 + 3e-10 * cost.bytes)
                return SeriesPlan(LinearPlan(iter([method]), options, chain), method, seconds)
    return None


def by_series(
    chain: Chain,
    killing: Any,
    start: Any,
    time: float,
    step: float,
    plan: SeriesPlan,
    rival_cost: float,
    options: Options,
    watch: Watch | None,
) -> tuple[Evolution, float]:
    """Advance by `time`, trying this `step` first, and return the law with the time that is left.

    It stops early once it has spent as much as another method would need for the rest, at
    `rival_cost` seconds for each unit of time. That happens where a narrow law travels far.
    """
    allowed = max(1e-3 * options.tol, _ROUNDING)
    now = Evolution(
        start, 0.0, 0, ("rational",), plan.method.solver.backend, plan.method.place.name()
    )
    factored, spent = math.nan, 0.0
    while time > 0 and spent < rival_cost * time:
        step = time if time < 1.1 * step else step
        if step != factored:
            factored, resolvent = step, _resolvent(chain, killing, step / _C, plan.linear)
        law, error, terms, piece = _series(resolvent, now.law, step, allowed, watch)
        spent += plan.seconds
        if error <= allowed:
            error = max(error, _ROUNDING / 3)
            now = now.then(now._replace(law=law, error=error, products=terms, pieces=piece))
            time -= step
            step *= next(factor for most, factor in _GROWTH if terms <= most)
        elif math.isfinite(error):
            step /= 3
        else:
            raise SolveError("The rates span too much for float64 over so long a time.")
    return now, time


def _resolvent(chain: Chain, killing: Any, gamma: float, plan: LinearPlan) -> Callable[[Any], Any]:
    solve = plan.factorize(chain, killing + 1 / gamma).factors.left

    def resolvent(x: Any) -> Any:
        sojourns = np.asarray(solve(x[:-1]))
        return np.append(sojourns / gamma, x[-1] + sojourns @ killing)

    return resolvent


def _series(
    resolvent: Callable[[Any], Any], x: Any, step: float, allowed: float, watch: Watch | None
) -> tuple[Any, float, int, tuple[Piece, ...]]:
    """The law after one step, its error, the number of terms, and the readings on the way."""
    term = first = resolvent(x)
    total, rest, readings, sizes = term.copy(), x - term, [], []
    for k, weight in enumerate(_laguerre(np.array([_C]), _MAX_TERMS)[0, 1:], 2):
        readings += [watch.rewards @ term] if watch else []
        term = term - resolvent(term)
        total += weight * term
        errors = _REST * np.abs(term)
        sizes.append(error := float(errors.sum()))
        # The terms shrink ever more slowly, so their pace shows early that the step is too long.
        pace = min(max(sizes[-4] / (error + 1e-300), 1.0), 1e3) if k > 8 else 1e3
        if error > allowed * pace ** ((_MAX_TERMS - k) / 3):
            break
        if watch is None:
            if error <= allowed:
                return np.maximum(total, 0), error, k, ()
            continue
        # Readings need the series over the whole step. It is slowest at 0, where it sums to x.
        rest -= term
        errors = np.maximum(errors, np.abs(rest)) + _ROUNDING / 8 * first
        misplaced = float(np.maximum(errors - allowed * np.clip(total, 0, x), 0).sum())
        error = allowed * max(1.0, misplaced / (_FLOOR_SHARE * watch.floor))
        if error <= allowed:
            read = partial(_read, np.array([*readings, watch.rewards @ term]), step / _C, misplaced)
            return np.maximum(total, 0), error, k, (Piece(step, read, extremes(watch), misplaced),)
    return total, min(error, 2.0) if np.isfinite(total).all() else math.nan, k, ()


def _read(terms: Any, gamma: float, misplaced: float, times: Any) -> Readings:
    """The series at any time of a step. The integral of Lₖ from 0 is Lₖ − Lₖ₊₁."""
    weights = _laguerre(times / gamma, len(terms) + 1)
    integrals = -gamma * np.diff(weights) @ terms
    return Readings(weights[:, :-1] @ terms, integrals, np.full(len(times), misplaced))


def _laguerre(points: Any, count: int) -> Any:
    """The first Laguerre polynomials, by [point, degree]."""
    return np.polynomial.laguerre.lagvander(points, count - 1)
