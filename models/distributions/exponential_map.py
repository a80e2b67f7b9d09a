"""The matrix exponential, safe when exponents are nearly equal."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def expm(matrices: NDArray[Any]) -> NDArray[Any]:
    """exp(A) for each matrix on the last two axes, with the squaring done here.

    SciPy's own squaring of a triangular matrix cancels when two exponents are nearly equal. And
    rounding must not fill an entry that no path leads to, since squaring would amplify it.
    """
    from scipy import linalg

    size = matrices.shape[-1]
    norms = np.abs(matrices).sum(axis=-2, keepdims=True).max(axis=-1, keepdims=True)
    squarings = np.maximum(np.frexp(norms)[1] - 1, 0)
    paths = (matrices != 0) | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        paths = paths @ paths
    power = linalg.expm(np.ldexp(matrices, -squarings)) * paths
    # A diagonal entry on no cycle is known, which keeps a slow rate's digits beside a fast one.
    known = np.eye(size, dtype=bool) & (
        (paths & paths.swapaxes(-1, -2)).sum(-1, keepdims=True) == 1
    )
    for done in range(1, squarings.max(initial=0) + 1):
        scaled = np.ldexp(matrices * known, np.minimum(done - squarings, 0))
        power = np.where(done <= squarings, np.where(known, np.exp(scaled), power @ power), power)
    return power
