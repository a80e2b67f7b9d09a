"""Densities that are sums of matrix exponentials, band by band.

With simple eigenvalues these are mixtures of exponentials. Keeping the matrices covers complex,
repeated and nearly equal exponents with the same formula.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ctmc.models.distributions.exponential_map import expm

Array = NDArray[Any]

_REFINEMENTS = 6  # each gains up to 16 digits


@dataclass(frozen=True)
class Piece:
    """The density exp(log_scale) · row · exp(matrix · d) · readout on (lower, upper].

    The distance d is measured from the lower end, or from the upper end if `reflected`. Each
    column of `readout` gives one density. `growth` is the matrix's largest exponent, if that is
    positive; it is taken out of every exponential, so that nothing overflows.
    """

    lower: float
    upper: float
    row: Array
    matrix: Array
    readout: Array
    reflected: bool = False
    growth: float = 0.0
    log_scale: float = 0.0

    def state(self, x: float) -> Array:
        """row · exp(matrix · d), scaled."""
        distance = self.upper - x if self.reflected else x - self.lower
        shifted = self.matrix - self.growth * np.eye(len(self.matrix))
        return math.exp(self.log_scale + self.growth * distance) * (
            self.row @ expm(shifted * distance)
        )

    def below(self, x: float) -> Array:
        """The mass in (lower, x]."""
        if x >= self.upper:
            return self.moment(0)
        if self.reflected:
            return replace(self, upper=x, row=self.state(x), log_scale=0.0).moment(0)
        return replace(self, upper=x).moment(0)

    def moment(self, n: int) -> Array:
        """The integral of xⁿ times the density."""
        offsets = self._improper_integrals(n) if self.upper == math.inf else self._integrals(n)
        binomials = [math.comb(n, k) * self.lower ** (n - k) for k in range(n + 1)]
        return np.asarray(binomials, float) @ offsets

    def _improper_integrals(self, n: int) -> Array:
        rows = [math.exp(self.log_scale) * self.row]
        for k in range(n + 1):
            rows.append(max(k, 1) * refined_solve(-self.matrix.T, rows[-1]))
        return np.array(rows[1:]) @ self.readout

    def _integrals(self, n: int) -> Array:
        """The integrals of (x − lower)ᵏ times the density, for k ≤ n, by Van Loan's method."""
        length = self.upper - self.lower
        size = len(self.matrix)
        # The exponential of `powers` holds 1, s, s², …, in the distance s from the lower end.
        powers = np.kron(np.diag(np.arange(1.0, n + 1), 1), np.eye(size))
        if self.reflected:
            states, coupling, sums = self.matrix * length, np.eye(size, len(powers)), powers
        else:
            states = np.kron(np.eye(n + 1), self.matrix * length) + powers
            coupling, sums = np.eye(len(powers)), np.zeros_like(powers)
        joint = np.block([[states, coupling], [np.zeros_like(coupling.T), sums]])
        shift = self.growth * length
        corner = expm(joint - shift * np.eye(len(joint)))[:size, len(states) :]
        integrals = (self.row @ corner).reshape(n + 1, size) @ self.readout
        lengths = length ** np.arange(1.0, n + 2)
        return math.exp(self.log_scale + shift) * lengths[:, None] * integrals


def refined_solve(matrix: Array, b: Array) -> Array:
    """Pivoting can drown a small entry of x in a large one. Refining restores it (Skeel, 1980)."""
    from scipy.linalg import lu_factor, lu_solve

    factors, x = lu_factor(matrix), np.zeros(len(b))
    for _ in range(_REFINEMENTS):
        x = x + lu_solve(factors, b - matrix @ x)
    return x


class MatrixExponentials(eqx.Module):
    """An atom at 0, and one column of the pieces' densities above it."""

    atom: float
    pieces: tuple[Piece, ...]
    column: int

    def density(self, x: Any) -> Any:
        return np.vectorize(self._density, otypes=[float])(x)[()]

    def cdf(self, x: Any) -> Any:
        return np.vectorize(self._cdf, otypes=[float])(x)[()]

    def moment(self, n: int) -> float:
        return self.atom * (n == 0) + sum(piece.moment(n)[self.column] for piece in self.pieces)

    def _density(self, x: float) -> float:
        x = x or math.ulp(0.0)  # the limit from the right
        covering = (p for p in self.pieces if p.lower < x <= p.upper and x < math.inf)
        return max(sum(float(p.state(x) @ p.readout[:, self.column]) for p in covering), 0.0)

    def _cdf(self, x: float) -> float:
        masses = (piece.below(x)[self.column] for piece in self.pieces if piece.lower < x)
        return min(max(self.atom * (x >= 0) + sum(masses), 0.0), 1.0)


def columns(atoms: Array, pieces: list[Piece]) -> list[MatrixExponentials]:
    """One distribution for each column of the pieces' readout."""
    return [MatrixExponentials(float(atom), tuple(pieces), k) for k, atom in enumerate(atoms)]
