"""Draw a stationary law: a joint law with its marginals, a mass function, or a density."""

from functools import partial
from typing import Any

import numpy as np

from ctmc.errors import InputError
from ctmc.lattices.qbd.law import MatrixGeometricLaw
from ctmc.plots.canvas import Axes, Canvas, literal
from ctmc.plots.joint import draw_joint, is_joint, lattice_joint, observer_joint
from ctmc.plots.scales import whole_ticks
from ctmc.results.law import ContinuousLaw, JointLaw, Law
from ctmc.results.state_law import StateLaw
from ctmc.results.tail import visible

_POINTS = 300
_MOST_PANELS, _MOST_BARS, _ALL_SHOWN = 6, 30, 12
_BULK, _TAIL = 1e-3, 1e-10  # the least share of the peak that a linear and a log axis show


def draw_law(canvas: Canvas, law: Law) -> None:
    """The picture that suits the law. It reads marginals and kept states, never the whole box."""
    if isinstance(law, JointLaw):
        draw_joint(canvas, partial(observer_joint, law))
    elif isinstance(law, ContinuousLaw):
        _density(canvas, law)
    elif not isinstance(law, StateLaw | MatrixGeometricLaw):
        _masses(canvas, law)
    elif is_joint(law):
        draw_joint(canvas, partial(lattice_joint, law))
    else:
        _marginals(canvas, _marginal_laws(law))


def _masses(canvas: Canvas, law: Any) -> None:
    counts: list[int] = []
    masses: list[float] = []
    k = 0
    while len(counts) < 20 * _POINTS and (k < 10 or masses[-1] >= 1e-10 * max(masses)):
        try:
            masses.append(float(law.pmf(k)))
        except InputError:  # the truncation ends here
            break
        counts.append(k)
        k += 1 + k // _POINTS
    _marginals(canvas, {"customers k": (np.array(counts), np.array(masses))})


def _marginal_laws(law: StateLaw | MatrixGeometricLaw) -> dict[str, tuple[Any, Any]]:
    """The values and probabilities of the first few variables, or else of the states."""
    if isinstance(law, MatrixGeometricLaw):
        names = list(dict(law.levels.lattice.variables))
    elif not (names := list(law.extents)):
        columns, pi = law.kept()
        if not law.space.variables and law.space.names is not None and len(pi) <= _MOST_BARS:
            return {"state": (law.space.names, pi)}
        found = {n: np.unique(columns[n], return_inverse=True) for n in [*columns][:_MOST_PANELS]}
        return {name: (values, np.bincount(which, pi)) for name, (values, which) in found.items()}
    laws = {}
    for name in names[:_MOST_PANELS]:
        masses = np.asarray(law.marginal(name))
        shown = visible(masses, 1e-12) if len(masses) > _MOST_BARS else range(len(masses))
        laws[name] = np.arange(shown.start, shown.stop), masses[shown.start : shown.stop]
    return laws


def _marginals(canvas: Canvas, laws: dict[str, tuple[Any, Any]]) -> None:
    wanted = [
        (name, scale)
        for name, (_, masses) in laws.items()
        for scale in canvas.law_scales(masses[masses > 0].min() < _BULK * masses.max())
    ]
    if len(wanted) > 4:  # a row for each scale keeps each tail under its bulk
        grid = canvas.whole(1 + 3.4 * len(laws), 7).add_gridspec(2, len(laws))
        columns = {name: number for number, name in enumerate(laws)}
        panels = [canvas.figure.add_subplot(grid[int(s == "log"), columns[n]]) for n, s in wanted]
    else:
        panels = canvas.panels(len(wanted), "variable")
    for axes, (name, scale) in zip(panels, wanted, strict=True):
        _marginal(axes, *laws[name], scale)
        axes.set(xlabel=literal(name), ylabel="probability")


def _marginal(axes: Axes, values: Any, masses: Any, scale: str) -> None:
    floor, few = masses.max() * (_TAIL if scale == "log" else _BULK), len(values) <= _MOST_BARS
    if values.dtype.kind in "iu" and len(values) > _ALL_SHOWN:
        first, last = np.flatnonzero(masses >= floor)[[0, -1]]
        values, masses = (
            x[first * (4 * first > last) : max(last + 2, 8)] for x in (values, masses)
        )
    if few:
        axes.bar(values if values.dtype.kind in "iu" else list(map(literal, values)), masses)
    else:
        x = values if values.dtype.kind in "iuf" else np.arange(len(values))
        # Of a very long law, the likeliest state of each stretch stands for it.
        starts = np.arange(0, len(x), -(-len(x) // (30 * _POINTS)))
        peaks = np.maximum.reduceat(masses, starts)
        axes.plot(x[starts][peaks > 0], peaks[peaks > 0], marker="." * (len(x) < 80))
    if values.dtype.kind in "iu":
        whole_ticks(axes, "x", values)
    elif len(values) > 4:
        axes.tick_params("x", labelrotation=60)
    if scale == "log":
        axes.set_yscale("log", nonpositive="clip" if few else "mask")
        axes.set_ylim(max(floor, masses[masses > 0].min() / 3), 2 * masses.max())
    else:
        axes.set_ylim(bottom=0)


def _density(canvas: Canvas, law: Any) -> None:
    x = np.linspace(0, float(law.quantile(0.9999)) or 1.0, _POINTS)
    left, right = (canvas.ax, None) if canvas.ax else canvas.whole(9, 4).subplots(1, 2)
    left.plot(x[1:], np.asarray(law.density(x[1:])))
    left.set(xlabel="workload x", ylabel="density", yscale=canvas.scale or "linear")
    left.set_ylim(None if canvas.scale == "log" else 0, None)
    if right is None:
        return
    cdf = np.asarray(law.cdf(x))
    right.plot(x, cdf)
    right.plot(0, cdf[0], "o", color="C0", label=f"atom at 0: {cdf[0]:.4g}")
    right.set(xlabel="workload x", ylabel="P(workload ≤ x)", ylim=(0, 1.02))
    right.legend(loc="lower right")
