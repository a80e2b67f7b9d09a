"""Minimise over a box: scan it, then refine the best local minima of the scan."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import scipy
from numpy.typing import NDArray

from ctmc.studies.axes import Axis, check_count

Number = TypeVar("Number", bound=float)
Point: TypeAlias = tuple[float, ...]
Vector: TypeAlias = NDArray[np.float64]
ValueAndGradient: TypeAlias = Callable[[Point], tuple[float, Vector]]

_STARTS = 4
_SCAN = {1: 33, 2: 9, 3: 5}  # values on each sampled axis, by the number of such axes
_LARGEST_SCAN = 125
_RESOLUTION = 1e-7  # of a range; a smooth minimum is flat to rounding within this


class Function(Protocol):
    """A function of the axes' values, infinite where it has none."""

    @property
    def constraints(self) -> Sequence[object]: ...

    def __call__(self, point: Point) -> float: ...

    def relaxed(self, point: Point) -> tuple[float, Vector] | None:
        """The value without the constraints, and their excesses; or None if there is none."""

    def prepare(self, points: Sequence[Point]) -> None:
        """Announce points about to be evaluated, which may be cheaper as a batch."""

    def gradient_near(self, near: Point) -> ValueAndGradient | None:
        """The value and the gradient in the continuous axes, valid around `near`; or None."""


def local_minima(function: Function, axes: Sequence[Axis]) -> list[Point]:
    """Distinct local minima, the lowest first; none if the function is nowhere finite."""
    count = _SCAN.get(sum(not axis.exhaustive for axis in axes), 3)
    scan = _scan(axes, count)
    function.prepare(list(scan.values()))
    values = {cell: function(point) for cell, point in scan.items()}

    def is_below_neighbours(cell: tuple[int, ...]) -> bool:
        for i, move in itertools.product(range(len(cell)), (-1, 1)):
            rise = values.get(_moved(cell, i, cell[i] + move), math.inf) - values[cell]
            # Of a plateau, only the first cell counts.
            if rise <= -move * 1e-9 * abs(values[cell]) and (move < 0 or rise < 0):
                return False
        return True

    cells = sorted((cell for cell in scan if values[cell] < math.inf), key=values.__getitem__)
    starts = cells[:1] + [cell for cell in cells[1:] if is_below_neighbours(cell)][: _STARTS - 1]
    descent = _Descent(function, axes, cell=1 / (count - 1))
    minima: list[Point] = []
    for point in sorted((descent.run(scan[cell]) for cell in starts), key=function):
        if not any(descent.same(point, other) for other in minima):
            minima.append(point)
    return minima


