"""Watch a model's answer converge as its truncation grows."""

import itertools
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.modelling.model import Model
from ctmc.results.display import Tabular
from ctmc.results.frame import records_frame
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.devices import Device, find_device
from ctmc.solve import as_model, make_request
from ctmc.studies.progress_bar import progress_bar
from ctmc.studies.solving import WarmSolver
from ctmc.truncation.box import is_stagnant, round_up

_ROUNDING = 2e-13  # two solves of one law can differ by this much


class Size(NamedTuple):
    """One truncation of a study.

    Attributes:
        truncation_error: The error that this solve reports of itself.
        distance: That to the largest solve, in L1 or relatively in a measure, whichever is worse.
            It is None for the largest.
        seconds: The time of a solve, once compiled.
        memory: The peak so far in bytes, of the process or of its GPU.
    """

    truncation: int
    states: int
    measures: dict[str, float]
    edge_mass: float
    truncation_error: float
    distance: float | None
    seconds: float
    memory: int | None


class Rate(NamedTuple):
    """The error at truncation N falls like `value`^N if geometric, and N^−`value` if a power."""

    kind: Literal["geometric", "power"]
    value: float

    def __str__(self) -> str:
        return f"{self.value:.6g}^N" if self.kind == "geometric" else f"N^{-self.value:.3g}"


@dataclass(frozen=True, repr=False)
class TruncationStudy(Tabular):
    """The `points` of a study, the observed `rate`, and the `smallest` truncation that meets `tol`.

    `rate` is None if too few errors lie above rounding. `smallest` is None if no size was shown to
    meet `tol`, and `note` then says why.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)])
    >>> study = ctmc.truncation_study(queue, [4, 8])
    >>> print([round(point.edge_mass, 4) for point in study.points], study.smallest)
    [0.0667, 0.0039] None
    """

    points: tuple[Size, ...]
    rate: Rate | None
    smallest: int | None
    tol: float
    edge: Any
    note: str

    def table(self) -> list[dict[str, Any]]:
        """One flat record for each truncation, as `pandas.DataFrame` takes them."""
        records = [point._asdict() for point in self.points]
        return [{"truncation": r["truncation"]} | r.pop("measures") | r for r in records]

    def to_frame(self) -> Any:
        """The table as a pandas frame, whose index is the truncation.

        Raises:
            InputError: If pandas is not installed.
        """
        return records_frame(self.table(), ["truncation"])

    def _shown(self) -> tuple[str, list[dict[str, Any]]]:
        sizes = f"{self.points[0].truncation} to {self.points[-1].truncation}"
        return f"TruncationStudy({sizes}, rate={self.rate}, smallest={self.smallest})", self.table()


def truncation_study(
    model: Model | Lattice,
    truncations: Iterable[Truncation] | None = None,
    *,
    measures: Sequence[str] | str = (),
    tol: float | None = None,
    edge: Any = None,
    method: str = "auto",
    device: str | Device | None = None,
    progress: bool = True,
    backend: str = "auto",
    initial: Any = None,
) -> TruncationStudy:
    """Solve at growing truncations, and measure each against the largest.

    By default the truncation grows until two solves agree within `tol`. The smallest truncation
    that meets `tol` is then found by bisection, exactly up to 100 and to 1% beyond.

    Arguments:
        model: A model, or a lattice with an unbounded variable.
        truncations: The sizes to solve. On a lattice, each may give a bound for each variable,
            as in `{"H": 25, "L": 1400}`; the largest bound then stands for it in the table.
        measures: Those that must converge too, each in its relative error.
        tol: The error to reach, in L1.
        edge, method, device, backend, initial: As for `stationary`.
        progress: Whether to show a bar, on a terminal.

    Raises:
        InputError: If the chain is finite, or fewer than two truncations are given.
        SolveError: If not even the smallest truncation can be solved.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)])
    >>> study = ctmc.truncation_study(queue, tol=1e-6)
    >>> print(study.rate.kind, round(study.rate.value, 2), study.smallest)
    geometric 0.5 21
    """
    subject = as_model(model)
    tol = subject.default_tol if tol is None else tol
    checks.positive("tol", tol)
    request = make_request(
        model,
        # The solver's own error must stay below that of the truncation, which is being measured.
        tol=min(tol, subject.default_tol),
        measures=measures,
        edge=edge,
        method=method,
        backend=backend,
        device=device,
        initial=initial,
    )
    given = _by_size(subject, () if truncations is None else truncations)
    sizes = list(given)
    if truncations is not None and len(sizes) < 2:
        raise InputError(f"A study compares at least two truncations, but got {sizes}.")
    goal, solve = max(tol, _ROUNDING), WarmSolver()

    def solve_at(size: int) -> Result:
        return solve(model, replace(request, truncation=_between(given, size)))

    with progress_bar("Truncations", None, progress) as tick:
        solves = _Solves(solve_at, device, tick)
        if sizes:
            note = solves.run(sizes)
        else:
            note = solves.grow(subject.first_truncation(tol, request.measures), goal)
        *smaller, largest = solves.results
        errors = [_distance(result, largest) for result in smaller]
        converged = bool(errors) and max(errors[-1], _own_error(largest)) <= goal
        smallest = solves.smallest(errors, goal) if converged else None

    points = tuple(
        point._replace(distance=error)
        for point, error in zip(solves.points, [*errors, None], strict=True)
    )
    if not converged:
        # The largest is then far from the limit, but successive differences decay at its rate.
        errors = [_distance(a, b) for a, b in itertools.pairwise(solves.results)]
        note = f"No truncation up to {largest.truncation:,} was shown to meet tol = {tol:g}. {note}"
    rate = _rate([point.truncation for point in points], errors)
    if edge is None:
        edge = model.edge if isinstance(model, Lattice) else "block"
    return TruncationStudy(points, rate, smallest, tol, edge, note.strip())


