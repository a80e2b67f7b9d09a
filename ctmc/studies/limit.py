"""Take one parameter of any model to a limit, and find how its measures behave there."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.modelling.request import Request
from ctmc.results.display import Tabular
from ctmc.results.frame import records_frame
from ctmc.results.law import CompactLaw
from ctmc.runtime import checks
from ctmc.runtime.devices import Device
from ctmc.solve import Problem, make_request
from ctmc.solvers.options import Options
from ctmc.studies.approach import INVALID, Approach, approaches
from ctmc.studies.asymptotics import Asymptote, Floats, asymptote, confirmed
from ctmc.studies.family import Family, Subject
from ctmc.studies.progress_bar import progress_bar
from ctmc.studies.solving import (
    Ask,
    WarmSolver,
    check_request,
    closed_form,
    common,
    model_notes,
    usual_measures,
)
from ctmc.studies.user_code import reason

# h halves from point to point, so these span over three decades, five, and twelve.
_FEWEST_POINTS, _CHEAP_POINTS, _MOST_POINTS = 12, 18, 40
# Multiples of the last h at which a limit is checked. They are far from any simple fraction.
_OFF_GRID = math.e, math.pi * math.sqrt(3)
_STAGNATION_POINTS = 5  # points that may pass without halving an uncertainty
# An "unstable" error is trusted only after a solve below this size. Beyond, it may mean too large.
_SMALL = 10**5


class Point(NamedTuple):
    """One solve on the way to a limit, at distance `h`, with the error of each measure."""

    parameters: dict[str, float]
    h: float
    measures: dict[str, float]
    errors: dict[str, float]
    states: int
    seconds: float


@dataclass(frozen=True, repr=False)
class LimitStudy(Tabular):
    """How each measure behaves near a limit. `study["mean"]` is `study.limits["mean"]`.

    Attributes:
        toward: The parameter and its limit.
        h: The distance to the limit in terms of the parameter, such as `1 - lam`.
        limits: For each measure, the `value`, `power` and `uncertainty` in
            measure ≈ value · h^power. They are None if the extrapolation does not converge.
        points: The solves, by falling h.
        notes: Why the points end where they do, if not because the accuracy was reached, and
            which parameters have no effect.

    >>> machine = lambda repair: ctmc.Chain.from_generator([[-1, 1], [repair, -repair]])
    >>> study = ctmc.limit(machine, {"repair": math.inf}, measures="pmf[1]")
    >>> print(study.h, study.settled, round(study["pmf[1]"].value, 6), study["pmf[1]"].power)
    1/repair True 1.0 1.0
    """

    toward: dict[str, float]
    h: str
    limits: dict[str, Asymptote]
    points: tuple[Point, ...]
    notes: tuple[str, ...]

    @property
    def settled(self) -> bool:
        """Whether every measure has a number."""
        return all(found.value is not None for found in self.limits.values())

    def table(self) -> list[dict[str, Any]]:
        """One flat record for each point, as `pandas.DataFrame` takes them."""
        return [{"h": p.h, **p.parameters, **p.measures, "states": p.states} for p in self.points]

    def to_frame(self) -> Any:
        """The table as a pandas frame, whose index is the parameter.

        Raises:
            InputError: If pandas is not installed.
        """
        return records_frame(self.table(), list(self.toward))

    def __getitem__(self, measure: str) -> Asymptote:
        checks.one_of("measure", measure, self.limits)
        return self.limits[measure]

    def _shown(self) -> tuple[str, list[dict[str, Any]]]:
        records = [
            {"measure": name, "limit": str(found), "correction": found.correction}
            | ({"note": found.note} if any(x.note for x in self.limits.values()) else {})
            for name, found in self.limits.items()
        ]
        return f"Limits as h = {self.h} → 0, from {len(self.points)} points", records


def limit(
    model: Subject,
    toward: Mapping[str, float] | str,
    *,
    measures: Sequence[str] | str = (),
    accuracy: float = 1e-6,
    max_seconds: float = 60.0,
    tol: float | None = None,
    method: str = "auto",
    backend: str = "auto",
    initial: Any = None,
    exact: bool = False,
    device: str | Device | None = None,
    progress: bool = True,
) -> LimitStudy:
    """Find measure ≈ value · h^power, where h is the distance of a parameter to its limit.

    Toward infinity h = 1/x. The model is solved as h halves, on the side where it is valid and
    stable, and the measures are extrapolated with corrections in h, √h or h log h. The result is
    numerical evidence, not a proof. Two more solves, off that grid, check it. A
    measure that does not converge gets a note and no number.

    Arguments:
        model: A model, or a function from the parameter to a model, a lattice or a chain. Its own
            value of the parameter picks the side and, toward 0 or infinity, the first point.
        toward: The parameter and its limit, as in `{"nu": 0}`, `{"nu": math.inf}` or `"nu=0"`.
        measures: By default a model's usual ones, or else the means, labels and rewards.
        accuracy: The relative uncertainty at which to stop.
        max_seconds: No solve is begun that would likely end after this time, or after twice it
            while a measure has no number yet.
        tol, method, backend, initial, device: As for `stationary`.
        exact: Whether to evaluate the closed form, `exact()`, instead of solving the chain.
        progress: Whether to show a bar, on a terminal.

    Raises:
        InputError: If the model is not valid and stable on either side, right up to the limit.
        SolveError: If no point could be solved.

    >>> queue = lambda lam: ctmc.Lattice({"Q": None}, [ctmc.Step(lam, Q=+1), ctmc.Step(1, Q=-1)])
    >>> found = ctmc.limit(queue, {"lam": 1}, measures="mean[Q]")["mean[Q]"]
    >>> print(round(found.value, 6), found.power)
    1.0 -1.0
    """
    name, target = _read(toward)
    checks.positive("accuracy", accuracy)
    checks.positive("max_seconds", max_seconds)
    family = Family(model, [name])

    def ask(problem: Problem) -> Request:
        names = measures or usual_measures(problem)
        request = make_request(
            problem,
            measures=names,
            tol=tol,
            method=method,
            backend=backend,
            initial=initial,
            device=device,
        )
        # Near a limit a measure is often tiny, and it is its relative error that counts.
        return replace(request, measures_only=True).with_options(entrywise=True)

    check_request(Request(Options(method=method, backend=backend), initial=initial), exact)
    with progress_bar(f"Toward {name} = {target:g}", None, progress) as tick:
        sampler = _Sampler(ask, exact, max_seconds, tick)
        way = sampler.begin(approaches(family, target, ask))
        note = sampler.inward(way, accuracy)
        sampler.outward(way)
        limits = sampler.confirmed(way)
    notes = (*[note] * bool(note), *common(sampler.notes))
    return LimitStudy({name: target}, way.formula, limits, tuple(sampler.points), notes)


class _Sampler:
    """The solves of one study, by falling h."""

    def __init__(self, ask: Ask, exact: bool, seconds: float, tick: Callable[[], None]) -> None:
        self.ask, self.exact, self.seconds, self.tick = ask, exact, seconds, tick
        self.began, self.solver = time.perf_counter(), WarmSolver()
        self.points: list[Point] = []
        self.sizes: list[int] = []  # the numbers that each solve has found
        self.notes: list[tuple[str, ...]] = []

    def begin(self, ways: list[Approach]) -> Approach:
        """Solve a first point, moving nearer while the model is invalid or unstable."""
        failures: list[tuple[Approach, float, Exception]] = []
        for nearer in range(0, 24, 2):
            for way in ways:
                h = way.first * 2.0**-nearer
                try:
                    self.points.append(self._solve(way, h))
                    return way
                except (*INVALID, SolveError) as error:
                    failures.append((way, h, error))
            # An error that no value changes, such as an unknown measure, is the input's.
            if len({str(error) for *_, error in failures[:: len(ways)]}) == 1 and nearer >= 4:
                raise failures[0][2]
            if time.perf_counter() - self.began > self.seconds:
                break
        way, h, failure = failures[0]
        kind = SolveError if isinstance(failure, SolveError) else InputError
        raise kind(
            f"No point near {way.name} = {way.target:.15g} could be solved. At {way.name} = "
            f"{way.at(h):g}: {reason(failure)}"
        )

    def inward(self, way: Approach, accuracy: float) -> str:
        """Halve h until the measures are known, and return why it ended if they are not."""
        history: list[dict[str, Asymptote]] = []
        while len(self.points) < _MOST_POINTS and (h := self.points[-1].h / 2) > way.nearest:
            place = f"{way.name} = {way.at(h):.10g}"
            if self._is_out_of_time():
                return f"There was no time for {place}. A larger max_seconds would reach nearer."
            try:
                self.points.append(self._solve(way, h))
            except (*INVALID, SolveError) as error:
                unstable = "unstable" in str(error) and self.points[-1].states < _SMALL
                if isinstance(error, SolveError) and not unstable:
                    return f"The points end before {place}: {error}"
                raise InputError(
                    f"The model does not hold all the way to {way.name} = {way.target:.15g}. "
                    f"At {place}: {reason(error)}"
                ) from None
            # Points that cost no more than the last are worth having: another regime may follow.
            grows = self.sizes[-1] > 1.1 * self.sizes[-2]
            if len(self.points) >= (_FEWEST_POINTS if grows else _CHEAP_POINTS):
                history.append(self.limits())
                nonzero = (n for n in history[0] if any(p.measures[n] for p in self.points[-2:]))
                if all(_is_done([x[name] for x in history], accuracy) for name in nonzero):
                    break
        return ""

    def outward(self, way: Approach) -> None:
        """Make up too few points with ones further from the limit, which cost less."""
        self.solver = WarmSolver()  # the set of the nearest point would be far too large
        while len(self.points) < _FEWEST_POINTS and not (
            way.family.is_whole(way.name) and self.points[0].h > 0.5
        ):
            if len(self.points) > 1 and self.points[0].states > 2 * self.points[-1].states:
                return  # here it is the far points that are large
            try:
                self.points.insert(0, self._solve(way, 2 * self.points[0].h))
            except (*INVALID, SolveError):
                return

    def limits(self) -> dict[str, Asymptote]:
        return {name: asymptote(*_rows(self.points, name)) for name in self.points[0].measures}

    def confirmed(self, way: Approach) -> dict[str, Asymptote]:
        """The limits, checked at two more points among the last ones."""
        limits, between = self.limits(), []
        if not any(found.value for found in limits.values()):
            return limits
        for factor in _OFF_GRID:
            for x in way.values_near(factor * self.points[-1].h):
                with suppress(*INVALID, SolveError):
                    between.append(self._solve_at(way, x))
                    break
        if not between:
            note = "No point between the others could be solved, so an oscillation would be missed."
            return {name: x._replace(note=x.note or note) for name, x in limits.items()}
        return {
            name: confirmed(found, _rows(self.points, name), _rows(between, name))
            for name, found in limits.items()
        }

    def _solve(self, way: Approach, h: float) -> Point:
        return self._solve_at(way, way.at(h))

    def _solve_at(self, way: Approach, x: float) -> Point:
        began = time.perf_counter()
        problem = way.family([x])
        request, h = self.ask(problem), way.distance(x)
        if not request.measures:
            raise InputError("Name the measures whose limits are wanted, such as pmf[0].")
        try:
            result = (closed_form if self.exact else self.solver)(problem, request)
        finally:
            self.tick()
        self.notes.append(model_notes(problem))
        law = result.law
        self.sizes.append(
            sum(map(np.size, law.stored().values()))
            if isinstance(law, CompactLaw)
            else result.states
        )
        values = {name: float(value) for name, value in result.measures.items()}
        # A model rounds its distance to a finite limit, as in 1 − λ.
        rounding = 4 * np.spacing(abs(x)) / h if math.isfinite(way.target) else 0.0
        relative = float(max(request.tol, result.truncation_error + result.grid_error) + rounding)
        absolute = 0.0 if result.entrywise or result.truncation else float(result.error)
        errors = {name: relative * abs(value) + absolute for name, value in values.items()}
        seconds = time.perf_counter() - began
        return Point({way.name: x}, h, values, errors, result.states, seconds)

    def _is_out_of_time(self) -> bool:
        """The next solve's time should grow as the last did, but not much faster than its size."""
        before, last = self.points[-2:][0], self.points[-1]
        growth = min(last.seconds / before.seconds, (last.states / max(before.states, 1)) ** 1.25)
        end = time.perf_counter() - self.began + last.seconds * max(1.0, growth)
        if end > 2 * self.seconds:
            return True
        return end > self.seconds and all(x.value is not None for x in self.limits().values())


def _rows(points: Sequence[Point], name: str) -> Floats:
    return np.array([(point.h, point.measures[name], point.errors[name]) for point in points]).T


def _is_done(history: list[Asymptote], accuracy: float) -> bool:
    """Whether a measure is known well enough, or its uncertainty has stagnated."""
    now = history[-1]
    then = history[-1 - _STAGNATION_POINTS] if len(history) > _STAGNATION_POINTS else Asymptote()
    if now.value is None or now.uncertainty is None:
        return False
    # An uncertainty that grows is not stagnation: it signals a change of regime.
    stagnant = then.uncertainty is not None and 0.5 < now.uncertainty / (then.uncertainty or 1) <= 1
    return stagnant or now.uncertainty <= accuracy * abs(now.value)


def _read(toward: Mapping[str, float] | str) -> tuple[str, float]:
    try:
        pairs: Any = [toward.split("=")] if isinstance(toward, str) else toward.items()
        ((name, value),) = pairs
        if not math.isnan(target := float(value)):
            return name.strip(), target
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(f"Give one parameter and its limit, such as nu=0 or nu=inf, not {toward!r}.")
