"""Draw the joint law of two variables as a map, with their marginals along its sides."""

from typing import Any, NamedTuple

import numpy as np

from ctmc.plots.canvas import Canvas, literal
from ctmc.results.law import JointLaw
from ctmc.results.tail import visible
from ctmc.runtime.tracing import gathered

_CELLS = 300  # along each side
_DECADES = 12
_FEWEST_VALUES = 8  # a variable with fewer is a phase, which bars show better


class Joint(NamedTuple):
    """The probabilities `cells` at some `points` of two variables, and their `marginals` there."""

    names: list[str]
    labels: list[str]
    points: list[Any]
    cells: Any
    marginals: list[Any]


def observer_joint(law: JointLaw) -> Joint:
    """From a law that computes joint probabilities on demand."""
    points = [np.array(_thinned(law.bulk(name, 1e-6))) for name in "QS"]
    cells = np.asarray(law.joint_sample(*points))
    shown = [np.asarray(law.marginal_at(name, at)) for name, at in zip("QS", points, strict=True)]
    return Joint(["Q", "S"], ["queue length Q", "speed S"], points, cells, shown)


def lattice_joint(law: Any) -> Joint | None:
    """From a lattice of two many-valued variables. Each cell shows its likeliest state."""
    names = list(law.extents)
    if len(names) != 2 or min(law.extents.values()) < _FEWEST_VALUES:
        return None
    marginals = [np.asarray(law.marginal(name)) for name in names]
    if min(map(np.count_nonzero, marginals)) == 1:  # one of them is constant
        return None
    spans = [_thinned(visible(masses, 1e-9)) for masses in marginals]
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


def draw_joint(canvas: Canvas, joint: Joint) -> None:
    """The map with both marginals. Axes that the user gave get the map alone."""
    from matplotlib.colors import LogNorm

    main, (x, y) = canvas.ax, map(literal, joint.names)
    peak = joint.cells.max()
    floor = peak * 10.0**-_DECADES
    side = main
    if main is None:
        figure = canvas.whole(8, 7)
        grid = figure.add_gridspec(2, 2, width_ratios=(4, 1), height_ratios=(1, 4))
        main = figure.add_subplot(grid[1, 0])
        top = figure.add_subplot(grid[0, 0], sharex=main)
        side = figure.add_subplot(grid[1, 1], sharey=main)
        lowest = max(min(masses.min() for masses in joint.marginals) / 2, floor)
        top.semilogy(joint.points[0], joint.marginals[0])
        top.set(ylabel=f"P({x})", ylim=(lowest, 1))
        top.tick_params(labelbottom=False)
        side.semilogx(joint.marginals[1], joint.points[1])
        side.set(xlabel=f"P({y})", xlim=(lowest, 1))
        side.tick_params(labelleft=False)
    cells = np.maximum(joint.cells.T, floor / 10)
    mesh = main.pcolormesh(*joint.points, cells, norm=LogNorm(floor, peak), rasterized=True)
    main.set(xlabel=literal(joint.labels[0]), ylabel=literal(joint.labels[1]))
    main.grid(False)
    main.locator_params(integer=True)
    # The lines where a variable is 0 can hold most of the mass, so keep them clear of the frame.
    main.use_sticky_edges = False
    main.margins(0.015)
    main.figure.colorbar(mesh, ax=side, label=f"P({x}, {y})", extend="min", aspect=40)


def _thinned(span: range) -> range:
    return range(span.start, span.stop, -(-len(span) // _CELLS))
