"""A figure or a user's axes to draw on, and how a figure is saved."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ctmc.errors import InputError
from ctmc.io.atomic import atomic_write, check_writable

if TYPE_CHECKING:
    import matplotlib.axes
    from matplotlib.figure import Figure

Axes: TypeAlias = "matplotlib.axes.Axes"

_STYLE: Any = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "font.size": 10,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}


class Canvas:
    """Where a picture goes: a new `figure`, or the axes `ax` that the user gave.

    `scale` is that of the values, "linear" or "log", if the user has chosen it.
    """

    def __init__(self, figure: Figure, ax: Axes | None, title: str | None, scale: Any) -> None:
        self.figure, self.ax, self.title, self.scale = figure, ax, title, scale

    def law_scales(self, has_tail: bool = True) -> list[Any]:
        """A law has its bulk on a linear axis and, if there is room, its tail on a log axis."""
        both = self.ax is None and self.scale is None and has_tail
        return ["linear", "log"] if both else [self.scale or "linear"]

    def whole(self, width: float, height: float) -> Figure:
        """The new figure at this size in inches, for a picture that lays out its own panels."""
        if self.ax is not None:
            raise InputError("This picture has several panels, so it takes no ax.")
        self.figure.set_size_inches(width, height)
        return self.figure

    def panels(self, count: int, each: str) -> list[Axes]:
        """One panel for each measure or parameter, in rows of up to three."""
        if self.ax is not None and count > 1:
            raise InputError(
                f"This picture has {count} panels, one for each {each}, so it takes no ax. Leave "
                f"that out, or study one {each}."
            )
        if self.ax is not None:
            return [self.ax]
        columns = min(count, 2 if count == 4 else 3)
        rows = -(-count // columns)
        figure = self.whole(3.5 + 3.4 * columns, 1 + 3.5 * rows)
        return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


@contextmanager
def drawing(ax: Axes | None, title: str | None, scale: str | None = None) -> Iterator[Canvas]:
    """A canvas that gets its title when the block ends. A user's axes keep their own style."""
    _require_matplotlib()
    import matplotlib.axes

    from ctmc.plots.figure import NotebookFigure

    if ax is not None and not isinstance(ax, matplotlib.axes.Axes):
        raise InputError(f"ax must be one Matplotlib Axes, but is a {type(ax).__name__}.")
    with matplotlib.rc_context(_STYLE if ax is None else {}):
        # The second step leads from a subfigure to the figure that holds it.
        own: Any = NotebookFigure(dpi=110, layout="constrained") if ax is None else ax.figure.figure
        canvas = Canvas(own, ax, title, scale)
        yield canvas
        if canvas.title and ax is None:
            own.suptitle(literal(canvas.title), fontsize=11, wrap=True)
        elif canvas.title and ax is not None:
            ax.set_title(literal(canvas.title))


def literal(name: Any) -> str:
    """A name as Matplotlib shows it unchanged. It would read `$a$` as mathematics."""
    text = str(name)
    return (text if text.isprintable() else repr(text)).replace("$", r"\$")


def check_drawable(path: str | os.PathLike[str]) -> None:
    """Refuse a plot that could not be saved, before any long work is done for it."""
    _require_matplotlib()
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot draw {path}: its name must end in .png, .svg or .pdf.")
    check_writable(path)


def save_figure(path: str | os.PathLike[str], drawn: Figure) -> None:
    """Write a figure atomically, in the format that the name's ending gives."""
    with atomic_write(path) as file:
        drawn.savefig(file, format=Path(path).suffix[1:].lower())


def _require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("Plots need matplotlib. Install it: pip install 'ctmc-jax[plots]'.")
