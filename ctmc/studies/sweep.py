"""Solve a model at every point of a grid of parameters."""

import functools
import itertools
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

import ctmc
from ctmc.errors import InputError, SolveError
from ctmc.lattices.lattice import Truncation
from ctmc.modelling.model import Model
from ctmc.results.display import Tabular
from ctmc.results.frame import records_frame
from ctmc.results.result import describe_error
from ctmc.runtime import checks
from ctmc.runtime.devices import Device, find_device, find_devices
from ctmc.solve import Problem, make_request
from ctmc.studies.axes import check_count
from ctmc.studies.checksum import checksum, has_checksum, holds_functions
from ctmc.studies.family import Family, Subject
from ctmc.studies.parallel import in_first_process, parallel_map
from ctmc.studies.progress_bar import progress_bar
from ctmc.studies.solving import Ask, WarmSolver, check_request, closed_form, common, usual_measures
from ctmc.studies.sweep_file import DIAGNOSTICS, OtherSweep, Row, SweepFile
from ctmc.studies.sweep_settings import plain, sweep_settings
from ctmc.studies.user_code import reason

# Of the saved points that have no checksum, this many are solved again at each resumption.
_SPOT_CHECKS = 8


class SweepWarning(RuntimeWarning):
    """Some points of a sweep have no answer."""


@dataclass(frozen=True, repr=False)
class Sweep(Tabular):
    """The table of a sweep. `sweep["mean"]` is a column, with an axis for each parameter.

    Attributes:
        over: The values of each parameter.
        measures: The names of the measures.
        settings: The fixed parameters and the options, as the output file records them.
        points: A dictionary for each point, the last parameter running fastest. It has the
            `parameters`, the `measures`, the diagnostics of the solve, and `failure`: why the
            point has no answer, or None. `truncation_error_kind` is "bound" if the point has a
            `truncation_bound`, "estimate" if it has not, and None if nothing was truncated.
        resumed: How many points the output file held already.
        notes: What every solve noted, such as that a parameter has no effect.

    >>> machine = lambda repair: ctmc.Chain.from_generator([[-1, 1], [repair, -repair]])
    >>> found = ctmc.sweep(machine, {"repair": [1, 3]}, measures="pmf[0]")
    >>> print(found["pmf[0]"].round(12), found.failures)
    [0.5  0.75] []
    """

    over: dict[str, list[Any]]
    measures: tuple[str, ...]
    settings: dict[str, Any]
    points: list[Row]
    resumed: int
    notes: tuple[str, ...] = ()

    @property
    def failures(self) -> list[Row]:
        """The points that have no answer. In the columns, their measures are NaN."""
        return [point for point in self.points if point["failure"] is not None]

    @property
    def failure_summary(self) -> str:
        """How many points failed, and why the first did; empty if none did."""
        if not (failures := self.failures):
            return ""
        place = ", ".join(f"{name}={value}" for name, value in failures[0]["parameters"].items())
        count = f"{len(failures):,} of {len(self.points):,} points failed"
        return f"{count}. At {place}: {failures[0]['failure']}"

    def table(self) -> list[dict[str, Any]]:
        """One flat record for each point, as `pandas.DataFrame` takes them."""
        return [
            point["parameters"] | point["measures"] | {name: point[name] for name in DIAGNOSTICS}
            for point in self.points
        ]

    def to_frame(self) -> Any:
        """The table as a pandas frame, whose index holds the parameters.

        Raises:
            InputError: If pandas is not installed.
        """
        return records_frame(self.table(), list(self.over))

    def __getitem__(self, name: str) -> NDArray[Any]:
        checks.one_of("column", name, [*self.over, *self.measures, *DIAGNOSTICS])
        numeric = name in self.measures or DIAGNOSTICS.get(name) in (int, float)
        column = np.array([record[name] for record in self.table()], float if numeric else None)
        return column.reshape(*map(len, self.over.values()), *column.shape[1:])

    def _shown(self) -> tuple[str, list[dict[str, Any]]]:
        grid = " × ".join(f"{len(values)} {name}" for name, values in self.over.items())
        pairs = zip(self.points, error_cells(self.points), strict=True)
        records = [point["parameters"] | point["measures"] | error for point, error in pairs]
        return f"Sweep over {grid}. {self.failure_summary}".strip(), records


def error_cells(points: Sequence[Row]) -> list[Row]:
    """For each point, its cell in the printed column of truncation errors, if there is one."""
    texts = [
        p["truncation_error_kind"] and describe_error(p["truncation_error"], p["truncation_bound"])
        for p in points
    ]
    return [{"truncation error": text} for text in texts] if any(texts) else [{}] * len(points)


