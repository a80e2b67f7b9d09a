"""The law of a lattice whose levels repeat, and its measures."""

import math
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial
from itertools import takewhile
from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.conditions import is_condition, parse_condition
from ctmc.chains.subset import read_point
from ctmc.errors import InputError, SolveError
from ctmc.lattices.qbd.levels import LevelStructure
from ctmc.lattices.transitions import named_rates
from ctmc.results.frame import law_frame
from ctmc.results.law import EnumerableLaw, measure
from ctmc.results.state_law import powers, require_moves, share_lost
from ctmc.results.variables import VariableMeasures
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.solvers.direct.logarithmic_reduction import EPSILON, Matrix

_BLOCK = 2**18  # the most states that are summed at once
_FIRST_GROUPS = 2**10  # summed in any case, so that a function that starts late is seen
_MOST_STATES = 2**30  # a longer sum, state by state, would take minutes
_UNDERFLOW = 1e-290
# A singular value this far below the largest is the rounding of a zero.
_RANK_TOLERANCE = 1e-13


class MatrixGeometricLaw(VariableMeasures, EnumerableLaw):
    """The law π(k + n) = π(k) Rⁿ of a lattice with repeating levels, which `Lattice.exact` returns.

    It has the measures of a result, and its `marginal`, `expectation`, `seen_by` and `to_frame`.

    Attributes:
        roots: The x of the terms c·xᵏ that make up the probabilities of level k.
        R: The rate matrix, between groups of `width` levels.
        width: The number of levels in a group, which is the longest move.
        error: An estimate of the relative error that rounding leaves in the mean.

    >>> rules = [ctmc.Step(1.0, Q=+1), ctmc.Step(4.0, Q=-1)]
    >>> law = ctmc.Lattice({"Q": None}, rules, repeats_from=0).exact()
    >>> print(law.roots, round(law.pmf(1), 12))
    [0.25] 0.1875
    """

    levels: LevelStructure = eqx.field(static=True)
    width: int = eqx.field(static=True)
    boundary: Matrix  # by level and phase, below the first group
    first: Matrix  # the first group, flat
    R: Matrix
    sum_of_powers: Matrix
    error: float

    @property
    def roots(self) -> NDArray[Any]:
        """The non-zero eigenvalues of R, by decreasing modulus, and real if all are.

        They are per level: where levels are grouped, those of R are their powers `width`.
        """
        # This matrix moves a window of `width` levels up by one level, and its power is R.
        phases = self.levels.phases
        shift = np.eye(len(self.R), k=-phases)
        shift[:, -phases:] = self.R[:, :phases]
        roots = _nonzero_eigenvalues(shift)
        roots = roots[np.lexsort((-roots.imag, -roots.real, -np.abs(roots).round(14)))]
        return roots if roots.imag.any() else roots.real

    @measure
    def pmf(self, state: str | Any, /, *more: Any) -> float:
        """The probability of one state, given by its variables."""
        state, names = (state, *more) if more else state, list(dict(self.levels.lattice.variables))
        if len(names) > 1 and str(state).strip().isdecimal():
            raise InputError(
                f"pmf needs a value for each of {', '.join(names)}. For the law of one variable, "
                "use marginal or a label."
            )
        point = dict(zip(names, read_point(names, state), strict=True))
        for name, size in self.levels.sizes.items():
            if point[name] >= size:
                raise InputError(f"{name} runs from 0 to {size - 1}, so it is never {point[name]}.")
        return float(self.level(point[self.levels.name])[self.levels.phase(point)])

    @measure
    def prob(self, label: str) -> float:
        """The probability of the states with a label, or of a condition such as Q>30."""
        structure, labels = self.levels, dict(self.levels.lattice.labels)
        if label in labels or not is_condition(label):
            checks.one_of("label", label, labels)
            return self._sum(lambda levels: structure.values(labels[label], levels) != 0)
        holds = parse_condition(label, dict(structure.lattice.variables), labels)

        def satisfied(levels: Any) -> Any:
            states = structure.states(levels)
            return np.atleast_2d(holds(states, lambda name: structure.values(labels[name], levels)))

        return self._sum(satisfied)

    @measure
    def rate(self, name: str) -> float:
        """How often the rules of this name make a move, in a unit of time."""
        return self._sum(partial(self._named_rates, name, 0))

    @measure
    def lost(self, name: str) -> float:
        """The share of those rules' attempts that the lattice's own bounds block."""
        return share_lost(self.rate(name), self._sum(partial(self._named_rates, name, 1)))

    def var(self, variable: str) -> float:
        mean = self.mean(variable)
        # A tail too long to sum has a spread like its mean, so the subtraction is then harmless.
        if (spread := self.moment(variable, 2) - mean**2) > 1e-3 * mean**2:
            return spread
        return float(super().var(variable))

    def seen_by(self, name: str) -> "MatrixGeometricLaw":
        """The law just before a move of this name: π(x) times its rate in x, normalised."""
        total = require_moves(name, self.rate(name))
        parts = {field.name: getattr(self, field.name) for field in fields(MatrixGeometricLaw)}
        return _Reweighted(
            **parts, weights=lambda at: self._weights(at) * self._named_rates(name, 0, at) / total
        )

    def kept(self) -> tuple[dict[str, Any], Any]:
        """The states of the levels that `marginal` has, as columns, and their probabilities."""
        count = len(self.marginal(self.levels.name))
        require_memory(64.0 * count * self.levels.phases, f"A list of {count:,} levels")
        blocks = (block for _, block, _ in takewhile(lambda run: run[0] < count, self._blocks()))
        pi, states = np.concatenate([*blocks])[:count].ravel(), self.levels.listed(np.arange(count))
        return {n: column[states.valid] for n, column in states.variables.items()}, pi[states.valid]

    def to_frame(self) -> Any:
        """A pandas frame of the states' probabilities, for all but 10⁻³⁰ of the mass."""
        return law_frame(self)

    @measure
    def reward(self, name: str) -> float:
        """The long-run average of a reward."""
        rewards = dict(self.levels.lattice.rewards)
        checks.one_of("reward", name, rewards)
        return self._sum(partial(self.levels.values, rewards[name]))

    @measure
    def mean(self, variable: str) -> float:
        """The mean of a variable."""
        return self.moment(variable, 1)

    @measure
    def moment(self, variable: str, n: int) -> float:
        """The mean of a variable's n-th power."""
        n = checks.whole_number("n", n)
        if variable != self.levels.name:
            marginal = self.marginal(variable)
            return float(marginal @ powers(np.arange(len(marginal)), n))
        start, steps = len(self.boundary), self.width * np.arange(n + 1.0)[:, None]
        offsets = start + np.arange(len(self.first)) // self.levels.phases
        # In group g, a level's power is Σ a_k C(g, k) with a_k ≥ 0, and Σ_g C(g, k) Rᵍ is
        # Rᵏ (I − R)^−(k+1).
        coefficients = np.zeros((n + 1, len(offsets)))
        coefficients[0] = 1.0
        total, vector = self.boundary.sum(1) @ powers(np.arange(start), n), self.first
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(n):
                shifted = np.roll(coefficients, 1, axis=0)
                coefficients = (offsets + steps) * coefficients + steps * shifted
            for row in coefficients:
                vector = vector @ self.sum_of_powers
                total, vector = total + vector @ row, vector @ self.R
        if not math.isfinite(total):
            raise SolveError(f"Moment {n} of {variable} is beyond float64.")
        return float(total)

    def level(self, k: int) -> Matrix:
        """The probabilities of level k, with the other variables in row-major order."""
        if checks.whole_number("The level", k) < len(self.boundary):
            return self.boundary[k]
        groups, offset = divmod(k - len(self.boundary), self.width)
        vector, power = self.first, self.R
        while groups > len(vector):  # squaring costs as much as that many products with a vector
            vector = vector @ power if groups % 2 else vector
            groups, power = groups // 2, power @ power
        for _ in range(groups):
            vector = vector @ power
        return vector.reshape(self.width, -1)[offset]

    def marginal(self, variable: str) -> Matrix:
        """The law of one variable: entry k is the probability that it equals k.

        For the unbounded variable it ends where less than 10⁻³⁰ of the mass is left.
        """
        checks.one_of("variable", variable, dict(self.levels.lattice.variables))
        if variable != self.levels.name:
            values = self.levels.states(0)[variable][0]
            return np.bincount(values, self._phase_law()).astype(float)
        length = 70 * MatrixGeometricLaw.moment(
            self, variable, 1
        )  # as for a geometric tail, since e⁻⁷⁰ is about 10⁻³⁰
        require_memory(32.0 * length, f"The law of {variable}, on about {length:.1e} levels,")
        parts = []
        for _, block, rest in self._blocks():
            parts.append(block.sum(1))
            if rest < 1e-31:
                break
        law = np.concatenate(parts)
        return law[: np.count_nonzero(np.cumsum(law[::-1]) >= 9e-31)]

    def expectation(self, function: Callable[..., Any]) -> float:
        """E[f] = Σ π(x) f(x), for a function of the variables, to the last digit."""
        if not callable(function):
            raise InputError("An exact law has infinitely many states, so give a function of them.")
        return self._sum(partial(self.levels.values, function))

    def _sum(self, function: Callable[..., NDArray[Any]]) -> float:
        values = function(np.arange(2))
        if len(values) == 1:  # it does not depend on the level
            return float(_terms(self._phase_law(), values).sum())
        total = size = 0.0
        for first, block, rest in self._blocks():
            values = function(first + np.arange(len(block)))
            terms = _terms(block, values)
            total, size = total + terms.sum(), size + np.abs(terms).sum()
            near_underflow = np.abs(terms[block < _UNDERFLOW]).sum()
            if not math.isfinite(size) or near_underflow > max(EPSILON * size, _UNDERFLOW**0.5):
                raise SolveError("The expectation is not finite, or its terms pass beyond float64.")
            far_enough = first >= len(self.boundary) + _FIRST_GROUPS
            if rest == 0 or (far_enough and rest * np.abs(values).max() < EPSILON * size):
                return float(total)
            if first * self.levels.phases > _MOST_STATES:
                break
        raise SolveError(
            f"The sum has not settled after {_MOST_STATES:.0e} states. Use mean and moment, or a "
            f"function that does not depend on {self.levels.name}, which need no such sum."
        )

    def _named_rates(self, name: str, which: int, levels: Any) -> Any:
        """The rates of the moves (0) or of the blocked attempts (1), by level and phase."""
        states = self.levels.listed(levels)
        rates = named_rates(states.lattice, name, states.columns)[which]
        return np.broadcast_to(rates, states.count).reshape(-1, self.levels.phases)

    def _weights(self, levels: Any) -> Any:
        return 1.0

    def _phase_law(self) -> Matrix:
        above = (self.first @ self.sum_of_powers).reshape(self.width, -1)
        return self.boundary.sum(0) + above.sum(0)

    def _blocks(self) -> Iterator[tuple[int, Matrix, float]]:
        """Ever longer runs of levels: the first level, the probabilities, and the mass above."""
        above = self.R @ self.sum_of_powers.sum(1)
        groups, power = self.first[None], self.R
        first, block = 0, np.concatenate([self.boundary, groups.reshape(self.width, -1)])
        while True:
            rest = float(groups[-1] @ above)
            yield first, block, rest if rest > _UNDERFLOW * EPSILON else 0.0
            first, groups = first + len(block), groups @ power
            if 2 * groups.size <= _BLOCK:
                groups, power = np.concatenate([groups, groups @ power]), power @ power
            block = groups.reshape(-1, self.levels.phases)


