"""Advance a law whose rates vary in time, by SciPy's integrators on the forward equation."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.dynamics.evolution import ROUNDOFF, Evolution
from ctmc.dynamics.readings import Piece, Readings
from ctmc.errors import InputError, SolveError
from ctmc.lattices.derived import Flow, at_time, names_time
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import wrong_rate
from ctmc.lattices.transitions import is_state, transitions, values_at

# On queues with known laws, the error of LSODA and DOP853 came to some ten times their tolerance.
_SAFETY, _LEAST_RTOL = 50.0, 100 * 2.0**-52
# LSODA factorises a band. On queues in series, that cost less than the steps that it saved if the
# band had one diagonal for so many jumps of the fastest state, and was no wider than the second.
_JUMPS_A_DIAGONAL, _WIDEST_BAND = 50, 64
# An explicit method needs about a step for each three jumps of the fastest state.
_STIFF_JUMPS = 3e5
# A short change of the rates could fall between two steps, so no step is longer than this share.
_LONGEST_STEP = 1 / 500


def at_states(
    lattice: Lattice, function: Any, columns: Columns, first: float
) -> Callable[[float], Any]:
    """A function of the time and the state at some states, as a quick function of the time."""
    name, size = str(lattice.time), len(columns[0])
    if isinstance(function, Flow):
        moves = transitions(at_time(lattice, first), columns)
        terms = [
            (
                at_states(lattice, rule.rate, columns, first),
                is_state(lattice, ends) != function.blocked,
            )
            for rule, (_, ends) in zip(lattice.rules, moves, strict=True)
            if rule.name == function.name
        ]
        return lambda time: sum(counts * _valid(rate(time)) for rate, counts in terms)
    if not names_time(lattice, function):
        values = np.broadcast_to(values_at(lattice, function, columns), size).astype(float)
        return lambda _: values

    def checked(time: float) -> Any:
        return values_at(lattice, partial(function, **{name: time}), columns).astype(float)

    # The checked call guards against overflow, and explains errors, but is ten times as slow.
    wanted = inspect.signature(function).parameters
    given = {
        n: 1.0 * c for (n, _), c in zip(lattice.variables, columns, strict=True) if n in wanted
    }

    def direct(time: float) -> Any:
        return function(**given, **{name: time})

    expected = checked(first)
    try:
        return direct if np.array_equal(direct(first) + 0 * expected, expected, True) else checked
    except (TypeError, ValueError, LookupError):
        return checked


class VaryingRates:
    """The forward equation of a lattice, read at some `times`, of which the last is the horizon."""

    def __init__(
        self, lattice: Lattice, rewards: Sequence[Any], times: Any, floor: float, tol: float
    ) -> None:
        self.lattice, self.rewards, self.times, self.floor = lattice, rewards, times, floor
        self.rtol = max(tol / _SAFETY / 2, _LEAST_RTOL)

    @np.errstate(all="ignore")
    def advance(self, points: Points, x: Any, began: float, interval: float) -> Evolution:
        """The law on some points after an interval, with what has left them in its last entry."""
        equation = _Equation(self.lattice, points, self.rewards, began)
        end, horizon = began + interval, self.times.max()
        stops = np.unique([began, end, *self.times[(began < self.times) & (self.times < end)]])
        breaks = [began, *(t for t in self.lattice.discontinuities if began < t < end), end]
        y, rows, products = np.append(x, np.zeros(2 + len(self.rewards))), [], 0
        rows.append(equation.readings(began, y))
        method = "steps"
        for first, last in pairwise(breaks) if interval else ():
            wanted = stops[(first < stops) & (stops <= last)]
            at = np.unique([*wanted, last])
            if self.lattice.discrete:
                states, count = equation.steps(y, first, at), int(last - first)
            else:
                method, states, count = self._integrate(equation, y, first, at)
            rows += [equation.readings(t, state) for t, state in zip(wanted, states, strict=False)]
            y, products = states[-1], products + count
        means, integrals = (np.array(part) for part in zip(*rows, strict=True))

        def read(times: Any) -> Readings:
            nearest = np.abs(times[:, None] - (stops - began)).argmin(axis=1)
            return Readings(means[nearest], integrals[nearest], (times > 0) * self.floor / 100)

        share = interval / (horizon or 1)
        error = products * ROUNDOFF if self.lattice.discrete else _SAFETY * self.rtol * share
        piece = Piece(interval, read, equation.extremes, self.floor / 100)
        law = np.maximum(y[: len(x) + 1], 0)
        return Evolution(law, error, products, (method,), "numpy", pieces=(piece,))

    def _integrate(
        self, equation: "_Equation", y: Any, first: float, at: Any
    ) -> tuple[str, Any, int]:
        from scipy.integrate import ODEintWarning, odeint, solve_ivp

        # At a discontinuity, the rates are those from inside the interval.
        early, late = np.nextafter(first, np.inf), np.nextafter(at[-1], -np.inf)
        length, longest = at[-1] - first, _LONGEST_STEP * self.times.max()

        def within(function: Callable[[float, Any], Any]) -> Callable[[float, Any], Any]:
            return lambda t, y: function(min(max(first + t, early), late), y)

        # Noise in the states at the edge would count as lost mass at every jump from there.
        slope, jumps = within(equation.slope), equation.fastest(early) * length
        atol = np.full(len(y), max(self.floor / 100 / len(y), 1e-140))
        atol[equation.edge] /= 1 + jumps
        settings: dict[str, Any] = {"rtol": self.rtol, "atol": atol}
        if sum(equation.widths) <= min(4 + jumps / _JUMPS_A_DIAGONAL, _WIDEST_BAND):
            # Unlike solve_ivp, odeint does not return to Python after each step.
            settings |= {
                "ml": equation.widths[0],
                "mu": equation.widths[1],
                "Dfun": within(equation.band),
            }
            settings |= {"tcrit": [length], "hmax": longest, "mxstep": 10**8, "full_output": True}
            with warnings.catch_warnings(action="ignore", category=ODEintWarning):
                states, report = odeint(slope, y, np.append(0, at - first), tfirst=True, **settings)
            method, states, count = "LSODA", states[1:], int(report["nfe"][-1])
            is_done = "successful" in report["message"]
        else:
            method = "Radau" if jumps > _STIFF_JUMPS else "DOP853"
            settings |= {"jac": within(equation.jacobian)} if method == "Radau" else {}
            settings |= {"method": method, "t_eval": at - first, "max_step": longest}
            found = solve_ivp(slope, (0, length), y, **settings)
            states, count, is_done = np.transpose(found.y), found.nfev, found.success
        if not (is_done and np.isfinite(states).all()):
            raise SolveError(
                f"The rates could not be followed from time {first:g} to {at[-1]:g}. If they jump "
                "there, list those times in the lattice's `discontinuities`."
            )
        return method.lower(), states, count


class _Equation:
    """y holds the law, the mass that has left its states, and the integral of each reading."""

    def __init__(
        self, lattice: Lattice, points: Points, rewards: Sequence[Any], first: float
    ) -> None:
        from scipy import sparse

        self.lattice, self.points, self.size = lattice, points, len(points)
        columns, size, states = points.columns, len(points), np.arange(len(points))
        self.length, self.moves, self.edge = size + 2 + len(rewards), [], states[:0]
        constant, self.varying, reach = sparse.csr_array((self.length, size)), [], [0, 0]
        for number, (rule, (_, ends)) in enumerate(
            zip(lattice.rules, transitions(at_time(lattice, first), columns), strict=True), 1
        ):
            targets = points.find(ends)
            happens = (targets != states) & ((targets >= 0) | is_state(lattice, ends))
            strides = (targets - states)[targets >= 0]
            reach = [max(reach[0], strides.max(initial=0)), max(reach[1], -strides.min(initial=0))]
            self.edge = np.union1d(self.edge, states[happens & (targets < 0)])
            sources, targets = states[happens], np.where(targets < 0, size, targets)[happens]
            signs = np.repeat([1.0, -1.0], len(sources))
            places = np.r_[targets, sources], np.tile(sources, 2)
            change = sparse.csr_array((signs, places), (self.length, size))
            rate = at_states(lattice, rule.rate, columns, first)
            self.moves.append((number, rate, happens))
            if names_time(lattice, rule.rate):
                self.varying.append((rate, change))
            else:
                constant += change * _valid(rate(first))
        self.widths = tuple(map(int, reach))
        self.rewards = [at_states(lattice, reward, columns, first) for reward in rewards]
        self.timed = [
            k
            for k, reward in enumerate(rewards)
            if isinstance(reward, Flow) or names_time(lattice, reward)
        ]
        table = np.zeros((self.length - size - 1, size))
        for k, reward in enumerate(self.rewards):
            table[k] = 0 if k in self.timed else reward(first)
        self.constant = (
            constant + sparse.vstack([sparse.csr_array((size + 1, size)), sparse.csr_array(table)])
        ).tocsr()
        self.extremes = np.zeros((2, len(rewards) + 1))
        self.x = np.zeros(size)
        # One product serves all rules, since a call costs more than the arithmetic.
        self.changes = sparse.hstack([self.constant, *(rule[-1] for rule in self.varying)], "csr")
        self.flows = np.zeros((1 + len(self.varying), size))

    def slope(self, time: float, y: Any) -> Any:
        x = self.x = self.flows[0] = y[: self.size]
        for row, (rate, _) in enumerate(self.varying, 1):
            rates = rate(time)
            if not (rates >= 0 if isinstance(rates, float) else np.min(rates) >= 0):
                self.check(time)
                rates = _valid(rates)
            np.multiply(x, rates, self.flows[row])
        slope = self.changes @ self.flows.ravel()
        for k in self.timed:
            slope[self.size + 1 + k] = (x * self.rewards[k](time)).sum()
        return slope

    def jacobian(self, time: float, y: Any = None) -> Any:
        from scipy import sparse

        rows, columns, values = self._entries(time)
        return sparse.csc_array((values, (rows, columns)), (self.length, self.length))

    def band(self, time: float, y: Any) -> Any:
        """The Jacobian as LSODA packs it. Its other entries only add up, and are left out."""
        (rows, columns, values), (lower, upper) = self._entries(time), self.widths
        packed, kept = np.zeros((lower + upper + 1, self.length)), rows < self.size
        np.add.at(packed, (upper + rows[kept] - columns[kept], columns[kept]), values[kept])
        return packed

    def _entries(self, time: float) -> tuple[Any, Any, Any]:
        changes, rates = self.changes, np.ones_like(self.flows)
        for row, (rate, _) in enumerate(self.varying, 1):
            rates[row] = _valid(rate(time))
        rows = np.repeat(np.arange(self.length), np.diff(changes.indptr))
        return rows, changes.indices % self.size, changes.data * rates.ravel()[changes.indices]

    def fastest(self, time: float) -> float:
        return float(-self.jacobian(time).diagonal().min())

    def steps(self, y: Any, first: float, stops: Any) -> list[Any]:
        """In discrete time, y after each of some numbers of steps."""
        states, step = [], int(first)
        for stop in stops:
            while step < stop:
                y, step = y + self.slope(step, y), step + 1
                if y[: self.size].min() < -1e-12:
                    raise InputError(f"At step {step - 1}, some probabilities sum to more than 1.")
            states.append(y)
        return states

    def readings(self, time: float, y: Any) -> tuple[Any, Any]:
        """The mean of each reward and the mass that has left, and their integrals."""
        self.x = y[: self.size]
        self.check(time)
        rewards = np.array([*(reward(time) + 0 * self.x for reward in self.rewards), 0 * self.x])
        self.extremes = np.array(
            [
                np.minimum(self.extremes[0], rewards.min(1)),
                np.maximum(self.extremes[1], rewards.max(1)),
            ]
        )
        return np.append(rewards[:-1] @ self.x, y[self.size]), y[self.size + 1 :]

    def check(self, time: float) -> None:
        """Refuse a rate that is not valid where there is mass. Other states may be unreachable."""
        for number, rate, happens in self.moves:
            rates = np.broadcast_to(rate(time), self.size)
            if (wrong := ~((rates >= 0) & (rates < np.inf)) & happens & (self.x > 1e-14)).any():
                state = ", ".join(
                    f"{n}={c[wrong][0]}"
                    for (n, _), c in zip(self.lattice.variables, self.points.columns, strict=True)
                )
                raise wrong_rate(number, rates[wrong][0], f"({state}) at time {time:g}")


def _valid(rates: Any) -> Any:
    if isinstance(rates, float):  # NumPy takes twenty times as long for one number
        return rates if 0 <= rates < np.inf else 0.0
    return np.where((rates >= 0) & (rates < np.inf), rates, 0.0)