def sweep(
    model: Subject,
    over: Mapping[str, Iterable[Any]],
    *,
    measures: Sequence[str] | str = (),
    output: str | os.PathLike[str] | None = None,
    tol: float | None = None,
    truncation: Truncation | None = None,
    method: str = "auto",
    device: str | Device | None = None,
    devices: int | str | Sequence[Device] | None = None,
    progress: bool = True,
    backend: str = "auto",
    initial: Any = None,
    exact: bool = False,
) -> Sweep:
    """Solve at every combination of the values in `over`, and tabulate the measures.

    A point that fails is recorded with its reason, and the others go on; a warning says so.

    Arguments:
        model: A model, or a function from the parameters to a model, a lattice or a chain.
        over: The values of each parameter. A part of one is named like `speeds[1]` or `work.mean`.
        measures: The columns. By default they are a model's usual ones, or else the means, labels
            and rewards.
        output: A CSV or JSON file, to which each point is saved as it finishes. The same call goes
            on from there, and tries failed points again.
        tol, truncation, method, device, backend, initial: As for `stationary`.
        devices: A count, `"all"` or a list of devices to share the points among. Under
            `jax.distributed` every process makes the same call, and the first one saves.
        progress: Whether to show a bar, on a terminal.
        exact: Whether to evaluate the closed form, `exact()`, instead of solving the chain.

    Raises:
        InputError: If no point is valid, or `output` holds the sweep of another model or of other
            settings.
        SolveError: If `output` cannot be written.

    >>> queue = lambda mu: ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(mu, Q=-1)])
    >>> print(ctmc.sweep(queue, {"mu": [2, 3, 5]}, measures="mean[Q]")["mean[Q]"].round(9))
    [1.   0.5  0.25]
    """
    family = Family(model, over)
    given = {name: _listed(name, values) for name, values in over.items()}
    check_count(math.prod(map(len, given.values())))
    grid = list(itertools.product(*given.values()))
    shown = {name: [plain(value) for value in values] for name, values in given.items()}
    labels = [dict(zip(shown, point, strict=True)) for point in itertools.product(*shown.values())]

    example = _first_problem(family, grid)
    asked = (measures,) if isinstance(measures, str) else tuple(dict.fromkeys(measures))
    names = _measure_names(example, asked, family)
    ask = functools.partial(
        make_request,
        tol=tol,
        # A model's default measures need less work when they are left to it.
        measures=asked if isinstance(example, Model) else names,
        truncation=truncation,
        method=method,
        backend=backend,
        initial=initial,
    )
    request = ask(example)
    check_request(request, exact)
    if exact:
        closed_form(example, request)  # its lack is a fault of the input, not of each point
        request = request.with_options(method="exact")
    settings = sweep_settings(family, example, shown, names, tol, request)
    if devices is None and jax.process_count() > 1:
        devices = "all"
    workers = find_devices(devices, find_device(device)) or [_only(devices, device)]
    points = _Points(family, grid, labels, names, ask, exact, saved=output is not None)
    file = None if output is None else SweepFile(output, settings, labels, names)

    with closing(_Record(file, points.confirm)) as record:
        resumed = len(record.rows)
        pending = [index for index in range(len(grid)) if index not in record.rows]
        with progress_bar("Sweeping", len(grid), progress, done=resumed) as tick:
            for rows in parallel_map(points.solve, pending, workers):
                record.add(rows)
                for _ in rows:
                    tick()
        found = Sweep(shown, names, settings, record.finish(), resumed, common(points.notes))
    if found.failures:
        warnings.warn(found.failure_summary, SweepWarning, stacklevel=2)
    return found


