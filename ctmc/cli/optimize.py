"""`ctmc optimize`: the parameters at which a measure is least."""

from __future__ import annotations

import re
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
      --minimize cost --over activation=0:10:0.1 --over 'speeds[1]=2:6' --plot cost.png
  ctmc optimize mine.py:centre --minimize servers --over servers=100:130 \\
      --subject-to 'prob[wait]<=0.2'"""
_LISTED = 3  # skipped points that are printed; the JSON has them all


def _read_constraints(ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    ranges: dict[str, tuple[float, float]] = {}
    for text in texts:
        match = re.fullmatch(r"(\s*\w+\s*(?:\[.*\])?)\s*(<=|>=|=)([^\]]*)", text)
        name, sign, limits = match.groups() if match else ("", "=", "")
        ends = {"<=": ["", limits], ">=": [limits, ""]}.get(sign, limits.split(":"))
        try:
            low, high = (float(e.strip() or d) for e, d in zip(ends, ("-inf", "inf"), strict=True))
        except ValueError:
            raise click.BadParameter(
                f"write MEASURE=LOW:HIGH, MEASURE<=HIGH or MEASURE>=LOW, not {text!r}."
            ) from None
        before = ranges.get(name.strip(), (low, high))
        ranges[name.strip()] = max(low, before[0]), min(high, before[1])
    return ranges


@model_command("optimize", epilog=_EXAMPLES, constants=True, own=[options.initial])
@options.goal
@click.option(
    "--over",
    multiple=True,
    required=True,
    metavar="NAME=LOW:HIGH[:STEP]",
    help="A parameter, or an entry such as 'speeds[0]', and its range. Repeat it for more.",
)
@click.option(
    "--subject-to",
    multiple=True,
    metavar="MEASURE=LOW:HIGH",
    callback=_read_constraints,
    help="A constraint, such as 'prob[wait]=0:0.2' or 'mean[Q]<=5'. Repeat it for more.",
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
    """Find the parameters that minimise a measure, or the least value of one of them.

    Points that are unstable or break a constraint are reported and skipped.
    """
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
    shown = found.goal in measures
    rows += [
        ["local", *map(_rounded, o.parameters.values()), *[o.value] * shown] for o in found.others
    ]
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
