"""The observer model's joint law, from the law of S on a graded grid."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.models.observer.conditional_laws import ConditionalLaws
from ctmc.models.observer.grid import Floats, Grid
from ctmc.models.observer.period import Period
from ctmc.results.law import CompactLaw
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar

_BLOCK = 2**16  # states interpolated at once
# A sum over more lengths than this, one by one, would take minutes.
_MOST_LENGTHS = 10**8
# A sum is refused if the last node alone adds more than this share to it.
_UNFINISHED = 1e-11


class GradedLaw(ConditionalLaws, CompactLaw):
    """π(i, j) = σ(j) pⱼ(i), with σ stored at the nodes of a grid. Time is in units of 1/μ."""

    rho: float
    nu: float
    grid: Grid
    sigma: Floats

    def moment(self, n: int) -> Scalar:
        n = checks.whole_number("n", n)
        with np.errstate(over="ignore", divide="ignore"):  # kⁿ may overflow where kⁿ σ(k) does not
            logs = n * np.log(np.maximum(self.grid.nodes, n == 0)) + np.log(self.sigma)
            terms = self.sigma * self.grid.nodes**n
            return self._sum(np.where(np.isfinite(terms), terms, np.exp(logs)), f"moment[{n}]")

    def var(self, variable: str) -> Scalar:
        checks.one_of("variable", variable, ("Q", "S"))
        return self._sum(self.sigma * (self.grid.nodes - self.mean) ** 2, f"var[{variable}]")

    @property
    def p_mismatch(self) -> Scalar:
        return min(self.grid.weights @ (self.sigma * self.periods(self.grid.nodes).mismatch()), 1.0)

    def pgf_table(self, x: Numbers, y: Numbers) -> Any:
        return np.array([self._pgf(float(one), np.asarray(y, float)) for one in np.asarray(x)])

    def marginal(self, variable: str) -> Any:
        """The law of Q or of S, which are the same. Each use builds the whole array, so keep it."""
        checks.one_of("variable", variable, ("Q", "S"))
        what = f"A marginal of {self.levels:,} entries"
        require_memory(8.0 * self.levels, what, advice="Read it at a point with pmf.")
        masses = np.empty(self.levels)
        for first in range(0, self.levels, _BLOCK):
            part = masses[first : first + _BLOCK]
            part[:] = self.grid.at(self.sigma, first + np.arange(len(part)))
        return masses

    def marginal_at(self, variable: str, points: Any) -> Any:
        return self.grid.at(self.sigma, points)[()]

    def bulk(self, variable: str, cut: float) -> range:
        beyond = np.cumsum((self.grid.weights * self.sigma)[::-1])[::-1]
        return range(max(8, int(self.grid.nodes[np.flatnonzero(beyond > cut)[-1]]) + 1))

    def joint_sample(self, lengths: Any, speeds: Any) -> Any:
        lengths, speeds = np.asarray(lengths, float), np.asarray(speeds, float)
        return self.marginal_at("S", speeds) * self.periods(speeds).probability(lengths[:, None])

    def expectation(self, function: Callable[..., Any] | Numbers) -> Scalar:
        """E[f] = Σ π(x) f(x), for a function of Q and S or an array over the states.

        Nothing is known of f between two states, so every state that it depends on is visited.
        """
        self._require_few_lengths("A function of the state")
        return super().expectation(function)

    def tail_error(self) -> Scalar:
        return 3 * self.sigma[-1] / math.log1p(self.nu / self.rho)

    def edge_mass(self) -> Scalar:
        return 2 * self.sigma[-1]

    def periods(self, speeds: Floats) -> Period:
        """The conditional laws of Q at these speeds."""
        return Period.untruncated(speeds, self.rho, self.nu)

    def stored(self) -> dict[str, Any]:
        sizes = np.array([self.grid.order, self.levels])
        rates = np.array([self.rho, self.nu])
        return {"rates": rates, "edges": self.grid.edges, "sizes": sizes, "sigma": self.sigma}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any]) -> Self:
        (rho, nu), (order, levels) = arrays["rates"].tolist(), arrays["sizes"].tolist()
        edges, sigma = arrays["edges"], arrays["sigma"]
        is_graded = edges[0] > 0 and (np.diff(edges) > 0).all() and 0 < order <= 64
        if not (is_graded and sigma.shape == (edges[0] + order * (len(edges) - 1),)):
            raise ValueError("the law does not fit its grid")
        grid = Grid(edges, order)
        if not (
            min(rho, nu, levels) > 0 and sigma.min() >= 0 and abs(grid.weights @ sigma - 1) < 1e-6
        ):
            raise ValueError("the law does not hold probabilities that sum to 1")
        return cls(rho, nu, grid, sigma, levels=levels)

    def _pgf(self, x: float, ys: Floats) -> list[float]:
        decay, speeds, found = math.log1p(self.nu / self.rho), self.grid.nodes, []
        with np.errstate(all="ignore"):
            given_speed = self.periods(speeds).pgf(x)
        for y in ys:
            if growth(x, y) >= decay:
                raise SolveError(
                    f"pgf[{x:g},{y:g}] diverges: the law falls only by a factor "
                    f"1 + {self.nu / self.rho:.3g} a state."
                )
            # Signs that alternate are not smooth, unless they have died out before the panels.
            if max(-x, -y, 0) ** self.grid.singles > 1e-18 and self.grid.singles < self.grid.top:
                found.append(self._alternating(x, y))
            else:
                found.append(self._sum(self.sigma * given_speed * y**speeds, f"pgf[{x:g},{y:g}]"))
        return found

    def _alternating(self, x: float, y: float) -> float:
        self._require_few_lengths("A generating function at a negative argument")
        total = 0.0
        for first in range(0, self.grid.top, _BLOCK):
            speeds = np.arange(first, min(first + _BLOCK, self.grid.top), dtype=float)
            with np.errstate(all="ignore"):
                total += self.marginal_at("S", speeds) @ (self.periods(speeds).pgf(x) * y**speeds)
        return total

    def _sum(self, terms: Floats, name: str) -> float:
        total, tail_length = self.grid.weights @ terms, 1 / math.log1p(self.nu / self.rho)
        if not abs(terms[-1]) * tail_length <= _UNFINISHED * abs(total):
            raise InputError(
                f"{name} depends on states beyond the truncation, {self.levels:,}. Ask for that "
                "measure when solving; if you did, it is beyond the range of float64."
            )
        return float(total)

    def _require_few_lengths(self, subject: str) -> None:
        if self.levels > _MOST_LENGTHS:
            raise SolveError(
                f"{subject} would be summed over {self.levels:.1e} queue lengths. Use moment, pmf, "
                "pgf at arguments from 0 to 1, or joint_sample."
            )


def growth(x: float, y: float) -> float:
    """The rate at which x^i y^j grows along the axes and the diagonal, whichever is steepest."""
    return math.log(max(abs(x), abs(y), abs(x * y), 1.0))
