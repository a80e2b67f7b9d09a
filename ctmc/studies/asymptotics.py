"""Find f(h) ≈ value · h^power as h → 0 from samples, with an uncertainty that can be trusted.

This is generalised Richardson extrapolation (Sidi, Practical Extrapolation Methods, 2003): the
first terms of an expansion are fitted through a window of neighbouring samples. The window then
slides toward 0, and the convergence of the successive extrapolants estimates the remaining error.
"""

import math
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]

# Each expansion lists its terms h^a log(h)^b as (a, b), the largest first.
CORRECTIONS: dict[str, list[tuple[float, int]]] = {
    "h": [(n, 0) for n in range(1, 8)],
    "sqrt(h)": [(n / 2, 0) for n in range(1, 10)],
    "h log h": [(n, k) for n in range(1, 4) for k in range(n, -1, -1)],
}
_WINDOWS = 4  # an extrapolant's error is estimated from the last three differences
FEWEST_SAMPLES = _WINDOWS + 1

# These were set on the known limits of tests/studies/test_asymptotics.py, so that the truth lay
# within three uncertainties in every case and no logarithm passed for a power.
_LARGEST_RATIO = 0.9  # of successive differences, for the sequence to count as convergent
_ROUGHEST_VALUE, _ROUGHEST_FRACTION, _ROUGHEST_POWER = 0.02, 0.02, 1e-5
_LARGEST_DENOMINATOR = 6


class Extrapolated(NamedTuple):
    """A limit, its uncertainty, and the expansion that gave it: None if it took no term."""

    value: float
    uncertainty: float
    correction: str | None


class Asymptote(NamedTuple):
    """measure ≈ `value` · h^`power` as h → 0. The numbers are None without convergence.

    Attributes:
        value: The coefficient, which is the limit itself if the power is 0.
        power: A simple fraction where the data support one.
        uncertainty: That of `value`. The truth should lie within three times it.
        power_uncertainty: That of `power`, or 0 if it was recognised as a fraction.
        correction: The order of the remainder: `h`, `sqrt(h)` or `h log h`; None if none is seen.
        note: Why there is no number, or what else should be known.
    """

    value: float | None = None
    power: float | None = None
    uncertainty: float | None = None
    power_uncertainty: float | None = None
    correction: str | None = None
    note: str = ""

    @property
    def power_text(self) -> str:
        """The power as it is read, such as -1/2."""
        if self.power is None or self.power_uncertainty:
            return "" if self.power is None else f"{self.power:.8g}"
        return str(Fraction(self.power).limit_denominator(_LARGEST_DENOMINATOR))

    def __str__(self) -> str:
        if self.value is None:
            return "not settled"
        value = f"{self.value:.10g} ± {self.uncertainty:.1g}"
        return f"({value}) h^{self.power_text}" if self.power else value


def asymptote(h: Floats, values: Floats, errors: Floats) -> Asymptote:
    """The leading term of values at falling h, each known to its error."""
    if len(h) >= 2 and not values[-2:].any():
        last = np.abs(values[values != 0][-1:])
        if last.size and last[0] < 1e-30 * np.abs(values).max():
            return Asymptote(note="It falls to 0 faster than any power of h, and out of float64.")
        return Asymptote(0.0, 0.0, 0.0, 0.0, None, "It is exactly 0 near the limit.")
    unusable = ~(np.isfinite(values) & (np.sign(values) == np.sign(values[-1:])))
    kept = slice(np.flatnonzero(unusable).max(initial=-1) + 1, None)
    h, values, errors = h[kept], values[kept], errors[kept]
    if len(h) <= FEWEST_SAMPLES:
        return Asymptote(note=f"Only the last {len(h)} values are finite and of one sign.")

    logarithms, relative = np.log(np.abs(values)), errors / np.abs(values)
    relative = relative + np.spacing(np.abs(logarithms))
    power = extrapolate(h, logarithms, relative, with_slope=True, slope=True)
    fraction = _simple_fraction(power)
    if fraction is not None:
        found = extrapolate(h, values / h**fraction, errors / h**fraction)
        if found.uncertainty <= _ROUGHEST_VALUE * abs(found.value):
            return Asymptote(found.value, fraction, found.uncertainty, 0.0, found.correction)
    elif power.uncertainty <= _ROUGHEST_POWER:
        found = extrapolate(h, logarithms, relative, with_slope=True)
        if found.uncertainty <= _ROUGHEST_VALUE:
            size = math.exp(found.value)
            value, error = math.copysign(size, values[-1]), size * math.expm1(found.uncertainty)
            return Asymptote(value, power.value, error, power.uncertainty, found.correction)
    slopes = ", ".join(f"{s:.4g}" for s in (np.diff(logarithms) / np.diff(np.log(h)))[-3:])
    return Asymptote(
        note=f"The last slopes against h, in logarithms, are {slopes}. The limit may lie beyond "
        "the reach of these points, or not be a power of h, as with a logarithm or an exponential."
    )


