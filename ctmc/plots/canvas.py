"""A figure to draw on, saved atomically."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctmc.errors import InputError
from ctmc.io.atomic import atomic_write, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE: Any = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "font.size": 10,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}


def check_drawable(path: str | os.PathLike[str]) -> None:
    """Refuse a plot that could not be saved, before any long work is done for it."""
    if find_spec("matplotlib") is None:
        raise InputError("Plots need matplotlib. Install it: pip install 'ctmc-jax[plots]'.")
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot draw {path}: its name must end in .png, .svg or .pdf.")
    check_writable(path)


@contextmanager
def figure(path: str | os.PathLike[str], size: tuple[float, float] = (8, 5)) -> Iterator[Figure]:
    """A figure of `size` inches that is saved to `path` when the block ends. It needs no screen."""
    check_drawable(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_STYLE):
        canvas = Figure(figsize=size, dpi=110, layout="constrained")
        yield canvas
        with atomic_write(path) as file:
            canvas.savefig(file, format=Path(path).suffix[1:].lower())
