"""Quadratic functions of the state, with coefficients that may depend on the phase."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ctmc.truncation.lyapunov.sample import Sample


@dataclass(frozen=True)
class Basis:
    """The monomials up to degree 2 in some `variables`, each apart for each phase.

    The phase is the remainder of each variable of `moduli`. That covers a small finite variable,
    and a level whose rates have a period. Unless `full`, all phases share the terms of degree 2.
    """

    variables: tuple[int, ...]
    moduli: tuple[tuple[int, int], ...]
    full: bool = False

    @property
    def phases(self) -> int:
        return math.prod(modulus for _, modulus in self.moduli)

    @cached_property
    def pairs(self) -> tuple[Any, Any]:
        """The two variables of each term of degree 2."""
        return np.triu_indices(len(self.variables))  # type: ignore[return-value]

    @cached_property
    def places(self) -> Any:
        """The number of each coefficient, as [monomial, phase]: 1, the variables, the products."""
        count = 1 + len(self.variables)
        places = np.arange((count + len(self.pairs[0])) * self.phases).reshape(-1, self.phases)
        if not self.full:
            places[count:] = count * self.phases + np.arange(len(self.pairs[0]))[:, None]
        return places

    @property
    def size(self) -> int:
        return int(self.places.max()) + 1

    def phase(self, points: Any) -> Any:
        """The number of each point's phase."""
        number: Any = 0
        for axis, modulus in self.moduli:
            number = number * modulus + points[axis] % modulus
        return number

    def rows(self, points: Any) -> Any:
        """The values of the basis at some points, as a sparse matrix [point, coefficient]."""
        from scipy.sparse import csr_array

        x, count = points[list(self.variables)].astype(float), points.shape[1]
        terms = np.vstack([np.ones(count), x, x[self.pairs[0]] * x[self.pairs[1]]])
        places = self.places[:, np.broadcast_to(self.phase(points), count)]
        starts = np.arange(count + 1) * len(terms)
        return csr_array((terms.T.ravel(), places.T.ravel(), starts), (count, self.size))

    def drift_rows(self, sample: Sample) -> Any:
        """The same for the drifts of the basis."""
        from scipy.sparse import csr_array

        rules, count = sample.rates.shape
        ends = self.rows(sample.targets.reshape(len(sample.states), -1))
        changes = ends - self.rows(np.tile(sample.states, rules))
        moves = np.arange(rules * count).reshape(rules, count).T.ravel()
        return csr_array((sample.rates.T.ravel(), moves, np.arange(count + 1) * rules)) @ changes


@dataclass(frozen=True)
class Quadratic:
    """A combination of a basis."""

    basis: Basis
    coefficients: Any

    def __call__(self, points: Any) -> Any:
        basis, count = self.basis, len(self.basis.variables)
        table, phase = self.coefficients[basis.places], basis.phase(points)
        x = [points[axis].astype(float) for axis in basis.variables]
        value, term = np.zeros(points.shape[1]), 1 + count
        value += table[0].take(phase)
        for i in range(count):
            factor = table[1 + i].take(phase)
            for j in range(i, count):
                factor = factor + x[j] * table[term].take(phase if basis.full else 0)
                term += 1
            value += factor * x[i]
        return value
