"""What every study needs in order to solve one of its problems, whatever kind that is."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.modelling.model import Model
from ctmc.modelling.request import Request, WarmStart
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.solve import Problem, solve
from ctmc.solvers.selection import BACKENDS, METHODS
from ctmc.truncation.sets.domain import Domain

# A study asks the same of every problem, but the default tol and measures are each problem's own.
Ask: TypeAlias = Callable[[Problem], Request]

_MOST_MEASURES = 20  # of each sort, when none are asked for


class WarmSolver(threading.local):
    """Solves the problems of one study, each from what the last in the same thread has left.

    They share one `initial`, and are not traced.
    """

    def __init__(self) -> None:
        self._sizes: object = None
        self._warm_start = WarmStart()

    def __call__(self, problem: Problem, request: Request) -> Result:
        sizes: object = None
        if isinstance(problem, Lattice) and problem.unbounded:
            # With a start, a conserved sum bounds variables that were declared without a size.
            implied = request.initial is not None and Domain(problem, request.initial).sizes
            sizes = problem.variables, implied
        if sizes != self._sizes:  # neither the function nor the set fits other variables
            self._sizes, self._warm_start = sizes, WarmStart()
        return solve(problem, replace(request, warm_start=self._warm_start))


def usual_measures(problem: Problem) -> tuple[str, ...]:
    """What is reported unasked: a model's defaults, or the means, labels, rewards and flows.

    >>> rules = [ctmc.Step(1.0, Q=+1)]
    >>> usual_measures(ctmc.Lattice({"Q": 3}, rules, labels={"full": lambda Q: Q == 2}))
    ('mean[Q]', 'prob[full]')
    """
    if isinstance(problem, Model):
        return problem.default_measures
    if isinstance(problem, Lattice):
        tables = problem.variables, problem.labels, problem.rewards
        means, labels, rewards = (list(dict(table)) for table in tables)  # type: ignore[arg-type]
        rules = list(problem.rule_names)
    else:
        space = problem.space
        means = [name for name, values in space.variables.items() if values.dtype.kind in "biuf"]
        labels, rewards, rules = list(space.labels), list(space.rewards), list(space.moves)
    labels = [name for name in labels if name != "init"]
    sorts = {"mean": means, "prob": labels, "reward": rewards, "rate": rules}
    pairs = ((sort, name) for sort, names in sorts.items() for name in names[:_MOST_MEASURES])
    return tuple(f"{sort}[{name}]" for sort, name in pairs if name and name == name.strip())


def closed_form(problem: Problem, request: Request) -> Result:
    """The problem's `exact()` law as a result, with the measures of the request."""
    began = time.perf_counter()
    if not isinstance(problem, Model | Lattice):
        raise InputError("A finite chain has no closed form. Leave out exact, and solve it.")
    model = problem if isinstance(problem, Model) else None
    idle = {"tol": request.tol != (model or Model).default_tol}
    idle["device"] = request.options.device is not None
    notes = [f"{name} has no effect on a closed form." for name, given in idle.items() if given]
    return Result(
        problem.exact(),
        method="exact",
        states=0,
        residual=0.0,
        error=0.0,
        entrywise=True,
        seconds=time.perf_counter() - began,
        notes=(*model_notes(problem), *notes),
        model=model.name if model else None,
        settings=tuple(model.parameters().items()) if model else (),
        asked=tuple(measure.text for measure in request.measures),
    )


def model_notes(problem: Problem) -> tuple[str, ...]:
    """What a built-in model says of its parameters, such as that one has no effect."""
    return problem.notes() if isinstance(problem, Model) else ()


def common(notes: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The notes that every solve of a study gave."""
    return tuple(note for first in notes[:1] for note in first if all(note in n for n in notes))


def check_request(request: Request, exact: bool = False) -> None:
    """Refuse at once the options that would fail, or have no effect, at every point."""
    checks.one_of("backend", request.options.backend, BACKENDS)
    checks.one_of("method", request.options.method, METHODS)
    if isinstance(request.truncation, Mapping):
        for name, bound in request.truncation.items():
            checks.whole_number(f"The truncation of {name}", bound, 1)
    elif request.truncation is not None:
        checks.whole_number("truncation", request.truncation, 2)
    given = {
        "truncation": request.truncation,
        "method": request.options.method,
        "backend": request.options.backend,
        "initial": request.initial,
    }
    for name, value in given.items() if exact else ():
        if not (value is None or (isinstance(value, str) and value == "auto")):
            raise InputError(f"{name} applies to the chain, so it cannot go with exact.")


def fixed_truncation(result: Result) -> Truncation | None:
    """A truncation that holds all the states of a result, for solves under `jax.grad`."""
    on_lattice = result.model is None and result.truncation is not None
    return result.extents if on_lattice else result.truncation


def fills_its_box(result: Result) -> bool:
    """Whether solving at `fixed_truncation` costs about as much as the result did.

    A simplex in four variables fills 1/24 of its box, and a band along the diagonal far less.
    """
    return math.prod(result.extents.values()) <= max(8 * result.states, 10**5)
