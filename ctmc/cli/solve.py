"""`ctmc solve`: one model, solved and printed."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctmc
from ctmc.cli import options
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import (
    is_first_process,
    print_diagnostics,
    print_json,
    print_table,
    print_text,
    result_record,
    solve_progress,
    title,
)
from ctmc.errors import InputError, SolveError

if TYPE_CHECKING:
    from ctmc.results.result import Result
    from ctmc.truncation.model import Model

_EXAMPLES = """\b
Examples:
  ctmc solve observer --lam 1 --mu 1 --nu 0.01 --plot law.png
  ctmc solve observer --lam 1 --mu 1 --nu 1 --measure 'pmf[140]' --json
  ctmc solve departure-mg1 --lam 1 --r1 1 --r2 2 --K 5 --work 'erlang(k=2,mean=1.5)'
  ctmc solve chain.tra --measure 'prob[full]'    (its options: ctmc solve FILE --help)"""


def _file_command(path: str) -> click.Command:
    from ctmc.cli.solve_file import file_command

    return file_command(path)


@model_command("solve", epilog=_EXAMPLES, files=_file_command)
@options.measure
@options.truncation
@options.tol
@options.method
@options.backend
@options.exact
@click.option("--bound", is_flag=True, help="Add a proven bound on the error of truncating.")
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
    model = flags.build()
    if output is not None:
        from ctmc.io.save import check_output

        check_output(output)
    if exact:
        _refuse_with_exact(sensitivity=sensitivity, output=output, **settings)
        result = _closed_form(model, settings["measures"])
    else:
        with solve_progress() as progress:
            result = ctmc.stationary(model, progress=progress, **settings)
    measures = {name: float(value) for name, value in result.measures.items()}
    if unknown := [name for name, value in measures.items() if value != value]:
        raise SolveError(f"No value could be computed for {', '.join(unknown)}.")
    slopes = None
    if sensitivity:
        from ctmc.solve import make_request
        from ctmc.studies.sensitivity import sensitivities

        slopes = sensitivities(model, result, make_request(model, **settings))

    if as_json:
        print_json(result_record(result, measures) | ({"sensitivity": slopes} if slopes else {}))
    else:
        _print(result, measures, slopes or {})
    if output is not None:
        ctmc.save(output, result)
    if plot is not None:
        from ctmc.plots.law import plot_law

        plot_law(plot, result.law, title(model.name, result.parameters), is_first_process())


def _refuse_with_exact(measures: tuple[str, ...], **others: Any) -> None:
    for name in ("truncation", "method", "backend", "bound", "devices", "sensitivity", "output"):
        if others[name] not in (None, False, "auto"):
            raise InputError(f"--{name} applies to the chain, so it cannot go with --exact.")


def _closed_form(model: Model, measures: tuple[str, ...]) -> Result:
    began = time.perf_counter()
    asked = measures or model.default_measures
    for name in asked:
        model.law_type.parse(name)
    return ctmc.Result(
        model.exact(),
        method="exact",
        states=0,
        residual=0.0,
        error=0.0,
        entrywise=True,
        seconds=time.perf_counter() - began,
        model=model.name,
        settings=tuple(model.parameters().items()),
        asked=asked,
    )


def _print(result: Result, measures: dict[str, float], slopes: dict[str, dict[str, Any]]) -> None:
    usage = result.law.usage()
    meanings = {name: usage[result.law.parse(name).name][1] for name in measures}
    print_text(title(str(result.model), result.parameters) + "\n")
    print_table(["measure", "value", "meaning"], [(n, v, meanings[n]) for n, v in measures.items()])
    print_text()
    if result.intervals:
        ends = (
            (name, f"{low:.15g}", f"{high:.15g}") for name, (low, high) in result.intervals.items()
        )
        print_table(["proven interval of", "from", "to"], ends)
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
    else:
        print_diagnostics(result)
