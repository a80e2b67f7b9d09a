"""Choose between a linear and a logarithmic axis, and its ticks."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ctmc.plots.canvas import Axes


def scale_of(values: ArrayLike) -> Literal["linear", "log"]:
    """Logarithmic for positive values that span decades, and would crowd a linear axis's start."""
    numbers = np.asarray(values, float)
    numbers = numbers[np.isfinite(numbers)]
    spans_decades = numbers.size > 0 and 0 < 50 * numbers.min() <= numbers.max()
    return "log" if spans_decades and np.median(numbers) < numbers.max() / 4 else "linear"


def whole_ticks(axes: Axes, which: Literal["x", "y"], values: ArrayLike) -> None:
    """Put ticks only at whole numbers, if the values are such and the axis is linear."""
    from matplotlib.ticker import MaxNLocator

    axis, numbers = getattr(axes, f"{which}axis"), np.asarray(values)
    if numbers.dtype.kind in "biu" and axis.get_scale() == "linear":
        axis.set_major_locator(
            MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
        )