def _scan(axes: Sequence[Axis], count: int) -> dict[tuple[int, ...], Point]:
    """Points by their place in a grid, which is thinned out where it has many sampled axes."""
    samples = [axis.sample(count) for axis in axes]
    places: list[Sequence[int]] = [range(len(sample)) for sample in samples]
    sampled = [i for i, axis in enumerate(axes) if not axis.exhaustive]
    layers = [places]
    if count ** len(sampled) > _LARGEST_SCAN:
        random = np.random.default_rng(0)
        picks = [{i: len(places[i]) // 2 for i in sampled}]
        picks += [
            {i: int(random.integers(len(places[i]))) for i in sampled}
            for _ in range(_LARGEST_SCAN - 1)
        ]
        layers = [[[pick[i]] if i in pick else p for i, p in enumerate(places)] for pick in picks]
    check_count(len(layers) * math.prod(map(len, layers[0])))
    return {
        cell: tuple(sample[place] for sample, place in zip(samples, cell, strict=True))
        for layer in layers
        for cell in itertools.product(*layer)
    }


class _Descent:
    """Descent from a point of the scan, whose spacing is the fraction `cell` of each range."""

    def __init__(self, function: Function, axes: Sequence[Axis], cell: float) -> None:
        self.function, self.axes, self.cell = function, axes, cell
        self.free = [i for i, axis in enumerate(axes) if axis.values is None]

    def run(self, point: Point) -> Point:
        """Step along the discrete axes, with the continuous ones at their best after each step."""
        point = self._minimize_continuous(point)
        seen = {self._discrete(point)}
        reach = self.cell
        while True:
            steps = [step for step in self._steps(point, reach) if self._discrete(step) not in seen]
            seen.update(map(self._discrete, steps))
            best = min([point, *map(self._minimize_continuous, steps)], key=self.function)
            if best == point:
                if self._steps(point, reach) == self._steps(point, 0.0):
                    return point
                reach /= 2
            point = best

    def same(self, point: Point, other: Point) -> bool:
        """Whether two descents ended in one minimum, or on one plateau."""
        gaps = np.abs(self._fractions(point) - self._fractions(other))
        if self._discrete(point) == self._discrete(other) and np.all(gaps < self.cell / 4):
            return True
        return math.isclose(self.function(point), self.function(other), rel_tol=1e-9)

    def _steps(self, point: Point, reach: float) -> list[Point]:
        steps = []
        for i, axis in enumerate(self.axes):
            if axis.values is not None:
                place, last = axis.values.index(point[i]), len(axis.values) - 1
                stride = 1 if axis.exhaustive else max(1, round(reach * last))
                places = max(place - stride, 0), min(place + stride, last)
                steps += [_moved(point, i, axis.values[p]) for p in places if p != place]
        return steps

    def _minimize_continuous(self, point: Point) -> Point:
        """The local minimum in the continuous axes."""
        if not self.free or self.function(point) == math.inf:
            return point
        if self.function.constraints:
            return self._constrained(point)
        near = point
        for _ in range(3):
            evaluate = self.function.gradient_near(near)
            if evaluate is None:
                break
            near = self._quasi_newton(evaluate, point)
            if self.function(near) == math.inf:
                break
            point = min(point, near, key=self.function)
            # A gradient holds only near the point whose truncation it uses, so renew it here.
            if self._is_minimum(point):
                return point
        return self._derivative_free(point)

    def _constrained(self, start: Point) -> Point:
        """By COBYQA (Ragonneau and Zhang, 2022), which needs no derivatives."""
        first, tried = self.function.relaxed(start), [start]
        assert first is not None

        def relaxed(fractions: Vector) -> tuple[float, Vector]:
            tried.append(point := self._placed(start, fractions.clip(0, 1)))
            # A point with no solution, such as an unstable one, counts as poor and infeasible.
            return self.function.relaxed(point) or (
                first[0] + abs(first[0]) + 1,
                1 + np.abs(first[1]),
            )

        scipy.optimize.minimize(  # type: ignore[call-overload]
            lambda fractions: (relaxed(fractions)[0] - first[0]) / (abs(first[0]) or 1),
            self._fractions(start),
            method="COBYQA",
            bounds=[(0, 1)] * len(self.free),
            constraints=scipy.optimize.NonlinearConstraint(lambda x: relaxed(x)[1], -np.inf, 0),
            options={
                "initial_tr_radius": self.cell,
                "final_tr_radius": _RESOLUTION / 10,
                "feasibility_tol": 1e-10,
            },
        )
        # It may end just outside a constraint, or stop short at a jump in one. So bisect from the
        # best point toward the nearest one that only the constraints rule out.
        best = min(tried, key=self.function)
        value, inside = (self.function.relaxed(best) or first)[0], self._fractions(best)
        lower = [
            self._fractions(p) for p in tried if (self.function.relaxed(p) or [np.inf])[0] < value
        ]
        outside = min(lower, key=lambda x: float(np.abs(x - inside).max()), default=inside)
        while np.abs(outside - inside).max() > _RESOLUTION / 1000:
            point = self._placed(start, middle := (inside + outside) / 2)
            if self.function(point) < self.function(best):
                best, inside = point, middle
            else:
                outside = middle
        return best

    def _quasi_newton(self, evaluate: ValueAndGradient, start: Point) -> Point:
        height, gradient = evaluate(start)
        # In these units the first step crosses at most one cell, whatever the function's size.
        unit = float(np.linalg.norm(gradient * self._jacobian(start))) or 1.0

        def scaled(cells: Vector) -> tuple[float, Vector]:
            point = self._placed(start, cells * self.cell)
            value, gradient = evaluate(point)
            if value == math.inf:
                return 1.0, np.zeros(len(cells))  # above the start, so the line search backs off
            return (value - height) / unit, gradient * self._jacobian(point) / unit

        found = scipy.optimize.minimize(
            scaled,
            self._fractions(start) / self.cell,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 1 / self.cell)] * len(self.free),
            options={"ftol": 1e-14, "gtol": 1e-8, "maxfun": 100 + 20 * len(self.free)},
        )
        return self._placed(start, found.x * self.cell)

    def _is_minimum(self, point: Point) -> bool:
        """Whether no small move along an axis gains more than the error of a solve."""
        height, fractions = self.function(point), self._fractions(point)
        moves = 1e-4 * np.eye(len(self.free))
        probes = (self._placed(point, fractions + move) for move in (*moves, *-moves))
        return all(self.function(probe) >= height - 1e-10 * abs(height) for probe in probes)

    def _derivative_free(self, point: Point) -> Point:
        for _ in range(len(self.free) + round(1 / self.cell)):
            found = self._brent(point) if len(self.free) == 1 else self._nelder_mead(point)
            if not self.function(found) < self.function(point):
                break
            point = found
            if self._is_minimum(point):
                break
        return point

    def _brent(self, start: Point) -> Point:
        (middle,) = self._fractions(start)
        if middle in (0, 1) and self._is_minimum(start):
            return start
        ceiling = self.function(start) + abs(self.function(start)) + 1

        def height(fraction: float) -> float:
            value = self.function(self._placed(start, np.array([fraction])))
            # Infeasible points get a penalty that falls toward the start, which is feasible.
            return value if value < math.inf else ceiling + abs(ceiling * (fraction - middle))

        ends = max(middle - self.cell, 0), min(middle + self.cell, 1)
        found = scipy.optimize.minimize_scalar(
            height, bounds=ends, method="bounded", options={"xatol": _RESOLUTION}
        )
        return self._placed(start, self._snapped(np.array([found.x])))

    def _nelder_mead(self, start: Point) -> Point:
        # Substituting sin² for the bounds, unlike clipping, keeps the simplex from degenerating.
        first = np.arcsin(np.sqrt(self._fractions(start).clip(0, 1)))
        found = scipy.optimize.minimize(  # type: ignore[call-overload]
            lambda angles: self.function(self._placed(start, np.sin(angles) ** 2)),
            first,
            method="Nelder-Mead",
            options={
                "initial_simplex": np.vstack([first, first + self.cell * np.eye(len(first))]),
                "xatol": 10 * _RESOLUTION,
                "fatol": math.inf,
                "adaptive": True,
            },
        )
        return self._placed(start, self._snapped(np.sin(found.x) ** 2))

    def _snapped(self, fractions: Vector) -> Vector:
        """Round to the boundary the coordinates that are within the resolution of it."""
        ends = fractions.round()
        return np.where(np.abs(fractions - ends) < 3 * _RESOLUTION, ends, fractions)

    def _discrete(self, point: Point) -> Point:
        return tuple(value for i, value in enumerate(point) if i not in self.free)

    def _fractions(self, point: Point) -> Vector:
        return np.array([self.axes[i].fraction(point[i]) for i in self.free])

    def _jacobian(self, point: Point) -> Vector:
        return self.cell * np.array([self.axes[i].derivative(point[i]) for i in self.free])

    def _placed(self, point: Point, fractions: Vector) -> Point:
        for i, fraction in zip(self.free, fractions, strict=True):
            point = _moved(point, i, self.axes[i].at(fraction))
        return point


def _moved(point: tuple[Number, ...], i: int, value: Number) -> tuple[Number, ...]:
    return (*point[:i], value, *point[i + 1 :])
