"""Extrapolate results from grids of halving steps to the step 0."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ctmc.runtime.tracing import Numbers


class Extrapolation(NamedTuple):
    """A limit, and the one that would have been found without the finest grid."""

    value: Numbers
    previous: Numbers


def richardson(values: Sequence[Numbers]) -> Extrapolation:
    """The limit of v(h) = v + c₁·h² + c₂·h⁴ + …, from v(h), v(h/2), v(h/4), ….

    This is Richardson's extrapolation, arranged in Romberg's table.
    """
    column = list(values)
    previous = column[0]
    for depth in range(1, len(values)):
        previous = column[0]
        gain = 4.0**depth - 1
        column = [fine + (fine - coarse) / gain for coarse, fine in pairwise(column)]
    return Extrapolation(column[0], previous)
