"""Arithmetic on non-negative numbers, in float64 or with an extended exponent, for one kernel.

An extended number is m 2^e, stored as the complex number m + ie. Here e is a multiple of 512 and m
lies between 2^-256 and 2^256, so that most sums are plain ones. Zero is 0.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types, uintp
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from ctmc.solvers.cpu.kernels import inner

_STEP, _UP, _DOWN = 512.0, 2.0**512, 2.0**-512
_MOST_STEPS = 4  # with more exponents in a line, a product is quicker term by term
_LARGEST, _SMALLEST = 2.0**256, 2.0**-256

binding.add_symbol("ctmc_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _by_type(plain: Callable[..., Any], extended: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels that is `extended` if its first argument has a complex type."""

    def function(*arguments: Any) -> Any:
        raise NotImplementedError("Only a kernel can call this.")

    def choose(first: Any, *_: Any) -> Callable[..., Any]:
        return extended if isinstance(getattr(first, "dtype", first), types.Complex) else plain

    options = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    overload(function, strict=False, jit_options=options)(choose)
    return function


@inner
def _normalised(mantissa: float, exponent: float) -> complex:
    if mantissa == 0:
        return 0j
    while _LARGEST <= mantissa < math.inf:  # an infinity would never shrink
        mantissa, exponent = mantissa * _DOWN, exponent + _STEP
    while mantissa < _SMALLEST:
        mantissa, exponent = mantissa * _UP, exponent - _STEP
    return complex(mantissa, exponent)


def _add_extended(a: complex, b: complex) -> complex:
    if a.real == 0 or (b.real != 0 and b.imag > a.imag):
        a, b = b, a
    if b.real == 0 or a.imag - b.imag > _STEP:
        return a
    return _normalised(a.real + b.real * (1.0 if a.imag == b.imag else _DOWN), a.imag)


add = _by_type(lambda a, b: a + b, _add_extended)
multiply = _by_type(lambda a, b: a * b, lambda a, b: _normalised(a.real * b.real, a.imag + b.imag))
reciprocal = _by_type(lambda a: 1 / a, lambda a: _normalised(1 / a.real, -a.imag))
like = _by_type(lambda _, value: value, lambda _, value: _normalised(value, 0.0))
"""A float64 in the number type of an array."""


@inner
def add_multiple(y: Any, at: int, factor: Any, x: Any, start: int, count: int) -> None:
    """y[at:] += factor x[start:], for `count` entries."""
    for j in range(count):
        y[uintp(at + j)] = add(y[uintp(at + j)], multiply(factor, x[uintp(start + j)]))


@inner
def dot(total: Any, x: Any, start: int, y: Any, at: int, count: int) -> Any:
    """total + x[start:] · y[at:], for `count` entries."""
    for j in range(count):
        total = add(total, multiply(x[uintp(start + j)], y[uintp(at + j)]))
    return total


@inner
def add_up(total: Any, x: Any, start: int, count: int) -> Any:
    """total + Σ x[start:], for `count` entries."""
    for j in range(count):
        total = add(total, x[uintp(start + j)])
    return total


@intrinsic  # type: ignore[untyped-decorator]
def _dgemm(_: Any, m: Any, n: Any, k: Any, a: Any, lda: Any, b: Any, ldb: Any, c: Any, ldc: Any):  # type: ignore[no-untyped-def]
    """BLAS's C += AB on addresses. Numba's own product takes no strides, and cannot add."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)

        def reference(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), pointer)

        m, n, k, lda, ldb, ldc = (
            reference(builder.trunc(values[i], integer)) for i in (0, 1, 2, 4, 6, 8)
        )
        a, b, c = (builder.inttoptr(values[i], pointer) for i in (3, 5, 7))
        plain, one = reference(ir.IntType(8)(ord("N"))), reference(ir.DoubleType()(1))
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 13)
        function = cgutils.get_or_insert_function(builder.module, kind, "ctmc_dgemm")
        builder.call(function, [plain, plain, m, n, k, one, a, lda, b, ldb, one, c, ldc])

    return types.void(*[types.int64] * 9), generate


def _add_product(c: Any, at: Any, a: Any, first: Any, b: Any, second: Any, shape: Any) -> None:
    rows, terms, columns = shape
    if rows and terms and columns:  # BLAS goes by columns, so it is given the transposes
        left, right = a.ctypes.data + uintp(8 * first[0]), b.ctypes.data + uintp(8 * second[0])
        target = c.ctypes.data + uintp(8 * at[0])
        _dgemm(columns, rows, terms, right, second[1], left, first[1], target, at[1])  # type: ignore[call-arg]


@inner
def _by_exponent(x: Any, start: int, along: int, across: int, lines: int, count: int) -> Any:
    """Split lines of extended numbers into matrices of mantissas, by their exponents.

    Returns each line's largest exponent, and [step below that, line, entry]. The second is empty
    if a line spans too many steps.
    """
    tops, steps = np.full(lines, -math.inf), 1
    for i in range(lines):
        lowest = math.inf
        for k in range(count):
            value = x[uintp(start + i * across + k * along)]
            if value.real != 0:
                tops[i], lowest = max(tops[i], value.imag), min(lowest, value.imag)
        if lowest < math.inf:
            steps = max(steps, 1 + int(min((tops[i] - lowest) / _STEP, _MOST_STEPS)))
    mantissas = np.zeros((steps * (steps <= _MOST_STEPS), lines, count))
    for i in range(lines * (steps <= _MOST_STEPS)):
        for k in range(count):
            value = x[uintp(start + i * across + k * along)]
            if value.real != 0:
                mantissas[int((tops[i] - value.imag) / _STEP), i, k] = value.real
    return tops, mantissas


def _add_extended_product(
    c: Any, at: Any, a: Any, first: Any, b: Any, second: Any, shape: Any
) -> None:
    """Products of mantissas cannot underflow, so BLAS serves for each pair of exponents."""
    rows, terms, columns = shape
    if min(rows, terms, columns) >= 4:
        row_tops, left = _by_exponent(a, first[0], 1, first[1], rows, terms)
        column_tops, right = _by_exponent(b, second[0], second[1], 1, columns, terms)
        if len(left) and len(right):
            for step in range(len(left) + len(right) - 1):
                part = np.zeros((rows, columns))
                for i in range(max(0, step - len(right) + 1), min(step + 1, len(left))):
                    turned = np.ascontiguousarray(right[step - i].T)
                    addresses = turned.ctypes.data, left[i].ctypes.data, part.ctypes.data
                    _dgemm(
                        columns,
                        rows,
                        terms,
                        addresses[0],
                        columns,
                        addresses[1],
                        terms,
                        addresses[2],
                        columns,
                    )  # type: ignore[call-arg]
                    part[0, 0] += 0 * turned[0, 0]  # keeps the copy alive until BLAS is done
                for i in range(rows):
                    for j in range(columns):
                        place, exponent = uintp(at[0] + i * at[1] + j), row_tops[i] + column_tops[j]
                        c[place] = add(c[place], _normalised(part[i, j], exponent - _STEP * step))
            return
    for i in range(rows):
        for k in range(terms):
            factor = a[first[0] + i * first[1] + k]
            if factor != 0:
                add_multiple(c, at[0] + i * at[1], factor, b, second[0] + k * second[1], columns)


add_product = _by_type(_add_product, _add_extended_product)
"""C += AB. Each matrix is a flat array, and the pair of its first entry and its row stride."""
