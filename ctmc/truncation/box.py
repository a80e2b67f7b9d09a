"""Truncations that are given by one number: the side of a box, or the panels of a grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.modelling.model import Model
from ctmc.modelling.request import Request
from ctmc.results.law import Measure
from ctmc.results.result import Result
from ctmc.runtime.tracing import is_traced
from ctmc.truncation.driver import ROUNDING, Accept, Decision, Refine, Refuse, Strategy

# Below this, a measure is too near underflow to have relative accuracy.
_SMALLEST = 1e-280
# The search gives up once a solve of this many states has not brought the answer nearer.
_LARGE = 10**6
# A measure below this can be lost in an error that is small in norm.
_SMALL = 1e-2

_RARE = "Rare long jobs put a part of the answer, more than tol, beyond any truncation in reach."
TRACED = (
    "The truncation cannot be chosen under jit, vmap or grad. Solve once outside, and pass "
    "truncation=result.truncation."
)


def round_up(truncation: float) -> int:
    """The next of 8, 10, 12, 16, 20, 24, 32, ...: few sizes, so that compiled code is reused."""
    unit = 2 ** max(1, math.ceil(math.log2(max(truncation, 1))) - 3)
    return next(k * unit for k in (4, 5, 6, 8) if k * unit >= truncation)


def solve_truncated(model: Model, truncation: Any, request: Request) -> Result:
    """Solve at one truncation. Its error is estimated from the law's decay toward the edge."""
    result = model.solve(truncation, request)
    error = result.truncation_error + result.law.tail_error()
    notes = (*result.notes, *model.notes())
    if is_traced(stable := model.is_stable()):  # it could not be refused, so the law becomes NaN
        poison = jnp.where(stable, 1.0, jnp.nan)
        law = jax.tree.map(lambda x: x * poison if eqx.is_inexact_array(x) else x, result.law)
        result = replace(result, law=law, converged=result.converged & stable)
    largest = max(truncation.values()) if isinstance(truncation, Mapping) else truncation
    return replace(result, truncation=largest, truncation_error=error, notes=notes)


