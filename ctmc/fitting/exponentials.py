"""Least squares of sums of terms k^p·exp(s·k) in relative error, for given exponents s.

Exponents are the complex logarithms of the roots; a multiple root is an exponent repeated. Terms
are formed in logarithms, already divided by the size of the data, so that none overflows.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]

_UNDERFLOW = 1e-304  # near the smallest normal number, values have lost digits or become 0
_ROWS = 100  # long data is searched at a few times this many points, and checked at all


class Samples:
    """Values at k = 0, 1, ..., each with an error of about `rtol` times its `scale`.

    Ends that are lost in the absolute error are cut off, so `k` may start above 0.
    """

    def __init__(self, values: Floats, rtol: float, atol: float = 0.0) -> None:
        floor = max(atol, _UNDERFLOW)
        informative = np.flatnonzero(np.abs(values) > floor)
        self.count = int(np.ptp(informative)) + 1 if informative.size else 0
        # A few vanishing values stay at each end: they may be true zeros, which a fit must meet.
        first, last = informative[[0, -1]] if informative.size else (0, -5)
        self.k: Integers = np.arange(max(first - 4, 0), min(last + 5, len(values)))
        self.values = values[self.k]
        self.least_scale = floor / rtol
        self.scale = _envelope(self.values) + self.least_scale if self.count else self.values
        self.rows = subsample(len(self.k), _ROWS)

    @property
    def scaled(self) -> Floats:
        return self.values / self.scale


class Terms(NamedTuple):
    """Terms fitted at `samples.rows`. All but the weights are relative to the data's scale."""

    basis: Complexes
    columns: Complexes
    log_weights: Complexes
    residual: Complexes


def subsample(size: int, count: int) -> Integers:
    """Some of 0..size-1, even in the middle and dense at the ends, where fast terms matter."""
    if size <= 3 * count:
        return np.arange(size)
    near = np.geomspace(1, size, count).astype(int) - 1
    return np.unique(np.r_[near, size - 1 - near, np.linspace(0, size - 1, count).astype(int)])


def powers(exponents: Complexes) -> Integers:
    """The power of k in each term: how often its exponent has occurred before."""
    return np.tril(exponents[:, None] == exponents, -1).sum(axis=1)


def fit_terms(samples: Samples, exponents: Complexes) -> Terms:
    """The best weights of the terms k^p·exp(s·k)."""
    k = samples.k[samples.rows, None]
    with np.errstate(divide="ignore"):
        logs = np.log(k.astype(float) ** powers(exponents))
        logs = logs + k * exponents - np.log(samples.scale[samples.rows, None])
        peaks = logs.real.max(axis=0)
        basis = np.exp(logs - peaks)
        target = samples.scaled[samples.rows]
        weights = least_squares(basis, target)
        return Terms(basis, basis * weights, np.log(weights) - peaks, target - basis @ weights)


def residual(samples: Samples, exponents: Complexes, rows: Integers | None = None) -> Floats:
    """The relative misfit of the best mixture at `rows` (all by default), for any roots.

    The terms of two close roots cancel. The divided differences of x^k span the same space and do
    not; with the roots by increasing modulus, each is x^k times a running sum over the one before.
    """
    k = np.arange(len(samples.k))
    rows = k if rows is None else rows
    target = samples.scaled[rows]
    if not (exponents.size and rows.size):
        return target
    exponents = exponents[np.argsort(exponents.real, kind="stable")]
    sums = np.ones((len(k), len(exponents)), complex)
    for j, gap in enumerate(np.diff(exponents)):
        sums[:, j + 1] = np.r_[0, np.cumsum(np.exp(-gap * k) * sums[:, j])[:-1]]
    with np.errstate(divide="ignore"):
        logs = np.log(sums[rows]) + rows[:, None] * exponents - np.log(samples.scale[rows, None])
    basis = np.exp(logs - np.nan_to_num(logs.real.max(axis=0), neginf=0.0))
    return target - (basis @ least_squares(basis, target)).real


def misfit(samples: Samples, exponents: Complexes, rows: Integers | None = None) -> float:
    """The worst relative misfit of the best mixture with these exponents."""
    return float(np.max(np.abs(residual(samples, exponents, rows)), initial=0.0))


def jacobian(samples: Samples, exponents: Complexes, terms: Terms) -> tuple[Complexes, Integers]:
    """The Jacobian of the fit in the distinct exponents, with the weights projected out.

    Also returns which column belongs to each of `exponents`.
    """
    distinct, owner = np.unique(exponents, return_inverse=True)
    members = owner[:, None] == np.arange(len(distinct))
    moves = samples.k[samples.rows, None] * (terms.columns @ members)
    span = np.linalg.qr(terms.basis)[0]
    return moves - span @ (span.conj().T @ moves), owner


def least_squares(matrix: Complexes, target: Floats | Complexes) -> Complexes:
    """Least squares with equilibrated columns."""
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-150)
    return np.linalg.lstsq(matrix / norms, target, rcond=1e-15)[0] / norms


def _envelope(values: Floats) -> Floats:
    """The size of the values, interpolated where terms cancel and leave no relative accuracy."""
    size = np.abs(values)
    if len(size) < 3:
        return np.where(size > 0, size, size.max())
    reach = 1 if np.all(values > 0) or np.all(values < 0) else 3
    padded = np.pad(size, reach)
    windows = np.lib.stride_tricks.sliding_window_view(padded, reach).max(axis=1)
    bridged = np.minimum(windows[: len(size)], windows[reach + 1 :])
    for end, near, far in (0, 1, 2), (-1, -2, -3):
        inner = max(size[near], bridged[near])
        bridged[end] = inner * (inner / size[far] if size[far] > inner else 1.0)
    size = np.maximum(size, bridged)
    known = np.flatnonzero(size)
    return np.exp(np.interp(np.arange(len(size)), known, np.log(size[known])))
