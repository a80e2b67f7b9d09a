"""Draw the error and the cost of a model against its truncation."""

from collections.abc import Sequence

import numpy as np

from ctmc.plots.canvas import Canvas, literal
from ctmc.plots.scales import whole_ticks
from ctmc.studies.truncation_study import TruncationStudy


def draw_truncation(canvas: Canvas, studies: Sequence[TruncationStudy]) -> None:
    """Errors and times, with a colour for each study's edge rule. Given axes get the errors."""
    errors, times = canvas.ax, None
    if errors is None:
        errors, times = canvas.whole(10.5, 4.6).subplots(1, 2, width_ratios=[2, 1])
    for number, study in enumerate(studies):
        colour, rule = f"C{number}", f"{literal(study.edge)}: " if len(studies) > 1 else ""
        sizes = [point.truncation for point in study.points]
        falls = f" ∝ {study.rate}" if study.rate else ""
        for field, style, label in (
            ("distance", "o-", f"error{falls}"),
            ("truncation_error", "--", "own estimate"),
            ("edge_mass", ":", "edge mass"),
        ):
            values = np.array([getattr(point, field) for point in study.points], float)
            if np.any(values > 0):
                errors.plot(sizes, values, style, color=colour, ms=4, label=rule + label)
        if study.smallest is not None:
            label = f"{rule}smallest is {study.smallest:,}"
            errors.plot(study.smallest, study.tol, "*", color=colour, ms=13, label=label)
        if times is not None:
            seconds = [point.seconds for point in study.points]
            times.semilogy(sizes, seconds, "o-", color=colour, ms=4)
            times.set(xlabel="truncation N", ylabel="seconds, once compiled")
    tol, rate = studies[0].tol, studies[0].rate
    errors.axhline(tol, color="k", linewidth=0.8, label=f"tol = {tol:g}")
    errors.set_yscale("log", nonpositive="mask")
    errors.set_ylim(max(errors.get_ylim()[0], 1e-18), min(errors.get_ylim()[1], 10))
    errors.set_xscale("log" if rate and rate.kind == "power" else "linear")
    errors.set(xlabel="truncation N", ylabel="error")
    for axes in [errors] if times is None else [errors, times]:
        whole_ticks(axes, "x", sizes)
    errors.legend(fontsize=8)
