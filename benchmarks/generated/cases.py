"""From a seed to a case: a lattice, what is asked of it, and the true answers."""

import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from benchmarks.generated.draws import Draws
from benchmarks.generated.families import FAMILIES, Factor, Model, Move
from benchmarks.generated.laws import Array, Rate
from ctmc import Jump, Lattice, Step

# For each number of unbounded variables, rows of: the share of its cases, the states of the box,
# the farthest threshold that matters, the deepest well and the gentlest slope of a tail.
_SIZES = {
    1: [(0.93, 40_000, 3000, 500, 0.03), (0.07, 500_000, 3000, 4000, 0.004)],
    2: [
        (0.85, 25_000, 150, 35, 0.25),
        (0.135, 120_000, 800, 80, 0.08),
        (0.015, 1_000_000, 3000, 800, 0.05),
    ],
    3: [(0.92, 60_000, 30, 15, 0.9), (0.08, 300_000, 120, 40, 0.5)],
}
# The logarithms of the smallest probabilities that are asked for, likewise.
_RARITIES = {1: (15, 40, 40, 200), 2: (5, 5, 15, 35), 3: (4, 4, 4, 20)}


class Measure(NamedTuple):
    """A measure's name and true value, with the function of a label or a reward."""

    name: str
    value: float
    function: Rate | None = None


@dataclass(frozen=True)
class Case:
    """`ctmc.stationary(lattice, tol=tol, measures=list(measures), **keywords)`, and its answer."""

    seed: int
    family: str
    lattice: Lattice
    keywords: dict[str, Any]
    tol: float
    measures: dict[str, float]  # the true values, which are NaN if the chain is unstable
    stable: bool
    parameters: dict[str, Any]
    model: Model

    def law(self, states: dict[str, Array]) -> Array:
        """The true probabilities of these states, given as a column for each variable."""
        columns = {name: np.asarray(column, np.int64) for name, column in states.items()}
        logs = sum(_look_up(factor, columns) for factor in self.model.factors)
        probabilities = _exp(np.asarray(logs))
        if self.model.total is not None:
            probabilities *= columns["A"] + columns["B"] == self.model.total
        return probabilities


def family(seed: int) -> str:
    """The name of a seed's family, without the work of its reference."""
    shares = np.array([share for _, share, _ in FAMILIES.values()])
    return str(np.random.default_rng([seed, 0]).choice(list(FAMILIES), p=shares / shares.sum()))


def case(seed: int) -> Case:
    """The case of this seed, which is the same on every run."""
    name, random = family(seed), np.random.default_rng([seed, 1])
    dimensions, _, build = FAMILIES[name]
    sizes = _SIZES[dimensions]
    _, states, reach, depth, gentlest = sizes[random.choice(len(sizes), p=[s[0] for s in sizes])]
    rarity = float(random.choice(_RARITIES[dimensions]))
    draw = Draws(random, states, reach, depth, rarity, gentlest)
    stable = not draw.chance(1 / 8)
    while (model := build(draw, stable)) is None:
        pass
    stable = bool(model.factors)
    kinds = [_moment, _moment, _moment, _tail, _tail, _reward, _pmf, _phase]
    drawn = [
        draw.pick(*kinds)(draw, model) if stable else _unstable_mean(draw, model)
        for _ in range(draw.pick(0, 1, 1, 1, 2, 3))
    ]
    asked = {m.name: m for m in drawn if not m.value < np.exp(-rarity)}
    functions: dict[str, dict[str, Rate]] = {"prob": {}, "reward": {}}
    for measure in asked.values():
        if measure.function:
            kind, key = measure.name.rstrip("]").split("[")
            functions[kind][key] = measure.function
    unit, discrete = _unit(draw, model)
    lattice = Lattice(
        model.variables,
        [_rule(draw, move, unit) for move in model.moves],
        discrete=discrete,
        labels=functions["prob"],
        rewards=functions["reward"],
    )
    return Case(
        seed,
        name,
        lattice,
        {"initial": model.initial} if model.initial else {},
        1e-6 if draw.chance(0.15) else 1e-10,
        {key: measure.value for key, measure in asked.items()},
        stable,
        model.parameters | {"unit": unit, "discrete": discrete},
        model,
    )


def _exp(logs: Array) -> Array:
    """Rounding a logarithm of at most 700 to a float costs no more than 6e-14 relatively."""
    return np.exp(logs.astype(float))


def _look_up(factor: Factor, columns: dict[str, Array]) -> Array:
    index = np.array([columns[name] for name in factor.names])
    last = np.array(factor.logs.shape)[:, None] - 1
    return np.where(
        (index <= last).all(axis=0), factor.logs[tuple(np.minimum(index, last))], -np.inf
    )


def _named(function: Rate, *names: str) -> Rate:
    """The function with its arguments named after variables, as a modeller would write it."""

    def named(*values: Array, **by_name: Array) -> Any:
        return function(*values, *(by_name[name] for name in names[len(values) :]))

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    vars(named)["__signature__"] = inspect.Signature([inspect.Parameter(n, kind) for n in names])
    return named


