"""Draw each measure on its way to a limit, with the power of h divided out."""

import numpy as np

from ctmc.plots.canvas import Canvas, literal
from ctmc.plots.scales import scale_of
from ctmc.studies.limit import LimitStudy


def draw_limit(canvas: Canvas, study: LimitStudy) -> None:
    """A panel for each measure. h falls to the right, where the points should meet the line."""
    h = np.array([point.h for point in study.points])
    panels = canvas.panels(len(study.limits), "measure")
    for axes, (name, found) in zip(panels, study.limits.items(), strict=True):
        values = np.array([point.measures[name] for point in study.points])
        values /= h ** (found.power or 0)
        axes.plot(h, values, "o-", ms=4, label="solved" if found.value is not None else str(found))
        if found.value is not None and found.uncertainty is not None:
            label = f"limit {found.value:.8g} ± {found.uncertainty:.1g}"
            axes.axhline(found.value, color="C3", linewidth=1, label=label)
            margin = 3 * found.uncertainty
            axes.axhspan(found.value - margin, found.value + margin, color="C3", alpha=0.15)
        scaled = f" / $h^{{{found.power_text}}}$" if found.power else ""
        axes.set(xscale="log", yscale=scale_of(values), xlim=(1.5 * h[0], h[-1] / 1.5))
        axes.set(xlabel=literal(f"h = {study.h}"), ylabel=literal(name) + scaled)
        axes.legend(fontsize=9)
