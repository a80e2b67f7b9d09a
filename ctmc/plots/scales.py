"""Choose between a linear and a logarithmic axis."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike


def scale_of(values: ArrayLike) -> Literal["linear", "log"]:
    """Logarithmic for positive values that span decades, and would crowd a linear axis's start."""
    numbers = np.asarray(values, float)
    numbers = numbers[np.isfinite(numbers)]
    spans_decades = numbers.size > 0 and 0 < 50 * numbers.min() <= numbers.max()
    return "log" if spans_decades and np.median(numbers) < numbers.max() / 4 else "linear"
