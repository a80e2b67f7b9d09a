"""The derivative of each measure in each continuous parameter of a model."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InputError, SolveError
from ctmc.modelling.model import Model
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.runtime.memory import free_memory
from ctmc.runtime.tracing import is_traced
from ctmc.solve import Problem, make_request, solve
from ctmc.studies.family import Family, Subject, split_subject
from ctmc.studies.parts import Path, name_of
from ctmc.studies.solving import WarmSolver, fills_its_box, fixed_truncation

_Vector: TypeAlias = NDArray[np.float64]
_ACCURACY = 1e-6
# Beyond this, differences are quicker too, and need no more memory than a solve.
_MOST_BYTES = 2**30


class _Parameter(NamedTuple):
    path: Path
    value: float
    traceable: bool

    @property
    def name(self) -> str:
        return name_of(self.path)

    @property
    def size(self) -> float:
        return abs(self.value) or 1.0


def sensitivities(
    model: Subject, result: Result, request: Request | None = None
) -> dict[str, dict[str, float | None]]:
    """For each measure of `result`, its derivatives by parameter, at the result's truncation.

    `model` is a model, or a `functools.partial` of a function whose keywords are the parameters.
    An entry of a list is named like `speeds[1]`, and a distribution's parameter like `work.rate`.
    Derivatives are implicit where JAX can trace the model, and finite differences elsewhere. One
    that neither gives to six digits, as at a kink, is None. A parameter that cannot move alone,
    such as one of several probabilities, is left out.
    """
    measures = _Measures(model, result, request)
    parameters = [p for p in _continuous_parameters(model) if measures.sides(p)]
    if not parameters:
        raise InputError("The model has no continuous parameter, so it has no derivatives.")
    traceable = [p for p in parameters if p.traceable]
    # A rate of 0 may be what keeps the chain small enough to solve.
    nonzero = [p for p in traceable if p.value]
    slopes = measures.implicit(traceable)
    if not slopes and nonzero != traceable:
        slopes = measures.implicit(nonzero)
    slopes |= {p: measures.differences(p) for p in parameters if p not in slopes}
    if not any(np.isfinite(column).any() for column in slopes.values()):
        raise SolveError("No derivative could be found to six digits. Try a smaller tol.")
    return {
        name: {
            p.name: float(slopes[p][i]) if np.isfinite(slopes[p][i]) else None for p in parameters
        }
        for i, name in enumerate(result.asked)
    }


class _Measures:
    """The measures of a result, as a function of the model's parameters."""

    def __init__(self, model: Subject, result: Result, request: Request | None) -> None:
        self.model, self.names, self.solver = model, result.asked, WarmSolver()
        problem = model if isinstance(model, Model) else model()
        request = request or make_request(problem, measures=result.asked)
        request = dataclasses.replace(request, bound=False).with_options(
            method="auto", backend="auto", progress=None, devices=()
        )
        if fills_its_box(result):
            self.request = dataclasses.replace(request, truncation=fixed_truncation(result))
        else:  # each solve then finds its own states, and differences need it to be precise
            self.request = request.with_options(tol=min(request.tol, 1e-13))
        base = result if isinstance(model, Model) else self.solver(problem, self.request)
        self.values = np.array([base.measure(name) for name in self.names], float)

    def sides(self, parameter: _Parameter) -> list[int]:
        """The directions in which the model lets a parameter move."""
        allowed = []
        for side in 1, -1:
            with suppress(InputError):
                self._moved({parameter: side * 1e-5 * parameter.size})
                allowed.append(side)
        return allowed

    def implicit(self, parameters: list[_Parameter]) -> dict[_Parameter, _Vector]:
        """The derivatives by JAX, or none if it has none that a finite difference confirms."""

        def measures(moves: jax.Array) -> jax.Array:
            return jnp.stack(self._at(dict(zip(parameters, moves, strict=True))))

        origin = np.zeros(len(parameters))
        try:
            compiled = jax.jit(jax.jacrev(measures)).lower(origin).compile()
            needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
            if needed > min(_MOST_BYTES, free_memory()):
                return {}
            jacobian = np.asarray(compiled(origin))
        except (TypeError, ValueError, NotImplementedError, InputError, SolveError):
            return {}
        # At a kink, such as two levels that coincide, JAX returns a number all the same.
        shares = np.random.default_rng(0).uniform(0.5, 1, len(parameters))
        direction = shares * [self.sides(p)[0] * p.size for p in parameters]
        allowed = 1e-4 * (np.abs(jacobian) @ np.abs(direction) + np.abs(self.values))
        for step in 1e-5, 1e-7:
            with suppress(InputError, SolveError):
                slope = self._one_sided(dict(zip(parameters, direction, strict=True)), step)
                if np.all(
                    (np.abs(slope - jacobian @ direction) <= allowed) | np.isinf(self.values)
                ):
                    return dict(zip(parameters, jacobian.T * self._finite, strict=True))
        return {}

    def differences(self, parameter: _Parameter) -> _Vector:
        """The derivatives on which two differences agree, from both sides if there are two."""
        sides = self.sides(parameter)
        shares = sides if len(sides) == 2 else [sides[0], sides[0] / 2]
        found = np.full(len(self.names), np.nan)
        # A parameter at 0 has no size to go by.
        steps = [1e-4, 1e-5, 1e-3, 1e-6] if parameter.value else [1e-5, 1e-7, 1e-9, 1e-3, 1e-11]
        for step in np.array(steps) * parameter.size:
            with suppress(InputError, SolveError):
                first, second = (self._one_sided({parameter: 1}, step * s) for s in shares)
                scale = np.abs(first) + np.abs(self.values) / max(parameter.size, 1.0)
                agree = np.abs(first - second) <= _ACCURACY * scale
                found = np.where(agree & np.isnan(found), (first + second) / 2, found)
            if np.all(np.isfinite(found) | np.isinf(self.values)):
                break
        return found

    @property
    def _finite(self) -> _Vector:
        """1 for each measure, but NaN for an infinite one."""
        return np.where(np.isinf(self.values), np.nan, 1.0)

    def _one_sided(self, direction: Mapping[_Parameter, float], step: float) -> _Vector:
        """The derivative along a direction, to third order in the step."""
        moves = ({p: float(n * step * size) for p, size in direction.items()} for n in (1, 2, 3))
        rises = np.array([self._at(move) for move in moves], float) - self.values * self._finite
        return np.array([3, -3 / 2, 1 / 3]) @ rises / step

    def _at(self, moves: Mapping[_Parameter, Any]) -> list[Any]:
        solver = solve if is_traced(list(moves.values())) else self.solver
        result = solver(self._moved(moves), self.request)
        return [result.measure(name) for name in self.names]

    def _moved(self, moves: Mapping[_Parameter, Any]) -> Problem:
        family = Family(self.model, [parameter.name for parameter in moves])
        return family(parameter.value + move for parameter, move in moves.items())


def _continuous_parameters(model: Subject) -> Iterator[_Parameter]:
    if isinstance(model, Model):
        yield from _parameters(model, (), True)
        return
    for name, value in split_subject(model)[1].items():
        # A rate is often written as a whole number.
        is_rate = type(value) is int and not Family(model, [name]).is_whole(name)
        yield from _parameters(float(value) if is_rate else value, (name,), True)


def _parameters(value: Any, path: Path, traceable: bool) -> Iterator[_Parameter]:
    if isinstance(value, float) and math.isfinite(value):
        yield _Parameter(path, value, traceable)
    elif isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim):
        for i, entry in enumerate(value):
            yield from _parameters(entry, (*path, i), traceable)
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            static = field.metadata.get("static", False)
            if path or not static:  # a model's own static numbers shape its chain
                yield from _parameters(getattr(value, field.name), (*path, field.name), not static)
