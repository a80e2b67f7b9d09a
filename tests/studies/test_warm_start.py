"""A study carries work from point to point, and its answers are those of separate solves."""

import functools

import numpy as np
import pytest
import scipy.optimize

import ctmc
from ctmc import Lattice, Step
from ctmc.solvers.acceptance import solve_one_class
from ctmc.solvers.cpu.abstract import HostElimination
from ctmc.solvers.options import Options
from ctmc.solvers.selection import SOLVERS, PlanCache
from ctmc.studies.sensitivity import sensitivities
from ctmc.studies.sweep import SweepWarning


def queue(mu=2.0, slow_from=None):
    def service(Q):
        return mu if slow_from is None else np.where((slow_from <= Q) & (Q < 600), 0.5, mu)

    return Lattice({"Q": None}, [Step(1.0, Q=+1), Step(service, Q=-1)])


def tandem(lam=0.5, room=None):
    rules = [Step(lam, Q=+1), Step(2.0, Q=-1, B=+1), Step(3.0, B=-1)]
    return Lattice({"Q": None, "B": room}, rules)


def exchange(is_open):
    """Closed, it conserves Q + B + C, so that a start bounds every variable."""
    rules = [Step(2.0, Q=-1, B=+1), Step(3.0, B=-1, C=+1)]
    rules += [Step(0.1, Q=+1), Step(4.0, C=-1)] if is_open else [Step(1.0, C=-1, Q=+1)]
    return Lattice(dict.fromkeys("QBC"), rules)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


@pytest.mark.parametrize(
    ("family", "name", "values", "options"),
    [
        (tandem, "lam", [0.2, 1.0, 0.3], {}),
        (tandem, "room", [2, None, 3, 200, 2], {}),
        (queue, "slow_from", [None, 56, None], {}),
        (exchange, "is_open", [True, False, True], {"initial": {"Q": 3, "B": 0, "C": 0}}),
    ],
)
def test_a_sweep_agrees_with_separate_solves(family, name, values, options):
    found = ctmc.sweep(family, {name: values}, measures="mean[Q]", **options)
    alone = [ctmc.stationary(family(**{name: x}), measures="mean[Q]", **options) for x in values]
    np.testing.assert_allclose(found["mean[Q]"], [r.mean("Q") for r in alone], rtol=3e-10)
    assert (found["truncation_bound"] <= 1e-10).all()


def test_a_carried_function_does_not_hide_an_unstable_point():
    with pytest.warns(SweepWarning, match="1 of 3 points failed. At mu=0.9"):
        found = ctmc.sweep(queue, {"mu": [2.0, 0.9, 3.0]}, measures="mean[Q]")
    np.testing.assert_allclose(found["mean[Q]"], [1, np.nan, 0.5], rtol=1e-10)


STUDIES = {
    "sweep": lambda: ctmc.sweep(queue, {"mu": np.linspace(2, 3, 8)}, measures="mean[Q]"),
    "optimize": lambda: ctmc.optimize(queue, "mean[Q]", {"mu": (2, 3, 0.125)}),
    "limit": lambda: ctmc.limit(queue, {"mu": np.inf}, measures="mean[Q]"),
    "truncation": lambda: ctmc.truncation_study(queue(), [20, 30, 40]),
    "sensitivity": lambda: sensitivities(
        functools.partial(queue, mu=2.0), ctmc.stationary(queue(), measures="mean[Q]")
    ),
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_solves_fewer_linear_programmes(study, monkeypatch):
    programmes = counted(monkeypatch, scipy.optimize, "linprog")
    STUDIES[study]()
    warm = len(programmes)
    monkeypatch.setattr("ctmc.studies.solving.replace", lambda request, warm_start: request)
    STUDIES[study]()
    assert 0 < 2 * warm <= len(programmes) - warm


@pytest.mark.parametrize("method", ["auto", "dissection"])
def test_a_pattern_is_analysed_once_and_the_answer_is_unchanged(method, monkeypatch):
    options, plans = Options(method=method, entrywise=True), PlanCache()
    chains = [tandem(*pair).chain(60).sparse() for pair in [(0.5, 60), (1.5, 60), (1.5, 50)]]
    alone = [solve_one_class(chain, options) for chain in chains]
    kinds = [kind for kind in SOLVERS if issubclass(kind, HostElimination)]
    analyses = [
        counted(monkeypatch, kind, "plan") for kind in kinds if kind.name == alone[0].method
    ]
    for chain, expected, count in zip(chains, alone, [1, 1, 2], strict=True):
        result = solve_one_class(chain, options, plans=plans)
        assert (result.method, sum(map(len, analyses))) == (expected.method, count)
        np.testing.assert_array_equal(result.pi, expected.pi)
