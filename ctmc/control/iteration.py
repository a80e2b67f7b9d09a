"""Policy iteration for the least average cost (Howard, 1960).

A policy with several closed classes is first sent to the best of them, as in section 9.5 of
Puterman, Markov Decision Processes. For any h, the least c + Qh over all states and actions is at
most the optimum, and the largest c + Qh on a policy's closed class is at least it (Odoni, 1969).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.classes import closed_classes
from ctmc.chains.sparse import Chain
from ctmc.control.improvement import best_actions, looking_ahead
from ctmc.control.process import Process
from ctmc.errors import InputError, SolveError
from ctmc.solvers.classes import solve_each
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options, Progress
from ctmc.solvers.reducible import solve_chain

_MOST_ITERATIONS = 500
# These steps look ahead, if the candidates are few. Only plain steps are sure to end.
_LOOKING_AHEAD, _FEW = range(2, 40), 16
_ROUNDING = 1e-15
_CANCELLATION = 1e-2  # costs whose signs cancel are judged against this share of their mean size
# A poor policy may take longer to return than float64 can hold. Killing at this share of the
# largest rate caps that time, and changes nothing else.
_LEAST_KILLING = 1e-200
_SMALL_MOVE = 1e-4  # as a share of an interval


class Solution(NamedTuple):
    """A policy with its law `pi`, its average cost `gain` and its relative values `h`.

    `values` and `best` are c + Qh under the policy and at its least, and `noise` their rounding.
    Errors in the gain are judged against its `scale`.
    """

    process: Process
    policy: Any
    pi: Any
    gain: float
    scale: float
    h: Any
    values: Any
    best: Any
    noise: Any
    iterations: int

    def bounds(self, states: Any = slice(None)) -> tuple[float, float]:
        """Odoni's bounds on the optimum, from some of the states."""
        upper = (self.values + self.noise)[states][self.pi[states] > 0].max(initial=self.gain)
        return float((self.best - self.noise)[states].min()), float(upper)


class DependsOnStart(InputError):
    """The best average is not the same from all states."""


def iterate(
    process: Process,
    policy: Any,
    options: Options,
    mode: int | None = None,
    enough: float = -np.inf,
) -> Solution:
    """The optimal policy, or one whose gain is `enough`. `mode` is likely under the first one."""
    if (classes := closed_classes(process.union)).number > 1:
        raise DependsOnStart(
            f"Whatever is chosen, the chain has {classes.number:,} closed classes, so the best "
            f"average depends on the start: {classes.describe(process.space)}. Give `initial`, or "
            "keep one of them with `valid`."
        )
    recurrent, h, gain = classes.of_state >= 0, None, np.inf
    widths = np.array([[np.ptp(a.values) if a.is_interval else 0] for a in process.lattice.actions])
    for iteration in range(1, _MOST_ITERATIONS + 1):
        if closed_classes(chain := process.chain(outcome := process.outcome(policy))).number > 1:
            policy, refuge = _with_one_class(process, policy, recurrent, options)
            chain = process.chain(outcome := process.outcome(policy))
        else:
            refuge = None
        cost = process.penalised(outcome)
        pi, h, mode = _evaluate(chain, cost, options, mode, h)
        before, gain, values = gain, float(pi @ cost), process.values(outcome, h)
        scale = max(abs(pi @ outcome.cost), _CANCELLATION * (pi @ np.abs(outcome.cost)))
        better, best = best_actions(process, h, policy, values)
        speeds = np.maximum(sum(outcome.rates), sum(process.outcome(better).rates))
        noise = _ROUNDING * (2 * speeds * np.abs(h) + np.abs(cost)) + np.abs(values - gain)
        # Once the gain has settled, near ties between choices could go on changing for long.
        is_settled = abs(gain - before) <= options.tol * scale / 10 and not widths.any()
        improves = values - best > 10 * noise + options.tol * scale * (1000 if is_settled else 0.1)
        if options.progress is not None:
            gap = float((values - best).max() / (scale or 1))
            options.progress(Progress("policy iteration", len(h), iteration, gap))
        if refuge and refuge.gain < gain - options.tol * scale and not improves[recurrent].any():
            raise DependsOnStart(
                "The best average depends on the start: it is better from "
                f"{process.space.name(refuge.state)} than from {process.space.name(mode)}, and no "
                "action leads back. Leave the states of no return out with `valid`."
            )
        if gain <= enough or not improves.any():
            # A move that gains less than rounding still brings an action nearer to its minimum.
            policy = np.where(
                (np.abs(better - policy) <= _SMALL_MOVE * widths).all(0), better, policy
            )
            return Solution(process, policy, pi, gain, scale, h, values, best, noise, iteration)
        if iteration in _LOOKING_AHEAD and not widths.any() and process.candidates.shape[1] <= _FEW:
            policy = looking_ahead(process, h, policy, values, 10 * noise)
        else:
            policy = np.where(values - best > 10 * noise, better, policy)
    raise SolveError(
        f"Policy iteration has not settled after {_MOST_ITERATIONS} steps: the optimum lies "
        f"between {best.min():.6g} and {gain:.6g}. Use a looser tol."
    )