def extrapolate(
    h: Floats,
    values: Floats,
    errors: Floats,
    *,
    with_slope: bool = False,
    slope: bool = False,
    corrections: dict[str, list[tuple[float, int]]] = CORRECTIONS,
) -> Extrapolated:
    """The limit at h = 0 under the expansion and the number of its terms that converge best.

    `with_slope` adds a term in log h, and `slope` asks for its coefficient instead of the limit.
    If none converges, the uncertainty is infinite.
    """
    leading = [(0.0, 0), (0.0, 1)][: 1 + with_slope]

    def slide(terms: list[tuple[float, int]]) -> _Extrapolants:
        return _slide(h, values, errors, leading + terms, int(slope))

    tableaux = {
        name: [slide(terms[:count]) for count in range(1, len(terms) + 1)]
        for name, terms in corrections.items()
    }
    first_order = [tableau[0] for tableau in tableaux.values()]
    best = Extrapolated(*_best_extrapolant(slide([]), first_order), None)
    for name, tableau in tableaux.items():
        for count, sequence in enumerate(tableau, 1):
            value, uncertainty = _best_extrapolant(sequence, tableau[count : count + 2])
            # The expansions in √h and h log h hold that in h, so they must do clearly better.
            if uncertainty < best.uncertainty / (1 if name == best.correction else 3):
                best = Extrapolated(value, uncertainty, name)
    return best


def confirmed(found: Asymptote, samples: Floats, between: Floats) -> Asymptote:
    """An asymptote, judged at points off the grid that found it. Rows are h, value and error.

    A measure that oscillates can look smooth wherever h halves. So the same expansion is fitted
    through the last samples, and what it misses at the other points counts as uncertainty.
    """
    if not found.value or found.power is None or found.uncertainty is None:
        return found
    (h, values, _), (at, others, errors) = (
        (rows[0], *rows[1:] / rows[0] ** found.power) for rows in (samples, between)
    )
    leading = [(0.0, 0), (0.0, 1)][: 1 + bool(found.power_uncertainty)]
    misses = []
    for terms in CORRECTIONS.values():
        for count in range(min(len(terms), len(h) - len(leading)) + 1):
            basis = columns(h[-len(used := leading + terms[:count]) :], used)
            scale = np.abs(basis).max(0)
            with suppress(np.linalg.LinAlgError):
                weights = np.linalg.solve((basis / scale).T, (columns(at, used) / scale).T).T
                misses.append(np.abs(weights @ values[-len(used) :] - others).max())
    if (miss := min(misses)) <= max(found.uncertainty, 3 * errors.max()):
        return found
    note = (
        f"Between the points it departs from their trend by {miss / abs(found.value):.1g} of itself"
    )
    if not miss <= _ROUGHEST_VALUE * abs(found.value):
        return Asymptote(note=f"{note}, so it may oscillate and have no limit.")
    return found._replace(uncertainty=float(miss), note=f"{note}, which the uncertainty counts.")


