"""Draw a stationary law: a joint law with its marginals, a mass function, or a density."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from ctmc.errors import InputError
from ctmc.plots.canvas import figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 300
_DECADES = 12
_MOST_PANELS, _MOST_BARS = 4, 30


def plot_law(path: str | os.PathLike[str], law: Any, title: str, save: bool = True) -> None:
    """Draw the law to a file. Every process of a run takes part, and the one to `save` draws."""
    if hasattr(law, "joint_sample"):
        picture: Any = _joint, *_joint_data(law)
    elif hasattr(law, "density"):
        picture = _density, law
    elif hasattr(law, "reward"):
        picture = _states, law
    else:
        picture = _masses, law
    if save:
        with figure(path, (8, 7) if picture[0] is _joint else (9, 4)) as canvas:
            canvas.suptitle(title, fontsize=10, wrap=True)
            picture[0](canvas, *picture[1:])


def _joint_data(law: Any) -> tuple[Any, ...]:
    marginals = [np.asarray(law.marginal(name)) for name in "QS"]
    # Show the states that hold all but a millionth of the mass.
    ends = [min(len(m), max(8, int((m.cumsum() < 1 - 1e-6).sum()) + 2)) for m in marginals]
    points = [np.arange(0, end, -(-end // _POINTS)) for end in ends]
    joint = np.asarray(law.joint_sample(*points))
    return points, joint, [m[shown] for m, shown in zip(marginals, points, strict=True)]


def _joint(canvas: Figure, points: list[Any], joint: Any, marginals: list[Any]) -> None:
    from matplotlib.colors import LogNorm

    grid = canvas.add_gridspec(2, 2, width_ratios=(4, 1), height_ratios=(1, 4))
    main = canvas.add_subplot(grid[1, 0])
    top = canvas.add_subplot(grid[0, 0], sharex=main)
    side = canvas.add_subplot(grid[1, 1], sharey=main)
    floor = joint.max() * 10.0**-_DECADES
    cells = np.maximum(joint.T, floor / 10)
    mesh = main.pcolormesh(*points, cells, norm=LogNorm(floor, joint.max()), rasterized=True)
    main.set(xlabel="queue length Q", ylabel="speed S")
    main.grid(False)
    _whole_ticks(main.xaxis, main.yaxis)
    # The lines Q = 0 and S = 0 can hold most of the mass, so keep them clear of the frame.
    main.use_sticky_edges = False
    main.margins(0.015)
    canvas.colorbar(mesh, ax=side, label="P(Q, S)", extend="min", aspect=40)
    lowest = max(min(m.min() for m in marginals) / 2, floor)
    top.semilogy(points[0], marginals[0])
    top.set(ylabel="P(Q)", ylim=(lowest, 1))
    top.tick_params(labelbottom=False)
    side.semilogx(marginals[1], points[1])
    side.set(xlabel="P(S)", xlim=(lowest, 1))
    side.tick_params(labelleft=False)


def _masses(canvas: Figure, law: Any) -> None:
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
    for axes, scale in zip(canvas.subplots(1, 2), ("linear", "log"), strict=True):
        shown = len(counts)
        if scale == "linear":
            shown = np.flatnonzero(np.array(masses) >= 1e-3 * max(masses))[-1] + 2
        axes.plot(counts[:shown], masses[:shown], marker="." if shown < 120 else "")
        axes.set(xlabel="customers k", ylabel="P(k)", yscale=scale)
        _whole_ticks(axes.xaxis)


def _states(canvas: Figure, law: Any) -> None:
    """A user's chain: the law of each of its first few variables, or else of its states."""
    space, pi = law.space, law.space.flatten(np.asarray(law.pi))
    panels = {}
    for name in list(space.variables)[:_MOST_PANELS]:
        values, which = np.unique(space.flatten(space.variables[name]), return_inverse=True)
        panels[name] = values, np.bincount(which, pi)
    named = space.names is not None and space.size <= _MOST_BARS
    panels = panels or {"state": (space.names if named else np.arange(space.size), pi)}
    grid = canvas.subplots(1, len(panels), squeeze=False)[0]
    for axes, (name, (values, masses)) in zip(grid, panels.items(), strict=True):
        numbers = values.dtype.kind in "iuf"
        if len(values) <= _MOST_BARS:
            axes.bar(values if values.dtype.kind in "iu" else values.astype(str), masses)
        else:
            axes.plot(values if numbers else np.arange(len(values)), masses)
        if values.dtype.kind in "iu":
            _whole_ticks(axes.xaxis)
        elif len(values) > 4:
            axes.tick_params("x", labelrotation=60)
        axes.set_xlabel(name)
        if masses[masses > 0].min() < 1e-3 * masses.max():
            axes.set_yscale("log", nonpositive="clip" if len(values) <= _MOST_BARS else "mask")
    grid[0].set_ylabel("probability")


def _whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.get_major_locator().set_params(integer=True)


def _density(canvas: Figure, law: Any) -> None:
    x = np.linspace(0, float(law.quantile(0.9999)) or 1.0, _POINTS)
    left, right = canvas.subplots(1, 2)
    left.plot(x[1:], np.asarray(law.density(x[1:])))
    left.set(xlabel="workload x", ylabel="density", ylim=(0, None))
    cdf = np.asarray(law.cdf(x))
    right.plot(x, cdf)
    right.plot(0, cdf[0], "o", color="C0", label=f"atom at 0: {cdf[0]:.4g}")
    right.set(xlabel="workload x", ylabel="P(workload ≤ x)", ylim=(0, 1.02))
    right.legend(loc="lower right")
