"""Find the exponents of a mixture from its values: a matrix pencil, then Gauss-Newton.

The pencil is that of Hua and Sarkar, on a Hankel matrix whose rows are scaled to one size, so that
the far tail weighs as much as the head.
"""

from collections.abc import Iterator

import numpy as np

from ctmc.fitting.exponentials import (
    Complexes,
    Floats,
    Samples,
    fit_terms,
    jacobian,
    least_squares,
    misfit,
    subsample,
)

ROUNDING = 1e-12  # the misfit that rounding can leave in terms that span hundreds of decades
_STEEPEST = 200.0  # exponents are kept within this, so that roots stay numbers


def find_exponents(samples: Samples, order: int) -> Complexes:
    """The `order` exponents that fit best, repeated where the data cannot tell them apart."""
    if order == 0:
        return np.zeros(0, complex)

    def error(exponents: Complexes) -> float:
        return misfit(samples, exponents, samples.rows)

    guesses = sorted(_pencils(samples, order), key=error)[:3]
    best = min([*guesses, *(_refine(samples, guess) for guess in guesses)], key=error)
    allowed = max(3 * error(best), ROUNDING / 10)
    for merged in _mergers(best):
        merged = min(merged, _refine(samples, merged), key=error)
        if error(merged) <= allowed:
            return _symmetric(merged)
    return _symmetric(best)


def uncertainty(samples: Samples, exponents: Complexes, noise: float) -> Floats:
    """To first order, how far each exponent moves if each value errs by `noise`, relatively."""
    if not exponents.size:
        return np.zeros(0)
    moves, owner = jacobian(samples, exponents, fit_terms(samples, exponents))
    norms = np.maximum(np.linalg.norm(moves, axis=0), 1e-150)
    inverse = np.linalg.pinv(moves / norms, rcond=1e-15)
    return np.where(norms > 1e-150, noise * np.abs(inverse).sum(axis=1) / norms, np.inf)[owner]


def merge(exponents: Complexes, distance: float) -> Complexes:
    """Replace each cluster of exponents, linked by gaps of at most `distance`, by its centre."""
    if not exponents.size:
        return exponents
    linked = gaps(exponents) <= distance
    for _ in exponents:
        linked = linked @ linked
    leader = linked.argmax(axis=1)
    shifts = linked @ wrap(exponents - exponents[leader]) / linked.sum(axis=1)
    return (exponents + shifts)[leader]


def gaps(exponents: Complexes) -> Floats:
    """The distance between each two exponents."""
    return np.abs(wrap(exponents[:, None] - exponents))


def wrap(exponents: Complexes) -> Complexes:
    """The exponents of the same roots with imaginary parts between -π and π."""
    return exponents - 2j * np.pi * np.round(exponents.imag / (2 * np.pi))


def logarithm(roots: Complexes) -> Complexes:
    """The exponents of roots, of which 0 is one."""
    return np.log(np.where(roots == 0, np.exp(-_STEEPEST), roots).astype(complex))


def _pencils(samples: Samples, order: int) -> Iterator[Complexes]:
    """Estimates from windows of several widths: wide ones resolve close roots, narrow ones far."""
    size = len(samples.k)
    widest = max(order, size // 2)
    logs = np.log(samples.scale)
    trend = np.median(np.diff(logs))
    for width in np.unique(np.geomspace(order, widest, 6).round().astype(int)):
        lags = np.unique(np.linspace(0, width - 1, min(width, 3 * order + 8)).round().astype(int))
        columns = np.union1d(lags, lags + 1)
        index = subsample(size - width, 100)[:, None] + columns
        sizes = logs[index] - trend * columns
        hankel = samples.scaled[index] * np.exp(sizes - sizes.max(axis=1, keepdims=True))
        space = np.linalg.svd(hankel, full_matrices=False)[2][:order].T
        now, then = (space[np.searchsorted(columns, lags + shift)] for shift in (0, 1))
        roots = np.linalg.eigvals(np.linalg.lstsq(now, then, rcond=1e-15)[0])
        yield _bounded(logarithm(roots.astype(complex)) + trend)


def _refine(samples: Samples, exponents: Complexes) -> Complexes:
    """Gauss-Newton in the exponents, with the weights projected out."""
    terms = fit_terms(samples, exponents)
    for _ in range(30):
        moves, owner = jacobian(samples, exponents, terms)
        step = least_squares(moves, terms.residual)[owner]
        step /= np.maximum(np.abs(step), 1.0)
        before = np.linalg.norm(terms.residual)
        for length in 1.0, 0.3, 0.1, 0.01:
            moved = _bounded(exponents + length * step)
            trial = fit_terms(samples, moved)
            if np.linalg.norm(trial.residual) < before:
                exponents, terms = moved, trial
                break
        if np.linalg.norm(terms.residual) >= 0.99 * before:
            break
    return exponents


def _mergers(exponents: Complexes) -> Iterator[Complexes]:
    """Ways to read close roots as multiple ones, the coarsest first."""
    sizes = np.unique(gaps(exponents))
    tried = len(exponents) + 1
    for gap in sizes[(sizes > 0) & (sizes < 0.1)][::-1]:
        merged = merge(exponents, 1.01 * gap)
        if len(np.unique(merged)) != tried:
            tried = len(np.unique(merged))
            yield merged


def _symmetric(exponents: Complexes) -> Complexes:
    """Make real roots exactly real, and pairs exactly conjugate."""
    offsets = wrap(exponents.conj() - exponents[:, None])
    partner = np.abs(offsets).argmin(axis=1)
    centred = exponents + offsets[np.arange(len(exponents)), partner] / 2
    real = exponents[partner] == exponents
    return np.where(real, centred.real + 1j * np.pi * (np.cos(centred.imag) < 0), wrap(centred))


def _bounded(exponents: Complexes) -> Complexes:
    return np.clip(exponents.real, -_STEEPEST, _STEEPEST) + 1j * exponents.imag
