"""The M/PH/1 queue with vacations, after Sakuma, Boxma and Phung-Duc.

Work is phase-type (τ, T), with t = −T·1 and D = T + t·τ. Level x is crossed upward, in each phase,
at the rates o(x) while the server is off and u(x) while it is on. In a band of speed r,

    o' = o·D,    u' = u·T + (λ/r)·(o + u)·1·τ,

and the densities are o·t/λ and (o + u)·1/r. The paper's matrices W and U solve these equations;
its Theorems 3.1 and 3.2 and Corollary 4.1 are their integrals.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from ctmc.models.distributions.exponential_map import expm
from ctmc.models.exact.matrix_exponentials import Array, MatrixExponentials, Piece, columns


def vacation_densities(
    lam: float,
    initial: Array,
    generator: Array,
    speeds: Sequence[float],
    levels: Sequence[float],
    activation: float,
    weights: Array,
) -> list[MatrixExponentials]:
    """The workload's density, weighted by each column of `weights`.

    Row 0 of `weights` applies while the server is off, and row k while it works at the k-th speed.
    Column 0 must hold ones.
    """
    phases, exits = len(initial), -generator.sum(axis=1)
    renewal = generator + np.outer(exits, initial)
    row, log_scale = np.concatenate([initial, np.zeros(phases)]), 0.0
    pieces, log_masses = [], [-math.log(lam)]
    for lower, upper, band in _bands(levels, activation):
        off = upper <= activation
        if not off and len(row) > phases:
            row = row[:phases] + row[phases:]
        matrix = block_diag(renewal, generator) if off else generator.copy()
        matrix[:, -phases:] += lam / speeds[band] * initial
        readout = np.outer(np.ones(len(row)), weights[band + 1] / speeds[band])
        if off:
            readout[:phases] += np.outer(exits / lam, weights[0])
        exponent = np.linalg.eigvals(matrix).real.max()
        growth = max(exponent, 0.0) if upper < math.inf else 0.0
        piece = Piece(lower, upper, row, matrix, readout, growth=growth, log_scale=log_scale)
        pieces.append(piece)
        peak = growth * (upper - lower) if growth else 0.0
        mass = replace(piece, log_scale=-peak).moment(0)[0]
        log_masses.append(log_scale + peak + math.log(mass))
        if upper < math.inf:
            row, gain = _advance(row, matrix, exponent, upper - lower)
            log_scale += gain
    log_cycle = logsumexp(log_masses)
    pieces = [replace(piece, log_scale=piece.log_scale - log_cycle) for piece in pieces]
    return columns(weights[0] * math.exp(log_masses[0] - log_cycle), pieces)


def active_period_transform(
    lam: float,
    initial: Array,
    generator: Array,
    speeds: Sequence[float],
    levels: Sequence[float],
    activation: float,
    s: float,
) -> float:
    """E exp(−s·A) for the active period A: Lemma 4.1, extended to phase-type work.

    Let φ(x) be the transform from workload x, and Φ(x) that from each phase of a jump passing x.
    Then r·φ' = λ·τ·Φ − (λ + s)·φ and Φ' = −T·Φ − t·φ. The one solution that decays in the last band
    dominates on the way down, so it is followed from there to φ(0) = 1.
    """
    exits = -generator.sum(axis=1)

    def downward(speed: float) -> Array:
        return np.block([[(lam + s) / speed, -lam / speed * initial], [exits[:, None], generator]])

    def dominant(matrix: Array) -> float:
        return float(np.linalg.eigvals(matrix).real.max())

    decay = dominant(downward(speeds[-1]))
    column = np.append(1.0, np.linalg.solve(decay * np.eye(len(exits)) - generator, exits))
    at_activation, log_growth = column, 0.0
    for lower, upper, band in reversed(_bands(levels, activation)[:-1]):
        matrix = downward(speeds[band])
        column, gain = _advance(column, matrix.T, dominant(matrix), upper - lower)
        if lower >= activation:
            at_activation = column
        else:
            log_growth += gain
    phase = initial @ expm((generator + np.outer(exits, initial)) * activation)
    return float(phase @ at_activation[1:] / column[0] * math.exp(-log_growth))


def _bands(levels: Sequence[float], activation: float) -> list[tuple[float, float, int]]:
    """The stretches between levels, also split at the activation level, and each one's speed."""
    edges = sorted({0.0, *levels, activation, math.inf})
    return [(a, b, int(np.searchsorted(levels, a, side="right"))) for a, b in pairwise(edges)]


def _advance(row: Array, matrix: Array, exponent: float, length: float) -> tuple[Array, float]:
    """row · exp(matrix · length), as a row of norm 1 and the logarithm of its scale."""
    row = row @ expm((matrix - exponent * np.eye(len(row))) * length)
    norm = np.abs(row).sum()
    return row / norm, exponent * length + math.log(norm)
