"""Gauss-Seidel sweeps, and the sums of vectors that accelerate them.

A vector holds two iterates, interleaved, so that one pass over the matrix serves both. Each kernel
works on the states from `span[0]` up to `span[1]`, which is one thread's share.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types, uintp
from numba.core import cgutils
from numba.extending import intrinsic, overload

from ctmc.solvers.cpu.kernels import kernel

AHEAD = 64


def _rate(stored: Any, table: Any) -> Any:
    """A rate, which is stored as itself or as its slot in a table."""


@overload(_rate, strict=False)  # type: ignore[untyped-decorator]
def _rate_by_type(stored: Any, table: Any) -> Any:
    coded = isinstance(stored, types.Integer)
    return (lambda stored, table: table[stored]) if coded else (lambda stored, table: stored)


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, address: Any):  # type: ignore[no-untyped-def]
    """Ask for an address to be brought into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(values[0], pointer), *map(integer, (0, 3, 1))])

    return types.void(types.uintp), generate


@intrinsic  # type: ignore[untyped-decorator]
def _add_pair(_: Any, totals: Any, rate: Any, address: Any):  # type: ignore[no-untyped-def]
    """totals + rate × the pair at an address. As one instruction it saves a sixth of a sweep."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair, lanes = ir.VectorType(ir.DoubleType(), 2), [ir.IntType(32)(k) for k in range(2)]
        sums = factors = pair(None)
        for k, lane in enumerate(lanes):
            sums = builder.insert_element(sums, builder.extract_value(values[0], k), lane)
            factors = builder.insert_element(factors, values[1], lane)
        read = builder.load(builder.inttoptr(values[2], pair.as_pointer()), align=8)
        sums = builder.fadd(
            sums, builder.fmul(factors, read, flags=["contract"]), flags=["contract"]
        )
        parts = [builder.extract_element(sums, lane) for lane in lanes]
        return context.make_tuple(builder, signature.return_type, parts)

    both = types.UniTuple(types.float64, 2)
    return both(both, types.float64, types.uintp), generate


@partial(kernel, inline="always")
def _sweep(span: Any, matrix: Any, source: Any, keep: float, x: Any, ahead: int) -> None:
    indptr, indices, rates, table, holding = matrix
    entry, address = uintp(indptr[span[0]]), x.ctypes.data
    for row in range(span[0], span[1]):
        state = uintp(row)
        given, end = source[state] if len(source) else 0.0, uintp(indptr[state + uintp(1)])
        totals = given, given
        while entry < end:
            if ahead:
                _prefetch(address + uintp(16) * uintp(indices[entry + uintp(ahead)]))  # type: ignore[call-arg]
            pair = address + uintp(16) * uintp(indices[entry])
            totals = _add_pair(totals, _rate(rates[entry], table), pair)  # type: ignore[call-arg]
            entry += uintp(1)
        at, time = uintp(2) * state, holding[state] * (1 - keep)
        x[at] = totals[0] * time + keep * x[at]
        x[at + uintp(1)] = totals[1] * time + keep * x[at + uintp(1)]


# Rows are short, so sums that may be reordered for vector code take a third longer.
@partial(kernel, fastmath={"contract"})
def sweep(span: Any, matrix: Any, source: Any, keep: float, x: Any) -> None:
    """Set each entry in turn to holding × (source + Σ rate × entry), but `keep` a share of it.

    `source` may be empty.
    """
    _sweep(span, matrix, source, keep, x, 0)


@partial(kernel, fastmath={"contract"})
def sweep_fetching_ahead(span: Any, matrix: Any, source: Any, keep: float, x: Any) -> None:
    """The same, with x fetched early. The matrix must have `AHEAD` spare indices."""
    _sweep(span, matrix, source, keep, x, AHEAD)


@kernel
def copy_ghosts(span: Any, originals: Any, size: int, x: Any) -> None:
    """Refresh as large a share of the ghosts as the span is of the states."""
    for ghost in range(span[0] * len(originals) // size, span[1] * len(originals) // size):
        at, original = uintp(2 * (size + ghost)), uintp(2) * uintp(originals[ghost])
        x[at], x[at + uintp(1)] = x[original], x[original + uintp(1)]


@kernel
def combine(span: Any, out: Any, copy: Any, weights: Any, x: Any, y: Any, z: Any) -> None:
    """out = copy = ax + by + cz, where `weights` holds the pairs a, b and c."""
    a, b, c = weights
    for state in range(span[0], span[1]):
        i, j = uintp(2 * state), uintp(2 * state + 1)
        first = a[0] * x[i] + b[0] * y[i] + c[0] * z[i]
        second = a[1] * x[j] + b[1] * y[j] + c[1] * z[j]
        out[i], out[j], copy[i], copy[j] = first, second, first, second


@kernel
def update(span: Any, x: Any, residual: Any, weights: Any, p: Any, t: Any, shadow: Any) -> Any:
    """x += αp + ωr and r −= ωt, for the pairs α and ω. Return r · shadow, by iterate."""
    alpha, omega = weights
    a = b = 0.0
    for state in range(span[0], span[1]):
        i, j = uintp(2 * state), uintp(2 * state + 1)
        x[i] += alpha[0] * p[i] + omega[0] * residual[i]
        x[j] += alpha[1] * p[j] + omega[1] * residual[j]
        first, second = residual[i] - omega[0] * t[i], residual[j] - omega[1] * t[j]
        residual[i], residual[j] = first, second
        a, b = a + first * shadow[i], b + second * shadow[j]
    return a, b


@kernel
def subtract(span: Any, x: Any, image: Any, shadow: Any, weight: Any) -> Any:
    """Replace `image` by d = x − image. Return d · shadow, and the weighted d · x and d · d."""
    a = b = c = d = e = f = 0.0
    for state in range(span[0], span[1]):
        i, j, w = uintp(2 * state), uintp(2 * state + 1), weight[uintp(state)]
        first, second = x[i] - image[i], x[j] - image[j]
        image[i], image[j] = first, second
        a, b = a + first * shadow[i], b + second * shadow[j]
        c, d = c + w * first * x[i], d + w * second * x[j]
        e, f = e + w * first * first, f + w * second * second
    return a, b, c, d, e, f


@kernel
def totals(span: Any, x: Any, holding: Any) -> Any:
    """The mass of each iterate, and its flow."""
    a = b = c = d = 0.0
    for state in range(span[0], span[1]):
        first, second = x[uintp(2 * state)], x[uintp(2 * state + 1)]
        rate = 1 / holding[uintp(state)]
        a, b, c, d = a + first, b + second, c + first * rate, d + second * rate
    return a, b, c, d


@kernel
def compare(span: Any, x: Any, holding: Any, shares: Any, law: Any) -> Any:
    """The L1 gap between the iterates in mass and in flow, and from the first to `law`.

    `shares` are the reciprocals of the totals. The first iterate then becomes the `law`.
    """
    mass = flow = step = 0.0
    for state in range(span[0], span[1]):
        first, second = x[uintp(2 * state)], x[uintp(2 * state + 1)]
        mass += abs(first * shares[0] - second * shares[1])
        flow += abs(first * shares[2] - second * shares[3]) / holding[uintp(state)]
        step += abs(first * shares[0] - law[uintp(state)])
        law[uintp(state)] = first * shares[0]
    return mass, flow, step