def columns(h: Floats, terms: list[tuple[float, int]]) -> Floats:
    """The terms h^a log(h)^b, as a column for each (a, b)."""
    return np.array([h**a * np.log(h) ** b for a, b in terms]).T


class _Extrapolants(NamedTuple):
    """For the window that ends at each sample, its extrapolant and the error propagated to it."""

    values: Floats
    noise: Floats


def _slide(
    h: Floats, values: Floats, errors: Floats, terms: list[tuple[float, int]], wanted: int
) -> _Extrapolants:
    """One coefficient of the fit through each window. It is NaN until a window is full."""
    sequence = _Extrapolants(np.full(len(h), np.nan), np.full(len(h), np.nan))
    errors = errors + np.spacing(np.abs(values))
    for last in range(len(terms) - 1, len(h)):
        window = slice(last + 1 - len(terms), last + 1)
        matrix = columns(h[window], terms)
        scale = np.abs(matrix).max(0) + 1e-300
        with suppress(np.linalg.LinAlgError):
            weights = np.linalg.solve((matrix / scale).T, np.eye(len(terms))[wanted])
            sequence.values[last] = weights @ values[window] / scale[wanted]
            sequence.noise[last] = np.abs(weights) @ errors[window] / scale[wanted]
    return sequence


def _best_extrapolant(sequence: _Extrapolants, longer: list[_Extrapolants]) -> tuple[float, float]:
    """The most accurate extrapolant, and its uncertainty. `longer` are those of higher order."""
    best = math.nan, math.inf
    if any(map(_diverges, (sequence, *longer))):
        return best
    for end in range(_WINDOWS, len(sequence.values) + 1):
        recent = slice(end - _WINDOWS, end)
        value, noise = sequence.values[end - 1], sequence.noise[recent].max()
        uncertainty = _remainder(np.diff(sequence.values[recent]), noise) + noise
        # Nearer samples may be too noisy to do better, but if they disagree, a new term is rising.
        if not uncertainty < best[1] or _gap(sequence, end, value) > uncertainty:
            continue
        uncertainty = max([uncertainty, *(2 * _gap(other, end, value) for other in longer)])
        if uncertainty < best[1]:
            best = float(value), float(uncertainty)
    return best


def _diverges(sequence: _Extrapolants) -> bool:
    """Whether the last differences have one sign and grow, as before a change of regime."""
    steps = np.diff(sequence.values[-_WINDOWS:])
    return bool(abs(steps[0]) > sequence.noise[-1] and (np.diff(steps) * steps[0] > 0).all())


def _gap(sequence: _Extrapolants, end: int, value: float) -> float:
    """How far the extrapolants from sample `end` on lie from a value, beyond their noise."""
    gaps = np.abs(sequence.values[end - 1 :] - value) - sequence.noise[end - 1 :]
    return float(np.nanmax([0.0, *gaps]))


def _remainder(steps: Floats, noise: float) -> float:
    """The sum of all further differences, as a geometric series at the largest ratio so far."""
    sizes = np.abs(steps)
    if not np.isfinite(sizes).all():
        return math.inf
    # Differences of one sign are a trend, even if each is below the noise.
    floor = noise / 10 if abs(np.sign(steps).sum()) == len(steps) else noise
    ratio = max((b / max(a, 1e-300) for a, b in pairwise(sizes) if b > floor), default=0.0)
    if ratio > _LARGEST_RATIO:
        return math.inf
    # The last difference may be small by chance, at a turning point of the sequence.
    step = max(sizes[-1], sizes[-2] / 2, sizes[-3] / 4)
    return float(step * max(3, 2 * ratio / (1 - ratio)))


def _simple_fraction(power: Extrapolated) -> float | None:
    """The fraction with the least denominator that the estimate allows, if it is no accident."""
    for denominator in range(1, _LARGEST_DENOMINATOR + 1):
        if not power.uncertainty <= _ROUGHEST_FRACTION / denominator:
            return None
        fraction = round(power.value * denominator) / denominator
        if abs(fraction - power.value) <= 3 * power.uncertainty:
            return fraction
    return None
