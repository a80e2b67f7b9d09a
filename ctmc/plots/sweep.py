"""Draw the measures of a sweep."""

import itertools
from typing import Any

import numpy as np

from ctmc.plots.canvas import Canvas, literal
from ctmc.plots.scales import scale_of, whole_ticks
from ctmc.studies.sweep import Sweep

_MOST_LABELS = 10


def draw_sweep(canvas: Canvas, found: Sweep) -> None:
    """A panel for each measure, along the longest parameter, with a line for each of the rest."""
    from matplotlib import colormaps

    names = list(found.over)
    along = max(names, key=lambda name: (_is_numeric(found.over[name]), len(found.over[name])))
    numeric = _is_numeric(found.over[along])
    x = np.array(found.over[along] if numeric else [literal(value) for value in found.over[along]])
    order = np.argsort(x) if numeric else np.arange(len(x))
    others = [[f"{n} = {_text(x)}" for x in found.over[n]] for n in names if n != along]
    labels = [literal(", ".join(words)) for words in itertools.product(*others)]
    named = np.linspace(0, len(labels) - 1, _MOST_LABELS).round()

    shades = colormaps["viridis"](np.linspace(0, 0.9, len(labels)))
    panels = canvas.panels(len(found.measures), "measure")
    for axes, measure in zip(panels, found.measures, strict=True):
        lines = np.moveaxis(found[measure], names.index(along), -1).reshape(-1, len(x))
        for i, line in enumerate(lines):
            axes.plot(
                x[order],
                line[order],
                ".-" if numeric else "o",
                color=None if len(labels) <= _MOST_LABELS else shades[i],
                label=labels[i] if i in named else None,
            )
        if (failed := x[np.isnan(lines).any(axis=0)]).size:
            floor = axes.get_xaxis_transform()
            axes.plot(failed, np.full(len(failed), 0.02), "kx", transform=floor, label="failed")
        axes.set(
            xlabel=literal(along), ylabel=literal(measure), yscale=canvas.scale or scale_of(lines)
        )
        if numeric:
            axes.set_xscale(scale_of(x))
            whole_ticks(axes, "x", x)
        else:
            axes.tick_params("x", labelrotation=20, labelsize=8)
    if (others or found.failures) and canvas.ax is not None:
        canvas.ax.legend(fontsize=9)
    elif others or found.failures:
        entries = panels[0].get_legend_handles_labels()
        canvas.figure.legend(*entries, loc="outside right center", fontsize=9)


def _is_numeric(values: list[Any]) -> bool:
    return all(isinstance(value, int | float) for value in values)


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
