"""Sums of iterates, in forms that XLA computes without a copy."""

import math

import jax.numpy as jnp
from jax import Array

_PARTS = 8


def total(x: Array) -> Array:
    """The sum of all entries, by products with ones."""
    for length in reversed(x.shape):
        x = x @ jnp.ones(length)
    return x


def totals(pair: Array) -> Array:
    """The sum of each column."""
    # Written out, the first additions fuse with what makes `pair`, which is then never stored.
    parts = jnp.split(pair, math.gcd(len(pair), _PARTS))
    return jnp.ones(len(parts[0])) @ sum(parts[1:], parts[0])


def normalised(x: Array) -> Array:
    return x / total(x)


def nonzero(x: Array) -> Array:
    """`x` with 1 in place of 0, for use as a divisor."""
    return jnp.where(x > 0, x, 1)
