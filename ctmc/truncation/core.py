"""The core of a lattice: the states at which a Lyapunov function's drift fails.

Every path returns to the core. What the drift cannot tell is the reward earned from there until
the state z, so that is found by two linear solves on a set around it. That step is after Glynn and
Zheng (arXiv 2505.03157).
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.points import Columns
from ctmc.chains.submatrix import restrict
from ctmc.lattices.restriction import Restriction, restrict_rules
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options
from ctmc.solvers.selection import PlanCache
from ctmc.truncation.bound import Certificate, Condition, where_failing
from ctmc.truncation.lyapunov.changes import connecting_sites
from ctmc.truncation.lyapunov.drift import Lyapunov, needed_scale
from ctmc.truncation.lyapunov.sample import Sample, near
from ctmc.truncation.sets.domain import thickened
from ctmc.truncation.sets.hull import Cloud, Hull
from ctmc.truncation.sets.measures import Measures, is_probability

# The scale is this much above what the checked states need, which leaves room for the others.
_SPARE_SCALE = 1.5
_MOST_ATTEMPTS = 10
_ROUGH = 1e-3  # the error of the two linear solves, which only scale the bound
_MOST_STATES = 150_000  # around the failing states, unless their elimination is quick


class Core:
    """The states at which a function's drift fails, and a set around them."""

    def __init__(
        self, lyapunov: Lyapunov, measures: Measures, plans: PlanCache | None = None
    ) -> None:
        self.lyapunov, self.domain, self.measures = lyapunov, lyapunov.domain, measures
        self.conditions, self.numbers = [Condition(None, 1)], list[int | None]()
        for measure, reward in zip(measures.asked, measures.rewards, strict=True):
            if is_probability(measure):
                self.numbers.append(0)
            elif power := lyapunov.power_for(reward):
                self.numbers.append(len(self.conditions))
                self.conditions.append(Condition(reward, power))
            else:
                self.numbers.append(None)
        self.failing = lyapunov.failures([condition.power for condition in self.conditions])
        self.widening, self.plans = 1, plans

    def cloud(self) -> Cloud:
        """The failing sites, with a margin that the chain is unlikely to cross soon."""
        domain = self.domain
        sites = _extremes(domain.sites(self.failing) if self.failing.size else domain.first_box)
        margins = 0.1 * np.ptp(sites, axis=1) + domain.side // 3 + 1
        return thickened(sites, self.widening * margins)

    def is_affordable(self, hulls: list[Hull]) -> bool:
        return self.domain.count(hulls) <= _MOST_STATES or self.domain.is_quick(hulls)

    def add(self, states: Any) -> None:
        self.failing = np.hstack([self.failing, states])

    def certify(
        self, z: Columns, options: Options, *, any_size: bool = False
    ) -> Certificate | None:
        """The bounds on the rewards until z, or None if they cannot be had."""
        domain, best, connected = self.domain, None, False
        self.add(np.array(z))
        for _ in range(_MOST_ATTEMPTS):
            hulls = domain.hulls(self.cloud())
            is_cheap = self.is_affordable(hulls) if best is None else domain.is_quick(hulls)
            if not (any_size or is_cheap):
                break
            restriction = restrict_rules(domain.lattice, domain.states(hulls))
            if (conditions := self._scaled(restriction)) is None:
                best = None  # the drift fails outside its set too
                continue
            is_quick = any_size or domain.is_quick(hulls)
            solved = _with_returns(self, restriction, conditions, z, options, is_quick)
            if solved is None:  # a path to z may pass a threshold further out, or the edge
                if connected and self.widening > 4:
                    break
                self.add(connecting_sites(domain, np.array(z)))
                connected, self.widening = True, self.widening * (1 + connected)
                continue
            last, points, (conditions, log_u) = best, restriction.points, solved
            best = Certificate(self.lyapunov, self.measures, self.numbers, z, points, conditions)
            # A wider set tightens the bound only while the chain tends to leave this one before z.
            is_settled = last is not None and last.log_return < best.log_return + 3
            if log_u > math.log(2 * _ROUGH) or is_settled or len(domain.free) == 1:
                break
            self.widening *= 2
        return best

    def _scaled(self, restriction: Restriction) -> list[Condition] | None:
        """The scales that the states outside a set need, or None if the drift fails at some."""
        domain, points = self.domain, restriction.points
        shell, random = np.array(restriction.blocked.targets), np.random.default_rng(5)
        if shell.size:
            spans = domain.sites(np.subtract(points.ends, points.lows))
            shell = np.hstack([shell, near(domain, shell, spans / 2, 1000, random)])
        scales, before = np.zeros(len(self.conditions)), self.failing.shape[1]
        for chunks in [Sample.at(domain, shell).values(self.lyapunov)], self.lyapunov.checked():
            for values in chunks:
                beyond = points.find(values.states) < 0
                for number, (reward, power, _, _) in enumerate(self.conditions):
                    needed = np.where(beyond, needed_scale(values, reward, power), 0.0)
                    self.add(values.states[:, np.isinf(needed)])
                    scales[number] = np.fmax.reduce(needed, initial=scales[number])
        if self.failing.shape[1] > before:
            return None
        return [
            c._replace(scale=_SPARE_SCALE * s) for c, s in zip(self.conditions, scales, strict=True)
        ]


