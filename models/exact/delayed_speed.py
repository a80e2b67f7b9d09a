"""Workloads whose speed follows the level with a delay, for phase-type work (τ, T).

The rates at which a level is crossed, upward in each phase and downward at each speed, solve linear
differential equations within a band. Up and down crossings balance, which eliminates the band's own
speed. What remains has the exponents of Table 1 in Bekker, Boxma and Resing, and of section 5.1 in
Bekker and Boxma. The constants follow from continuity at the levels and from the total mass.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, schur

from ctmc.errors import SolveError
from ctmc.models.distributions.exponential_map import expm
from ctmc.models.exact.matrix_exponentials import (
    Array,
    MatrixExponentials,
    Piece,
    columns,
    refined_solve,
)

_MOST_POLISHED, _MOST_REFINEMENTS = 64, 30


class _Band(NamedTuple):
    """Crossing rates y(x) with y' = y·matrix, and densities y·readout.

    At the band's lower end, y·link equals the y of the band below. In the lowest band, y(0)·link is
    0 instead.
    """

    matrix: Array
    readout: Array
    link: Array
    scale: Array
    """About how large each entry of y is. That of a rare phase is tiny."""


def arrival_adaptation(
    lam: float, initial: Array, generator: Array, speeds: Sequence[float], levels: Sequence[float]
) -> list[MatrixExponentials]:
    """The workload, the workload at each speed, and the workload just after an arrival.

    In band i, y holds the upward rates and then the downward rates at the speeds of higher bands.
    Those grow like exp(λ·x/r), because they lose only to arrivals.
    """
    phases, count = len(initial), len(speeds)
    visits = _visits(initial, generator)
    slowness = 1 / np.asarray(speeds, float)
    bands, downward_at_zero = [], np.empty(0)
    for i in range(count):
        size = phases + count - 1 - i
        downward = np.zeros((size, count))
        downward[:, i] = np.where(np.arange(size) < phases, 1.0, -1.0)
        downward[phases:, i + 1 :] = np.eye(size - phases)
        densities = downward * slowness
        matrix = block_diag(generator, np.diag(lam * slowness[i + 1 :]))
        matrix[:, :phases] += lam * np.outer(densities.sum(axis=1), initial)
        upward = np.eye(size, phases)
        endings = upward @ -generator.sum(axis=1) / lam
        readout = np.column_stack([densities.sum(axis=1), densities, endings])
        if i == 0:
            link, downward_at_zero = upward - np.outer(upward.sum(axis=1), initial), downward  # type: ignore[assignment]
        else:
            link = np.column_stack([upward, downward[:, i:]])
        bands.append(_Band(matrix, readout, link, np.append(visits, np.ones(size - phases))))
    atoms = downward_at_zero / lam
    return _solve(bands, levels, np.column_stack([atoms.sum(axis=1), atoms, 0 * atoms[:, 0]]))


def poisson_adaptation(
    lam: float, initial: Array, generator: Array, r1: float, r2: float, level: float, nu: float
) -> list[MatrixExponentials]:
    """The workload, and the workload at each of the two speeds.

    Here y holds the upward rates at r1, those at r2, and the downward rate at the wrong speed.
    """
    phases = len(initial)
    size = 2 * phases + 1
    exits, speeds = -generator.sum(axis=1), np.array([r1, r2])
    scale = np.append(np.tile(_visits(initial, generator), 2), 1.0)
    wrong = np.eye(size)[-1]
    right = 1 - 2 * wrong
    downward = [np.column_stack([right, wrong]), np.column_stack([wrong, right])]
    upward = np.eye(size, size - 1)

    def band(stale: int, link: Array) -> _Band:
        densities = downward[1 - stale] / speeds
        matrix = block_diag(generator, generator, (lam + nu) / speeds[stale])
        matrix[:, :-1] += lam * np.kron(densities, initial)
        matrix[stale * phases : (stale + 1) * phases, -1] -= exits
        return _Band(matrix, np.column_stack([densities.sum(axis=1), densities]), link, scale)

    empty_fast = wrong / (lam + nu)
    empty = np.column_stack([(right + nu * empty_fast) / lam, empty_fast])
    below = band(1, upward - lam * np.kron(empty, initial))
    above = band(0, np.column_stack([upward, right]))
    atoms = np.column_stack([empty.sum(axis=1), empty])
    return _solve([below, above], [level], atoms, grows=True)


def _solve(
    bands: list[_Band], levels: Sequence[float], atoms: Array, grows: bool = False
) -> list[MatrixExponentials]:
    """Find the constants. `atoms` maps y(0) to the atoms; `grows` if a last term does."""
    edges = pairwise([0.0, *levels, math.inf])
    families = [_solutions(band, *ends, grows) for band, ends in zip(bands, edges, strict=True)]
    starts, ends = (
        [np.vstack([_at_end(piece, basis, upper) for piece, basis in family]) for family in part]
        for part, upper in ((families, False), (families[:-1], True))
    )
    system = block_diag(*(start @ band.link for start, band in zip(starts, bands, strict=True)))
    row, column = 0, bands[0].link.shape[1]
    for end in ends:
        system[row : row + len(end), column : column + end.shape[1]] = -end
        row, column = row + len(end), column + end.shape[1]

    # The conditions at 0 sum to nothing, so the total mass takes the place of one of them.
    pieces = [piece for family in families for piece, _ in family]
    masses = np.array(
        [replace(p, row=unit).moment(0)[0] for p in pieces for unit in np.eye(len(p.matrix))]
    )
    masses[: len(starts[0])] += starts[0] @ atoms[:, 0]
    system[:, 0] = masses / np.abs(masses).max()
    system /= np.abs(system).max(axis=0)  # the equations of a rare phase are tiny
    constants = _solve_for_first(system.T) / np.abs(masses).max()

    rows = np.split(constants, np.cumsum([len(piece.matrix) for piece in pieces])[:-1])
    pieces = [replace(piece, row=row) for piece, row in zip(pieces, rows, strict=True)]
    at_zero = np.maximum(constants[: len(starts[0])] @ starts[0] @ atoms, 0.0)
    return columns(at_zero, [piece for piece in pieces if piece.upper > piece.lower])


def _solutions(band: _Band, lower: float, upper: float, grows: bool) -> list[tuple[Piece, Array]]:
    """Bounded solutions, with the rows that span them: decaying ones start from the lower end of
    the band, and growing ones from its upper end, so that none overflows."""
    if upper == math.inf:
        basis = _without_growth(band.matrix) if grows else np.eye(len(band.matrix))
        basis = band.scale[: len(basis), None] * basis
        matrix = (basis @ band.matrix / band.scale)[:, : len(basis)]
        return [(Piece(lower, upper, np.zeros(len(basis)), matrix, basis @ band.readout), basis)]
    balanced, cut = band.scale[:, None] * band.matrix / band.scale, math.inf
    if upper > lower:
        # Mild growth is harmless, which leaves room to keep close exponents together.
        cuts = np.linspace(0.5, 4, 8) / (upper - lower)
        cut = cuts[np.abs(cuts[:, None] - np.linalg.eigvals(balanced).real).min(axis=1).argmax()]
    family = []
    for growing in False, True:
        schur_form, vectors, count = schur(
            balanced.T,
            sort=lambda real, _, growing=growing: (real > cut) == growing,  # type: ignore[misc]
        )
        if count:
            basis, matrix = vectors[:, :count].T * band.scale, schur_form[:count, :count].T
            matrix = -matrix if growing else matrix
            piece = Piece(lower, upper, np.zeros(count), matrix, basis @ band.readout, growing)
            family.append((piece, basis))
    return family


def _without_growth(matrix: Array) -> Array:
    """Rows that span the solutions but the one that grows, each 1 in one entry before the last.

    A rotated basis would mix a rare phase with the others, and so lose it in their rounding. Yet
    its long jobs may make up most of a moment.
    """
    identity, exponent = np.eye(len(matrix) - 1), np.linalg.eigvals(matrix).real.max()
    growing = refined_solve(exponent * identity - matrix[:-1, :-1], matrix[:-1, -1])
    return np.column_stack([identity, -growing])


def _visits(initial: Array, generator: Array) -> Array:
    """The mean number of visits to each phase, or 1 if that is more or there are none."""
    jumps, visits = np.eye(len(initial)) - generator / np.diag(generator)[:, None], initial
    for _ in initial:  # this only adds, so tiny chances keep their digits
        visits = initial + visits @ jumps
    return np.where(visits > 0, np.clip(visits, 1e-100, 1.0), 1.0)


def _at_end(piece: Piece, basis: Array, upper: bool) -> Array:
    if upper == piece.reflected:
        return basis
    return expm(piece.matrix * (piece.upper - piece.lower)) @ basis


def _solve_for_first(system: Array) -> Array:
    """The x with system · x = (1, 0, …, 0), refined once for the sake of its small entries."""
    unit = np.eye(len(system))[0]
    try:
        inverse = np.linalg.inv(system)
    except np.linalg.LinAlgError:
        inverse = np.full_like(system, np.nan)
    x = inverse[:, 0] + inverse @ (unit - system @ inverse[:, 0])
    sensitivity = (np.abs(inverse) @ (np.abs(system) @ np.abs(x))).max() / np.abs(x).max()
    if not sensitivity < 1e7:
        raise SolveError(
            "The constants of the closed form are too ill-conditioned for double precision with "
            "these parameters. Solve the chain instead."
        )
    return _polished(system, inverse, x) if len(x) <= _MOST_POLISHED else x


def _polished(system: Array, inverse: Array, x: Array) -> Array:
    """Iterative refinement with exact residuals, so that tiny constants keep their digits."""
    exactly = np.vectorize(Fraction, otypes=[object])
    matrix, residual, total = exactly(system), exactly(np.eye(len(x))[0]), exactly(0 * x)
    for _ in range(_MOST_REFINEMENTS):
        total, residual = total + exactly(x), residual - matrix @ exactly(x)
        x = inverse @ residual.astype(float)
        if np.abs(x).max() <= 1e-16 * np.abs(total.astype(float)).min():
            break
    return total.astype(float)