def _rule(draw: Draws, move: Move, unit: float) -> Step | Jump:
    """A step, or for some changes of phase the same move written as a jump."""
    rate = _named(lambda *x: unit * move.rate(*x), *move.reads) if move.reads else None
    if rate and set(move.changes) == {"phase"} and move.changes["phase"] < -1 and draw.chance(0.5):
        return Jump(rate, phase=0)  # such a move goes from the last phase to the first
    return Step(rate or unit * move.rate(), **move.changes)


def _unit(draw: Draws, model: Model) -> tuple[float, bool]:
    """The factor on every rate, and whether they are then probabilities in discrete time."""
    if model.discrete:
        return 1.0, True
    if draw.chance(0.12) and (fastest := _fastest(model)) < np.inf:
        return draw.uniform(0.3, 0.99) / fastest, True
    return draw.pick(1.0, draw.log_uniform(1e-2, 1e2), draw.log_uniform(1e-7, 1e7)), False


def _fastest(model: Model) -> float:
    """A bound on the total rate out of a state, or infinity if none is plain to see."""
    total = 0.0
    for rate, reads, _ in model.moves:
        sizes = [model.variables[name] for name in reads]
        if sizes.count(None) > 1 or any(size and size > 10 for size in sizes):
            return np.inf
        near, far = (
            np.max(rate(*np.ix_(*(np.arange(size) if size else levels for size in sizes))))
            for levels in (np.arange(30_000), 10**9 + np.arange(1000))
        )
        if far > 1.001 * near:
            return np.inf
        total += 1.001 * float(near)
    return total


def _marginal(model: Model, name: str) -> Array:
    names, logs = next(factor for factor in model.factors if name in factor.names)
    return _exp(logs).sum(axis=tuple(i for i, other in enumerate(names) if other != name))


def _queue(draw: Draws, model: Model) -> tuple[str, Array]:
    """One of the unbounded variables, and its law."""
    name = draw.pick(*(name for f in model.factors for name in f.names if name != "phase"))
    return name, _marginal(model, name)


def _far_level(draw: Draws, law: Array) -> int:
    """A level with a rare tail, which is still 1e17 times as likely as the reference's edge."""
    tails = np.cumsum(law[::-1])[::-1]
    least = max(np.exp(-draw.uniform(0, draw.rarity)), 1e17 * law[-3:].max())
    return int(np.flatnonzero(tails >= min(least, tails[0]))[-1])


def _unstable_mean(draw: Draws, model: Model) -> Measure:
    return Measure(f"mean[{draw.pick(*model.variables)}]", np.nan)


def _moment(draw: Draws, model: Model) -> Measure:
    (name, law), power = _queue(draw, model), draw.pick(1, 1, 2)
    value = float(law @ np.arange(len(law)) ** power)
    return Measure(f"mean[{name}]" if power == 1 else f"moment[{name},2]", value)


def _tail(draw: Draws, model: Model) -> Measure:
    name, law = _queue(draw, model)
    level = _far_level(draw, law)
    return Measure("prob[long]", float(law[level:].sum()), _named(lambda n: n >= level, name))


def _reward(draw: Draws, model: Model) -> Measure:
    """A holding cost with a penalty past a level, or a function that falls with the level."""
    name, law = _queue(draw, model)
    level, penalty = _far_level(draw, law), draw.log_uniform(1, 1e4)
    cost = draw.pick(
        lambda n: n + penalty * (n > level),
        lambda n: penalty * np.maximum(n - level + 1, 0),
        lambda n: 1 / (1.0 + n),
    )
    return Measure("reward[cost]", float(law @ cost(np.arange(len(law)))), _named(cost, name))


def _phase(draw: Draws, model: Model) -> Measure:
    """The rarest phase that may be asked for."""
    if "phase" not in model.variables:
        return _moment(draw, model)
    law = _marginal(model, "phase")
    rare = int(np.where(law >= np.exp(-draw.rarity), law, np.inf).argmin())
    return Measure("prob[rare]", float(law[rare]), _named(lambda p: p == rare, "phase"))


def _pmf(draw: Draws, model: Model) -> Measure:
    """Any state that is not too rare, and lies far from the edge of the reference."""
    state, total = {}, np.longdouble(0)
    for names, logs in model.factors:
        least = max(-draw.rarity / len(model.factors), logs[-3:].max() + 33)
        places = np.argwhere(logs >= min(least, logs.max()))
        place = places[draw.pick(0, -1, draw.random.integers(len(places)))]
        state |= dict(zip(names, place.tolist(), strict=True))
        total += logs[tuple(place)]
    if model.total is not None:
        state["B"] = model.total - state["A"]
    written = ",".join(str(state[name]) for name in model.variables)
    return Measure(f"pmf[{written}]", float(np.exp(total)))
