"""Draw the goal of a search against its parameters."""

from typing import Any

import numpy as np

from ctmc.plots.canvas import Axes, Canvas, literal
from ctmc.plots.scales import scale_of, whole_ticks
from ctmc.studies.optimize import Optimum


def draw_optimum(canvas: Canvas, found: Optimum) -> None:
    """A curve over one parameter, or a map over two. Of more, each gets its best values."""
    if len(found.best) == 2 and _spans_a_plane(found):
        (axes,) = canvas.panels(1, "parameter")
        _contours(axes, found)
        return
    for axes, name in zip(canvas.panels(len(found.best), "parameter"), found.best, strict=True):
        _draw(axes, found, name)
        axes.set(xlabel=literal(name), ylabel=literal(found.goal))
        whole_ticks(axes, "x", [point.parameters[name] for point in found.points])


def _spans_a_plane(found: Optimum) -> bool:
    places = np.array([list(point.parameters.values()) for point in found.points], float)
    spread = (places - places.mean(0)) / (np.ptp(places, axis=0) + 1e-300)
    return np.linalg.matrix_rank(spread, 1e-3) == 2 and np.ptp([p.value for p in found.points]) > 0


def _contours(axes: Axes, found: Optimum) -> None:
    """Interpolated between the points tried. The colours are clipped near the optimum."""
    from matplotlib.tri import Triangulation

    tried: list[Any] = [*found.points, *found.skipped]
    columns = [np.array([point.parameters[name] for point in tried]) for name in found.best]
    values = np.array([point.value for point in found.points] + [found.value] * len(found.skipped))
    is_skipped, scales = np.arange(len(tried)) >= len(found.points), list(map(scale_of, columns))
    shown = np.array(
        [np.log(c) if s == "log" else c for c, s in zip(columns, scales, strict=True)], float
    )
    shares = (shown - shown.min(1, keepdims=True)) / np.ptp(shown, axis=1, keepdims=True)
    triangles = Triangulation(*shares).triangles
    # Near instability the goal soars. Each part of the map counts once, however often tried.
    _, spaced = np.unique((8 * shares[:, ~is_skipped]).round(), axis=1, return_index=True)
    gaps = values - found.value
    sign = np.sign(gaps[np.abs(gaps).argmax()])
    reach = np.quantile(np.abs(gaps[spaced]), 0.5) or np.abs(gaps).max()
    levels = np.sort(found.value + sign * reach * np.linspace(0, 1, 13) ** 2)
    if not (holes := is_skipped[triangles].any(1)).all():
        mesh = Triangulation(columns[0], columns[1], triangles, holes)
        colours, extend = ("viridis", "max") if sign > 0 else ("viridis_r", "min")
        filled = axes.tricontourf(mesh, values, levels, cmap=colours, extend=extend)
        axes.figure.colorbar(filled, ax=axes, label=literal(found.goal), format="%.5g")
    axes.plot(*(column[~is_skipped] for column in columns), ".", color="0.6", ms=2, label="tried")
    if found.skipped:
        axes.plot(*(column[is_skipped] for column in columns), "kx", ms=4, label="skipped")
    for number, other in enumerate(found.others):
        label = None if number else "local optimum"
        axes.plot(*other.parameters.values(), "C1o", mfc="none", ms=8, label=label)
    place = ", ".join(f"{literal(name)} = {value:.4g}" for name, value in found.best.items())
    axes.plot(*found.best.values(), "C3*", ms=13, label=f"{found.value:.6g} at {place}")
    x, y = map(literal, found.best)
    axes.set(xlabel=x, ylabel=y, xscale=scales[0], yscale=scales[1])
    whole_ticks(axes, "x", columns[0])
    whole_ticks(axes, "y", columns[1])
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, fontsize=9)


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