class _Reweighted(MatrixGeometricLaw):
    """π times `weights`, a bounded function of the levels. Its sums go level by level."""

    weights: Callable[[Any], Any] = eqx.field(static=True)

    def moment(self, variable: str, n: int) -> float:
        checks.one_of("variable", variable, dict(self.levels.lattice.variables))
        n = checks.whole_number("n", n)
        return self._sum(lambda levels: powers(self.levels.states(levels)[variable], n))

    def level(self, k: int) -> Matrix:
        return _terms(super().level(k), self.weights(k)[0])

    def _weights(self, levels: Any) -> Any:
        return self.weights(levels)

    def _phase_law(self) -> Matrix:
        blocks = takewhile(lambda run: run[1].any() or run[2] > 0, self._blocks())
        return np.sum([block.sum(0) for _, block, _ in blocks], axis=0)

    def _blocks(self) -> Iterator[tuple[int, Matrix, float]]:
        for first, block, rest in super()._blocks():
            weights = _terms(np.sign(block), self.weights(first + np.arange(len(block))))
            # The rules repeat beyond the first run, so no later weight is larger.
            yield first, block * weights, rest * weights.max()


@np.errstate(all="ignore")
def _terms(probabilities: Matrix, values: NDArray[Any]) -> Matrix:
    # A function may be infinite or undefined where there is no mass.
    return np.where(probabilities > 0, probabilities * values, 0.0)


