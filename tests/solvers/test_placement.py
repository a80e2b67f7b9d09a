"""The choice of method and of device beside a mock GPU."""

from types import SimpleNamespace

import numpy as np
import pytest

import ctmc
from ctmc.dynamics.evolution import quickest_place
from ctmc.dynamics.stepping import stepping_cost
from ctmc.models import DepartureMG1, Observer
from ctmc.runtime.devices import find_device
from ctmc.solvers import placement
from ctmc.solvers.abstract import Solution
from ctmc.solvers.options import Options
from ctmc.solvers.selection import candidates

CARD = SimpleNamespace(platform="gpu")


@pytest.fixture(autouse=True)
def beside_a_card(monkeypatch):
    monkeypatch.setattr(placement, "find_device", lambda name: find_device(name) if name else CARD)


def tandem(size, queues=2):
    names = "ABC"[:queues]
    rules = [ctmc.Step(0.9, A=+1), ctmc.Step(1.0, **{names[-1]: -1})]
    rules += [ctmc.Step(1.0, **{names[i]: -1, names[i + 1]: +1}) for i in range(queues - 1)]
    return ctmc.Lattice(dict.fromkeys(names, size), rules)


def first_choice(chain, **asked):
    solver, place, _ = next(candidates(chain, Options(**asked)))
    return solver.name, "gpu" if place.is_gpu else "cpu"


def test_parallel_methods_stay_on_the_card():
    assert first_choice(Observer(lam=1.0, mu=1.0, nu=0.01).chain(12_000)) == ("lines", "gpu")
    assert first_choice(tandem(200, 3).chain()) == ("multigrid", "gpu")


def test_launches_count_against_a_method():
    chain = Observer(lam=1.0, mu=1.0, nu=0.01).chain(1000)
    assert first_choice(chain, method="lines")[1] == "gpu"
    assert first_choice(tandem(20).chain(), method="gauss-seidel")[1] == "cpu"
    assert first_choice(tandem(20).chain(), method="dissection")[1] == "cpu"


def test_a_sequential_method_runs_on_the_host_and_says_so():
    chain = DepartureMG1(1.0, 0.9, 2.0, 3, "exp(rate=1)").chain(4000)
    assert first_choice(chain) == ("hessenberg", "cpu")
    assert first_choice(chain, device=CARD) == ("hessenberg", "gpu")
    chain = tandem(8).chain()
    plan = next(candidates(chain, Options()))
    assert plan.solve(chain, Options()).converged and plan.place.device == find_device("cpu")


@pytest.mark.parametrize("device", [None, "auto"])
def test_the_default_device_pins_nothing(device):
    chain = ctmc.Chain.from_generator([[-1, 1], [3, -3]])
    assert ctmc.stationary(chain, device=device).backend == "numpy"
    assert ctmc.transient(chain, 0, time=1.0, device=device).backend == "numpy"


def test_many_products_of_a_large_chain_go_to_the_card():
    def is_on_card(size, steps, **asked):
        chain = tandem(size).chain().sparse()
        return quickest_place(chain, stepping_cost(chain, steps), Options(**asked)).is_gpu

    assert is_on_card(400, 10_000) and is_on_card(20, 100, device=CARD)
    assert not any([is_on_card(400, 100), is_on_card(20, 10_000)])
    assert not is_on_card(400, 10_000, backend="numba")


def test_a_moved_solver_serves_hitting_problems_too():
    queue = ctmc.Lattice({"Q": 3}, [ctmc.Step(1.0, Q=+1), ctmc.Step(1.0, Q=-1)])
    np.testing.assert_allclose(ctmc.hitting_times(queue, [2]), [3, 2, 0])


@pytest.mark.parametrize(("method", "alone"), [("auto", False), ("power", True)])
def test_a_solver_is_told_whether_it_is_the_last_resort(method, alone):
    def solve(chain, options):
        return Solution(None, 0.0, 0, converged=options.last_resort)

    plan = placement.Plan(SimpleNamespace(solve=solve), placement.Place(is_gpu=False))
    assert plan.solve(tandem(3).chain(), Options(method=method)).converged == alone
