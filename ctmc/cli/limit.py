"""`ctmc limit`: how measures behave as one parameter goes to a limit."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctmc
from ctmc.cli import options
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import print_json, print_table, print_text, save_plot, title
from ctmc.cli.ranges import read_target
from ctmc.errors import SolveError

if TYPE_CHECKING:
    from ctmc.studies.limit import LimitStudy

_EXAMPLES = """\b
Examples:
  ctmc limit observer --lam 1 --mu 1 --toward nu=0 --measure mean --plot limit.png
  ctmc limit observer --lam 1 --mu 1 --toward nu=inf --measure p_mismatch --json
  ctmc limit mine.py:queue --mu 2 --toward lam=2 --measure 'mean[Q]'"""
_EVIDENCE = "This is numerical evidence, not a proof."


@model_command("limit", epilog=_EXAMPLES, constants=True, own=[options.initial])
@click.option(
    "--toward",
    required=True,
    metavar="NAME=VALUE",
    help="A parameter and its limit: 0, inf, or a value such as the edge of stability.",
)
@options.measure
@click.option(
    "--accuracy",
    type=float,
    default=1e-6,
    show_default=True,
    metavar="A",
    help="The relative uncertainty at which to stop.",
)
@click.option(
    "--max-seconds",
    type=float,
    default=60,
    show_default=True,
    metavar="S",
    help="The time to allow, or twice that while a measure has no number.",
)
@options.solver
@options.exact
@options.device
@options.json
@options.plot
def command(
    flags: ModelFlags, toward: str, as_json: bool, plot: Path | None, **settings: Any
) -> None:
    """Find measure = value * h^power as a parameter nears a limit, at distance h (1/x at inf).

    The points are chosen on the side where the model is valid and stable. If the parameter is
    given as a flag too, that picks the side and, toward 0 or inf, the first point. A measure that
    does not settle gets no number, and the exit code is 3.
    """
    name, target = read_target(flags, toward)
    found = ctmc.limit(flags.open([name]), {name: target}, **settings)
    fixed = flags.shown(without=[name])
    heading = title(flags.type.name, fixed)
    if as_json:
        print_json({"model": flags.type.name, "parameters": fixed} | _record(found))
    else:
        print_text(heading + "\n")
        _print(found)
    save_plot(plot, found, heading)
    if unconverged := [measure for measure, x in found.limits.items() if x.value is None]:
        raise SolveError(
            f"The data do not settle for {', '.join(unconverged)}, so no number is given."
        )


def _record(found: LimitStudy) -> dict[str, Any]:
    return {
        "toward": found.toward,
        "h": found.h,
        "limits": {name: limit._asdict() for name, limit in found.limits.items()},
        "points": [point._asdict() for point in found.points],
        "notes": [*found.notes, _EVIDENCE],
    }


def _print(found: LimitStudy) -> None:
    rows = [[*p.parameters.values(), *p.measures.values(), f"{p.states:,}"] for p in found.points]
    print_table([*found.toward, *found.limits, "states"], rows)
    print_text(f"\nAs h = {found.h} goes to 0, each measure is near value * h^power.\n")
    rows = [
        [name, "not settled"]
        if x.value is None
        else [name, x.value, f"{x.uncertainty:.1e}", x.power_text, x.correction or "none seen"]
        for name, x in found.limits.items()
    ]
    print_table(["measure", "value", "uncertainty", "power", "correction"], rows)
    print_text()
    for note in (
        *(f"{name}: {x.note}" for name, x in found.limits.items() if x.note),
        *found.notes,
    ):
        print_text(f"Note: {note}")
    print_text(_EVIDENCE)
