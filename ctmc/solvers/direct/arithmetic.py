"""Arithmetic on non-negative arrays, in float64 or with an extended exponent.

An extended number is m 2^e with a float64 mantissa m and a whole exponent e, so it neither
underflows nor overflows. It is stored as the complex number m + ie. Indexing, padding, selecting
and looping then need no second version, and zero is still 0; only this module looks inside.

Matrices are indexed [row, column, *batch]. With the batch last, small blocks vectorise across it.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_BIAS = 1023
_MANTISSA_BITS = 52
_EXPONENT_OF_ZERO = -(2.0**60)
_UNROLLED = 8


def is_extended(x: Array) -> bool:
    return bool(jnp.iscomplexobj(x))


def extend(x: Array, exponent: Array | float = 0.0) -> Array:
    """The extended number x 2^exponent."""
    shift = binary_exponent(x)
    bits = lax.bitcast_convert_type(x, jnp.int64) - (shift << _MANTISSA_BITS)
    mantissa = lax.bitcast_convert_type(bits, jnp.float64)
    return lax.complex(jnp.where(x > 0, mantissa, 0.0), jnp.where(x > 0, exponent + shift, 0.0))


def to_float64(x: Array, exponent: Array | float = 0.0) -> Array:
    """The float64 nearest to x / 2^exponent."""
    return x.real * power_of_two(exponent_of(x) - exponent)


def exponent_of(x: Array) -> Array:
    """The exponent of an extended number; that of 0 is below every other."""
    return jnp.where(x.real > 0, x.imag, _EXPONENT_OF_ZERO)


def binary_exponent(x: Array) -> Array:
    """floor(log2 x) of a positive float64."""
    return (lax.bitcast_convert_type(x, jnp.int64) >> _MANTISSA_BITS) - _BIAS


def power_of_two(exponent: Array) -> Array:
    """Exactly 2^exponent, or 0 or infinity beyond the range of float64."""
    biased = jnp.clip(exponent, -_BIAS, _BIAS + 1).astype(jnp.int64) + _BIAS
    return lax.bitcast_convert_type(biased << _MANTISSA_BITS, jnp.float64)


def add(a: Array, b: Array) -> Array:
    if not is_extended(a):
        return a + b
    top = jnp.maximum(exponent_of(a), exponent_of(b))
    return extend(to_float64(a, top) + to_float64(b, top), top)


def multiply(a: Array, b: Array) -> Array:
    return extend(a.real * b.real, a.imag + b.imag) if is_extended(a) else a * b


def reciprocal(x: Array) -> Array:
    """1 / x. A float64 0 gives NaN, so that a singular system cannot pass unnoticed."""
    return extend(1 / x.real, -x.imag) if is_extended(x) else 1 / jnp.where(x > 0, x, jnp.nan)


def total(x: Array, axis: int) -> Array:
    """The sum along an axis."""
    if is_extended(x):
        top = exponent_of(x).max(axis, keepdims=True, initial=_EXPONENT_OF_ZERO)
        return extend(to_float64(x, top).sum(axis), top.squeeze(axis))
    if 0 < x.shape[axis] <= _UNROLLED:
        return functools.reduce(jnp.add, jnp.unstack(x, axis=axis))
    return x.sum(axis)


def add_at(x: Array, index: Any, values: Array) -> Array:
    """`x` with `values` added at `index`, which may repeat but is never out of bounds."""
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    if not is_extended(x):
        return x.at[index].add(values, **options)
    top = exponent_of(x).at[index].max(exponent_of(values), **options)
    return extend(to_float64(x, top).at[index].add(to_float64(values, top[index]), **options), top)


def product(a: Array, b: Array) -> Array:
    """The matrix product."""
    inner = a.shape[1]
    if is_extended(a):
        return _extended_product(a, b)
    if 0 < inner <= _UNROLLED:
        # Written out, the terms fuse with their neighbours into one kernel.
        return functools.reduce(jnp.add, (a[:, k, None] * b[None, k] for k in range(inner)))
    if a.ndim > 2 and len(a) <= 2:
        return (a[:, :, None] * b[None]).sum(1)
    return jnp.einsum("ik...,kj...->ij...", a, b)


def _extended_product(a: Array, b: Array) -> Array:
    if a.shape[1] <= _UNROLLED:
        return total(multiply(a[:, :, None], b[None]), 1)

    # A float64 product serves if no term underflows once rows of a and columns of b are scaled.
    rows = exponent_of(a).max(1, keepdims=True)
    columns = exponent_of(b).max(0, keepdims=True)
    span = sum(
        jnp.where(x.real > 0, top - x.imag, 0.0).max(initial=0.0)
        for x, top in ((a, rows), (b, columns))
    )
    fits = span < _BIAS - 1
    quick = extend(product(to_float64(a, rows), to_float64(b, columns)), rows + columns)

    def add_term(k: Array, result: Array) -> Array:
        return add(result, multiply(a[:, k, None], b[None, k]))

    terms = jnp.where(fits, 0, a.shape[1])
    return lax.fori_loop(0, terms, add_term, jnp.where(fits, quick, 0))
