"""`ctmc transient`: measures at one time or at many."""

from pathlib import Path
from typing import Any

import ctmc
from ctmc.cli import in_time, options
from ctmc.cli.output import (
    print_json,
    print_notes,
    print_table,
    print_text,
    save_plot,
    solve_progress,
)
from ctmc.errors import InputError

_EXAMPLES = """\b
Examples:
  ctmc transient observer --lam 1 --mu 1 --nu 1 --time 0:10:0.5 --plot curve.png
  ctmc transient mine.py:call_centre --initial N=0 --time 8,24 --measure 'accumulated[lost]'
  ctmc transient embedded.prism --const MAX_COUNT=2 --time 43200 --measure 'prob[down]'"""


@in_time.model_or_file("transient", _EXAMPLES)
@in_time.number_list("--time", "time", "The times, as in 1,2,5 or 0:24:0.5.")
@in_time.number_list("--steps", "steps", "The numbers of steps, in discrete time.")
@in_time.initial
@options.measure
@options.relative_tol
@options.backend
@options.device
@options.devices
@options.json
@options.plot
def command(
    problem: Any,
    heading: str,
    named: dict[str, Any],
    as_json: bool,
    plot: Path | None,
    **settings: Any,
) -> None:
    """Follow a model or a file from its start, and print its measures at some times.

    The measures are those of a lattice, such as mean[Q], and accumulated[NAME].
    """
    if settings["time"] is None and settings["steps"] is None:
        raise InputError("Give --time or, in discrete time, --steps.")
    with solve_progress() as progress:
        curve = ctmc.transient(problem, progress=progress, **settings)
    work = {
        name: getattr(curve, name) for name in ("method", "backend", "device", "error", "seconds")
    }
    if as_json:
        print_json(named | {"points": curve.table()} | work | {"notes": curve.notes})
    else:
        print_text(heading + "\n")
        print_table([*curve.over, *curve.measures], (list(row.values()) for row in curve.table()))
        print_text(
            f"\nBy {curve.method} in {curve.seconds:.3g} s. Relative error: {curve.error:.0e}."
        )
        print_notes(curve.notes)
    save_plot(plot, curve, heading)
