"""Extrapolate results from grids of halving steps to the step 0."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ctmc.errors import InputError
from ctmc.runtime.tracing import Numbers


class Extrapolation(NamedTuple):
    """A limit, and the one that would have been found without the finest grid."""

    value: Numbers
    previous: Numbers


def richardson(values: Sequence[Numbers], order: int = 2) -> Extrapolation:
    """The limit of v(h) = v + c₁·h^order + c₂·h^(2·order) + …, from v(h), v(h/2), v(h/4), ….

    This is Richardson's extrapolation, arranged in Romberg's table.

    Arguments:
        values: The results on grids whose step halves each time, as numbers or arrays of one shape.
        order: The lowest power of the step in the error.

    Raises:
        InputError: There are fewer than two values.

    >>> richardson([3 + h**2 - 5 * h**4 for h in (1, 0.5, 0.25)]).value
    3.0
    """
    if len(values) < 2:
        raise InputError(f"Extrapolation needs at least 2 grids, but got {len(values)}.")
    column = list(values)
    previous = column[0]
    for depth in range(1, len(values)):
        previous = column[0]
        gain = 2.0 ** (order * depth) - 1
        column = [fine + (fine - coarse) / gain for coarse, fine in pairwise(column)]
    return Extrapolation(column[0], previous)
