"""Read a sequence as a short mixture of geometric terms."""

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ctmc.errors import InputError, SolveError
from ctmc.fitting.exponentials import (
    Complexes,
    Floats,
    Integers,
    Samples,
    fit_terms,
    misfit,
    powers,
)
from ctmc.fitting.pencil import ROUNDING, find_exponents, gaps, logarithm, merge, uncertainty
from ctmc.runtime import checks

MOST_TERMS = 12
_NOISIEST = 1e-6  # the largest misfit put down to noise when the caller states none


class Mixture(eqx.Module):
    """The sequence Σ weights[j] · k^powers[j] · roots[j]^k. Call it to evaluate it at any k.

    A root of multiplicity m is listed m times, with the powers 0 to m - 1.

    Attributes:
        roots: The x of each term.
        weights: The c of each term.
        powers: The power of k in each term.
        misfit: The worst relative distance between the mixture and the values it was fitted to.
        uncertainty: For each root, how far errors as large as the misfit could move it; 0 for
            roots that were given.

    >>> mixture = fit_mixture([8, 4, 2, 1])
    >>> print(mixture.roots.round(9), mixture(5).round(9))
    [0.5] 0.25
    """

    _exponents: Complexes
    _log_weights: Complexes  # a growing term's weight may be below the smallest number
    uncertainty: Floats
    misfit: float

    @property
    def roots(self) -> Floats | Complexes:
        """A real array if every root is real."""
        return self._plain(np.exp(self._exponents))

    @property
    def weights(self) -> Floats | Complexes:
        """The factor of each term, in the order of `roots`."""
        return self._plain(np.exp(self._log_weights))

    @property
    def powers(self) -> Integers:
        """The power of k in each term, which is above 0 only for a multiple root."""
        return powers(self._exponents)

    def terms(self, k: ArrayLike) -> Complexes:
        """The value of each term at `k`, along a new last axis."""
        at = np.asarray(k, float)[..., None]
        return at**self.powers * np.exp(self._log_weights + at * self._exponents)

    def __call__(self, k: ArrayLike) -> Floats:
        return self.terms(k).sum(axis=-1).real

    def __repr__(self) -> str:
        shown = ("roots", "weights", "powers")
        arrays = ", ".join(f"{name}={getattr(self, name).tolist()}" for name in shown)
        return f"Mixture({arrays}, misfit={self.misfit:.1e})"

    def _plain(self, numbers: Complexes) -> Floats | Complexes:
        real = self._exponents.imag % np.pi == 0
        return numbers.real if real.all() else np.where(real, numbers.real, numbers)


def fit_mixture(
    values: ArrayLike,
    roots: ArrayLike | None = None,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
) -> Mixture:
    """Write values[k] as Σ c · k^p · x^k, finding the number of terms, the roots x and weights c.

    The fit is in relative error, so a value of 1e-200 counts as much as a value of 1. Roots may be
    above 1, negative, complex or multiple; they are returned by decreasing modulus. They come from
    the matrix pencil method (Hua and Sarkar), and are refined by variable projection (Golub and
    Pereyra).

    Arguments:
        values: The sequence at k = 0, 1, 2, ... To show m terms it needs 2m + 1 values.
        roots: Fit only the weights, to these roots, in their order; repeat a multiple root. The
            result's `misfit` then tells whether the roots are right.
        rtol: The relative error of the values. By default any noise up to 1e-6 is accepted.
        atol: Their absolute error, for values that are accurate only in norm.

    Raises:
        InputError: The values or roots are not finite vectors, or a complex root has no conjugate.
        SolveError: The values are no mixture of a few terms, or too few to decide.

    >>> k = np.arange(40)
    >>> mixture = fit_mixture(3 * 0.9**k + k * 0.5**k)
    >>> mixture.roots.round(9), mixture.powers
    (array([0.9, 0.5, 0.5]), array([0, 0, 1]))
    """
    if rtol is not None:
        checks.positive("rtol", rtol)
    checks.non_negative("atol", atol)
    sequence = _finite_vector("values", values)
    if np.any(sequence.imag):
        raise InputError("values must be real, but some are complex.")
    samples = Samples(sequence.real, rtol or ROUNDING, atol)
    if roots is None:
        return found_mixture(samples, _shortest(samples, rtol))
    exponents = logarithm(_given_roots(roots))
    if samples.count < len(exponents):
        raise SolveError(
            f"The data is too short to decide: each of the {len(exponents)} weights needs a "
            f"value that is not 0, and there are {samples.count}."
        )
    return given_mixture(samples, exponents)


