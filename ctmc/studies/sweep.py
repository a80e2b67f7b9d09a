"""Solve a model at every point of a grid of parameters."""

import itertools
import math
import os
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

import ctmc
from ctmc.errors import InputError, SolveError
from ctmc.results import display
from ctmc.results.state_law import StateLaw
from ctmc.runtime import checks
from ctmc.runtime.devices import Device, find_device, find_devices
from ctmc.solve import Problem, stationary
from ctmc.solvers.selection import METHODS
from ctmc.studies.axes import check_count
from ctmc.studies.family import Family, Subject
from ctmc.studies.progress_bar import progress_bar
from ctmc.studies.spread import in_first_process, spread
from ctmc.studies.sweep_file import DIAGNOSTICS, Row, SweepFile
from ctmc.studies.sweep_settings import plain, sweep_settings
from ctmc.truncation.model import Model


class SweepWarning(RuntimeWarning):
    """Some points of a sweep have no answer."""


@dataclass(frozen=True, repr=False)
class Sweep:
    """The table of a sweep. `sweep["mean"]` is a column, with an axis for each parameter.

    - `over`: the values of each parameter.
    - `points`: a dictionary for each point, the last parameter running fastest, with `parameters`,
      `measures`, the diagnostics of the solve, and `failure`: why it has no answer, or None.
    - `resumed`: how many points were read from the output file instead of being solved.
    """

    over: dict[str, list[Any]]
    measures: tuple[str, ...]
    settings: dict[str, Any]
    points: list[Row]
    resumed: int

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

    def __getitem__(self, name: str) -> NDArray[Any]:
        checks.one_of("column", name, [*self.over, *self.measures, *DIAGNOSTICS])
        numeric = name in self.measures or DIAGNOSTICS.get(name) in (int, float)
        column = np.array([record[name] for record in self.table()], float if numeric else None)
        return column.reshape(*map(len, self.over.values()), *column.shape[1:])

    def __repr__(self) -> str:
        return display.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(*self._shown())

    def _shown(self) -> tuple[str, list[dict[str, Any]]]:
        grid = " × ".join(f"{len(values)} {name}" for name, values in self.over.items())
        records = [point["parameters"] | point["measures"] for point in self.points]
        return f"Sweep over {grid}. {self.failure_summary}".strip(), records


def sweep(
    model: Subject,
    over: Mapping[str, Iterable[Any]],
    *,
    measures: Sequence[str] | str = (),
    output: str | os.PathLike[str] | None = None,
    tol: float | None = None,
    truncation: int | None = None,
    method: str = "auto",
    device: str | Device | None = None,
    devices: int | str | Sequence[Device] | None = None,
    progress: bool = True,
) -> Sweep:
    """Solve at every combination of the values in `over`, and tabulate the measures.

    - `model`: a model, or a function from the parameters to a model, a lattice or a chain.
    - `output`: a CSV or JSON file, to which each point is saved as it finishes. The same call goes
      on from there, and tries failed points again. A file from other settings is refused.
    - `devices`: a count, `"all"` or a list of devices to share the points among. Under
      `jax.distributed` every process makes the same call, and the first one saves.
    - `progress`: show a bar, on a terminal. The rest is as for `stationary`.

    A point that fails is recorded with its reason, and the others go on; a warning says so.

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
    options = _checked(tol, truncation, method)
    settings = sweep_settings(example, shown, names, options)
    if devices is None and jax.process_count() > 1:
        devices = "all"
    workers = find_devices(devices, find_device(device)) or [_only(devices, device)]

    def solve(index: int, worker: Device) -> Row:
        row = _solve_point(family, grid[index], names, measures=asked, device=worker, **options)
        return {"index": index, "parameters": labels[index], **row}

    with closing(_Record(output, settings, labels, names)) as record:
        resumed = len(record.rows)
        pending = [index for index in range(len(grid)) if index not in record.rows]
        with progress_bar("Sweeping", len(grid), progress, done=resumed) as tick:
            for rows in spread(solve, pending, workers):
                record.add(rows)
                for _ in rows:
                    tick()
        found = Sweep(shown, names, settings, record.finish(), resumed)
    if found.failures:
        warnings.warn(found.failure_summary, SweepWarning, stacklevel=2)
    return found


class _Record:
    """The finished points, which the first process keeps in step with the output file."""

    def __init__(
        self,
        output: str | os.PathLike[str] | None,
        settings: Row,
        labels: list[Row],
        measures: Sequence[str],
    ) -> None:
        self._saved = output is not None
        self._file = SweepFile(output or "", settings, labels, measures)
        rows = in_first_process(self._file.resume) if self._saved else []
        self.rows: dict[int, Row] = {row["index"]: row for row in rows}

    def add(self, rows: list[Row]) -> None:
        self.rows.update((row["index"], row) for row in rows)
        if self._saved:
            in_first_process(lambda: self._file.append(rows))

    def finish(self) -> list[Row]:
        ordered = [self.rows[index] for index in sorted(self.rows)]
        if self._saved and list(self.rows) != sorted(self.rows):
            in_first_process(lambda: self._file.rewrite(ordered))
        return ordered

    def close(self) -> None:
        self._file.close()


def _solve_point(family: Family, point: Sequence[Any], names: Sequence[str], **options: Any) -> Row:
    began = time.perf_counter()
    row: Row = {"measures": dict.fromkeys(names), **dict.fromkeys(DIAGNOSTICS)}
    try:
        result = stationary(family(point), **options)
        values = {name: float(result.measure(name)) for name in names}
        for name, value in values.items():
            if not math.isfinite(value):
                raise SolveError(f"The measure {name} is {value}.")
        row |= {"measures": values, "states": result.states, "method": result.method}
        errors = "residual", "truncation_error", "grid_error"
        row |= {name: float(getattr(result, name)) for name in errors}
    except Exception as error:  # whatever ends one point must not cost the others
        expected = isinstance(error, InputError | SolveError)
        row["failure"] = str(error) if expected else f"{type(error).__name__}: {error}"
    row["seconds"] = round(time.perf_counter() - began, 6)
    row["versions"] = f"ctmc {ctmc.__version__}, jax {jax.__version__}"
    return row


def _only(devices: Any, device: str | Device | None) -> Device:
    """The one device to work on; None leaves the choice to JAX."""
    if isinstance(devices, Sequence) and not isinstance(devices, str) and devices:
        return devices[0]
    return None if device is None else find_device(device)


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
    model = example if isinstance(example, Model) else None
    names = asked or (model.default_measures if model else ())
    if not names:
        raise InputError("Name the measures to tabulate, such as mean[Q] or prob[LABEL].")
    for name in names:
        (model.law_type if model else StateLaw).parse(name)
    columns = [*family.names, *names, *DIAGNOSTICS, "index", "format_version"]
    for name in family.names:
        if columns.count(name) > 1:
            raise InputError(f"The table has a column {name} already. Rename the parameter.")
    return names


def _checked(tol: float | None, truncation: int | None, method: str) -> Row:
    """Options that would fail at every point are refused before a file is begun with them."""
    if tol is not None:
        checks.tolerance(tol)
    if truncation is not None:
        truncation = checks.whole_number("truncation", truncation, 2)
    checks.one_of("method", method, METHODS)
    return {"tol": tol, "truncation": truncation, "method": method}
