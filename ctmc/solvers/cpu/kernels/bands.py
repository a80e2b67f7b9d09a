"""GTH elimination of a banded system: the multifrontal method with fronts of one pivot.

Row i of the flat `band` holds the rates to the states from i − `lower` to i + `upper`. After
`eliminate` its diagonal is the mean sojourn time, right of that are the jump probabilities, and
left of it the rates into states eliminated before.
"""

from typing import Any

from numba import uintp

from ctmc.solvers.cpu.kernels import kernel
from ctmc.solvers.cpu.kernels.arithmetic import (
    add,
    add_multiple,
    add_up,
    dot,
    like,
    multiply,
    reciprocal,
)


@kernel
def fill(
    indptr: Any, indices: Any, rates: Any, scale: Any, band: Any, lower: int, upper: int
) -> None:
    """Fill the zeroed band with the rates, times the `scale` of their source."""
    for state in range(len(scale)):
        for entry in range(indptr[state], indptr[state + 1]):
            at = uintp(state * (lower + upper) + lower + indices[uintp(entry)])
            band[at] = like(band, rates[uintp(entry)] * scale[state])


@kernel
def eliminate(killing: Any, band: Any, lower: int, upper: int) -> None:
    """Replace the rates by the factors. It overwrites `killing`."""
    size, stride = len(killing), lower + upper
    for pivot in range(size):
        middle, reach = pivot * (stride + 1) + lower, min(upper, size - 1 - pivot)
        time = band[uintp(middle)] = reciprocal(add_up(killing[pivot], band, middle + 1, reach))
        for j in range(reach):
            band[uintp(middle + 1 + j)] = multiply(band[uintp(middle + 1 + j)], time)
        lost = multiply(killing[pivot], time)
        for i in range(1, min(lower, size - 1 - pivot) + 1):
            entering = band[uintp(middle + i * stride)]
            if entering != 0:
                killing[uintp(pivot + i)] = add(killing[uintp(pivot + i)], multiply(entering, lost))
                add_multiple(band, middle + i * stride + 1, entering, band, middle + 1, reach)


@kernel
def solve_left(band: Any, lower: int, upper: int, x: Any) -> None:
    """Replace b by the x with x (diag(killing) − Q) = b."""
    size, stride = len(x), lower + upper
    for pivot in range(size):
        middle, reach = pivot * (stride + 1) + lower, min(upper, size - 1 - pivot)
        if x[pivot] != 0:
            add_multiple(x, pivot + 1, x[pivot], band, middle + 1, reach)
    for done in range(size):
        pivot = size - 1 - done
        middle, inflow = pivot * (stride + 1) + lower, x[uintp(pivot)]
        for i in range(min(lower, done), 0, -1):
            inflow = add(inflow, multiply(x[uintp(pivot + i)], band[uintp(middle + i * stride)]))
        x[uintp(pivot)] = multiply(inflow, band[uintp(middle)])


@kernel
def solve_right(band: Any, lower: int, upper: int, x: Any) -> None:
    """Replace b by the x with (diag(killing) − Q) x = b."""
    size, stride = len(x), lower + upper
    for pivot in range(size):
        middle, reach = pivot * (stride + 1) + lower, min(lower, pivot)
        earned = dot(x[pivot], band, middle - reach, x, pivot - reach, reach)
        x[pivot] = multiply(earned, band[uintp(middle)])
    for done in range(size):
        pivot = size - 1 - done
        middle = pivot * (stride + 1) + lower
        x[uintp(pivot)] = dot(x[uintp(pivot)], band, middle + 1, x, pivot + 1, min(upper, done))


@kernel
def balance_cuts(kinds: Any, down: Any, up: Any, x: Any) -> None:
    """Fill the zeroed x with the weights of a chain given by its `Cuts`, whose `up` is flat."""
    width, x[0] = len(up) // len(down), like(x, 1.0)
    for level in range(len(x)):
        if level:  # so far it holds the flow up across the cut below
            x[level] = multiply(x[level], reciprocal(down[kinds[level]]))
        add_multiple(
            x, level + 1, x[level], up, kinds[level] * width, min(width, len(x) - 1 - level)
        )
