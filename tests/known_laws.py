"""Random chains whose laws are known by other means, with rates over many decades.

`python tests/known_laws.py 2000` runs that many, and counts the outcomes.
"""

import sys
import time
from collections import Counter
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, stats

import ctmc
from ctmc import Chain, Jump, Lattice, Step

# The references are rounded too, by about this much.
ROUNDING = 2e-12


class Wrong(AssertionError):
    """An answer lies further from the truth than it claims, or than the tolerance."""


def decades(random, low, high, size=None):
    return 10.0 ** random.uniform(low, high, size)


def normalised(logs):
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum()).astype(float)


def require_law(result, law, tol=1e-10):
    """`law` gives the true probabilities of the kept states, from their variables."""
    states, found = result.kept()
    true = law(*states.values())
    miss = np.abs(found - true).sum() + abs(1 - true.sum())
    claimed = float(result.error + result.truncation_error)
    if not miss <= min(claimed, 2 * tol) + ROUNDING:
        raise Wrong(f"the L1 error is {miss:.1e}, but {claimed:.1e} is claimed")


def require_close(found, true, tol=1e-10):
    miss = np.max(np.abs(np.asarray(found) / true - 1))
    if not miss <= tol + ROUNDING:
        raise Wrong(f"the relative error is {miss:.1e}")


def landscape(random):
    """Rates up and down, with slopes, plateaus and wells, and a falling tail."""
    lengths = random.integers(3, 250, random.integers(1, 7))
    slopes = random.choice([-1, -1, 0, 1], len(lengths)) * decades(random, -2, 0.3, len(lengths))
    edges, slopes = np.cumsum(lengths), np.append(slopes, -decades(random, -2, 0.5))
    speeds = decades(random, -4, 4, len(slopes))

    def down(Q):
        return speeds[np.searchsorted(edges, Q - 1, "right")]

    def up(Q):
        return down(Q + 1) * np.exp(slopes[np.searchsorted(edges, Q, "right")])

    return up, down, int(edges[-1])


def birth_death(random):
    up, down, last = landscape(random)
    far, n = int(random.integers(1, last + 30)), np.arange(last + 20_000)
    law = normalised(np.append(0, np.cumsum(np.log(up(n) / down(n + 1)), dtype=np.longdouble)))
    queue = Lattice(
        {"Q": None}, [Step(up, Q=1), Step(down, Q=-1)], labels={"far": lambda Q: far <= Q}
    )
    known = {"mean[Q]": law @ np.arange(len(law)), "prob[far]": law[far:].sum()}
    measure = random.choice([name for name, value in known.items() if value > 1e-250] or [None])
    tol = random.choice([1e-6, 1e-10])
    result = ctmc.stationary(queue, measures=measure or (), tol=tol)
    require_law(result, lambda Q: law[Q], tol)
    if measure:
        require_close(result.measure(measure), known[measure], tol)


def first_passage(random):
    up, down, last = landscape(random)
    n = np.arange(last + 1)
    chain = Lattice({"Q": last + 2}, [Step(up, Q=1), Step(down, Q=-1)])
    logs = np.append(0, np.cumsum(np.log(up(n) / down(n + 1)), dtype=np.longdouble))[:-1]
    resistances = -logs - np.log(up(n))
    wins = np.logaddexp.accumulate(resistances)
    absorbing = Lattice({"Q": last + 2}, [Step(lambda Q: up(Q) * (Q > 0), Q=1), Step(down, Q=-1)])
    found, true = ctmc.hitting_probabilities(absorbing, last + 1)[1:], np.exp(wins - wins[-1])
    require_close(np.asarray(found)[true > 1e-270], true[true > 1e-270])
    waits = np.logaddexp.accumulate((np.logaddexp.accumulate(logs) + resistances)[::-1])[::-1]
    try:
        require_close(ctmc.hitting_times(chain, last + 1)[:-1], np.exp(waits))
    except ctmc.SolveError as refusal:
        if waits.max() < np.log(1e308) or "float64" not in str(refusal):
            raise


def station_logs(load, servers, size=20_000):
    """The logarithms of the weights of 0, 1, ... customers at an M/M/c station."""
    return np.append(0, np.cumsum(np.log(load / np.minimum(np.arange(1, size), servers))))


def service(name, rate, servers):
    return lambda **counts: rate * np.minimum(counts[name], servers)


