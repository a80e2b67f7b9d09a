"""Draw a stationary law: a joint law with its marginals, a mass function, or a density."""

from typing import Any

import numpy as np

from ctmc.errors import InputError
from ctmc.lattices.qbd.law import MatrixGeometricLaw
from ctmc.plots.canvas import Axes, Canvas, literal
from ctmc.plots.joint import draw_joint, lattice_joint, observer_joint
from ctmc.results.law import ContinuousLaw, JointLaw, Law
from ctmc.results.state_law import StateLaw
from ctmc.results.tail import visible

_POINTS = 300
_MOST_PANELS, _MOST_BARS = 6, 30
_DEEPEST = 1e-15  # a longer logarithmic axis would flatten the bulk of the law


def draw_law(canvas: Canvas, law: Law) -> None:
    """The picture that suits the law. It reads marginals and kept states, never the whole box."""
    if isinstance(law, JointLaw):
        draw_joint(canvas, observer_joint(law))
    elif isinstance(law, ContinuousLaw):
        _density(canvas, law)
    elif not isinstance(law, StateLaw | MatrixGeometricLaw):
        _masses(canvas, law)
    elif joint := lattice_joint(law):
        draw_joint(canvas, joint)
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
    panels = [canvas.ax] if canvas.ax else canvas.whole(9, 4).subplots(1, 2)[::-1]
    for axes, scale in zip(panels, ("log", "linear"), strict=False):
        shown = len(counts)
        if scale == "linear":
            shown = np.flatnonzero(np.array(masses) >= 1e-3 * max(masses))[-1] + 2
        axes.plot(counts[:shown], masses[:shown], marker="." if shown < 120 else "")
        axes.set(xlabel="customers k", ylabel="P(k)", yscale=scale)
        axes.locator_params("x", integer=True)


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
    panels = canvas.panels(len(laws), "variable")
    for axes, (name, (values, masses)) in zip(panels, laws.items(), strict=True):
        _marginal(axes, values, masses)
        axes.set(xlabel=literal(name), ylabel="probability")


def _marginal(axes: Axes, values: Any, masses: Any) -> None:
    few, whole = len(values) <= _MOST_BARS, values.dtype.kind in "iu"
    if few:
        axes.bar(values if whole else [literal(value) for value in values], masses)
    else:
        x = values if values.dtype.kind in "iuf" else np.arange(len(values))
        # Of a very long law, the likeliest state of each stretch stands for it.
        starts = np.arange(0, len(x), -(-len(x) // (30 * _POINTS)))
        peaks = np.maximum.reduceat(masses, starts)
        axes.plot(x[starts][peaks > 0], peaks[peaks > 0])
    if whole:
        axes.locator_params("x", integer=True)
    elif len(values) > 4:
        axes.tick_params("x", labelrotation=60)
    if masses[masses > 0].min() < 1e-3 * masses.max():
        axes.set_yscale("log", nonpositive="clip" if few else "mask")
        if masses[masses > 0].min() < (floor := _DEEPEST * masses.max()):
            axes.set_ylim(floor, 2 * masses.max())


def _density(canvas: Canvas, law: Any) -> None:
    x = np.linspace(0, float(law.quantile(0.9999)) or 1.0, _POINTS)
    left, right = (canvas.ax, None) if canvas.ax else canvas.whole(9, 4).subplots(1, 2)
    left.plot(x[1:], np.asarray(law.density(x[1:])))
    left.set(xlabel="workload x", ylabel="density", ylim=(0, None))
    if right is None:
        return
    cdf = np.asarray(law.cdf(x))
    right.plot(x, cdf)
    right.plot(0, cdf[0], "o", color="C0", label=f"atom at 0: {cdf[0]:.4g}")
    right.set(xlabel="workload x", ylabel="P(workload ≤ x)", ylim=(0, 1.02))
    right.legend(loc="lower right")