def given_mixture(samples: Samples, exponents: Complexes) -> Mixture:
    """The best mixture with these exponents."""
    # Roots this close are merged into a multiple root: their separate weights would be noise.
    merged = merge(exponents, 1e-6 / max(len(samples.k), 1))
    log_weights = fit_terms(samples, merged).log_weights if samples.count else merged - np.inf
    return Mixture(merged, log_weights, np.zeros(len(merged)), misfit(samples, exponents))


def found_mixture(samples: Samples, exponents: Complexes) -> Mixture:
    """The best mixture with exponents that were estimated from the same samples."""
    exponents = exponents[np.lexsort((-exponents.imag, -exponents.real))]
    worst = misfit(samples, exponents)
    errors = uncertainty(samples, exponents, max(worst, 1e-15)) * np.exp(exponents.real)
    return Mixture(exponents, fit_terms(samples, exponents).log_weights, errors, worst)


def _shortest(samples: Samples, rtol: float | None) -> Complexes:
    """The exponents of the shortest mixture that explains the samples."""
    most = min(MOST_TERMS, (samples.count - 1) // 2)
    if most < 1:
        raise SolveError(
            "The data is too short to decide: even one term needs 3 values that are not 0, "
            f"and there are {samples.count}."
        )
    enough = max(5 * (rtol or 0.0), ROUNDING)
    allowed = _NOISIEST if rtol is None else enough
    found, reached, closest = None, np.inf, (np.inf, 0)
    for order in range(1, most + 1):
        exponents = find_exponents(samples, order)
        worst = misfit(samples, exponents)
        closest = min(closest, (worst, order))
        # Any extra term lowers the misfit a little, so only a tenfold drop shows a true one.
        if worst <= min(allowed, reached / 10) and is_determined(samples, exponents, worst):
            found, reached = exponents, worst
        if worst <= enough:
            break
    if found is not None:
        return found

    worst, order = closest
    if worst <= allowed:
        raise SolveError(
            f"The data is no short mixture, or too short to decide: {order} term(s) come within "
            f"{worst:.1e}, but the values do not pin down their roots. Give more values, and "
            "leave out any at either end that follow another rule."
        )
    verdict = "no short mixture" + (", or too short to decide" if most < MOST_TERMS else "")
    raise SolveError(
        f"The data is {verdict}: with up to {most} term(s), the best fit to its {samples.count} "
        f"values is off by {worst:.1e}. If they are that noisy, say so with rtol or atol."
    )


def is_determined(samples: Samples, exponents: Complexes, worst: float) -> bool:
    """Whether each root is known far better than its distance to the next.

    Enough terms approximate any smooth sequence, such as a power law. But the roots of such an
    approximation can be traded against each other, and those of a true mixture cannot.
    """
    distances = gaps(exponents)
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1).clip(max=1.0)
    errors = uncertainty(samples, exponents, max(worst, 1e-15))
    if not np.all(errors <= max(2e-3, np.cbrt(worst)) * nearest):
        return False
    # Outliers at an end can be fitted by a very large or small root. Such a root is spurious if the
    # fit stays as good when it is moved further out.
    moves = [-1.0 * (exponents.real <= rate) for rate in np.unique(exponents.real)]
    moves += [1.0 * (exponents.real >= rate) for rate in np.unique(exponents.real)]
    return all(misfit(samples, exponents + move, samples.rows) > 3 * worst for move in moves)


def _given_roots(roots: ArrayLike) -> Complexes:
    given = _finite_vector("roots", np.atleast_1d(roots))
    if not given.size:
        raise InputError("roots is empty. Leave it out to have the roots found.")
    for root in given:
        if not np.isclose(given, root.conjugate(), rtol=1e-6, atol=0).any():
            raise InputError(f"The values are real, so the root {root} needs its conjugate too.")
    return given


def _finite_vector(name: str, numbers: ArrayLike) -> Complexes:
    try:
        array = np.asarray(numbers)
        exact = array.dtype == object and array.ndim  # fractions, or integers beyond 64 bits
        array = array.astype(complex, casting="unsafe" if exact else "same_kind")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a sequence of numbers.") from None
    if array.ndim != 1:
        raise InputError(f"{name} must have one dimension, but the shape is {array.shape}.")
    if not np.all(np.isfinite(array)):
        place = int(np.argmin(np.isfinite(array)))
        raise InputError(f"{name} must be finite, but entry {place} is {array[place].real}.")
    return array
