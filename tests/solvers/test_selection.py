"""The choice of method, backend and place, as a table."""

from itertools import islice

import pytest
from solver_types import solver_type

import ctmc
from ctmc.modelling.request import Request
from ctmc.models import DepartureMG1, Observer
from ctmc.solvers.abstract import Cost
from ctmc.solvers.acceptance import solve_one_class
from ctmc.solvers.cpu import multifrontal
from ctmc.solvers.options import Options
from ctmc.solvers.placement import Place
from ctmc.solvers.selection import candidates

HOST, CARD = Place(is_gpu=False), Place(is_gpu=True)
MACHINES = {
    "cpu": {HOST: 16e9},
    "small cpu": {HOST: 6e7},
    "gpu": {CARD: 40e9, HOST: 16e9},
    "large cpu": {HOST: 64e9},
    "small gpu": {CARD: 1e8, HOST: 16e9},
    "gpu alone": {CARD: 40e9},
}


def tandem(size, queues):
    names = "ABC"[:queues]
    rules = [ctmc.Step(0.9, A=+1), ctmc.Step(1.0, **{names[-1]: -1})]
    rules += [ctmc.Step(1.0, **{names[i]: -1, names[i + 1]: +1}) for i in range(queues - 1)]
    return ctmc.Lattice(dict.fromkeys(names, size), rules).chain()


CHAINS = {
    "line": lambda size: tandem(size, 1),
    "plane": lambda size: tandem(size, 2),
    "cube": lambda size: tandem(size, 3),
    "matrix": lambda size: ctmc.Chain.from_generator(tandem(size, 3).generator()),
    "observer": Observer(1.0, 1.0, 0.01).chain,
    "embedded": lambda size: Observer(1.0, 1.0, 1e-3).embedded_chain(size, Request()),
    "departures": DepartureMG1(1.0, 0.9, 2.0, 3, "exp(rate=1)").chain,
}
PICKS = [
    ("line", 10, {}, "cpu", "gth in numpy on cpu"),
    ("line", 100000, {}, "cpu", "levels in numba on cpu"),
    ("line", 100000, {}, "gpu", "levels in numba on cpu"),
    ("plane", 20, {}, "cpu", "levels in numba on cpu"),
    ("plane", 20, {}, "gpu", "levels in numba on cpu"),
    ("plane", 20, {"backend": "jax"}, "cpu", "levels in jax on cpu"),
    ("plane", 20, {"differentiable": True}, "cpu", "levels in jax on cpu"),
    ("plane", 300, {}, "cpu", "dissection in numba on cpu"),
    ("plane", 300, {"method": "bicgstab"}, "cpu", "bicgstab in numba on cpu"),
    ("cube", 40, {}, "cpu", "bicgstab in numba on cpu"),
    ("cube", 40, {"entrywise": True}, "cpu", "dissection in numba on cpu"),
    ("cube", 40, {"entrywise": True}, "small cpu", "bicgstab in numba on cpu"),
    ("cube", 200, {}, "cpu", "bicgstab in numba on cpu"),
    ("cube", 400, {}, "large cpu", "multigrid in jax on cpu"),
    ("matrix", 50, {}, "gpu", "bicgstab in numba on cpu"),
    ("matrix", 100, {}, "gpu", "bicgstab in jax on gpu"),
    ("matrix", 100, {}, "small gpu", "bicgstab in numba on cpu"),
    ("plane", 1000, {}, "gpu", "dissection in numba on cpu"),
    ("cube", 200, {}, "gpu", "multigrid in jax on gpu"),
    ("observer", 20, {}, "cpu", "levels in numba on cpu"),
    ("observer", 64, {}, "cpu", "dissection in numba on cpu"),
    ("observer", 200, {}, "cpu", "lines-direct in jax on cpu"),
    ("observer", 384, {}, "cpu", "lines in jax on cpu"),
    ("observer", 1000, {}, "cpu", "lines in jax on cpu"),
    ("observer", 20, {}, "gpu", "levels in numba on cpu"),
    ("observer", 20, {"differentiable": True}, "cpu", "lines-direct in jax on cpu"),
    ("observer", 384, {"backend": "numba"}, "cpu", "dissection in numba on cpu"),
    ("observer", 12000, {}, "gpu", "lines in jax on gpu"),
    ("embedded", 30000, {}, "cpu", "control-instants in jax on cpu"),
    ("embedded", 30000, {}, "gpu", "control-instants in jax on gpu"),
    ("departures", 4000, {}, "cpu", "hessenberg in numba on cpu"),
    ("departures", 4000, {}, "gpu", "hessenberg in numba on cpu"),
    ("departures", 4000, {}, "gpu alone", "hessenberg in jax on gpu"),
]


def pick(kind, size, options, machine):
    solver, place, _ = next(candidates(CHAINS[kind](size), Options(**options), MACHINES[machine]))
    return f"{solver.name} in {solver.backend} on {'gpu' if place.is_gpu else 'cpu'}"


@pytest.mark.parametrize(("kind", "size", "options", "machine", "expected"), PICKS)
def test_the_pick(kind, size, options, machine, expected):
    assert pick(kind, size, options, machine) == expected


@pytest.mark.slow
def test_earlier_solves_do_not_change_the_picks():
    small = [row[:4] for row in PICKS if row[1] <= 20]
    before = [pick(*row) for row in small]
    for _ in range(50):
        ctmc.stationary(tandem(10, 1))
    ctmc.stationary(tandem(20, 2), method="dissection")
    ctmc.stationary(CHAINS["observer"](20), method="lines-direct")
    assert [pick(*row) for row in small] == before


@pytest.mark.parametrize("method", ["auto", "lines"])
def test_a_refusal_reports_the_memory_that_was_given(method):
    with pytest.raises(ctmc.InsufficientMemoryError, match="and 1 kB is free"):
        next(candidates(CHAINS["observer"](1000), Options(method=method), {HOST: 1e3}))


def test_control_instants_needs_an_embedded_chain():
    with pytest.raises(ctmc.InputError, match="does not suit"):
        ctmc.stationary(tandem(5, 2), method="control-instants")


def test_an_embedded_chain_passes_through_the_common_acceptance():
    with pytest.raises(ctmc.SolveError, match=r"relatively\. Try a looser tol"):
        solve_one_class(CHAINS["embedded"](9000), Options(tol=1e-18))


def test_a_stalled_iteration_gets_a_longer_turn_if_the_elimination_proves_costly(monkeypatch):
    def turns():
        plans = candidates(tandem(30, 3).sparse(), Options(), MACHINES["cpu"])
        return [(plan.solver.name, plan.last_resort) for plan in islice(plans, 2)]

    assert turns() == [("bicgstab", False), ("dissection", False)]
    monkeypatch.setattr(multifrontal.NumbaDissection, "cost", lambda self: Cost(100.0, 1e6))
    assert turns() == [("bicgstab", False), ("bicgstab", True)]


def test_of_two_methods_that_take_equally_long_the_leaner_comes_first(monkeypatch):
    def first(dissection_bytes):
        cost = Cost(0.9 * seconds, dissection_bytes, compile=0)
        monkeypatch.setattr(multifrontal.NumbaDissection, "estimate_cost", lambda *_: cost)
        monkeypatch.setattr(multifrontal.NumbaDissection, "cost", lambda _: cost)
        return pick("cube", 30, {}, "cpu").split()[0]

    seconds = solver_type("bicgstab", "numba").estimate_cost(tandem(30, 3), Options()).seconds
    assert (first(1e6), first(1e9)) == ("dissection", "bicgstab")
