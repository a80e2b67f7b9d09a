"""`ctmc passage`: the law of the time until a target, or of a customer's sojourn."""

import math
from pathlib import Path
from typing import Any

import click

import ctmc
from ctmc.cli import in_time, options
from ctmc.cli.output import print_json, print_table, print_text, save_plot
from ctmc.errors import InputError

_EXAMPLES = """\b
Examples:
  ctmc passage observer --lam 1 --mu 1 --nu 1 --target 'Q >= 10' --time 100 --plot law.png
  ctmc passage observer --lam 1 --mu 1 --nu 1 --sojourn Q --quantile 0.5,0.99
  ctmc passage nand.prism --const N=20,K=1 --target 's=4 & z/N<0.1'
  ctmc passage embedded.prism --const MAX_COUNT=2 --target fail_io --avoid down"""


@in_time.model_or_file("passage", _EXAMPLES)
@click.option(
    "--target", metavar="SET", help="A label, a state, or a formula such as 'Q > 9 & up = 0'."
)
@click.option("--avoid", metavar="SET", help="States that end the attempt.")
@click.option(
    "--sojourn",
    metavar="VARIABLE",
    help="In place of a target: the time that a customer spends in this queue.",
)
@in_time.initial
@in_time.number_list("--time", "times", "Times, or numbers of steps, at which to give the law.")
@in_time.number_list("--quantile", "levels", "Probabilities whose quantiles to give.")
@click.option(
    "--reward", "rewards", multiple=True, metavar="NAME", help="A reward to sum until the target."
)
@options.relative_tol
@options.json
@options.plot
def command(
    problem: Any,
    heading: str,
    named: dict[str, Any],
    target: str | None,
    avoid: str | None,
    sojourn: str | None,
    initial: str,
    times: list[float] | None,
    levels: list[float] | None,
    rewards: tuple[str, ...],
    tol: float,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Find how long a model or a file takes to reach a target.

    It prints the probability of reaching it, and the mean and the variance of the time, which are
    infinite if it may be missed. It then adds their values given that it is reached. With --time
    alone, it prints just the law at those times.
    """
    if (target is None) == (sojourn is None) or (sojourn and (avoid or initial != "init")):
        raise InputError("Give either --target, perhaps with --avoid and --initial, or --sojourn.")
    if sojourn is None:
        law = ctmc.passage_time(problem, target, initial=initial, avoid=avoid, tol=tol)
    else:
        law = ctmc.sojourn_time(problem, sojourn, tol=tol)
    measures = {f"reward[{name}]": law.reward(name) for name in rewards}
    measures |= {f"quantile[{p:.15g}]": law.quantile(p) for p in levels or ()}
    if measures or not times:
        summary = {"probability": law.probability, "mean": law.mean(), "var": law.var()}
        if law.probability and summary["mean"] == math.inf:
            summary["conditional_mean"] = law.mean(conditional=True)
            summary["conditional_var"] = law.var(conditional=True)
        measures = summary | measures
    columns = (
        {"time": times, "cdf": law.cdf(times), "sf": law.sf(times), "pdf": law.pdf(times)}
        if times
        else {}
    )
    points = [
        dict(zip(columns, map(float, row), strict=True))
        for row in zip(*columns.values(), strict=True)
    ]
    if as_json:
        print_json(
            named
            | {"measures": measures, "points": points, "states": law.states, "error": law.error}
        )
    else:
        print_text(heading + "\n")
        for headers, rows in (
            (["measure", "value"], measures.items()),
            (list(columns), [list(p.values()) for p in points]),
        ):
            if rows:
                print_table(headers, rows)
                print_text()
        print_text(f"On up to {law.states:,} states. Relative error: {law.error:.0e}.")
    save_plot(plot, law, heading)
