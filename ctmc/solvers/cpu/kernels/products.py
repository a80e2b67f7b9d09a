"""Products of a vector with a sparse matrix, for the steps of a transient law."""

from functools import partial
from typing import Any

from numba import uintp

from ctmc.solvers.cpu.kernels import kernel

_UNDERFLOW = 1e-300  # products of subnormal numbers are very slow, and mean nothing


# Rows are short, so sums that may be reordered for vector code take longer.
@partial(kernel, fastmath={"contract"})
def product(span: Any, matrix: Any, x: Any, y: Any, weight: float, total: Any) -> None:
    """Set y to Ax and add `weight` x to `total`, in a span of rows. A may have more rows than x."""
    indptr, indices, values = matrix
    entry = uintp(indptr[span[0]])
    for row in range(span[0], span[1]):
        end, value = uintp(indptr[uintp(row + 1)]), 0.0
        while entry < end:
            value += values[entry] * x[uintp(indices[entry])]
            entry += uintp(1)
        y[uintp(row)] = value if abs(value) > _UNDERFLOW else 0.0
    if weight:
        for row in range(span[0], min(span[1], len(total))):
            total[uintp(row)] += weight * x[uintp(row)]


@kernel
def steps(matrix: Any, pair: Any, weights: Any, total: Any, readings: Any) -> None:
    """A `product` for each row of `readings`, to and fro in the `pair`, keeping its last rows."""
    for k in range(len(readings)):
        y = pair[1 - k % 2]
        product((0, len(y)), matrix, pair[k % 2], y, weights[k], total)
        for number in range(readings.shape[1]):
            readings[k, number] = y[len(total) + number]