@dataclass(frozen=True)
class _Points:
    """The points of a sweep, by their index in the grid. Those to be `saved` get a checksum."""

    family: Family
    grid: Sequence[Sequence[Any]]
    labels: list[Row]
    names: Sequence[str]
    ask: Ask
    exact: bool
    saved: bool
    notes: list[tuple[str, ...]] = field(default_factory=list)
    solver: WarmSolver = field(default_factory=WarmSolver)

    def solve(self, index: int, device: Device = None) -> Row:
        began = time.perf_counter()
        row: Row = {"index": index, "parameters": self.labels[index]}
        row |= {"measures": dict.fromkeys(self.names), "checksum": "", **dict.fromkeys(DIAGNOSTICS)}
        try:
            problem = self.family(self.grid[index])
            request = self.ask(problem).with_options(device=device)
            result = (closed_form if self.exact else self.solver)(problem, request)
            values = {name: float(result.measure(name)) for name in self.names}
            for name, value in values.items():
                if not math.isfinite(value):
                    raise SolveError(f"The measure {name} is {value}.")
            row["checksum"] = checksum(problem, result) if self.saved else ""
            self.notes.append(result.notes)
            row |= {"measures": values, "method": result.method}
            if not self.exact:
                errors = "residual", "truncation_error", "grid_error"
                row |= {name: float(getattr(result, name)) for name in errors}
                row["states"] = result.states
            if (bound := result.truncation_bound) is not None:
                row |= {"truncation_bound": float(bound), "truncation_error_kind": "bound"}
            elif result.truncation is not None:
                row["truncation_error_kind"] = "estimate"
        except Exception as error:  # whatever ends one point must not cost the others
            row["failure"] = reason(error)
        row["seconds"] = round(time.perf_counter() - began, 6)
        row["versions"] = f"ctmc {ctmc.__version__}, jax {jax.__version__}"
        return row

    def confirm(self, rows: list[Row]) -> list[Row]:
        """The saved rows, if they are this sweep's. Unverified ones are solved again."""
        unverified = [row for row in rows if row["checksum"] and not self._is_same(row)]
        # Without checksums, the settings identify only a built-in model with numeric parameters.
        if not self.family.is_built_in or holds_functions(self.family.fixed):
            old = [row for row in rows if not row["checksum"]]
            picks = np.linspace(len(old) - 1, 0, min(len(old), _SPOT_CHECKS)).round()
            unverified += [old[int(pick)] for pick in picks]
        again = {row["index"]: self._solve_and_compare(row) for row in unverified}
        return [again.get(row["index"], row) for row in rows]

    def _is_same(self, row: Row) -> bool:
        try:
            return has_checksum(self.family(self.grid[row["index"]]), row["checksum"])
        except Exception:  # solving it will say why
            return False

    def _solve_and_compare(self, saved: Row) -> Row:
        row = self.solve(saved["index"])
        place = ", ".join(f"{name}={value}" for name, value in row["parameters"].items())
        other = f"holds a sweep of another model, or with other settings: at {place}"
        if row["failure"] is not None:
            raise OtherSweep(f"{other} it has an answer, but here: {row['failure'].rstrip('.')}")
        tol = self.ask(self.family(self.grid[row["index"]])).tol
        for name, here in row["measures"].items():
            there = saved["measures"][name]
            if not math.isclose(there, here, rel_tol=100 * tol):
                raise OtherSweep(f"{other}, {name} is {there:.10g} there and {here:.10g} here")
        return row


class _Record:
    """The finished points, which the first process keeps in step with the output file."""

    def __init__(self, file: SweepFile | None, confirm: Callable[[list[Row]], list[Row]]) -> None:
        self._file = file
        rows = in_first_process(lambda: file.resume(confirm)) if file else []
        self.rows: dict[int, Row] = {row["index"]: row for row in rows}

    def add(self, rows: list[Row]) -> None:
        self.rows.update((row["index"], row) for row in rows)
        if self._file:
            in_first_process(functools.partial(self._file.append, rows))

    def finish(self) -> list[Row]:
        ordered = [self.rows[index] for index in sorted(self.rows)]
        if self._file and list(self.rows) != sorted(self.rows):
            in_first_process(functools.partial(self._file.rewrite, ordered))
        return ordered

    def close(self) -> None:
        if self._file:
            self._file.close()


def _only(devices: Any, device: str | Device | None) -> Device:
    """The one device to work on; None leaves the choice to JAX."""
    if isinstance(devices, Sequence) and not isinstance(devices, str) and devices:
        return devices[0]
    return None if device in (None, "auto") else find_device(device)


def _listed(name: str, values: Iterable[Any]) -> list[Any]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(listed, str) or not isinstance(listed, Iterable) or not (listed := list(listed)):
        raise InputError(
            f"The values of {name} must be a list of at least one, but are {values!r}."
        )
    return listed


def _first_problem(family: Family, grid: Sequence[Sequence[Any]]) -> Problem:
    """The first point that can be built. If there is none, the input is at fault."""
    first_error = None
    for point in grid:
        try:
            return family(point)
        except Exception as error:
            first_error = first_error or error
    assert first_error is not None
    raise first_error


def _measure_names(example: Problem, asked: tuple[str, ...], family: Family) -> tuple[str, ...]:
    names = asked or usual_measures(example)
    if not names:
        raise InputError("Name the measures to tabulate, such as pmf[0].")
    columns = [*family.names, *names, *DIAGNOSTICS, "index", "checksum", "format_version"]
    for name in family.names:
        if columns.count(name) > 1:
            raise InputError(f"The table has a column {name} already. Rename the parameter.")
    return names
