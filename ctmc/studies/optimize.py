"""Find the parameters at which a measure, or any function of the solution, is best."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ctmc.errors import InputError, SolveError
from ctmc.lattices.lattice import Truncation
from ctmc.results.result import Result
from ctmc.runtime.devices import Device
from ctmc.solve import make_request
from ctmc.studies.axes import Axis
from ctmc.studies.constraints import read_constraints
from ctmc.studies.family import Family, Subject
from ctmc.studies.objective import Goal, Objective
from ctmc.studies.progress_bar import progress_bar
from ctmc.studies.search import Point, local_minima
from ctmc.studies.user_code import reason


class Trial(NamedTuple):
    """The value of the goal at some parameters."""

    parameters: dict[str, float]
    value: float


class Skipped(NamedTuple):
    """Parameters that break a constraint, or at which the goal has no value, as if unstable."""

    parameters: dict[str, float]
    reason: str


@dataclass(frozen=True, repr=False)
class Optimum:
    """The `best` parameters by name, and the `value` and the `result` there, solved to `tol`.

    Attributes:
        boundary: The parameters that are at an end of their range, where a wider one may do better.
        others: The other local optima that were found, the best first.
        points, skipped: All that was tried, in the order of the parameters.
        used_gradients: Whether the search used derivatives.
        goal: The name of the measure or the function.

    >>> machine = lambda repair: ctmc.Chain.from_generator([[-1, 1], [repair, -repair]])
    >>> found = ctmc.optimize(machine, maximize="pmf[0]", over={"repair": (1, 3, 1)})
    >>> print(found.best, round(found.value, 12), found.boundary)
    {'repair': 3} 0.75 ('repair',)
    """

    best: dict[str, float]
    value: float
    result: Result
    boundary: tuple[str, ...]
    others: tuple[Trial, ...]
    points: tuple[Trial, ...]
    skipped: tuple[Skipped, ...]
    used_gradients: bool
    goal: str = "goal"

    def __repr__(self) -> str:
        edge = f", boundary={self.boundary}" if self.boundary else ""
        counts = f"{len(self.points)} points, {len(self.skipped)} skipped"
        return f"Optimum(best={self.best}, value={self.value!r}{edge}, {counts})"


def optimize(
    model: Subject,
    minimize: Goal | None = None,
    over: Mapping[str, Sequence[float]] | None = None,
    *,
    maximize: Goal | None = None,
    tol: float | None = None,
    truncation: Truncation | None = None,
    measures: Sequence[str] | str = (),
    method: str = "auto",
    device: str | Device | None = None,
    progress: bool = True,
    backend: str = "auto",
    initial: Any = None,
    subject_to: Mapping[str, Sequence[float | None]] | None = None,
) -> Optimum:
    """Minimise (or maximise) a measure, or a function of the result, over some parameters.

    The ranges are scanned, and the best local minima are refined. A minimum narrower than the scan
    can be missed; a grid misses none of its points. Unstable points are skipped and listed.

    Arguments:
        model: A model, or a function from the parameters to a model, a lattice or a chain.
        minimize: A measure's name, the name of a parameter in `over`, or a function of the result.
            Its further arguments, if any, are the parameters of the same names. Write it with
            `jax.numpy` for gradients to be used.
        over: For each parameter `(low, high)`, or `(low, high, step)` for a grid.
        maximize: A goal to make large, in place of `minimize`.
        tol, truncation, method, device, backend, initial: As for `stationary`.
        measures: Those that a function reads and that need relative accuracy, such as a rare event.
        progress: Whether to show a bar, on a terminal.
        subject_to: For each of some measures, the range `(low, high)` that it must lie in. An end
            may be None. Points that break a constraint are listed as skipped.

    Raises:
        InputError: If the goal or a range is not valid, or the model is valid at no point.
        SolveError: If no point could be solved, or none meets the constraints.

    >>> queue = lambda mu: ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(mu, Q=-1)])
    >>> cost = lambda result, mu: 4 * result.mean("Q") + mu
    >>> found = ctmc.optimize(queue, cost, {"mu": (2, 10)})
    >>> print(round(found.best["mu"], 5), round(found.value, 8))
    3.0 5.0
    """
    goal, sign = (minimize, 1.0) if maximize is None else (maximize, -1.0)
    if (minimize is None) == (maximize is None) or not (isinstance(goal, str) or callable(goal)):
        raise InputError("Give one goal, to minimize or to maximize: a measure or a function.")
    family = Family(model, over or {})
    axes = [Axis.from_bounds(n, ends, family.is_whole(n)) for n, ends in (over or {}).items()]
    asked = [measures] if isinstance(measures, str) else list(measures)
    constraints = read_constraints(subject_to)
    if isinstance(goal, str) and goal not in family.names:
        asked.insert(0, goal)
    ask = functools.partial(
        make_request,
        measures=list(dict.fromkeys([*asked, *(subject_to or ())])),
        tol=tol,
        truncation=truncation,
        method=method,
        backend=backend,
        device=device,
        initial=initial,
    )

    with progress_bar("Optimising", None, progress) as tick:
        objective = Objective(family, axes, goal, sign, ask, tick, constraints)
        result = None
        while result is None:  # a point taken from a curve may yet fail when it is solved alone
            minima = local_minima(objective, axes)
            if not minima:
                raise _nowhere(objective)
            if (failure := objective.failures.get(minima[0])) is not None:
                place = _place(family, minima[0])
                raise SolveError(
                    f"No point meets the constraints. At the nearest, {place}, {failure}"
                )
            result = objective.solve(minima[0])

    def named(point: Point) -> dict[str, float]:
        return dict(zip(family.names, point, strict=True))

    def trial(point: Point) -> Trial:
        return Trial(named(point), sign * objective(point))

    ends = zip(axes, minima[0], strict=True)
    return Optimum(
        *trial(minima[0]),
        result,
        boundary=tuple(a.name for a, x in ends if a.low < a.high and x in (a.low, a.high)),
        others=tuple(trial(point) for point in minima[1:] if point in objective.values),
        points=tuple(map(trial, sorted(objective.values))),
        skipped=tuple(
            Skipped(named(point), reason(objective.failures[point]))
            for point in sorted(objective.failures)
        ),
        used_gradients=objective.used_gradients,
        goal=goal
        if isinstance(goal, str)
        else getattr(goal, "__name__", "goal").replace("<lambda>", "goal"),
    )


def _nowhere(objective: Objective) -> InputError | SolveError:
    """The error for a range in which no point has a value."""
    # A valid model that could not be solved says more than an invalid one.
    point, error = max(objective.failures.items(), key=lambda f: isinstance(f[1], SolveError))
    if len({str(failure) for failure in objective.failures.values()}) == 1:
        return error
    place = _place(objective.family, point)
    return type(error)(
        f"None of the {len(objective.failures)} points tried works. At {place}: {reason(error)}"
    )


def _place(family: Family, point: Point) -> str:
    return ", ".join(f"{name}={x:g}" for name, x in zip(family.names, point, strict=True))
