"""Lattices that users write first, each with its mean and the box that a careful user picks."""

from typing import NamedTuple

from ctmc import Lattice, Step


class Case(NamedTuple):
    lattice: Lattice
    variable: str
    mean: float
    box: dict[str, int]


def series(lam: float, *mus: float) -> Lattice:
    names = "ABCD"[: len(mus)]
    rules = [Step(lam, A=+1), Step(mus[-1], **{names[-1]: -1})]
    rules += [Step(mu, **{a: -1, b: +1}) for mu, a, b in zip(mus, names, names[1:], strict=False)]
    return Lattice(dict.fromkeys(names), rules)


def _production(repressor):
    return 25 / (1 + (repressor / 3) ** 3)


_PRIORITY = [
    Step(0.3, H=+1),
    Step(0.68, L=+1),
    Step(1.0, H=-1),
    Step(lambda H: 1.0 * (H == 0), L=-1),
]
_SHORTEST = [
    Step(lambda A, B: 1.9 * ((A < B) + 0.5 * (A == B)), A=+1),
    Step(lambda A, B: 1.9 * ((B < A) + 0.5 * (A == B)), B=+1),
    Step(1.0, A=-1),
    Step(1.0, B=-1),
]
_GENE = [
    Step(0.5, on=+1),
    Step(1.0, on=-1),
    Step(lambda on: 15.0 * on, m=+1),
    Step(lambda m: 1.0 * m, m=-1),
    Step(lambda m: 10.0 * m, p=+1),
    Step(lambda p: 0.1 * p, p=-1),
]
_REPRESSILATOR = [
    Step(lambda c: _production(c), a=+1),
    Step(lambda a: _production(a), b=+1),
    Step(lambda b: _production(b), c=+1),
    Step(lambda a: 1.0 * a, a=-1),
    Step(lambda b: 1.0 * b, b=-1),
    Step(lambda c: 1.0 * c, c=-1),
]

# The two decimal means have no closed form. They are where SciPy's solvers and ours agree.
CASES = {
    "two queues in series": Case(series(0.9, 1, 1.1), "A", 9, {"A": 270, "B": 140}),
    "three in series": Case(series(0.7, 1, 1.1, 1.2), "A", 7 / 3, {"A": 78, "B": 62, "C": 52}),
    "four in series": Case(
        series(0.4, 1, 1.1, 1.2, 1.3), "A", 2 / 3, {"A": 31, "B": 28, "C": 26, "D": 24}
    ),
    "preemptive priority": Case(
        Lattice(dict.fromkeys("HL"), _PRIORITY), "L", 49 - 3 / 7, {"H": 25, "L": 1400}
    ),
    "shortest of two queues": Case(
        Lattice(dict.fromkeys("AB"), _SHORTEST), "A", 9.962306872, {"A": 280, "B": 280}
    ),
    "gene expression": Case(
        Lattice({"on": 2, "m": None, "p": None}, _GENE), "p", 500, {"m": 48, "p": 1750}
    ),
    "repressilator": Case(
        Lattice(dict.fromkeys("abc"), _REPRESSILATOR), "a", 7.402208857, dict.fromkeys("abc", 66)
    ),
}
