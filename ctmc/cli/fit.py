"""`ctmc fit`: the solved law beside the mixtures that its paper predicts."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from ctmc.fitting.fit import Fit
    from ctmc.fitting.region_fit import RegionFit

_EXAMPLES = """\b
Examples:
  ctmc fit observer --lam 1 --mu 1 --nu 1 --plot fit.png
  ctmc fit departure-mg1 --lam 1 --r1 0.8 --r2 2 --K 8 --work 'exp(rate=1)' --json"""


@model_command("fit", epilog=_EXAMPLES)
@options.truncation
@options.solver
@options.device
@options.json
@options.plot
def command(flags: ModelFlags, as_json: bool, plot: Path | None, **settings: Any) -> int:
    """Solve a model, and compare each region with the terms that its paper predicts.

    For your own lattice with repeats_from, the terms are the roots of its exact law. The exit
    code is 1 if a region disagrees.
    """
    from ctmc.fitting.fit import fit

    model = flags.build()
    found = fit(model, **{name: value for name, value in settings.items() if value != "auto"})
    named = {"model": flags.type.name, "parameters": flags.shown(model)}
    heading = title(flags.type.name, flags.shown(model))
    if as_json:
        regions = [_record(region) for region in found.regions]
        solve = result_record(found.result, found.result.measures)
        print_json({"agrees": found.agrees, "regions": regions} | solve | named)
    else:
        print_text(heading)
        for region in found.regions:
            _print(region)
        print_text("\n" + _conclusion(found))
        print_notes(found.result.notes)
    save_plot(plot, found, heading)
    return 0 if found.agrees else 1


def _record(found: RegionFit) -> dict[str, Any]:
    points = found.region.points
    terms = [
        {
            "predicted": _json_number(term.predicted),
            "fitted": _json_number(term.fitted),
            "uncertainty": term.uncertainty,
            "power": term.power,
            "weight": _json_number(term.weight),
            "note": term.note,
        }
        for term in found.terms
    ]
    return {
        "name": found.region.name,
        "verdict": found.verdict,
        "note": found.note,
        "kind": "roots" if found.region.geometric else "exponents",
        "start": points[0] if points.size else None,
        "points": points.size,
        "terms": terms,
        "misfit": found.misfit,
        "exact_distance": found.exact_distance,
        "tolerance": found.tolerance,
    }


def _json_number(number: complex | None) -> Any:
    if number is None:
        return None
    return {"real": number.real, "imag": number.imag} if number.imag else number.real


def _print(found: RegionFit) -> None:
    points = found.region.points
    span = f"{points.size} points from {points[0]:g} to {points[-1]:g}" if points.size else "empty"
    print_text(f"\n{found.region.name} ({span}): {found.verdict}")
    if found.terms:
        word = "root" if found.region.geometric else "exponent"
        rows = [
            [
                _text(term.predicted, 10),
                _text(term.fitted, 10),
                _text(term.uncertainty, 1),
                term.power,
                _text(term.weight, 7),
                term.note,
            ]
            for term in found.terms
        ]
        print_table([f"predicted {word}", "fitted", "±", "power", "weight", ""], rows)
    figures = {"worst misfit": found.misfit, "distance to the closed form": found.exact_distance}
    shown = [f"{name} {value:.1e}" for name, value in figures.items() if value is not None]
    allowed = [f"{', '.join(shown)} (relative; {found.tolerance:.0e} allowed)"] if shown else []
    print_text("; ".join(filter(None, [found.note, *allowed])))


def _text(number: complex | None, digits: int) -> str:
    if number is None:
        return ""
    return f"{number.real:.{digits}g}" + (f"{number.imag:+.{digits}g}i" if number.imag else "")


def _conclusion(found: Fit) -> str:
    verdicts = [region.verdict for region in found.regions]
    undecided = verdicts.count("undecided")
    rest = f" {undecided} could not be decided." if undecided else ""
    if not found.agrees:
        return f"DISAGREES in {verdicts.count('disagrees')} of {len(verdicts)} regions.{rest}"
    if undecided == len(verdicts):
        return "Nothing disagrees, but no region could be decided."
    return f"Agrees in {len(verdicts) - undecided} of {len(verdicts)} regions.{rest}"
