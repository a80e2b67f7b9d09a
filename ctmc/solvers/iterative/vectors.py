"""Sums of iterates, in forms that XLA computes without a copy."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def total(x: Array) -> Array:
    """The sum of all entries, by products with ones."""
    for length in reversed(x.shape):
        x = x @ jnp.ones(length)
    return x


def column_totals(*arrays: Array) -> Array:
    """The sums down the columns of arrays of one shape, indexed [array, column]."""

    def add(left: Any, right: Any) -> Any:
        return tuple(map(jnp.add, left, right))

    # One reduction of several arrays fuses with what makes them. On a CPU, sums are far slower.
    return jnp.stack(lax.reduce(arrays, (0.0,) * len(arrays), add, (0,)))


def normalised(x: Array) -> Array:
    return x / total(x)


def nonzero(x: Array) -> Array:
    """`x` with 1 in place of 0, for use as a divisor."""
    return jnp.where(x > 0, x, 1)
