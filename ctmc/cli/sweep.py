"""`ctmc sweep`: a table of measures over a grid of parameters."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ctmc.cli import options
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import (
    is_first_process,
    print_json,
    print_notes,
    print_table,
    print_text,
    save_plot,
    title,
)
from ctmc.cli.ranges import read_values
from ctmc.errors import InputError

if TYPE_CHECKING:
    from ctmc.studies.sweep import Sweep

_EXAMPLES = """\b
VALUES is any of these, or several with commas between:
  0.5,1,2        a list
  0:1:0.25       from 0 to 1 in steps of 0.25 (for a whole number, 0:8 steps by 1)
  lin:0:1:5      5 values, evenly spaced
  log:0.01:1:5   5 values, evenly spaced in the logarithm

\b
Examples:
  ctmc sweep observer --lam 1 --mu 1 --over nu=log:0.1:10:9 --plot sweep.png
  ctmc sweep observer --mu 1 --over lam=1,2 --over nu=1:5:1 --output sweep.csv
  ctmc sweep mine.py:breakdowns --over lam=0.1:0.9:0.1 --measure 'mean[Q]' --exact
  ctmc sweep cluster.prism --over N=2:8 --measure 'prob[premium]' --csv"""


@model_command("sweep", epilog=_EXAMPLES, constants=True, own=[options.initial])
@click.option(
    "--over",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    help="A parameter and its values: A,B,C or LOW:HIGH:STEP or lin:LOW:HIGH:COUNT or "
    "log:LOW:HIGH:COUNT. Repeat it for a grid.",
)
@options.measure
@options.truncation
@options.solver
@options.exact
@options.device
@options.devices
@options.json
@click.option("--csv", "as_csv", is_flag=True, help="Print the table as CSV, nothing else.")
@options.output("Save each point at once, as .csv or .json. The same command resumes from it.")
@options.plot
def command(
    flags: ModelFlags,
    over: tuple[str, ...],
    as_json: bool,
    as_csv: bool,
    plot: Path | None,
    **settings: Any,
) -> int:
    """Solve a model over a grid of parameters.

    A point that fails is recorded with its reason, the others go on, and the exit code is 3.
    """
    from ctmc.studies.sweep import SweepWarning, sweep
    from ctmc.studies.sweep_file import FORMAT, csv_table

    if as_json and as_csv:
        raise InputError("Choose one of --json and --csv.")
    values = read_values(flags, over)
    with warnings.catch_warnings(action="ignore", category=SweepWarning):
        found = sweep(flags.open(values), values, **settings)
    heading = title(flags.type.name, flags.shown(without=values))
    if as_json:
        counts = {"failed": len(found.failures), "resumed": found.resumed}
        head = {"format_version": FORMAT, "settings": found.settings, **counts}
        notes = {"notes": found.notes} if found.notes else {}
        print_json(head | notes | {"points": found.points})
    elif as_csv:
        print_text(csv_table(found.points, list(found.over), list(found.measures)).rstrip("\n"))
    else:
        print_text(heading + "\n")
        _print(found, settings["output"])
    save_plot(plot, found, heading)
    if found.failure_summary and is_first_process():
        click.echo(f"Error: {found.failure_summary}", err=True)
    return 3 if found.failures else 0


def _print(found: Sweep, output: Path | None) -> None:
    from ctmc.studies.sweep import error_cells

    columns = [*found.over, *found.measures, *["states"] * (found.settings["method"] != "exact")]
    rows = [
        {name: record[name] for name in columns}
        | error
        | ({"failure": record["failure"]} if found.failures else {})
        for record, error in zip(found.table(), error_cells(found.points), strict=True)
    ]
    print_table(list(rows[0]), (list(row.values()) for row in rows))
    if output is not None:
        earlier = f"; {found.resumed:,} of them were there already" if found.resumed else ""
        print_text(f"\n{len(found.points):,} points are in {output}{earlier}.")
    print_notes(found.notes)
