"""`ctmc solve FILE`: a chain from a file, solved and printed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctmc
from ctmc.cli import options
from ctmc.cli.output import (
    print_diagnostics,
    print_json,
    print_table,
    print_text,
    result_record,
    save_plot,
    solve_progress,
)
from ctmc.errors import InputError

if TYPE_CHECKING:
    from ctmc.chains.space import StateSpace
    from ctmc.chains.sparse import Chain
    from ctmc.results.result import Result

HINTS = ("kind", "transpose", "layout", "sheet", "constants", "max_states")  # of `reading_options`
_SUMMARY = 20  # measures of each sort
_MOST_LIKELY = 10
_EPILOG = """Formats: models as .prism, .sm, .pm and .jani; .umb, .tra (with the .sta, .lab,
.srew and .trew beside it), .pexp, .drn, .mtx, .npz, .npy, .mat, .xlsx, .csv and .tsv. Text may be
compressed.

Measures: pmf[STATE], prob[LABEL], prob[CONDITION], reward[NAME], mean[VARIABLE], var[VARIABLE],
moment[VARIABLE,n], quantile[VARIABLE,p].

\b
Examples:
  ctmc solve kanban.prism --const t=4 --measure 'reward[throughput]'
  ctmc solve cluster.tra --measure 'prob[premium]'
  ctmc solve weather.csv --transpose --measure 'pmf[sunny]' --json"""


def _read_constants(
    ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, str]:
    constants: dict[str, str] = {}
    for definition in (part for text in texts for part in text.split(",")):
        name, _, value = map(str.strip, definition.partition("="))
        if not (name and value):
            raise click.BadParameter(f"write NAME=VALUE, such as t=4, not {definition!r}.")
        if name in constants:
            raise click.BadParameter(f"{name} is given twice.")
        constants[name] = value
    return constants


const = click.option(
    "--const",
    "constants",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_read_constants,
    help="A constant of a PRISM or JANI model. Repeat it, or write N=4,p=0.5.",
)
max_states = click.option(
    "--max-states",
    type=click.IntRange(min=1),
    metavar="N",
    help="The most states that a PRISM or JANI model may have.  [default: what memory holds, or "
    "a million if the model seems infinite]",
)
kind = click.option(
    "--kind",
    type=click.Choice(["ctmc", "dtmc", "counts"], case_sensitive=False),
    help="Whether the values are rates, probabilities, or counts of observed transitions.  "
    "[default: from the file]",
)
transpose = click.option("--transpose", is_flag=True, help="The columns are the source states.")
layout = click.option(
    "--layout",
    type=click.Choice(["matrix", "edges", "headed-edges"]),
    help="What a table of bare numbers is, if it can be read in two ways.",
)
sheet = click.option("--sheet", metavar="NAME", help="The sheet of a workbook that has several.")


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The options that go to `load_file`."""
    return kind(transpose(layout(sheet(const(max_states(command))))))


def file_command(path: str) -> click.Command:
    """The command that solves the file at `path`."""

    @click.command(path, epilog=_EPILOG)
    @reading_options
    @click.option(
        "--initial",
        metavar="STATE",
        help="The state or label to start from, which matters if there are several closed "
        "classes.  [default: the label init]",
    )
    @options.measure
    @options.solver
    @options.device
    @options.devices
    @options.json
    @options.output("Save the law: .npy, .npz or .csv.")
    @options.plot
    def command(
        measures: tuple[str, ...],
        as_json: bool,
        output: Path | None,
        plot: Path | None,
        **settings: Any,
    ) -> None:
        """Solve the chain in a file, or show a saved result.

        Without --measure, it prints the labels, rewards, means and most likely states.
        """
        from ctmc.io.save import check_output

        if output is not None:
            check_output(output)
            refuse_overwrite(path, output)
        loaded = load_file(path, **{name: settings.pop(name) for name in HINTS})
        if isinstance(loaded, ctmc.Result):
            result = _saved_result(path, loaded, measures, settings)
        else:
            result = _solve(loaded, measures, settings)
        values = {name: float(value) for name, value in result.measures.items()}
        likely = {} if measures else _most_likely(result)
        if output is not None:
            ctmc.save(output, result)
        save_plot(plot, result, Path(path).name)
        if as_json:
            print_json(result_record(result, values) | ({"most_likely": likely} if likely else {}))
        else:
            _print(path, loaded, result, values, likely)

    return command


