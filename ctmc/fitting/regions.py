"""What a model predicts about the shape of its solution, region by region."""

import numpy as np
from numpy.typing import ArrayLike

from ctmc.errors import InputError
from ctmc.runtime import checks


class Region:
    """A stretch of a solved distribution, and the terms that theory says it is made of.

    A model returns a list of these from `regions(result)`, and `ctmc.fit` tests each. Give either
    `roots`, for terms c·x^k at the points k, or `exponents`, for terms c·exp(s·y) at the points y.
    Repeat a multiple root: `roots=[x, x]` stands for (c + c'·k)·x^k. List both members of a complex
    pair. Roots that nearly coincide, and terms whose weight happens to be 0, need no special care.

    The `points` increase in equal steps, clear of the truncation's edge. The solved `values` there
    may be off by `rtol` relatively, plus `atol` if they are accurate only in norm. `exact` is the
    closed form at the same points, if there is one.
    """

    def __init__(
        self,
        name: str,
        points: ArrayLike,
        values: ArrayLike,
        *,
        roots: ArrayLike | None = None,
        exponents: ArrayLike | None = None,
        exact: ArrayLike | None = None,
        rtol: float = 1e-11,
        atol: float = 0.0,
    ) -> None:
        if (roots is None) == (exponents is None):
            raise InputError(f"Region {name!r} needs either roots or exponents.")
        self.name = name
        self.points = np.asarray(points, float)
        self.values = np.asarray(values, float)
        self.geometric = exponents is None
        self.predicted = np.asarray(roots if self.geometric else exponents, complex).ravel()
        self.exact = None if exact is None else np.asarray(exact, float)
        self.rtol = float(rtol)
        self.atol = float(atol)

        given = [self.values] if self.exact is None else [self.values, self.exact]
        if self.points.ndim != 1 or any(array.shape != self.points.shape for array in given):
            raise InputError(f"Region {name!r} needs one value for each of its points.")
        gaps = np.diff(self.points)
        if not (np.all(gaps > 0) and np.allclose(gaps, self.step, rtol=1e-9, atol=0)):
            raise InputError(f"The points of region {name!r} must increase in equal steps.")
        if not (np.all(np.isfinite(self.predicted)) and np.all(np.isfinite(self.values))):
            raise InputError(f"The values and predicted terms of region {name!r} must be finite.")
        checks.positive("rtol", rtol)
        checks.non_negative("atol", atol)

    @property
    def step(self) -> float:
        """The distance between neighbouring points."""
        gaps = len(self.points) - 1
        return float(self.points[-1] - self.points[0]) / gaps if gaps > 0 else 1.0
