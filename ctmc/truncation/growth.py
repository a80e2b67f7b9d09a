"""Grow a model's truncation until the answer no longer depends on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ctmc.errors import InputError, InsufficientMemoryError, SolveError
from ctmc.modelling.model import Model
from ctmc.modelling.request import Request
from ctmc.results.law import Measure
from ctmc.results.result import Result
from ctmc.runtime.tracing import is_traced

# Two solves of one law differ by this much from rounding alone, relatively.
ROUNDING = 2e-13
# Below this, a measure is too near underflow to have relative accuracy.
_SMALLEST = 1e-280
# The search gives up once a solve of this many states has not brought the answer nearer.
_LARGE = 10**6
# A measure below this can be lost in an error that is small in norm.
_SMALL = 1e-2
# A truncation error above this gets a note.
_SEVERE = 0.05


def round_up(truncation: float) -> int:
    """The next of 8, 10, 12, 16, 20, 24, 32, ...: few sizes, so that compiled code is reused."""
    unit = 2 ** max(1, math.ceil(math.log2(max(truncation, 1))) - 3)
    return next(k * unit for k in (4, 5, 6, 8) if k * unit >= truncation)


def solve_truncated(model: Model, truncation: Any, request: Request) -> Result:
    """Solve at one truncation. Its error is estimated from the law's decay toward the edge."""
    result = model.solve(truncation, request)
    error = result.truncation_error + result.law.tail_error()
    notes = (*result.notes, *model.notes())
    if not is_traced(error) and error > _SEVERE:
        notes = (*notes, "The truncation cuts off much of the law, so raise it or leave it free.")
    if is_traced(stable := model.is_stable()):  # it could not be refused, so the law becomes NaN
        poison = jnp.where(stable, 1.0, jnp.nan)
        law = jax.tree.map(lambda x: x * poison if eqx.is_inexact_array(x) else x, result.law)
        result = replace(result, law=law, converged=result.converged & stable)
    largest = max(truncation.values()) if isinstance(truncation, Mapping) else truncation
    return replace(result, truncation=largest, truncation_error=error, notes=notes)


def solve_to_tolerance(model: Model, request: Request, first: int = 0) -> Result:
    """Solve at growing truncations until two agree within `tol`, and return the larger.

    They must agree in L1 and, relatively, in every measure asked for; and the larger must have
    decayed at its edge. The error reported is that of the smaller, so it is on the safe side.
    """
    tol = max(request.tol, ROUNDING)
    _require_concrete(model)
    truncation = round_up(max(model.first_truncation(request.tol, request.measures), first))
    previous = solve_truncated(model, truncation, request)
    _require_concrete(previous)  # a rule may have closed over a traced value
    if model.measures_own_error:
        return _refine(model, previous, request)
    history: list[tuple[int, float]] = []
    doubted = 0
    while True:
        gap = history[-1][1] if history else 0.0
        # Far from the goal, small steps would only waste solves.
        far = max(gap, float(previous.truncation_error)) > min(math.sqrt(tol) * 100, 0.1)
        leap = _piled_up(previous) and previous.states < truncation**1.5 and truncation < _LARGE
        truncation = round_up(truncation * (8 if leap else 2 if far else 1.2))
        truncation = max(truncation, round_up(doubted))
        try:
            current = solve_truncated(model, model.fitted(truncation, previous, tol), request)
        except InsufficientMemoryError as error:
            raise InsufficientMemoryError(f"{_reached(previous, history, tol)} {error}") from None
        distance = max(current.law.distance(previous.law), float(current.truncation_error))
        gap = max([distance, *(_change(previous, current, m.text) for m in request.measures)])
        if gap <= tol + float(current.error) + float(previous.error):
            # The look-ahead already forced this size and found no mass, so don't repeat it.
            dispelled = previous.truncation is not None and previous.truncation < doubted
            doubted = 0 if dispelled else model.doubted_below(current, tol)
            if not doubted:
                return replace(current, truncation_error=distance)
            history.clear()
        elif not request.options.entrywise and _lost_in_noise(
            previous, current, request.measures, tol
        ):
            request = request.with_options(entrywise=True)
        else:
            history.append((truncation, gap))
            if is_hopeless(history, current, tol) and (cause := _diagnosis(model, current, gap)):
                raise SolveError(f"{_reached(current, history, tol)} {cause}{_way_round(model)}")
        previous = current