def routed(random, names, leaving):
    """The probabilities of going from each station to another, and of leaving."""
    count = len(names)
    routes = random.random((count, count)) * (random.random((count, count)) < 0.5)
    routes += (
        np.roll(np.eye(count), 1, axis=1) * np.append(np.ones(count - 1), not leaving)[:, None]
    )
    np.fill_diagonal(routes, 0)
    exits = leaving * np.append(random.random(count - 1) * 0.5, 1)
    totals = routes.sum(1) + exits
    return routes / totals[:, None], exits / totals


def open_network(random):
    names = "ABC"[: random.choice([2, 2, 2, 3])]
    routes, exits = routed(random, names, leaving=True)
    unit, servers = decades(random, -6, 6), random.integers(1, 4, len(names))
    flows = unit * linalg.solve(np.eye(len(names)) - routes.T, np.eye(len(names))[0])
    loads = servers * random.uniform(0.05, 0.93 if len(names) == 2 else 0.5, len(names))
    rules = [Step(unit, A=1)]
    for i, name in enumerate(names):
        rate = flows[i] / loads[i]
        rules.append(Step(service(name, rate * exits[i], servers[i]), **{name: -1}))
        for j in np.flatnonzero(routes[i]):
            rules.append(
                Step(service(name, rate * routes[i, j], servers[i]), **{name: -1, names[j]: 1})
            )
    laws = [normalised(station_logs(*station)) for station in zip(loads, servers, strict=True)]
    asked = random.integers(len(names))
    result = ctmc.stationary(Lattice(dict.fromkeys(names), rules), measures=f"mean[{names[asked]}]")
    require_law(result, lambda *x: np.prod(list(map(np.take, laws, x)), axis=0))
    require_close(result.mean(names[asked]), laws[asked] @ np.arange(len(laws[asked])))


def closed_network(random):
    names = "ABCD"[: random.integers(2, 5)]
    jobs = int(random.integers(1, {2: 3000, 3: 150, 4: 25}[len(names)]))
    routes, _ = routed(random, names, leaving=False)
    visits = np.abs(linalg.null_space(np.eye(len(names)) - routes.T)[:, 0])
    demands = decades(random, -random.choice([0.05, 0.5, 2]), 0, len(names))
    rules = [
        Step(visits[i] / demands[i] * routes[i, j], **{names[i]: -1, names[j]: 1})
        for i, j in zip(*np.nonzero(routes), strict=True)
    ]
    lengths = np.zeros(len(names), np.longdouble)
    for count in range(1, jobs + 1):  # mean value analysis
        waits = demands * (1 + lengths)
        lengths = count * waits / waits.sum()
    start = tuple(jobs * np.eye(len(names), dtype=int)[random.integers(len(names))])
    result = ctmc.stationary(
        Lattice(dict.fromkeys(names), rules), initial=start, measures="mean[A]"
    )
    require_close(result.mean("A"), float(lengths[0]))


def reversible_graph(random):
    size = int(decades(random, 0.5, 3.2))
    ends = np.append(np.arange(1, size), random.integers(size, size=random.integers(3 * size)))
    others = (
        ends + np.where(np.arange(len(ends)) < size - 1, -1, random.integers(1, size, len(ends)))
    ) % size
    law = normalised(np.log(decades(random, -random.choice([1, 10, 60]), 0, size)))
    flows = np.minimum(law[ends], law[others]) * decades(
        random, -random.choice([1, 8]), 0, len(ends)
    )
    sources, targets = np.append(ends, others), np.append(others, ends)
    chain = Chain.from_rates(sources, targets, np.tile(flows, 2) / law[sources])
    require_law(ctmc.stationary(chain), lambda state: law[state])
    home = random.integers(size)  # by Kac's formula, the mean time from one visit to the next
    times = np.asarray(ctmc.hitting_times(chain, int(home)))
    require_close(1 + (chain.generator()[[home]] @ times)[0], 1 / law[home])


def rare_outages(random):
    """A server that breaks down, with customers arriving all the while."""
    load, repair = random.uniform(0.05, 0.8), decades(random, -3.3, 1)
    down, unit = (1 - load) * decades(random, -14, -0.3), decades(random, -5, 5)
    rules = [
        Step(unit * load, Q=1),
        Step(lambda up: unit * up, Q=-1),
        Jump(unit * repair * down / (1 - down), up=0),
        Jump(unit * repair, up=1),
    ]
    tol = random.choice([1e-6, 1e-10])
    result = ctmc.stationary(Lattice({"Q": None, "up": 2}, rules), measures="mean[Q]", tol=tol)
    mean = load * (1 + (1 - down) * down / repair) / (1 - down - load)
    require_close(result.mean("Q"), mean, tol)


