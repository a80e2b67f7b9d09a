"""`ctmc conjecture`: the observer model on its way to a limit, with a verdict."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ctmc
from ctmc.cli import options
from ctmc.cli.output import print_json, print_table, print_text, save_plot
from ctmc.cli.ranges import read_numbers

if TYPE_CHECKING:
    from ctmc.models.observer.conjecture import Conjecture

_EXAMPLES = """\b
Examples:
  ctmc conjecture --plot conjecture.png
  ctmc conjecture --lam 3 --mu 1 --nu log:1e-2:1e-4:5 --json
  ctmc conjecture --limit infinity"""
_MEANINGS = {
    "zero": """distance: the largest gap between P(x^nu, y^nu) and the conjectured formula.
p_stopped: the mass on the Q axis itself, P(S = 0).
mass_q, mass_s: the mass along each axis, P(S <= rho < Q) and P(Q <= rho < S).
scaled_mean_q, scaled_mean_s: nu E[Q] and nu E[S].
kolmogorov_q, kolmogorov_s: the distance of nu Q or nu S, on its axis, from the exponential law.""",
    "infinity": """distance: the total variation distance from Poisson(rho) on the diagonal.
pgf_gap: the largest gap between P(x, y) and exp(rho (xy - 1)).
scaled_mismatch, scaled_excess: nu P(Q != S) and nu (E[Q] - rho).""",
}
_SECOND_ORDER = """P(S = 0) = 1/2 - c nu log(1/nu) + O(nu).
E[Q] = lam/(2 nu) - d log(1/nu) + O(1).
A heuristic predicts c = h/(4 mu) and d = h min(rho, 1)/4, where h is the mean number of
observations from speed 1 to speed 0."""
_COEFFICIENTS = {"p_stopped": "c", "mean": "d"}
_EVIDENCE = "This is numerical evidence, not a proof."


@click.command("conjecture", epilog=_EXAMPLES)
@click.option("--lam", type=float, default=1.0, show_default=True, help="The arrival rate.")
@click.option("--mu", type=float, default=1.0, show_default=True, help="The rate at speed 1.")
@click.option(
    "--limit",
    type=click.Choice(["zero", "infinity"]),
    default="zero",
    show_default=True,
    help="Where nu goes.",
)
@click.option("--nu", metavar="LIST", help="The rates to solve.  [default: down to 1e-10]")
@options.json
@options.plot
def command(
    lam: float, mu: float, limit: str, nu: str | None, as_json: bool, plot: Path | None
) -> int:
    """Test the observer model's limit as nu goes to 0 or to infinity.

    Toward 0, (nu Q, nu S) is conjectured to put half an exponential law of mean lam on each axis.
    The exit code is 1 if the figures contradict the limit.
    """
    found = ctmc.conjecture(lam, mu, limit=limit, nu=None if nu is None else read_numbers("nu", nu))
    if as_json:
        print_json(_record(found))
    else:
        _print(found)
    save_plot(plot, found)
    return int(found.verdict == "inconsistent")


def _record(found: Conjecture) -> dict[str, Any]:
    points = [
        {key: getattr(point, key) for key in ("nu", "mean", "truncation", "truncation_error")}
        | {name: figure.value for name, figure in point.figures.items()}
        | {"errors": {name: figure.error for name, figure in point.figures.items()}}
        for point in found.points
    ]
    return {
        "parameters": {"lam": found.lam, "mu": found.mu},
        "limit": found.limit,
        "verdict": found.verdict,
        "notes": [_EVIDENCE],
        "points": points,
        "limits": {name: dataclasses.asdict(limit) for name, limit in found.limits.items()},
        "second_order": {name: dataclasses.asdict(x) for name, x in found.second_order.items()},
    }


def _print(found: Conjecture) -> None:
    print_text(f"observer: lam = {found.lam:g}, mu = {found.mu:g}, nu toward {found.limit}\n")
    figures = [
        [name, *(f"{p.figures[name].value:.7g}" for p in found.points)]
        for name in found.points[0].figures
    ]
    rows = [
        ["mean", *(f"{point.mean:.7g}" for point in found.points)],
        *figures,
        ["truncation", *(f"{point.truncation:,}" for point in found.points)],
        [
            "largest error",
            *(f"{max(f.error for f in p.figures.values()):.0e}" for p in found.points),
        ],
    ]
    print_table(["nu", *(f"{point.nu:g}" for point in found.points)], rows)
    print_text(f"\n{_MEANINGS[found.limit]}\n")
    if not found.limits:
        print_text(
            "To extrapolate, give three or more rates near the limit, a factor 5 apart in all."
        )
    else:
        rows = [
            [
                name,
                f"{x.claimed:.7g}",
                f"{x.found:.7g}",
                f"{x.uncertainty:.0e}",
                x.rate,
                f"{x.power:.2f}",
                x.verdict,
            ]
            for name, x in found.limits.items()
        ]
        print_table(["figure", "claimed", "limit", "±", "best rate", "free power", "verdict"], rows)
        misfits = found.limits["distance"].misfits.items()
        listed = "; ".join(f"{name}: {misfit:.1e}" for name, misfit in misfits)
        print_text(f"\nRelative misfit of each rate to the distance. {listed}.")
    if found.second_order:
        print_text(f"\n{_SECOND_ORDER}\n")
        rows = [
            [_COEFFICIENTS[name], f"{x.found:.9g}", f"{x.uncertainty:.0e}", f"{x.predicted:.9g}"]
            for name, x in found.second_order.items()
        ]
        print_table(["coefficient", "measured", "±", "predicted"], rows)
    print_text(f"\nVerdict: {found.verdict}. {_EVIDENCE}")
