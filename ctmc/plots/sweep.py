"""Draw the measures of a sweep."""

import itertools
import os
from typing import Any

import numpy as np

from ctmc.plots.canvas import figure
from ctmc.plots.scales import scale_of
from ctmc.studies.sweep import Sweep

_MOST_LABELS = 10


def plot_sweep(path: str | os.PathLike[str], found: Sweep, title: str) -> None:
    """A panel for each measure, along the longest parameter, with a line for each of the rest."""
    names = list(found.over)
    along = max(names, key=lambda name: (_is_numeric(found.over[name]), len(found.over[name])))
    numeric = _is_numeric(found.over[along])
    x = np.array(found.over[along] if numeric else [str(value) for value in found.over[along]])
    order = np.argsort(x) if numeric else np.arange(len(x))
    others = [[f"{n} = {_text(x)}" for x in found.over[n]] for n in names if n != along]
    labels = [", ".join(words) for words in itertools.product(*others)]
    named = np.linspace(0, len(labels) - 1, _MOST_LABELS).round()

    columns = min(len(found.measures), 2 if len(found.measures) == 4 else 3)
    rows = -(-len(found.measures) // columns)
    with figure(path, (3.5 + 3.2 * columns, 1 + 3.2 * rows)) as canvas:
        from matplotlib import colormaps

        canvas.suptitle(title, wrap=True)
        shades = colormaps["viridis"](np.linspace(0, 0.9, len(labels)))
        for number, measure in enumerate(found.measures, 1):
            axes = canvas.add_subplot(rows, columns, number)
            lines = np.moveaxis(found[measure], names.index(along), -1).reshape(-1, len(x))
            for i, line in enumerate(lines):
                axes.plot(
                    x[order],
                    line[order],
                    ".-" if numeric else "o",
                    color=f"C{i}" if len(labels) <= _MOST_LABELS else shades[i],
                    label=labels[i] if number == 1 and i in named else None,
                )
            if (failed := x[np.isnan(lines).any(axis=0)]).size:
                floor, label = axes.get_xaxis_transform(), "failed" if number == 1 else None
                axes.plot(failed, np.full(len(failed), 0.02), "kx", transform=floor, label=label)
            axes.set(xlabel=along, ylabel=measure, yscale=scale_of(lines))
            if numeric:
                axes.set_xscale(scale_of(x))
            else:
                axes.tick_params("x", labelrotation=20, labelsize=8)
        if others or found.failures:
            canvas.legend(loc="outside right center", fontsize=9)


def _is_numeric(values: list[Any]) -> bool:
    return all(isinstance(value, int | float) for value in values)


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
