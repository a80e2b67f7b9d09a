"""Draw the joint law of two variables as a map, with their marginals along its sides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ctmc.plots.canvas import Canvas, literal
from ctmc.plots.scales import whole_ticks
from ctmc.results.law import JointLaw
from ctmc.results.tail import visible
from ctmc.runtime.tracing import gathered

_CELLS = 300  # along each side
_DECADES = 12
_LEFT_OUT = {"linear": 5e-3, "log": 1e-9}
_FEWEST_VALUES = 8  # a variable with fewer is a phase, which bars show better


class Joint(NamedTuple):
    """The probabilities `cells` at some `points` of two variables, and their `marginals` there."""

    names: list[str]
    labels: list[str]
    points: list[Any]
    cells: Any
    marginals: list[Any]


def observer_joint(law: JointLaw, left_out: float) -> Joint:
    """From a law that computes joint probabilities on demand."""
    points = [np.array(_thinned(law.bulk(name, max(left_out, 1e-6)))) for name in "QS"]
    cells = np.asarray(law.joint_sample(*points))
    shown = [np.asarray(law.marginal_at(name, at)) for name, at in zip("QS", points, strict=True)]
    return Joint(["Q", "S"], ["queue length Q", "speed S"], points, cells, shown)


def is_joint(law: Any) -> bool:
    """Whether it is the law of a lattice of two many-valued variables."""
    if len(law.extents) != 2 or min(law.extents.values()) < _FEWEST_VALUES:
        return False
    return all(np.count_nonzero(law.marginal(name)) > 1 for name in law.extents)


def lattice_joint(law: Any, left_out: float) -> Joint:
    """From such a law. Each cell shows its likeliest state."""
    names = list(law.extents)
    marginals = [np.asarray(law.marginal(name)) for name in names]
    spans = [_thinned(visible(masses, left_out)) for masses in marginals]
    if len(law.space.shape) == 2:
        cells = gathered(law.values)[: spans[0].stop, : spans[1].stop]
        cells = np.maximum.reduceat(np.maximum.reduceat(cells, spans[0], 0), spans[1], 1)
    else:
        columns, pi = law.kept()
        places = [
            (columns[n] - span.start) // span.step for n, span in zip(names, spans, strict=True)
        ]
        cells = np.zeros([len(span) for span in spans])
        inside = np.all([(p >= 0) & (p < n) for p, n in zip(places, cells.shape, strict=True)], 0)
        np.maximum.at(cells, tuple(place[inside] for place in places), pi[inside])
    shown = [np.maximum.reduceat(m[: s.stop], s) for m, s in zip(marginals, spans, strict=True)]
    return Joint(names, names, [np.array(span) for span in spans], cells, shown)


def draw_joint(canvas: Canvas, joint: Callable[[float], Joint]) -> None:
    """The bulk, and beside it the tails, each with both marginals. The user's axes get one map.

    `joint` gives the law without so much of each variable's mass.
    """
    scales = canvas.law_scales()
    parts: Any = [None]
    if canvas.ax is None:
        parts = canvas.whole(6.4 * len(scales), 5.6).subfigures(1, len(scales), squeeze=False)[0]
    for part, scale in zip(parts, scales, strict=True):
        _draw(part, canvas.ax, joint(_LEFT_OUT[scale]), scale)


def _draw(figure: Any, main: Any, joint: Joint, scale: str) -> None:
    from matplotlib.colors import LogNorm, Normalize

    (x, y), peak, side = map(literal, joint.names), joint.cells.max(), main
    floor = peak * 10.0**-_DECADES if scale == "log" else 0.0
    if main is None:
        grid = figure.add_gridspec(2, 2, width_ratios=(4, 1), height_ratios=(1, 4))
        main = figure.add_subplot(grid[1, 0])
        top = figure.add_subplot(grid[0, 0], sharex=main)
        side = figure.add_subplot(grid[1, 1], sharey=main)
        lowest = max(min(masses.min() for masses in joint.marginals) / 2, floor)
        limits = (lowest, 1) if scale == "log" else (0, None)
        top.plot(joint.points[0], joint.marginals[0])
        top.set(ylabel=f"P({x})", yscale=scale, ylim=limits)
        top.tick_params(labelbottom=False)
        side.plot(joint.marginals[1], joint.points[1])
        side.set(xlabel=f"P({y})", xscale=scale, xlim=limits)
        side.tick_params(labelleft=False)
    norm = (LogNorm if scale == "log" else Normalize)(floor, peak)
    cells = np.maximum(joint.cells.T, floor / 10)
    mesh = main.pcolormesh(*joint.points, cells, norm=norm, rasterized=True)
    main.set(xlabel=literal(joint.labels[0]), ylabel=literal(joint.labels[1]))
    main.grid(False)
    whole_ticks(main, "x", joint.points[0])
    whole_ticks(main, "y", joint.points[1])
    # The lines where a variable is 0 can hold most of the mass, so keep them clear of the frame.
    main.use_sticky_edges = False
    main.margins(0.015)
    extend = "min" if scale == "log" else "neither"
    main.figure.colorbar(mesh, ax=side, label=f"P({x}, {y})", extend=extend, aspect=40)


def _thinned(span: range) -> range:
    return range(span.start, span.stop, -(-len(span) // _CELLS))
