"""`ctmc policy`: the best action in each state of a lattice."""

from pathlib import Path
from typing import Any

import click

import ctmc
from ctmc.cli import options
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import print_json, print_text, save_plot, solve_progress, title
from ctmc.errors import InputError

_EXAMPLES = """\b
Examples:
  ctmc policy mine.py:speeds --lam 2 --minimize 'reward[cost]' --plot policy.png
  ctmc policy mine.py:admission --maximize 'reward[profit]' --within 100 --json"""


@model_command("policy", epilog=_EXAMPLES, built_in=False)
@options.goal
@options.initial
@click.option(
    "--within",
    metavar="N",
    callback=options.read_box,
    help="List the actions at least below this bound: one number, or as in A=20,B=40.",
)
@options.relative_tol
@options.json
@options.plot
def command(flags: ModelFlags, as_json: bool, plot: Path | None, **settings: Any) -> None:
    """Choose a lattice's actions in each state so that a long-run average is best."""
    if bool(settings["minimize"]) == bool(settings["maximize"]):
        raise InputError("Name one measure, with --minimize or with --maximize.")
    with solve_progress() as progress:
        policy = ctmc.optimal_policy(flags.build(), progress=progress, **settings)
    heading = title(flags.type.name, flags.shown())
    if as_json:
        named = {"model": flags.type.name, "parameters": flags.shown()}
        keys = "goal", "value", "lower", "upper", "extents", "iterations", "seconds"
        print_json(named | {key: getattr(policy, key) for key in keys} | {"points": policy.table()})
    else:
        print_text(f"{heading}\n\n{policy}\n\nFor all the states, use --json or --plot.")
    save_plot(plot, policy, heading)
