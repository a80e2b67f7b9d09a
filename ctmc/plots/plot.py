"""`ctmc.plot`: the picture of anything that ctmc returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ctmc.errors import InputError
from ctmc.fitting.fit import Fit
from ctmc.plots.canvas import Canvas, drawing
from ctmc.plots.conjecture import draw_conjecture
from ctmc.plots.curve import draw_curve, draw_passage
from ctmc.plots.fit import draw_fit
from ctmc.plots.law import draw_law
from ctmc.plots.limit import draw_limit
from ctmc.plots.optimum import draw_optimum
from ctmc.plots.policy import draw_policy
from ctmc.plots.sweep import draw_sweep
from ctmc.plots.truncation import draw_truncation
from ctmc.questions.curve import Curve
from ctmc.questions.passage_law import PassageLaw
from ctmc.questions.policy import Policy
from ctmc.results.law import Law
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.studies.limit import LimitStudy
from ctmc.studies.optimize import Optimum
from ctmc.studies.sweep import Sweep
from ctmc.studies.truncation_study import TruncationStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWERS: dict[type, Callable[[Canvas, Any], None]] = {
    Result: lambda canvas, result: draw_law(canvas, result.law),
    Law: draw_law,
    Fit: draw_fit,
    Sweep: draw_sweep,
    Optimum: draw_optimum,
    TruncationStudy: lambda canvas, study: draw_truncation(canvas, [study]),
    LimitStudy: draw_limit,
    Curve: draw_curve,
    PassageLaw: draw_passage,
    Policy: draw_policy,
}


def plot(
    item: Any, *, ax: Axes | None = None, title: str | None = None, scale: str | None = None
) -> Figure:
    """Draw a result, a curve in time, the law of a passage time, a policy, a fit, or any study.

    A notebook shows the figure that is returned. Elsewhere, call its `savefig`.

    Arguments:
        item: What a function of ctmc returned, or a list of truncation studies to compare.
        ax: Matplotlib axes to draw on, instead of a new figure. Of a law or a truncation study
            they get the main panel.
        title: A heading, which is shown as typed.
        scale: `"linear"` or `"log"`, for the values of a law, a curve or a sweep. By default a law
            has its bulk on a linear axis, and its tail on a logarithmic one beside it.

    Raises:
        InputError: If Matplotlib is not installed, the item has no picture, or `ax` is given for
            a picture that needs several panels.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)])
    >>> figure = ctmc.plot(ctmc.stationary(queue))
    >>> print(figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel())
    Q probability
    """
    draw = _drawer(item)
    if scale is not None:
        checks.one_of("scale", scale, ("linear", "log"))
        if not isinstance(item, Result | Law | PassageLaw | Curve | Sweep):
            raise InputError("Only a law, a curve in time or a sweep takes a scale.")
    with drawing(ax, title, scale) as canvas:
        draw(canvas, item)
    return canvas.figure


def _drawer(item: Any) -> Callable[[Canvas, Any], None]:
    for kind, draw in _DRAWERS.items():
        if isinstance(item, kind):
            return draw
    if isinstance(item, list | tuple) and {type(entry) for entry in item} == {TruncationStudy}:
        return draw_truncation
    if type(item).__name__ == "Conjecture":  # plots may not import the models
        return draw_conjecture
    raise InputError(
        f"Cannot plot a {type(item).__name__}. Pass what stationary, fit, sweep, optimize, "
        "truncation_study, limit, conjecture, transient, passage_time, sojourn_time or "
        "optimal_policy returned."
    )
