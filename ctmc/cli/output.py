"""What commands print: tables or one JSON object, and progress on standard error."""

from __future__ import annotations

import io
import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ctmc.results.result import Result
    from ctmc.solvers.options import Progress


def is_one_of_several() -> bool:
    """Whether this process has joined others."""
    jax = sys.modules.get("jax")
    return jax is not None and jax.distributed.is_initialized()


def is_first_process() -> bool:
    """Whether this process is the one that prints and saves."""
    return not is_one_of_several() or sys.modules["jax"].process_index() == 0


def reserve_standard_output() -> None:
    """Send what native libraries print to standard error, since Gloo's chatter would spoil JSON."""
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1, encoding=sys.stdout.encoding)
    os.dup2(2, 1)
    tolerate_any_encoding()


def tolerate_any_encoding() -> None:
    """Escape what standard output cannot encode, as in a Windows code page, rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")


def print_text(text: str = "") -> None:
    """Print a line, once for all the processes of a run."""
    if is_first_process():
        click.echo(text)


def print_json(record: Mapping[str, Any]) -> None:
    """Print strict JSON: NaN becomes null, and an infinity the text "inf" or "-inf"."""
    print_text(json.dumps(_strict(record), indent=2, allow_nan=False))


def print_table(
    headers: Sequence[str] | None, rows: Iterable[Sequence[Any]], title: str | None = None
) -> None:
    """Print a table. Floats get ten digits, and a pipe gets whole lines, however long."""
    if not is_first_process():
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=bool(headers))
    cells = [[_cell(value) for value in row] for row in rows]
    for header in headers or [""] * max(map(len, cells), default=0):
        table.add_column(header, overflow="fold")
    for row in cells:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 10**6
    console = Console(markup=False, emoji=False, highlight=False, width=width)  # names stay text
    with console.capture() as captured:
        if title:
            console.print(title, style="bold")
        console.print(table)
    print_text("\n".join(line.rstrip() for line in captured.get().splitlines()))


def save_plot(path: Path | None, item: Any, heading: str | None = None) -> None:
    """Draw to `path`, if one was asked for. Every process takes part, as a law may be sharded."""
    if path is None:
        return
    from ctmc.plots.canvas import save_figure
    from ctmc.plots.plot import plot

    figure = plot(item, title=heading)
    if is_first_process():
        save_figure(path, figure)


def result_record(result: Result, measures: Mapping[str, Any]) -> dict[str, Any]:
    """The JSON of one solve."""
    named = {"model": result.model, "parameters": result.parameters} if result.model else {}
    record = named | {
        "measures": dict(measures),
        "states": result.states,
        "method": result.method,
        "backend": result.backend,
        "device": result.device,
        "residual": result.residual,
        "error": result.error,
        "entrywise": bool(result.entrywise),
        "iterations": int(result.iterations),
        "truncation": result.truncation,
        "extents": result.extents,
        "truncation_error": result.truncation_error,
        "truncation_bound": result.truncation_bound,
        "intervals": result.intervals,
        "grid_error": result.grid_error,
        "seconds": result.seconds,
        "notes": list(result.notes),
    }
    if result.method == "exact":  # no chain was solved
        record |= dict.fromkeys(["states", "residual", "error", "entrywise", "iterations"])
        record |= dict.fromkeys(["backend", "extents", "truncation_error", "grid_error"])
    return record


def print_diagnostics(result: Result) -> None:
    """Print how a result was found, and its notes."""
    from ctmc.results.result import describe

    print_table(None, describe(result).items())
    print_notes(result.notes)


def print_notes(notes: Iterable[str]) -> None:
    """Print each note on a line of its own."""
    for note in notes:
        print_text(f"Note: {note}")


def title(name: str, parameters: Mapping[str, Any]) -> str:
    """A model and its parameters on one line."""
    shown = [(key, value) for key, value in parameters.items() if _cell(value)]
    listed = ", ".join(f"{key} = {_cell(value)}" for key, value in shown)
    return f"{name}: {listed}" if listed else name


@contextmanager
def solve_progress() -> Iterator[Callable[[Progress], None] | None]:
    """A `progress` argument that shows a spinner, if standard error is a terminal."""
    if not (sys.stderr.isatty() and is_first_process()):
        yield None
        return
    from rich.console import Console

    with Console(stderr=True).status("Starting") as status:
        yield lambda progress: status.update(str(progress))


def _cell(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ",".join(map(_cell, value))
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
