"""What `optimize` minimises: a number read from the solution at each value of the parameters."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.lattices.lattice import Truncation
from ctmc.modelling.model import Model
from ctmc.results.result import Result
from ctmc.runtime.tracing import Scalar
from ctmc.solve import Problem, solve
from ctmc.studies.axes import Axis
from ctmc.studies.constraints import Constraint
from ctmc.studies.family import Family
from ctmc.studies.search import Point, ValueAndGradient, Vector
from ctmc.studies.solving import Ask, WarmSolver, fills_its_box, fixed_truncation

Goal: TypeAlias = str | Callable[..., Scalar]

_INFEASIBLE = 1e290


class Objective:
    """The goal as a function of a point, times `sign`. It remembers every value and every failure.

    A point that breaks a constraint ranks behind all others, by how far it does (Deb, 2000).
    `ask` gives the request for each problem, and `tick` is called after each solve.
    """

    def __init__(
        self,
        family: Family,
        axes: Sequence[Axis],
        goal: Goal,
        sign: float,
        ask: Ask,
        tick: Callable[[], None],
        constraints: Sequence[Constraint] = (),
    ) -> None:
        self.family, self.axes, self.goal, self.sign, self.tick = family, axes, goal, sign, tick
        self.ask, self._solver = ask, WarmSolver()
        self.values: dict[Point, float] = {}
        self.failures: dict[Point, InputError | SolveError] = {}
        self.used_gradients, self.constraints = False, constraints
        self._relaxed: dict[Point, tuple[float, Vector]] = {}
        self._free = [i for i, axis in enumerate(axes) if axis.values is None]
        self._truncations: dict[Point, Truncation | None] = {}
        self._compiled: list[tuple[Point, Truncation | None, Callable[..., Any]]] = []
        self._differentiable = True

    def __call__(self, point: Point) -> float:
        if point not in self.values and point not in self.failures:
            self.solve(point)
        if point in self._relaxed and point in self.failures:
            return _INFEASIBLE * (1 + self._relaxed[point][1].clip(0).sum())
        return self.values.get(point, math.inf)

    def relaxed(self, point: Point) -> tuple[float, Vector] | None:
        """The goal and each constraint's excess, met or not. None if the point has no solution."""
        self(point)
        return self._relaxed.get(point)

    def solve(self, point: Point) -> Result | None:
        """Solve one point to `tol`, and record its value, or why it has none."""
        self.values.pop(point, None)
        try:
            problem = self.family(point)
            result = self._solver(problem, self.ask(problem))
        except (InputError, SolveError) as error:
            self.failures[point] = error.with_traceback(None)  # which would keep arrays alive
            return None
        finally:
            self.tick()
        self._truncations[point] = fixed_truncation(result)
        self._differentiable &= fills_its_box(result)
        value = self._read(result, point)
        if np.shape(value) != ():
            raise InputError(f"The goal must be one number, but has shape {np.shape(value)}.")
        self._record(point, float(value))
        if self.constraints and point in self.values:
            self._check(point, [float(result.measure(c.measure)) for c in self.constraints])
        return result

    def prepare(self, points: Sequence[Point]) -> None:
        """Take whole lines of points from the model's `curve`, where it has one."""
        if not isinstance(self.goal, str) or self.constraints or self.goal in self.family.names:
            return
        longest_first = sorted(range(len(self.axes)), key=lambda i: -len({p[i] for p in points}))
        for i in longest_first:
            lines = defaultdict(list)
            for point in points:
                lines[point[:i], point[i + 1 :]].append(point)
            for line in lines.values():
                if len(line) > 2 and not self._take_curve(i, line, self.goal):
                    break

    def gradient_near(self, near: Point) -> ValueAndGradient | None:
        """The gradient by `jax.grad` at the truncation that `near` needs, if there is one."""
        if self._differentiable and near not in self._truncations:
            self.solve(near)
        if not self._differentiable or near not in self._truncations:
            return None
        fixed = tuple(value for i, value in enumerate(near) if i not in self._free)
        truncation = self._truncations[near]
        # A larger truncation serves as well, and saves compiling again.
        usable = [code for f, t, code in self._compiled if f == fixed and _holds(t, truncation)]
        compiled = usable[0] if usable else self._differentiate(near, truncation)
        if not usable:
            self._compiled.append((fixed, truncation, compiled))

        def value_and_gradient(point: Point) -> tuple[float, Vector]:
            if self._build(point) is not None:  # under a trace nothing checks for stability
                value, gradient = compiled(np.array([point[i] for i in self._free]))
                self.tick()
                if np.isfinite(float(value)) and np.isfinite(np.asarray(gradient)).all():
                    return float(value), np.asarray(gradient)
            return math.inf, np.zeros(len(self._free))

        try:
            value, _ = value_and_gradient(near)
        except (TypeError, ValueError, NotImplementedError, SolveError):
            value = math.inf  # a parameter shapes the chain, or the goal is not written for JAX
        # A goal that reads result.parameters, say, means something else under a trace.
        self._differentiable = math.isclose(value, self(near), rel_tol=1e-5)
        self.used_gradients |= self._differentiable
        return value_and_gradient if self._differentiable else None

    def _differentiate(self, near: Point, truncation: Truncation | None) -> Callable[..., Any]:
        def value(free: jax.Array) -> Scalar:
            moved = dict(zip(self._free, free, strict=True))
            point = [moved.get(i, fixed) for i, fixed in enumerate(near)]
            problem = self.family(point)
            request = replace(self.ask(problem), truncation=truncation)
            return self._read(solve(problem, request), point)

        return jax.jit(jax.value_and_grad(value))

    def _take_curve(self, axis: int, line: list[Point], measure: str) -> bool:
        """Record the values along one line, and return whether other lines are worth trying."""
        problems = {point: self._build(point) for point in line if point not in self.values}
        valid = [point for point, problem in problems.items() if problem is not None]
        if not valid:
            return True
        model = problems[valid[0]]
        if not isinstance(model, Model) or not self.family.is_field(self.axes[axis].name):
            return False
        places = np.array([point[axis] for point in valid])
        try:
            request = self.ask(model)
            options = request.options
            if request.truncation is not None or not options.method == options.backend == "auto":
                return False
            values = model.curve(self.axes[axis].name, places, measure, request.tol)
        except (InputError, SolveError):
            return True  # each point is then solved alone, and gives its own reason
        if values is None:
            return False
        for point, value in zip(valid, np.asarray(values), strict=True):
            self._record(point, self.sign * float(value))
            self.tick()
        return True

    def _build(self, point: Point) -> Problem | None:
        try:
            return self.family(point)
        except InputError:
            return None

    def _read(self, result: Result, point: Sequence[Any]) -> Scalar:
        if self.goal in self.family.names:
            return self.sign * point[self.family.names.index(self.goal)]
        if isinstance(self.goal, str):
            return self.sign * result.measure(self.goal)
        known = self.family.keywords(point)
        further = list(inspect.signature(self.goal).parameters.values())[1:]
        # An argument with a default keeps it, unless it is one of those being varied.
        wanted = (p.name for p in further if p.default is p.empty or p.name in self.family.names)
        return self.sign * self.goal(result, **{n: known[n] for n in wanted if n in known})

    def _check(self, point: Point, measured: list[float]) -> None:
        pairs = list(zip(self.constraints, measured, strict=True))
        excesses = np.nan_to_num([limit.excess(value) for limit, value in pairs], nan=1e3).clip(
            -1e3, 1e3
        )
        self._relaxed[point] = self.values[point], excesses
        if broken := [
            c.describe(v) for (c, v), excess in zip(pairs, excesses, strict=True) if excess > 0
        ]:
            del self.values[point]
            self.failures[point] = SolveError(f"{', and '.join(broken)}.")

    def _record(self, point: Point, value: float) -> None:
        if math.isfinite(value):
            self.values[point] = value
        else:
            self.failures[point] = SolveError(f"The goal is {self.sign * value}.")


def _holds(large: Truncation | None, small: Truncation | None) -> bool:
    """Whether one truncation has all the states of another."""
    if isinstance(large, Mapping) or isinstance(small, Mapping):
        both = isinstance(large, Mapping) and isinstance(small, Mapping)
        return both and all(large.get(name, 0) >= n for name, n in small.items())  # type: ignore[union-attr]
    return (large or 0) >= (small or 0)
