"""`ctmc export`: write the chain of a model or a file for another tool."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctmc
from ctmc.cli import options, solve_file
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import print_json, print_notes, print_text
from ctmc.errors import InputError

if TYPE_CHECKING:
    from ctmc.chains.sparse import Chain
    from ctmc.lattices.lattice import Truncation

_EXAMPLES = """\b
Examples:
  ctmc export observer --lam 1 --mu 1 --nu 1 --truncation 100 --output observer.drn
  ctmc export mine.py:breakdowns --lam 0.9 --output breakdowns.tra
  ctmc export kanban.prism --const t=2 --output kanban.npz
  ctmc export edges.csv --output chain.tra --dialect prism"""

_output = options.output("The file to write: .tra, .drn, .mtx or .npz.", required=True)
_dialect = click.option(
    "--dialect",
    type=click.Choice(["storm", "prism"], case_sensitive=False),
    default="storm",
    show_default=True,
    help="Whose .tra and .lab files to write.",
)


def _file_command(path: str) -> click.Command:
    @click.command(path)
    @solve_file.reading_options
    @_output
    @_dialect
    @options.json
    def command(output: Path, dialect: str, as_json: bool, **hints: Any) -> None:
        """Write the chain in a file in another format."""
        _check(output)
        solve_file.refuse_overwrite(path, output)
        chain = solve_file.load_file(path, **hints)
        if isinstance(chain, ctmc.Result):
            raise InputError(f"{path} is a saved result, which holds no chain.")
        _write(chain, None, output, dialect, as_json)

    return command


@model_command("export", epilog=_EXAMPLES, files=_file_command, own=[options.initial])
@options.truncation
@options.tol
@_output
@_dialect
@options.json
def command(flags: ModelFlags, output: Path, dialect: str, as_json: bool, **settings: Any) -> None:
    """Write a model's truncated chain, or a file's chain, in full precision.

    Without --truncation, the model is solved first to find the one that meets --tol.
    """
    from ctmc.cli.exported_chain import exported_chain

    problem = flags.build()
    _check(output)
    _write(*exported_chain(problem, **settings), output, dialect, as_json)


def _check(output: Path) -> None:
    from ctmc.io.save import CHAIN_FORMATS, check_output

    check_output(output, CHAIN_FORMATS)


def _write(
    chain: Chain, truncation: Truncation | None, output: Path, dialect: str, as_json: bool
) -> None:
    ctmc.save(output, chain, dialect=dialect)
    notes = (*chain.notes, *_format_notes(chain, output, dialect))
    if as_json:
        print_json(
            {
                "kind": "dtmc" if chain.discrete else "ctmc",
                "states": chain.size,
                "transitions": len(chain.rates),
                "truncation": truncation,
                "notes": notes,
            }
        )
        return
    cut = "" if truncation is None else f", at truncation {_in_words(truncation)}"
    print_text(f"Wrote {output}: {solve_file.describe_chain(chain)}{cut}.")
    print_notes(notes)


def _in_words(truncation: Truncation) -> str:
    if isinstance(truncation, Mapping):
        return ",".join(f"{name}={bound}" for name, bound in truncation.items())
    return f"{truncation:,}"


def _format_notes(chain: Chain, output: Path, dialect: str) -> Iterator[str]:
    """What the format leaves out, and what Storm cannot read in it."""
    from ctmc.io.beside import split_name

    space, extension = chain.space, split_name(output)[1]
    lost = ["names of states"] if space.names is not None and extension != ".npz" else []
    if extension == ".mtx":
        lost += [kind for kind in ("variables", "labels", "rewards") if getattr(space, kind)]
    if lost:
        yield f"This format leaves out the {', '.join(lost)}; .npz keeps them."
    negative = any(values.min() < 0 for values in space.rewards.values())
    if (extension, dialect) == (".tra", "storm") and (negative or output.suffix.lower() != ".tra"):
        yield "Storm reads compression and negative rewards only in .drn, and not in .tra."
