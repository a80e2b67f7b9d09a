"""Draw the goal of a search against its parameters."""

import numpy as np

from ctmc.plots.canvas import Axes, Canvas, literal
from ctmc.plots.scales import scale_of
from ctmc.studies.optimize import Optimum


def draw_optimum(canvas: Canvas, found: Optimum) -> None:
    """The curve over one parameter. With more, for each the best that was seen at each value."""
    for axes, name in zip(canvas.panels(len(found.best), "parameter"), found.best, strict=True):
        _draw(axes, found, name)
        axes.set(xlabel=literal(name), ylabel=literal(found.goal))


def _draw(axes: Axes, found: Optimum, name: str) -> None:
    x = np.array([point.parameters[name] for point in found.points])
    y = np.array([point.value for point in found.points])
    places, group = np.unique(x, return_inverse=True)
    distance = np.abs(y - found.value)
    order = np.lexsort((distance, group))
    best = order[np.searchsorted(group[order], np.arange(len(places)))]
    skipped = np.setdiff1d([point.parameters[name] for point in found.skipped], places)

    if len(found.best) > 1:
        axes.plot(x, y, ".", color="0.75", ms=3, label="tried")
        axes.plot(places, y[best], "C0.", label="best at this value")
    else:
        # A gap at each skipped point keeps the line from bridging it.
        by_place = np.argsort(np.r_[places, skipped])
        line = np.r_[places, skipped][by_place], np.r_[y[best], skipped * np.nan][by_place]
        axes.plot(*line, "C0.-", ms=4 if len(places) < 100 else 0)
    for number, other in enumerate(found.others):
        label = None if number else "local optimum"
        axes.plot(other.parameters[name], other.value, "C1o", mfc="none", ms=8, label=label)
    label = f"{found.value:.6g} at {literal(name)} = {found.best[name]:.6g}"
    axes.plot(found.best[name], found.value, "C3*", ms=13, label=label)
    if skipped.size:
        floor = axes.get_xaxis_transform()
        axes.plot(skipped, 0 * skipped + 0.02, "kx", ms=5, transform=floor, label="skipped")

    axes.set(xscale=scale_of(np.r_[places, skipped]), yscale=scale_of(y))
    typical = 4 * np.quantile(distance[best], 0.8)
    if axes.get_yscale() == "linear" and 0 < typical < distance.max():
        # Near instability the goal soars, and would flatten all the rest.
        sign = np.sign(y[distance.argmax()] - found.value)
        axes.set_ylim(*sorted([found.value - sign * typical / 10, found.value + sign * typical]))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, fontsize=9)