def _symmetrised(matrix: Matrix) -> Matrix:
    """A diagonally similar matrix that is as near to symmetric as possible, if that shrinks it.

    Phases whose probabilities span many decades make the eigenvalues ill-conditioned, and ordinary
    balancing sees too little of that. The scales fit ½ log(R[i, j] / R[j, i]) by least squares.
    """
    with np.errstate(all="ignore"):
        logs = np.log(matrix)
        weights = np.sqrt(matrix) * np.sqrt(matrix.T) * ~np.eye(len(matrix), dtype=bool)
        skew = np.where(weights > 0, weights * (logs - logs.T) / 2, 0.0).sum(1)
        laplacian = np.diag(weights.sum(1) * (1 + 1e-12) + _UNDERFLOW) - weights
        scales = np.linalg.solve(laplacian, skew)
        scaled = np.exp(logs + scales - scales[:, None])
        return scaled if np.linalg.norm(scaled) < 0.999 * np.linalg.norm(matrix) else matrix


def _nonzero_eigenvalues(matrix: Matrix) -> NDArray[np.complex128]:
    """Rounding would scatter a repeated eigenvalue 0, so null spaces are removed beforehand."""
    from scipy.linalg import matrix_balance
    from scipy.sparse.csgraph import connected_components

    count, component = connected_components(matrix > 0, connection="strong")
    found = []
    for members in (component == number for number in range(count)):
        block = matrix_balance(_symmetrised(matrix[np.ix_(members, members)]), permute=False)[0]
        noise = _RANK_TOLERANCE * np.linalg.norm(block, 2)
        while block.size:
            left, values, right = np.linalg.svd(block)
            kept = values > noise
            if kept.all():
                break
            block = right[kept] @ left[:, kept] * values[kept]
        found.append(np.linalg.eigvals(block))
    return np.concatenate(found).astype(complex)
