"""`ctmc truncation`: how the answer converges as the truncation grows."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctmc
from ctmc.cli import options
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import print_json, print_notes, print_table, print_text, save_plot, title
from ctmc.cli.ranges import read_sizes
from ctmc.errors import SolveError

if TYPE_CHECKING:
    from ctmc.studies.truncation_study import TruncationStudy

_EXAMPLES = """\b
Examples:
  ctmc truncation observer --lam 1 --mu 1 --nu 0.5 --plot convergence.png
  ctmc truncation observer --lam 1 --mu 1 --nu 0.5 --edge block --edge Q=0,S=0"""


@model_command("truncation", epilog=_EXAMPLES, own=[options.initial])
@options.measure
@click.option(
    "--truncations",
    metavar="VALUES",
    help="The sizes to solve, such as 16,32,64 or 10:50:10 or, on a lattice, H=8,16,L=100,200.  "
    "[default: grow to meet tol]",
)
@click.option(
    "--edge",
    "edges",
    multiple=True,
    metavar="RULE",
    help="On a lattice, 'block' moves across the edge, or send them to a state such as Q=0,S=0. "
    "Repeat it to compare.  [default: block]",
)
@options.solver
@options.device
@options.json
@options.plot
def command(
    flags: ModelFlags,
    truncations: str | None,
    edges: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
    **settings: Any,
) -> None:
    """Show how the answer converges as the truncation grows, and the smallest that meets tol."""
    from ctmc.studies.solving import model_notes, usual_measures

    model = flags.build()
    if not flags.is_built_in:
        settings["measures"] = settings["measures"] or usual_measures(model)
    sizes = None if truncations is None else read_sizes(truncations)
    studies = [
        ctmc.truncation_study(model, sizes, edge=edge, **settings) for edge in edges or [None]
    ]
    heading = title(flags.type.name, flags.shown(model))
    notes = model_notes(model)
    if as_json:
        named = {"model": flags.type.name, "parameters": flags.shown(model), "tol": studies[0].tol}
        record = named | {"studies": [_record(study) for study in studies]}
        print_json(record | ({"notes": notes} if notes else {}))
    else:
        print_text(heading)
        for study in studies:
            _print(study, named=edges not in ((), ("block",)))
        print_notes(notes)
    save_plot(plot, studies, heading)
    largest = max((max(s.values()) if isinstance(s, dict) else s for s in sizes or ()), default=0)
    for study in studies:
        if study.smallest is None and (sizes is None or study.points[-1].truncation < largest):
            raise SolveError(study.note)


def _record(study: TruncationStudy) -> dict[str, Any]:
    return {
        "edge": study.edge,
        "smallest": study.smallest,
        "rate": study.rate and study.rate._asdict(),
        "note": study.note,
        "points": [point._asdict() for point in study.points],
    }


def _print(study: TruncationStudy, named: bool) -> None:
    from ctmc.runtime.memory import format_bytes

    rows = [
        [
            f"{point.truncation:,}",
            f"{point.states:,}",
            *point.measures.values(),
            *(
                x if x is None else f"{x:.1e}"
                for x in (point.edge_mass, point.truncation_error, point.distance)
            ),
            f"{point.seconds:.2g}",
            point.memory and format_bytes(point.memory),
        ]
        for point in study.points
    ]
    figures = ["edge mass", "own estimate", "distance", "seconds", "peak memory"]
    print_text(f"\nEdge rule: {study.edge}" if named else "")
    print_table(["truncation", "states", *study.points[0].measures, *figures], rows)
    if study.rate is None:
        print_text("\nToo few errors fall, above rounding, to show a rate of convergence.")
    else:
        print_text(f"\nThe error falls like {study.rate} at truncation N.")
    met = f"The smallest truncation that meets tol = {study.tol:g} is {study.smallest}."
    print_text(study.note or met)
