"""Whether a law that is accurate in norm has enough digits for a measure that may be small."""

import math

import numpy as np

from ctmc.results.law import Law, Measure
from ctmc.results.state_law import ANNOTATED, StateLaw, annotation


def relative_error(law: Law, asked: Measure, error: float) -> float:
    """The most that an L1 error in a law can change a measure, as a share of its size.

    For a quantile it is the share of the smaller tail. The usual moments count as accurate.
    """
    if not isinstance(law, StateLaw) or asked.name not in (*ANNOTATED, "quantile"):
        return 0.0
    if asked.name == "quantile":
        return error / min(asked.arguments[1], 1 - asked.arguments[1])
    sizes = np.abs(np.nan_to_num(1.0 * annotation(law.space, asked), posinf=0, neginf=0))
    if not (largest := float(sizes.max())):
        return 0.0
    mean = float(law.expectation(sizes))
    return error * largest / mean if mean else math.inf