def mass_action(rate, species):
    def propensity(**counts):
        value = rate
        for place, name in enumerate(species):
            value = value * (counts[name] - species[:place].count(name))
        return value

    return propensity


def reaction_network(random):
    """Reactions in detailed balance, so that the counts are independent and Poisson."""
    names = "ABC"[: random.choice([1, 2, 2, 2, 3])]
    means = dict(
        zip(names, decades(random, -1, [5, 2, 0.8][len(names) - 1], len(names)), strict=True)
    )
    complexes = ["".join(c) for k in (0, 1, 2) for c in combinations_with_replacement(names, k)]
    pairs = [("", "A")]
    for number, name in enumerate(names[1:], 1):  # each species is made from earlier ones
        pairs.append((random.choice([c for c in complexes if set(c) <= set(names[:number])]), name))
    pairs += [random.choice(complexes, 2, replace=False) for _ in range(random.integers(3))]
    rules = []
    for pair in pairs:
        flow = decades(random, -1.5, 1.5)
        for used, made in pair, pair[::-1]:
            changes = {name: str(made).count(name) - str(used).count(name) for name in names}
            rate = flow / np.prod([means[name] for name in used])
            rules.append(Step(mass_action(rate, str(used)), **changes))
    result = ctmc.stationary(Lattice(dict.fromkeys(names), rules), measures=f"mean[{names[-1]}]")
    require_law(result, lambda *x: np.prod(list(map(poisson, x, means.values())), axis=0))
    require_close(result.mean(names[-1]), means[names[-1]])


def poisson(counts, mean):
    """SciPy's loses digits at large means."""
    steps = np.log(
        np.longdouble(mean) / np.arange(1, int(mean + 20 * mean**0.5 + 2 * counts.max() + 50))
    )
    return normalised(np.append(0, np.cumsum(steps)))[counts]


def filling_up(random):
    """Two stages with unlimited servers, from empty. The counts are independent and Poisson."""
    first, second = decades(random, -3, 3, 2)
    arrivals, at = (
        min(first, second) * decades(random, -1, 1.5),
        decades(random, -1.5, 2) / min(first, second),
    )
    rules = [
        Step(arrivals, A=1),
        Step(lambda A: first * A, A=-1, B=1),
        Step(lambda B: second * B, B=-1),
    ]
    entered = -np.expm1(-first * at)
    passing = (
        np.exp(-min(first, second) * at)
        * -np.expm1(-abs(first - second) * at)
        / abs(first - second)
    )
    means = arrivals / first * entered, arrivals * (-np.expm1(-second * at) / second - passing)
    result = ctmc.transient(Lattice(dict.fromkeys("AB"), rules), (0, 0), time=at)
    require_law(result, lambda A, B: poisson(A, means[0]) * poisson(B, means[1]))


def immigration(random):
    """Births, deaths and immigrants, from empty, whose number is negative binomial (Kendall)."""
    unit, births, arrivals = (
        decades(random, -4, 4),
        random.uniform(0.1, 1.6),
        decades(random, -1, 1),
    )
    at = min(decades(random, -1, 2), 3 / max(births - 1, 1e-9))
    rules = [Step(lambda N: unit * (arrivals + births * N), N=1), Step(lambda N: unit * N, N=-1)]
    law = stats.nbinom(
        arrivals / births, 1 / (1 + births * np.expm1((births - 1) * at) / (births - 1))
    )
    lattice, cut = Lattice({"N": None}, rules), int(random.integers(2, 60))
    require_law(ctmc.transient(lattice, 0, time=at / unit), law.pmf)
    require_law(ctmc.transient(lattice.chain(cut), 0, time=at / unit), law.pmf, tol=1)


KINDS = [
    birth_death,
    first_passage,
    open_network,
    closed_network,
    reversible_graph,
    rare_outages,
    reaction_network,
    filling_up,
    immigration,
]


def run(seed):
    """Solve one case, and raise if it is wrong or refused."""
    KINDS[seed % len(KINDS)](np.random.default_rng(seed))


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        began, outcome, remark = time.perf_counter(), "right", ""
        try:
            run(seed)
        except (Wrong, ctmc.InputError, ctmc.SolveError) as error:
            outcome, remark = "wrong" if isinstance(error, Wrong) else "refused", str(error)
        outcomes[outcome] += 1
        if (seconds := time.perf_counter() - began) > 5 or remark:
            print(
                seed,
                KINDS[seed % len(KINDS)].__name__,
                outcome,
                f"{seconds:.1f} s",
                remark,
                flush=True,
            )
    print(dict(outcomes))