def _by_size(model: Model, truncations: Iterable[Truncation]) -> dict[int, Truncation]:
    """The truncations in rising order, each under its largest bound."""
    read = [model.read_truncation(given) for given in truncations]
    if not any(isinstance(given, Mapping) for given in read):
        return {size: size for size in sorted(read)}
    names = next(given for given in read if isinstance(given, Mapping))
    boxes = [box if isinstance(box, Mapping) else dict.fromkeys(names, box) for box in read]
    boxes.sort(key=lambda box: max(box.values()))
    for small, large in itertools.pairwise(boxes):
        if max(small.values()) == max(large.values()) or any(small[n] > large[n] for n in names):
            raise InputError(
                "Each truncation must hold the one before it and raise the largest bound, but "
                f"{large} follows {small}."
            )
    return {max(box.values()): box for box in boxes}


def _between(given: dict[int, Truncation], size: int) -> Truncation:
    """The truncation of this size. Bounds by variable are interpolated between those given."""
    boxes = [box for box in given.values() if isinstance(box, Mapping)]
    if not boxes:
        return size
    lines = {name: [1, *(box[name] for box in boxes)] for name in boxes[0]}
    return {name: round(np.interp(size, [1, *given], line)) for name, line in lines.items()}


class _Solves:
    """The solves of one study, by increasing truncation."""

    def __init__(
        self, solve: Callable[[int], Result], device: str | Device | None, tick: Callable[[], None]
    ) -> None:
        self.solve, self.device, self.tick = solve, find_device(device), tick
        self.results: list[Result] = []
        self.points: list[Size] = []

    def run(self, sizes: Iterable[int]) -> str:
        """Solve the sizes given. Returns why the rest were left out, if one failed."""
        for size in sizes:
            try:
                self._add(size)
            except SolveError as error:
                if not self.results:
                    raise
                return str(error)
        return ""

    def grow(self, guess: int, goal: float) -> str:
        """Solve from well below the model's own guess until two agree, or the error stagnates."""
        size = max(4, round_up(guess) // 16)
        history: list[tuple[int, float]] = []
        while True:
            try:
                if reason := self.run([size]):
                    return reason
            except InputError:  # too small to hold a threshold, or a state that is asked for
                if size >= guess:
                    raise
            if len(self.results) > 1:
                previous, current = self.results[-2:]
                gap = max(_distance(previous, current), _own_error(current))
                if gap <= goal:
                    return ""
                history += [(size, gap)] if size > guess else []
                if is_stagnant(history, current, goal):
                    return "The error shrinks too slowly: the tail is heavy, or the model unstable."
            size = round_up(1.3 * size)

    def smallest(self, errors: list[float], goal: float) -> int:
        """Bisect between the last size that misses the goal and the next."""
        sizes = [1, *(point.truncation for point in self.points)]
        missed = max((i + 1 for i, error in enumerate(errors) if error > goal), default=0)
        low, high = sizes[missed : missed + 2]
        while high - low > max(1, high // 100):
            middle, error = (low + high) // 2, math.inf
            with suppress(InputError, SolveError):
                error = _distance(self.solve(middle), self.results[-1])
            low, high = (low, middle) if error <= goal else (middle, high)
            self.tick()
        return high

    def _add(self, size: int) -> None:
        result = self.solve(size)
        memory = _peak_memory(self.device)
        if result.seconds < 30:  # beyond that, compiling is a small part of the time
            result = self.solve(size)
        self.results.append(result)
        measures = {name: float(value) for name, value in result.measures.items()}
        figures = float(result.law.edge_mass()), _own_error(result), None, result.seconds, memory
        self.points.append(Size(size, result.states, measures, *figures))
        self.tick()


def _own_error(result: Result) -> float:
    return float(result.truncation_error) + float(result.grid_error)


def _distance(result: Result, reference: Result) -> float:
    distances = []
    with suppress(NotImplementedError):  # a continuous law is compared by its measures alone
        distances.append(result.law.distance(reference.law))
    for name, value in result.measures.items():
        ours, theirs = float(value), float(reference.measure(name))
        change = 0.0 if ours == theirs else abs(ours - theirs) / max(abs(ours), abs(theirs), 1e-280)
        distances.append(1.0 if math.isnan(change) else change)
    return max(distances, default=_own_error(result))


def _rate(sizes: list[int], errors: list[float]) -> Rate | None:
    """The better straight line through the last errors, against N or against log N."""
    usable = [(n, error) for n, error in zip(sizes, errors, strict=False) if 5e-14 < error < 0.9]
    if len(usable) < 3:
        return None
    n, last = np.array(usable[-5:]).T
    lines = [np.polyfit(x, np.log(last), 1, full=True) for x in (n, np.log(n))]
    (geometric, _), (power, _) = (line[0] for line in lines)
    if geometric >= 0:
        return None
    if lines[0][1].sum() <= lines[1][1].sum():
        return Rate("geometric", math.exp(geometric))
    return Rate("power", -float(power))


def _peak_memory(device: Device) -> int | None:
    stats = device.memory_stats()
    if stats and "peak_bytes_in_use" in stats:
        return stats["peak_bytes_in_use"]
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