class BoxGrowth(Strategy):
    """Raise one bound until two truncations in a row agree within `tol`, and accept the larger.

    They must agree in L1 and, relatively, in every measure asked for; and the larger must have
    decayed at its edge. The error reported is that of the smaller, so it is on the safe side.
    """

    def __init__(self, model: Model, request: Request, first: int = 0) -> None:
        self.model, self.request, self.first = model, request, first
        self.tol = max(request.tol, ROUNDING)
        self.previous: Result | None = None
        self.history: list[tuple[int, float]] = []

    def begin(self) -> Decision:
        _require_concrete(self.model)
        guess = self.model.first_truncation(self.request.tol, self.request.measures)
        return Refine(round_up(max(guess, self.first)))

    def solve(self, truncation: Any) -> Result:
        result = solve_truncated(self.model, truncation, self.request)
        _require_concrete(result)  # a rule may have closed over a traced value
        return result

    def assess(self, current: Result) -> Decision:
        previous, self.previous, request = self.previous, current, self.request
        if previous is None:
            return self.larger(current)
        distance = max(current.law.distance(previous.law), float(current.truncation_error))
        gap = max([distance, *(_change(previous, current, m.text) for m in request.measures)])
        if gap <= self.tol + float(current.error) + float(previous.error):
            if (least := self._least(current)) == math.inf:
                return Refuse(SolveError(f"{_RARE}{_way_round(self.model)}"))
            if least > _size(current):
                return Refine(round_up(least))
            if self.may_hide_a_measure(current):
                return Refine(round_up(2 * _size(current)))
            return self.agreed(replace(current, truncation_error=distance))
        if not request.options.entrywise and _lost_in_noise(
            previous, current, request.measures, self.tol
        ):
            self.request = request.with_options(entrywise=True)
            return self.larger(current)
        self.history.append((_size(current), gap))
        # A law that is piled against the edge may have its bulk just beyond.
        if is_stagnant(self.history, current, self.tol) and not (
            gap > 0.1 and _is_piled_up(current) and self.may_reach_bulk()
        ):
            if _size(current) < (least := self._least(current)) < math.inf:
                self.history.clear()  # the tail is long, but it ends
                return Refine(round_up(least))
            remedy = "Use a looser tol, or fix" if gap < 1e-2 else "Fix"
            return self.refuse(
                "It shrinks too slowly to get there: the tail is heavy, or very long. "
                f"{remedy} the truncation and read truncation_error.{_way_round(self.model)}"
            )
        return self.larger(current)

    def _least(self, result: Result) -> float:
        return result.law.least_truncation(self.request.measures, self.tol)

    def agreed(self, result: Result) -> Decision:
        """What follows once two truncations agree."""
        return Accept(result)

    def may_hide_a_measure(self, result: Result) -> bool:
        """Whether a condition holds on no state of the box, though the law goes on beyond it."""
        unseen = any(m.name == "prob" and not result.measure(m) for m in self.request.measures)
        return unseen and bool(result.law.edge_mass() > _SMALLEST)

    def may_reach_bulk(self) -> bool:
        """Whether to go on past a pile at the edge. A built-in model is known to be stable."""
        return True

    def larger(self, last: Result) -> Refine:
        """The next truncation. Far from the goal, small steps would only waste solves."""
        size, gap = _size(last), self.history[-1][1] if self.history else 0.0
        if _is_piled_up(last) and last.states < size**1.5 and size < _LARGE:
            return Refine(round_up(8 * size))  # the states grow slowly, so a long step is cheap
        if max(gap, float(last.truncation_error)) > min(math.sqrt(self.tol) * 100, 0.1):
            return Refine(round_up(2 * size))
        return Refine(round_up(1.2 * size))

    def reached(self) -> str:
        if (last := self.previous) is None:
            return ""
        error = self.history[-1][1] if self.history else float(last.truncation_error)
        if error <= self.tol:
            return f"Truncation {last.truncation:,} could not be checked against a larger one."
        return (
            f"At truncation {last.truncation:,} the error is {error:.1e}, above tol = {self.tol:g}."
        )


class GridRefinement(BoxGrowth):
    """Double the truncation while the model's own estimate of its error is too large, and falls."""

    def assess(self, current: Result) -> Decision:
        error = float(current.truncation_error + current.grid_error)
        if error <= self.tol:
            return Accept(current)
        if math.isnan(error):
            reason = f"The error at truncation {current.truncation:,} could not be estimated."
            return Refuse(SolveError(reason))
        before = self.history[-1][1] if self.history else math.inf
        self.previous = current
        self.history.append((_size(current), error))
        if error > 0.7 * before and (error < 1e-3 or current.states >= _LARGE):
            return self.refuse(
                f"A larger one no longer helps. Use a looser tol.{_way_round(self.model)}"
            )
        return Refine(2 * _size(current))


def _size(result: Result) -> int:
    assert result.truncation is not None
    return result.truncation


def _require_concrete(tree: object) -> None:
    if is_traced(tree):
        raise InputError(TRACED)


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


def _way_round(model: Model) -> str:
    has_closed_form = type(model).exact is not Model.exact
    return " The closed form (exact) needs no truncation." if has_closed_form else ""


def is_stagnant(history: list[tuple[int, float]], current: Result, tol: float) -> bool:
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
        return current.states >= (1 if _is_piled_up(current) else 8) * _LARGE and now > 0.9 * before
    stuck = gaps[0] - gaps[-1] <= 0.25 * (sizes[-1] - sizes[0])
    return bool(stuck or (out_of_reach and (current.states >= _LARGE or last >= 2**15)))


def _is_piled_up(result: Result) -> bool:
    """Whether the edge holds far more than its share, so that the law's bulk lies beyond it."""
    return float(result.law.edge_mass()) > 10 / _size(result)