def load_file(path: str, **hints: Any) -> Chain | Result:
    """Load a file. A terminal shows the progress, since a large model takes minutes to build."""
    import time
    from concurrent.futures import ThreadPoolExecutor, wait

    import psutil

    from ctmc.io.beside import split_name
    from ctmc.io.languages import LANGUAGES
    from ctmc.runtime.memory import format_bytes, free_host_memory

    with solve_progress() as progress:
        show: Any = progress
        if show:
            show(f"Reading {path}")
        if split_name(Path(path))[1] not in LANGUAGES:
            return ctmc.load(path, **hints)
        # Storm does not look for Ctrl-C, so it builds in a thread while this one waits.
        loading, start = ThreadPoolExecutor(1).submit(ctmc.load, path, **hints), time.monotonic()
        while show and not wait([loading], timeout=1).done:
            used, free = psutil.Process().memory_info().rss, free_host_memory()
            show(
                f"Building the states of {path}: {time.monotonic() - start:.0f} s, "
                f"{format_bytes(used)} of memory used, {format_bytes(free)} free"
            )
        return loading.result()


def refuse_overwrite(path: str, output: Path) -> None:
    """Keep a command from replacing the file that it reads."""
    if output.exists() and Path(path).exists() and output.samefile(path):
        raise InputError(f"--output would overwrite {path}, which is the input. Name another file.")


def _solve(chain: Chain, measures: tuple[str, ...], settings: dict[str, Any]) -> Result:
    import numpy as np

    from ctmc.results.subset_law import law_on

    space = chain.space
    unsolved = law_on(np.zeros(space.shape), space)
    for name in measures:  # a misspelt name should not wait for the solve
        unsolved.measure(name)
    if settings["initial"] is not None:
        space.distribution(settings["initial"], "--initial")
    with solve_progress() as progress:
        result = ctmc.stationary(chain, measures=measures, progress=progress, **settings)
    return replace(result, asked=measures or _summary(space))


def _saved_result(
    path: str, result: Result, measures: tuple[str, ...], settings: dict[str, Any]
) -> Result:
    for name, value in settings.items():
        if value not in (None, "auto"):
            raise InputError(f"{path} is a result that is already solved, so it takes no --{name}.")
    notes = (*result.notes, "This is a saved result; nothing was solved.")
    usual = () if result.model else _summary(result.space)
    return replace(result, asked=measures or result.asked or usual, notes=notes)


def _summary(space: StateSpace) -> tuple[str, ...]:
    sorts = {
        "prob": [name for name in space.labels if name != "init" and space.labels[name].any()],
        "reward": list(space.rewards),
        "rate": list(space.moves),
        "mean": [name for name, values in space.variables.items() if values.dtype.kind in "biuf"],
    }
    plain = {sort: [n for n in names if n and n == n.strip()] for sort, names in sorts.items()}
    return tuple(f"{sort}[{name}]" for sort, names in plain.items() for name in names[:_SUMMARY])


def _most_likely(result: Result) -> dict[str, float]:
    import numpy as np

    from ctmc.results.state_law import DiscreteLaw

    if not isinstance(result.law, DiscreteLaw):
        return {}
    _, pi = result.kept()
    least = np.partition(pi, -_MOST_LIKELY)[-_MOST_LIKELY] if len(pi) > _MOST_LIKELY else 0
    states = np.flatnonzero((pi >= least) & (pi > 0))
    states = states[np.argsort(-pi[states], kind="stable")[:_MOST_LIKELY]]
    return {result.space.name(state): float(pi[state]) for state in states}


def _print(
    path: str,
    loaded: Chain | Result,
    result: Result,
    measures: dict[str, float],
    likely: dict[str, float],
) -> None:
    what = "a saved result" if isinstance(loaded, ctmc.Result) else describe_chain(loaded)
    print_text(f"{path}: {what}\n")
    tables = {("measure", "value"): measures, ("most likely states", "probability"): likely}
    for headers, values in tables.items():
        if values:
            print_table(headers, ((_printable(name), value) for name, value in values.items()))
            print_text()
    print_diagnostics(result)


def describe_chain(chain: Chain) -> str:
    """A chain's kind and size, in words."""
    name = "DTMC" if chain.discrete else "CTMC"
    return f"a {name} of {chain.size:,} states and {len(chain.rates):,} transitions between them"


def _printable(name: str) -> str:
    """A name from a file, with any control codes shown rather than sent to the terminal."""
    return name if name.isprintable() else repr(name)