def _refine(model: Model, result: Result, request: Request) -> Result:
    """Double the truncation while the error that the model reports is too large, and falls."""
    before = math.inf
    while (error := float(result.truncation_error + result.grid_error)) > max(
        request.tol, ROUNDING
    ):
        assert result.truncation is not None
        reached = _reached(result, [(result.truncation, error)], request.tol)
        if error > 0.7 * before and (error < 1e-3 or result.states >= _LARGE):
            raise SolveError(
                f"{reached} A larger one no longer helps. Use a looser tol.{_way_round(model)}"
            )
        try:
            before, result = error, solve_truncated(model, 2 * result.truncation, request)
        except InsufficientMemoryError as shortage:
            raise InsufficientMemoryError(f"{reached} {shortage}") from None
    if math.isnan(error):
        raise SolveError(f"The error at truncation {result.truncation:,} could not be estimated.")
    return result


def _require_concrete(tree: object) -> None:
    if is_traced(tree):
        raise InputError(
            "The truncation cannot be chosen under jit, vmap or grad. Solve once outside, and pass "
            "truncation=result.truncation."
        )


def _change(previous: Result, current: Result, name: str) -> float:
    before, now = float(previous.law.measure(name)), float(current.law.measure(name))
    if math.isnan(before) or math.isnan(now):
        raise SolveError(f"The measure {name} is not a number at truncation {current.truncation}.")
    if before == now:
        return 0.0
    change = abs(now - before) / max(abs(now), abs(before), _SMALLEST)
    return 1.0 if math.isnan(change) else change


def _lost_in_noise(
    previous: Result, current: Result, measures: Sequence[Measure], tol: float
) -> bool:
    """Whether a measure is so small that the solver's error in norm keeps it from settling."""
    noise = float(current.error) + float(previous.error)
    return not (current.entrywise and previous.entrywise) and any(
        abs(float(current.measure(m))) < _SMALL
        and abs(float(current.measure(m) - previous.measure(m))) <= noise
        and _change(previous, current, m.text) > tol + noise
        for m in measures
    )


def _diagnosis(model: Model, result: Result, gap: float) -> str:
    """Why the error does not fall. Nothing is said of a law whose bulk may still lie ahead."""
    if (evidence := model.instability(result)) or (gap > 0.1 and _piled_up(result)):
        return evidence
    remedy = "Use a looser tol, or fix" if gap < 1e-2 else "Fix"
    return (
        "It shrinks too slowly to get there: the tail is heavy, or very long. "
        f"{remedy} the truncation and read truncation_error."
    )


def _way_round(model: Model) -> str:
    has_closed_form = type(model).exact is not Model.exact
    return " The closed form (exact) needs no truncation." if has_closed_form else ""


def is_hopeless(history: list[tuple[int, float]], current: Result, tol: float) -> bool:
    """Whether the gap, continued as a power of the truncation, stays above `tol` for too long."""
    if len(history) < 4:
        return False
    sizes, gaps = np.log(history[-4:]).T
    powers = -np.diff(gaps) / np.diff(sizes)
    (_, before), (last, now) = history[-4], history[-1]
    out_of_reach = math.log(now / tol) > powers[-1] * math.log(64)
    # A geometric tail gives a power that grows with the truncation, and a heavy one does not.
    if last >= 2**11 and 0.1 < powers.min() <= powers.max() < 1.1 * powers.min() and out_of_reach:
        return True
    if now > 1e-3:  # the bulk of the law may still lie ahead
        return current.states >= (1 if _piled_up(current) else 8) * _LARGE and now > 0.9 * before
    stuck = gaps[0] - gaps[-1] <= 0.25 * (sizes[-1] - sizes[0])
    return bool(stuck or (out_of_reach and (current.states >= _LARGE or last >= 2**15)))


def _piled_up(result: Result) -> bool:
    """Whether the edge holds far more than its share, so that the law's bulk lies beyond it."""
    assert result.truncation is not None
    return float(result.law.edge_mass()) > 10 / result.truncation


def _reached(result: Result, history: list[tuple[int, float]], tol: float) -> str:
    error = history[-1][1] if history else float(result.truncation_error)
    if error <= tol:
        return f"Truncation {result.truncation:,} could not be checked against a larger one."
    return f"At truncation {result.truncation:,} the error is {error:.1e}, above tol = {tol:g}."
