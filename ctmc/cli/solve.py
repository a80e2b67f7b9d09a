"""`ctmc solve`: one model, solved and printed."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctmc
from ctmc.cli import options
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import (
    print_diagnostics,
    print_json,
    print_notes,
    print_table,
    print_text,
    result_record,
    save_plot,
    solve_progress,
    title,
)
from ctmc.errors import InputError, SolveError

if TYPE_CHECKING:
    from ctmc.results.result import Result

_EXAMPLES = """\b
Examples:
  ctmc solve observer --lam 1 --mu 1 --nu 0.01 --plot law.png
  ctmc solve observer --lam 1 --mu 1 --nu 1 --measure 'pmf[140]' --json
  ctmc solve departure-mg1 --lam 1 --r1 1 --r2 2 --K 5 --work 'erlang(k=2,mean=1.5)'
  ctmc solve mine.py:breakdowns --lam 0.9 --measure 'mean[Q]'
  ctmc solve chain.tra --measure 'prob[full]'    (its options: ctmc solve FILE --help)"""
_MOST_LIKELY = 10


def _file_command(path: str) -> click.Command:
    from ctmc.cli.solve_file import file_command

    return file_command(path)


@model_command("solve", epilog=_EXAMPLES, files=_file_command, own=[options.initial])
@options.measure
@options.truncation
@options.solver
@options.exact
@click.option("--bound", is_flag=True, help="Insist on a bound on the error of truncating.")
@click.option("--sensitivity", is_flag=True, help="Add each measure's derivatives.")
@options.device
@options.devices
@options.json
@options.output("Save the law: .npy, .npz or .csv.")
@options.plot
def command(
    flags: ModelFlags,
    exact: bool,
    sensitivity: bool,
    as_json: bool,
    output: Path | None,
    plot: Path | None,
    **settings: Any,
) -> None:
    """Solve a model or a file for its stationary law, and print its measures."""
    from ctmc.io.save import check_output
    from ctmc.modelling.model import Model
    from ctmc.results.result import visible_intervals
    from ctmc.solve import make_request, solve
    from ctmc.studies.solving import closed_form, usual_measures

    problem = flags.build()
    if output is not None:
        check_output(output)
    if not isinstance(problem, Model):
        settings["measures"] = settings["measures"] or usual_measures(problem)
    if exact:
        _refuse_with_exact(sensitivity=sensitivity, output=output, **settings)
    with solve_progress() as progress:
        request = make_request(problem, progress=progress, **settings)
        result = (closed_form if exact else solve)(problem, request)
    if not result.asked:
        result = replace(result, asked=_most_likely(result))
    measures = {name: float(value) for name, value in result.measures.items()}
    if unknown := [name for name, value in measures.items() if value != value]:
        raise SolveError(f"No value could be computed for {', '.join(unknown)}.")
    slopes = None
    if sensitivity:
        from ctmc.studies.sensitivity import sensitivities

        slopes = sensitivities(problem if flags.is_built_in else flags.open(), result, request)

    heading = title(flags.type.name, flags.shown(problem))
    if as_json:
        named = {"model": flags.type.name, "parameters": flags.shown(problem)}
        record = named | result_record(result, measures) | named
        print_json(record | ({"sensitivity": slopes} if slopes else {}))
    else:
        shown = result.intervals if request.bound else visible_intervals(result)
        _print(heading, replace(result, intervals=shown), measures, slopes or {})
    if output is not None:
        ctmc.save(output, result)
    save_plot(plot, result, heading)


def _refuse_with_exact(measures: tuple[str, ...], **others: Any) -> None:
    for name in (
        "truncation",
        "method",
        "backend",
        "bound",
        "initial",
        "devices",
        "sensitivity",
        "output",
    ):
        if others.get(name) not in (None, False, "auto"):
            raise InputError(f"--{name} applies to the chain, so it cannot go with --exact.")


def _most_likely(result: Result) -> tuple[str, ...]:
    """The measures to show for a chain that has no variables, labels or rewards."""
    likeliest = (-result.kept()[1]).argsort(kind="stable")[:_MOST_LIKELY]
    return tuple(f"pmf[{result.space.name(state)}]" for state in sorted(likeliest))


def _print(
    heading: str, result: Result, measures: dict[str, float], slopes: dict[str, dict[str, Any]]
) -> None:
    usage = result.law.usage()
    meanings = {name: usage[result.law.parse(name).name][1] for name in measures}
    print_text(heading + "\n")
    if result.model is None:  # the names of a user's own variables and labels need no gloss
        print_table(["measure", "value"], measures.items())
    else:
        rows = [[name, value, meanings[name]] for name, value in measures.items()]
        print_table(["measure", "value", "meaning"], rows)
    print_text()
    if result.intervals:
        ends = (
            (name, f"{low:.15g}", f"{high:.15g}") for name, (low, high) in result.intervals.items()
        )
        print_table(["interval of", "from", "to"], ends)
        print_text()
    if slopes:
        names = list(next(iter(slopes.values())))
        rows = [[name, *(slopes[measure][name] for measure in slopes)] for name in names]
        print_table(["derivative in", *slopes], rows)
        if any(None in row for row in rows):
            print_text("Blank: no derivative to six digits, as at a kink or of an infinite value.")
        print_text()
    if result.method == "exact":
        print_text("From the closed form.")
        print_notes(result.notes)
    else:
        print_diagnostics(result)