class _Refuge(NamedTuple):
    """A closed class of a policy that the recurrent states of the process cannot reach."""

    gain: float
    state: int


def _with_one_class(
    process: Process, policy: Any, recurrent: Any, options: Options
) -> tuple[Any, _Refuge | None]:
    """The policy, changed to lead everywhere to its best class among the `recurrent` states."""
    from scipy.sparse.csgraph import dijkstra

    outcome = process.outcome(policy)
    classes = closed_classes(chain := process.chain(outcome))
    members, cost = classes.members(), process.penalised(outcome)
    laws = solve_each(chain, members, replace(options, progress=None))
    gains = np.array([cost[states] @ law.values for states, law in zip(members, laws, strict=True)])
    firsts = np.array([states[0] for states in members])
    kept = members[np.where(recurrent[firsts], gains, np.inf).argmin()]
    arrives = chain.pattern.reversed.reachable(np.bincount(kept, minlength=chain.size))
    backward = process.union.pattern.reversed.matrix()
    distances = dijkstra(backward, indices=np.flatnonzero(arrives), unweighted=True, min_only=True)
    quickest = np.zeros(chain.size)
    for number, (_, targets, rates, _) in enumerate(process.outcomes()):
        nearer = sum(r * (distances[t] < distances) for t, r in zip(targets, rates, strict=True))
        policy = np.where(nearer > quickest, process.everywhere(number), policy)
        quickest = np.maximum(quickest, nearer)
    least = gains.argmin()
    return policy, None if recurrent[firsts[least]] else _Refuge(gains[least], firsts[least])


def _evaluate(
    chain: Chain, cost: Any, options: Options, mode: int | None, guess: Any
) -> tuple[Any, Any, int]:
    """π, and the h with c + Qh = πc that is 0 at a likely state; and that state.

    With killing at one state z alone, x M = 1{z} gives a multiple of π, and M h = c − πc gives h.
    """
    options = replace(options, progress=None)
    if mode is None or closed_classes(chain).of_state[mode] < 0:
        mode = int(solve_chain(chain, options).kept()[1].argmax())
    plan, rate = analyse(chain, options), chain.exit_rates().max() or 1.0
    while True:
        at_mode = 1.0 * (np.arange(chain.size) == mode)
        M = plan.factorize(chain, rate * (at_mode + _LEAST_KILLING))
        pi = M.solve_left(at_mode).x
        if pi[mode] > 1e-3 * pi.max():  # from a rare state, h would lose its digits
            break
        mode = int(pi.argmax())
    pi /= pi.sum()
    unit = pi @ np.abs(cost) or 1.0
    guess = None if guess is None else (guess - guess[mode]) / unit
    return (
        pi,
        unit * M.solve_right((cost - pi @ cost) / unit, guess, 100 * options.tol / rate).x,
        mode,
    )
