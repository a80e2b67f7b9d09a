"""Solve a lattice on one finite set of its states."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict
from ctmc.chains.subset import LatticeSubset
from ctmc.lattices.restriction import Restriction
from ctmc.results.result import Result
from ctmc.results.subset_law import SubsetLaw
from ctmc.solvers.acceptance import solve_one_class
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options
from ctmc.solvers.rare_measures import slowed
from ctmc.solvers.reducible import solve_chain
from ctmc.solvers.selection import PlanCache
from ctmc.truncation.sets.augmentation import Augmentation
from ctmc.truncation.sets.domain import Domain

UNDERFLOW = 1e-280
"""Below this, a probability has no relative accuracy."""

# An iteration cannot resolve weights above the first, nor float64 those above the second.
_HEAVY, _HEAVIEST = 1e60, 1e200
_PILED_UP = 0.01  # the share of all moves that cross the edge; a set around the bulk has far less
_TIGHTEST = 1e-13  # the least error that an iteration can show


class Summary(NamedTuple):
    """What later stages need of a stage. It leaves out the chains, which take most memory."""

    result: Result
    points: Points
    pi: Any
    mode: Columns
    is_piled_up: bool


class Stage(NamedTuple):
    """The law `pi` on a set. Its `result.error` is in the L1 norm with the `weights` given."""

    result: Result
    augmentation: Augmentation
    pi: Any
    weights: Any
    occupation: Any
    """π, plus the mean number of visits to each transient state."""
    escape: float | None
    """If the start is transient, the probability of leaving the set before a closed class."""

    @property
    def restriction(self) -> Restriction:
        return self.augmentation.restriction

    @property
    def points(self) -> Points:
        return self.restriction.points

    @property
    def mode(self) -> Columns:
        return self.points.at([self.pi.argmax()])

    @property
    def is_piled_up(self) -> bool:
        """Whether so much flows across the edge that the bulk of the law may lie beyond it."""
        sources, rates, _ = self.restriction.blocked
        total = self.pi @ self.restriction.chain.exit_rates()
        return bool(self.pi[sources] @ rates > _PILED_UP * total)

    def summary(self) -> Summary:
        return Summary(self.result, self.points, self.pi, self.mode, self.is_piled_up)

    def log_pi(self, options: Options) -> Any:
        """log π, also where π underflows, or None if that would take too long."""
        if self.pi.min() > UNDERFLOW:
            return np.log(self.pi)
        return log_law(self.augmentation.chain, self.pi.argmax(), options)


def solve_stage(
    domain: Domain,
    augmentation: Augmentation,
    options: Options,
    weights: Any,
    last: Summary | None = None,
    plans: PlanCache | None = None,
) -> Stage:
    """The law of an augmentation, with Σ |error| × `weights` within `tol`, or else entrywise."""
    restriction, _, chain, classes = augmentation
    points, start, initial = restriction.points, domain.start, None
    scaled = classes.irreducible and weights is not None and weights.max() < _HEAVIEST
    eliminate = options.entrywise or not scaled or weights.max() > _HEAVY
    weights = weights if scaled else np.ones(len(points))
    tol = max(options.tol, _TIGHTEST)
    options = replace(options, tol=tol, entrywise=bool(eliminate), scaled=bool(scaled))
    if classes.irreducible:
        options = replace(options, start=_guess(last, points, weights))
        result = solve_one_class(slowed(chain, weights), options, plans=plans)
    else:
        if start is not None and (points.find(start.columns) >= 0).all():
            initial = np.bincount(points.find(start.columns), start.probabilities, len(points))
        result = solve_chain(chain, options, initial)
    pi = np.asarray(result.values) / weights
    total = pi.sum()
    pi /= total
    occupation, escape = pi, None
    if initial is not None and (transient := classes.of_state < 0).any():
        visits, escape = _visits(restriction, transient, initial, options)
        occupation = pi + visits
    space = chain.space
    assert isinstance(space, LatticeSubset)
    space = domain.lattice.annotated(replace(space, least=int(domain.first_box.max()) + 1))
    result = replace(
        result,
        law=SubsetLaw(jax.device_put(pi), space),
        states=len(points),
        truncation=space.truncation,
        error=result.error if result.entrywise else result.error / total,
    )
    return Stage(result, augmentation, pi, weights, occupation, escape)


def log_law(chain: Chain, state: Any, options: Options) -> Any:
    """log π of a chain in which `state` is recurrent, or None if it would take too long."""
    at_state = 1.0 * (np.arange(chain.size) == state)
    # With killing at one state alone, the occupation times from it are proportional to π.
    M = analyse(chain, replace(options, entrywise=True)).factorize(chain, at_state)
    logs = M.log_solve(False, at_state)
    return None if logs is None else logs - logs.max() - np.log(np.exp(logs - logs.max()).sum())


def _guess(last: Summary | None, points: Points, weights: Any) -> Any:
    """The last law on the new set, for the slowed chain."""
    if last is None:
        return None
    guess = np.append(last.pi, 0.0)[last.points.find(points.columns)] * weights
    return guess / guess.sum() if guess.any() else None


def _visits(
    restriction: Restriction, transient: Any, initial: Any, options: Options
) -> tuple[Any, float]:
    """The mean number of visits to each transient state, and the probability of leaving the set."""
    chain, blocked, states = restriction.chain, restriction.blocked, np.flatnonzero(transient)
    rates = chain.pattern.matrix(chain.rates)
    lost = np.bincount(blocked.sources, blocked.rates, chain.size)[states]
    killing, inner = lost + (rates @ (1.0 * ~transient))[states], restrict(chain, states)
    M = analyse(inner, replace(options, tol=1e-12, progress=None)).factorize(inner, killing)
    time = M.solve_left(initial[states]).x
    visits = np.zeros(chain.size)
    visits[states] = time * (lost + chain.exit_rates()[states])
    return visits, float(time @ lost)
