"""`ctmc optimize`: the parameters at which a measure is least."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctmc
from ctmc.cli import options
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import (
    print_json,
    print_notes,
    print_table,
    print_text,
    result_record,
    save_plot,
    title,
)
from ctmc.cli.ranges import read_bounds
from ctmc.errors import InputError

if TYPE_CHECKING:
    from ctmc.studies.optimize import Optimum

_EXAMPLES = """\b
Examples:
  ctmc optimize observer --lam 2 --mu 1 --minimize mean --over nu=0.5:20
  ctmc optimize vacation-mph1 --lam 1 --work 'erlang(k=2,mean=2)' --speeds 2.5,4 --levels 3 \\
      --minimize cost --over activation=0:10:0.1 --over 'speeds[1]=2:6' --plot cost.png"""
_LISTED = 3  # skipped points that are printed; the JSON has them all


@model_command("optimize", epilog=_EXAMPLES, constants=True, own=[options.initial])
@click.option("--minimize", metavar="MEASURE", help="The measure to make small.")
@click.option("--maximize", metavar="MEASURE", help="Or the measure to make large.")
@click.option(
    "--over",
    multiple=True,
    required=True,
    metavar="NAME=LOW:HIGH[:STEP]",
    help="A parameter, or an entry such as 'speeds[0]', and its range. Repeat it for more.",
)
@options.measure
@options.truncation
@options.solver
@options.device
@options.json
@options.plot
def command(
    flags: ModelFlags,
    minimize: str | None,
    maximize: str | None,
    over: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
    **settings: Any,
) -> None:
    """Find the parameters that minimise a measure. Unstable points are reported and skipped."""
    if bool(minimize) == bool(maximize):
        raise InputError("Name one measure, with --minimize or with --maximize.")
    bounds = read_bounds(flags, over)
    found = ctmc.optimize(flags.open(bounds), minimize, bounds, maximize=maximize, **settings)
    heading = title(flags.type.name, flags.shown(without=bounds))
    if as_json:
        named = {"model": flags.type.name, "parameters": flags.shown() | found.best}
        lists = {name: getattr(found, name) for name in ("others", "skipped", "points")}
        print_json(
            {
                "best": found.best,
                "value": found.value,
                "boundary": found.boundary,
                "used_gradients": found.used_gradients,
                **result_record(found.result, found.result.measures),
                **({} if flags.is_built_in else named),
                **{name: [entry._asdict() for entry in entries] for name, entries in lists.items()},
            }
        )
    else:
        print_text(heading + "\n")
        _print(found)
        print_notes(found.result.notes)
    save_plot(plot, found, heading)


def _print(found: Optimum) -> None:
    measures = found.result.measures
    rows = [["best", *(_rounded(x) for x in found.best.values()), *measures.values()]]
    rows += [["local", *map(_rounded, o.parameters.values()), o.value] for o in found.others]
    print_table(["optimum", *found.best, *measures], rows)
    how = ", and gradients" if found.used_gradients else ""
    print_text(f"\nFound from {len(found.points):,} points{how}.")
    for name in found.boundary:
        print_text(f"The best {name} is at an end of its range: a wider one may do better.")
    if found.skipped:
        print_text(f"Skipped {len(found.skipped):,} points:")
    for parameters, reason in found.skipped[:_LISTED]:
        print_text(f"  {', '.join(f'{n} = {x:g}' for n, x in parameters.items())}: {reason}")
    if len(found.skipped) > _LISTED:
        print_text(f"  and {len(found.skipped) - _LISTED:,} more, which --json lists.")


def _rounded(value: float) -> str:
    """The objective is flat at a minimum, so the minimiser has fewer correct digits."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)
