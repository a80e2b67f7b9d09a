"""Draw a policy: a panel for each action, against one variable or over two."""

from typing import Any

import numpy as np

from ctmc.plots.canvas import Axes, Canvas, literal
from ctmc.plots.scales import whole_ticks
from ctmc.questions.policy import Policy

_LEFT_OUT = 1e-4  # of a variable's mass
_FEWEST_SHOWN = 12
_MOST_LINES = 6  # a variable with more values is an axis of a map


def draw_policy(canvas: Canvas, policy: Policy) -> None:
    """Of more than two variables, the two with most values are drawn, and the rest are held."""
    states, actions, pi = policy.columns()
    shown = np.ones(len(pi), bool)
    for values in states.values():
        bulk = np.cumsum(np.bincount(values, pi)).searchsorted(pi.sum() - _LEFT_OUT)
        shown &= values <= max(1.2 * bulk, _FEWEST_SHOWN)
    widest = sorted(states, key=lambda name: -np.ptp(states[name][shown]))[:2]
    held = {name: values[pi.argmax()] for name, values in states.items() if name not in widest}
    for name, value in held.items():
        shown &= states[name] == value
    is_map = len(widest) == 2 and np.ptp(states[widest[1]][shown]) >= _MOST_LINES
    columns = {name: states[name][shown] for name in states if name in widest}
    for axes, (name, values) in zip(
        canvas.panels(len(actions), "action"), actions.items(), strict=True
    ):
        if is_map:
            _map(axes, columns, name, values[shown])
        else:
            _lines(axes, {each: columns[each] for each in widest}, name, values[shown])
        whole_ticks(axes, "x", states[widest[0]])
        axes.set_title(literal(", ".join(f"{each} = {value}" for each, value in held.items())))


def _lines(axes: Axes, columns: dict[str, Any], action: str, values: Any) -> None:
    (name, x), *others = columns.items()
    phase, phases = others[0] if others else ("", np.zeros(len(x), int))
    for number, value in enumerate(np.unique(phases)):
        own, label = phases == value, literal(f"{phase} = {value}")
        size = max(7 - 1.5 * number, 2) * (own.sum() < 60)  # so that equal lines all show
        axes.plot(x[own], values[own], "o-", drawstyle="steps-mid", ms=size, label=label)
    axes.set(xlabel=literal(name), ylabel=literal(action))
    whole_ticks(axes, "y", values)
    if others:
        axes.legend()


def _map(axes: Axes, columns: dict[str, Any], action: str, values: Any) -> None:
    from matplotlib import colormaps

    (x_name, x), (y_name, y) = columns.items()
    choices, numbers = np.unique(values, return_inverse=True)
    is_few = len(choices) <= 10 or values.dtype.kind == "U"
    cells = np.full((y.max() + 1, x.max() + 1), np.nan)
    cells[y, x] = numbers if is_few else values
    style: Any = {
        "cmap": colormaps["viridis"].resampled(len(choices)),
        "vmin": -0.5,
        "vmax": len(choices) - 0.5,
    }
    image = axes.imshow(
        cells, origin="lower", aspect="auto", interpolation="nearest", **(style if is_few else {})
    )
    bar = axes.figure.colorbar(image, ax=axes, label=literal(action))
    if is_few:
        names = [
            f"{choice:.4g}" if values.dtype.kind == "f" else literal(choice) for choice in choices
        ]
        bar.set_ticks(range(len(choices)), labels=names)
    axes.set(xlabel=literal(x_name), ylabel=literal(y_name))
    whole_ticks(axes, "y", y)
    axes.grid(False)
