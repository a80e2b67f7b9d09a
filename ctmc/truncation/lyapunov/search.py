"""Find a quadratic Lyapunov function by linear programming.

The drift of g is linear in its coefficients (Kumar and Meyn, 1995). The programme asks for

    Qg(x) + Σ t_i |x_i − c_i| ≤ 1   at every state,

so that the drift is negative outside a cross-polytope with the centre c and the radii 1 / t_i. It
makes that as small as it can by maximising Σ log t_i. With u_i = t_i c_i as unknowns it is linear,
once the logarithms are replaced by tangents. It is solved by cutting planes (Kelley, 1960): on a
few states at first, to which each round adds those where the last solution fails worst.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctmc.truncation.lyapunov.changes import repetition
from ctmc.truncation.lyapunov.quadratic import Basis, Quadratic
from ctmc.truncation.lyapunov.sample import Sample, Values, descend, near, scattered
from ctmc.truncation.sets.domain import FURTHEST, Domain

_LARGEST_RADIUS = FURTHEST / 20  # so that the samples reach well beyond the polytope
_TANGENTS = 2.0 ** -np.arange(-2, 21)
_MOST_COEFFICIENTS = 1100  # with more, one round takes HiGHS over a second
_FEW_PHASES = 16  # with more, a programme for each phase takes longer than most solves
_NUMERICAL_TROUBLE = 4  # a status of linprog
_MOST_ROUNDS, _SECONDS_A_ROUND = 24, 1.0
_PENALTY = 1e-6  # on the size of g, so that a coefficient that is free to grow does not cost digits
_UNIT = 1e3  # the right side of the programme, which keeps every t above HiGHS's tolerances


class Candidate(NamedTuple):
    """A function g with its polytope. On the states fitted, Qg is about 1 − `distance` or less."""

    function: Quadratic
    centre: Any
    radii: Any

    def distance(self, sites: Any) -> Any:
        return (1 / self.radii) @ np.abs(sites - self.centre[:, None])

    def excess(self, domain: Domain, values: Values) -> Any:
        """Positive where the drift misses its aim by more than a third or so."""
        distance = self.distance(values.states[domain.free])
        return (values.drift() + 0.75 * distance - 1.25) / (1 + distance)


def bases(domain: Domain) -> Iterator[Basis]:
    """The families to try, from the smallest."""
    if domain.phases > _FEW_PHASES:  # a variable of many values may serve better in the polynomial
        yield Basis(tuple(range(len(domain.names))), ())
    plain = basis_with(domain, [])
    yield plain
    if plain.moduli and (full := Basis(plain.variables, plain.moduli, True)).size <= 200:
        yield full
    if periods := level_periods(domain):
        yield basis_with(domain, periods)


def level_periods(domain: Domain) -> list[tuple[int, int]]:
    """The unbounded axes along which the rates have a period, each with that period."""
    found = ((axis, repetition(domain, axis)) for axis in domain.unbounded)
    return [(axis, repeats.period) for axis, repeats in found if repeats and repeats.period > 1]


def basis_with(domain: Domain, periods: list[tuple[int, int]]) -> Basis:
    """The basis with as many periods and phase variables in its phase as HiGHS can take."""
    basis = Basis(tuple(range(len(domain.names))), ())
    for axis, modulus in [*periods, *((axis, int(domain.ends[axis])) for axis in domain.phased)]:
        variables = tuple(a for a in basis.variables if a != axis or a in domain.free)
        if basis.phases * modulus * (1 + len(variables)) <= _MOST_COEFFICIENTS:
            basis = Basis(variables, (*basis.moduli, (axis, modulus)))
    return basis


class Search:
    """The programme for one basis, with the states that it has met so far."""

    def __init__(self, domain: Domain, basis: Basis) -> None:
        self.domain, self.basis, self.random = domain, basis, np.random.default_rng(1)
        count = max(1500, 24 * basis.phases)
        periods = (modulus for axis, modulus in basis.moduli if axis in domain.free)
        radii = np.full(len(domain.free), max([domain.side // 4, *periods]))
        first = near(domain, self._first_state(), radii, count // 2, self.random)
        self.pool = Sample.at(domain, np.hstack([scattered(domain, count, self.random), first]))
        self.blocks: list[tuple[Any, Any]] = []
        speeds = Sample.at(domain, first).rates.sum(0)
        self.speed = float(np.median(speeds[speeds > 0])) if speeds.any() else 1.0  # sets the unit
        chosen = np.linspace(0, self.pool.states.shape[1] - 1, 60 + 4 * basis.size).astype(int)
        self.size = np.zeros(basis.size)
        if self.pool.states.size:
            self._require_drift(self.pool.where(chosen), np.zeros(len(domain.free)))
            self._require_drift(self.pool.where(chosen[::4]), np.full(len(domain.free), np.inf))
            self._require_growth(states := self.pool.states[:, chosen])
            if (far := states[:, self._far(states)]).size:
                self.size = (1 / (far.max(0) + 1.0) ** 2) @ basis.rows(far) / far.shape[1]

    def add(self, points: Any) -> None:
        """Fit these states too."""
        self.pool = self.pool.joined(Sample.at(self.domain, points))

    def solve(self) -> Candidate | None:
        """A function that meets the aim on all the states so far, or None if there is none."""
        domain, cuts = self.domain, 30 + self.basis.size
        for _ in range(_MOST_ROUNDS if self.blocks else 0):
            if (found := self._optimum()) is None:
                return None
            values = self.pool.values(found.function)
            worst = values.states[:, np.argsort(found.excess(domain, values))[-8:]]
            lowest = values.states[:, np.argsort(values.before)[:2]]
            lowest = descend(domain, found.function, lowest)
            centre = lowest[:, :1].copy()
            centre[domain.free, 0] = found.centre
            around = np.hstack([worst, np.tile(np.hstack([lowest, centre]), 4)])
            self.add(near(domain, around, 2 * found.radii, 400 + 2 * cuts, self.random))
            values = self.pool.values(found.function)
            excess = found.excess(domain, values)
            failing = np.flatnonzero(excess > 0)
            negative = self._far(values.states) & (values.before < 0)
            if not len(failing) and not negative.any():
                return found
            # The worst states tend to be alike, so half of the cuts are drawn from all that fail.
            ranked = failing[np.argsort(-excess[failing])]
            chosen = np.append(ranked[:cuts], self.random.permutation(ranked[cuts:])[:cuts])
            self._require_drift(self.pool.where(chosen), found.centre)
            self._require_growth(values.states[:, negative][:, :cuts])
        return None

    def _first_state(self) -> Any:
        state = np.zeros((len(self.domain.names), 1))
        lows, highs = self.domain.first_box[:, [0, -1]].T
        state[self.domain.free, 0] = np.where(lows > 0, (lows + highs) // 2, 0)
        return state

    def _far(self, states: Any) -> Any:
        return states[self.domain.unbounded].max(0, initial=0) > FURTHEST / 8

    def _require_drift(self, sample: Sample, centre: Any) -> None:
        """Add the rows of some states, with each |x_i − c_i| opened as it is at this centre."""
        if sample.states.size:
            sites = sample.states[self.domain.free].T
            signs = np.where(sites >= centre, 1.0, -1.0)
            polytope = np.hstack([signs * sites, -signs])
            self._add_rows(self.basis.drift_rows(sample) / self.speed, polytope, _UNIT)

    def _require_growth(self, states: Any) -> None:
        """Add g ≥ 0 at far states. The constant of g is pinned, so this makes it grow."""
        if (states := states[:, self._far(states)]).size:
            polytope = np.zeros((states.shape[1], 2 * len(self.domain.free)))
            self._add_rows(-self.basis.rows(states), polytope, 0)

    def _add_rows(self, function: Any, polytope: Any, limit: float) -> None:
        logarithms = np.zeros((len(polytope), len(self.domain.free)))
        rows = np.hstack([function.toarray(), polytope, logarithms])
        norms = np.sqrt(np.abs(rows).max(1) * np.maximum(np.abs(polytope).max(1), 1))
        norms = np.maximum(norms, 1e-6 * np.abs(rows).max(1)) if limit else np.abs(rows).max(1)
        self.blocks.append((rows / norms[:, None], limit / norms))

    def _optimum(self) -> Candidate | None:
        """The unknowns are g's coefficients, then t, u and the logarithms."""
        size, count = self.basis.size, len(self.domain.free)
        unit, slopes = np.eye(count), 1 / (_UNIT * _TANGENTS[:, None])
        tangents = np.zeros((count * len(_TANGENTS), size + 3 * count))
        tangents[:, size : size + count] = -np.kron(unit, slopes)
        tangents[:, -count:] = np.kron(unit, np.ones_like(slopes))
        intercepts = np.tile(np.log(_TANGENTS) - 1, count)
        rows, limits = zip(*self.blocks, (tangents, intercepts), strict=True)
        bounds = np.tile([-np.inf, np.inf], (size + 3 * count, 1))
        bounds[0] = 0
        bounds[size : size + count] = _UNIT / _LARGEST_RADIUS, _UNIT * _TANGENTS[0]
        bounds[size + count : -count, 0] = 0
        costs = np.concatenate([_PENALTY * self.size, np.zeros(2 * count), -np.ones(count)])
        x = minimise(costs, np.vstack(rows), np.concatenate(limits), bounds)
        if x is None:
            return None
        t, u = x[size : size + count], x[size + count : -count]
        return Candidate(Quadratic(self.basis, x[:size] / (_UNIT * self.speed)), u / t, _UNIT / t)


def minimise(costs: Any, rows: Any, limits: Any, bounds: Any) -> Any:
    """The x that minimises costs · x with rows x ≤ limits, or None if HiGHS finds none in time."""
    from scipy.optimize import linprog
    from scipy.sparse import csc_array

    solve: Any = partial(linprog, costs, bounds=bounds, method="highs-ds")
    options = {"time_limit": _SECONDS_A_ROUND, "presolve": False}
    found = solve(csc_array(rows), limits, options=options | {"primal_feasibility_tolerance": 1e-9})
    if found.status == _NUMERICAL_TROUBLE:  # less accuracy may still do, since all is checked
        norms = np.abs(rows).max(1).clip(1e-300)
        scaled = csc_array(rows / norms[:, None])
        found = solve(scaled, limits / norms, options=options | {"presolve": True})
    return found.x if found.status == 0 else None