@np.errstate(all="ignore")
def _with_returns(
    core: Core,
    restriction: Restriction,
    conditions: list[Condition],
    z: Columns,
    options: Options,
    may_eliminate: bool,
) -> tuple[list[Condition], float] | None:
    """The conditions with V* ≤ max w / u, and the least log u. None if some state cannot reach z.

    u is the probability of reaching z before leaving the set, and w the reward until either, plus
    c·gᵖ where the set is left.
    """
    chain, (sources, rates, targets), _ = restriction
    points, lyapunov = restriction.points, core.lyapunov
    at_z = np.arange(chain.size) == points.find(z)[0]
    failing = [fails & ~at_z for fails in where_failing(lyapunov, restriction, conditions)]
    returning = chain.pattern.reversed.reachable(at_z)
    if (wanted := np.any(failing, axis=0))[~returning].any():
        return None
    if not wanted.any():
        return conditions, 0.0
    # A state that cannot reach z within the set counts as outside it, since its drift is negative.
    states, matrix = np.flatnonzero(returning & ~at_z), chain.pattern.matrix(chain.rates)
    inside, outside = lyapunov(points.columns), lyapunov(targets) if len(sources) else np.zeros(0)

    def leaving(within: Any, beyond: Any) -> Any:
        edge = np.bincount(sources, rates * beyond, chain.size)
        return (matrix @ np.where(returning, 0.0, within) + edge)[states]

    earnings = [
        np.abs(reward(points.at(states)) if reward else 1.0)
        + scale * leaving(inside**power, outside**power)
        for reward, power, scale, _ in conditions
    ]
    into_z, inner = (matrix @ (1.0 * at_z))[states], restrict(chain, states)
    killing, wanted = into_z + leaving(1.0, 1.0), wanted[states]
    if not np.isfinite(earnings).all():
        return None
    rough = Options(_ROUGH, backend=options.backend, device=options.device)
    for entrywise in sorted({options.entrywise and may_eliminate, may_eliminate}):
        M = analyse(inner, replace(rough, entrywise=entrywise), core.plans).factorize(
            inner, killing
        )
        if (logs := _log_returns(M, into_z, earnings[0], wanted)) is not None:
            break
    else:
        return None
    # M⁻¹ is not negative, so a multiple of the one solution serves every reward.
    log_u, log_w = logs
    solved = []
    for condition, earning, fails in zip(conditions, earnings, failing, strict=True):
        log_return = (log_w - log_u)[fails[states]].max(initial=-np.inf)
        log_multiple = np.log((earning / earnings[0]).max())
        solved.append(condition._replace(log_return=float(log_multiple + log_return)))
    return solved, float(log_u[wanted].min())


def _log_returns(M: Any, into_z: Any, earning: Any, wanted: Any) -> tuple[Any, Any] | None:
    """A lower bound on log u and an upper bound on log w, or None if this method cannot tell."""
    if M.is_direct:
        log_u, log_w = (M.log_solve(True, b, wanted) for b in (into_z, earning))
        return None if log_u is None or log_w is None else (log_u, log_w)
    # An iteration is checked by its residual: if M x ≥ θ b, then M⁻¹ b ≤ x / θ.
    u, w = (np.asarray(M.factors.right(b, 1e-6)) for b in (into_z, earning))
    theta = (M.product(True, w)[0] / earning).min()
    if not theta > 0.5:
        return None
    w = w / theta
    u = u - ((M.product(True, u)[0] - into_z) / earning).max(initial=0) * w
    return (np.log(u), np.log(w)) if u[wanted].min() > _ROUGH else None


def _extremes(sites: Cloud) -> Cloud:
    """The sites that begin or end a line along the longest axis. They have the same hull."""
    longest = int(np.ptp(sites, axis=1).argmax())
    sites = sites[:, np.lexsort(np.roll(sites, -longest, 0))]
    breaks = np.delete(np.diff(sites), longest, 0).any(0)
    return sites[:, np.append(True, breaks) | np.append(breaks, True)]
