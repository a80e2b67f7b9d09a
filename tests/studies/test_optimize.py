import json
import math
from typing import ClassVar

import numpy as np
import pytest
from small_queue import Queue, register

import ctmc
from ctmc.cli.main import run

# With one server the cost is lam / (mu - lam) + price * mu, least at mu = lam + sqrt(lam / price).
QUEUE = Queue(lam=1.0, mu=2.0, prices=(0.3, 0.0))
BEST = 1 + math.sqrt(1 / 0.3)
LEAST = 1 / (BEST - 1) + 0.3 * BEST


@pytest.mark.slow
def test_gradients_find_the_optimum_and_unstable_points_are_skipped():
    found = ctmc.optimize(QUEUE, "cost", {"mu": (0, 32)})
    assert found.best == {"mu": pytest.approx(BEST, rel=1e-7)}
    assert found.value == pytest.approx(LEAST, rel=1e-10) == found.result.cost
    assert found.result.truncation_error < 1e-10
    assert (found.used_gradients, found.boundary, found.others) == (True, (), ())
    assert [point.parameters["mu"] for point in found.skipped] == [0, 1]
    assert "Unstable" in found.skipped[0].reason


@pytest.mark.slow
def test_a_function_that_cannot_be_traced_is_minimised_without_gradients():
    def cost(result):
        return float(result.mean) + 0.3 * result.parameters["mu"]

    found = ctmc.optimize(QUEUE, cost, {"mu": (2, 5)})
    assert found.best == {"mu": pytest.approx(BEST, rel=1e-5)}
    assert not found.used_gradients


@pytest.mark.slow
def test_several_parameters_with_one_at_its_boundary():
    def profit(result, lam, mu):
        return 2 * lam - result.mean - 0.3 * mu

    found = ctmc.optimize(QUEUE, maximize=profit, over={"lam": (0.5, 1), "mu": (2, 5)})
    assert found.best == {"lam": 1, "mu": pytest.approx(BEST, rel=1e-6)}
    assert found.value == pytest.approx(2 - LEAST)
    assert (found.boundary, found.used_gradients) == (("lam",), True)


def test_an_integer_parameter_stays_one():
    found = ctmc.optimize(
        Queue(lam=1.0, mu=1.0, servers=2, prices=(0, 0.1)), "cost", {"servers": (1, 6)}
    )
    assert found.best == {"servers": 3}
    assert isinstance(found.best["servers"], int)
    assert found.value == pytest.approx(1 + 1 / 22 + 0.3)


def test_other_local_minima_are_listed():
    def wavy(result, mu):
        return result.mean + np.cos(np.pi * mu)

    found = ctmc.optimize(QUEUE, wavy, {"mu": (2, 6, 0.5)})
    assert [found.best, *(other.parameters for other in found.others)] == [{"mu": 5}, {"mu": 3}]


def test_a_function_may_build_the_chain():
    def machine(repair):
        return ctmc.Chain.from_generator([[-1.0, 1.0], [repair, -repair]])

    def cost(result, repair):
        return 9 * result.pi[1] + repair

    assert ctmc.optimize(machine, cost, {"repair": (0.5, 7)}).best["repair"] == pytest.approx(
        2, 1e-5
    )


class WithCurve(Queue):
    solves: ClassVar[list] = []

    def curve(self, parameter, values, measure, tol):
        if (parameter, measure) != ("mu", "cost"):
            return None
        return self.lam / (values - self.lam) + self.prices[0] * values + 1e-7

    def law(self, chain, pi):
        self.solves.append((self.lam, self.mu))
        return super().law(chain, pi)


def test_a_curve_replaces_the_solves_and_the_best_point_is_solved_again():
    over = {"mu": (0, 40, 0.1), "lam": (1, 2, 1)}
    found = ctmc.optimize(WithCurve(lam=1.0, mu=2.0, prices=(0.25, 0)), "cost", over)
    assert found.best == {"mu": 3.0, "lam": 1}
    assert found.value == pytest.approx(1.25, rel=1e-10)
    assert set(WithCurve.solves) == {(1, 3.0)}
    assert (len(found.points), len(found.skipped)) == (770, 32)


def test_the_command(monkeypatch, capsys):
    register(monkeypatch)
    flags = "optimize queue --lam 1 --prices 9,0 --minimize cost --over mu=1:4:1"
    assert run([*flags.split(), "--over", "prices[0]=0.25:1:0.25", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["best"] == {"mu": 3, "prices[0]": 0.25}
    assert record["value"] == pytest.approx(1.25)
    assert (record["boundary"], len(record["skipped"])) == (["prices[0]"], 4)


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--over", "servers=1:2"]])
def test_the_table_and_the_plot(monkeypatch, capsys, tmp_path, more):
    pytest.importorskip("matplotlib")
    register(monkeypatch)
    flags = "optimize queue --lam 1 --minimize cost --over mu=0:4:1"
    assert run([*flags.split(), *more, "--plot", str(tmp_path / "cost.svg")]) == 0
    assert "mu = 0" in capsys.readouterr().out.partition("Skipped")[2]
    assert "3 at mu = 2" in (tmp_path / "cost.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lam 1 --minimize cost --over mu=0.1:0.9", "Unstable"),
        ("--lam 1 --minimize cots --over mu=2:3", "Did you mean 'cost'"),
        ("--lam 1 --minimize cost --over muu=2:3", "Did you mean 'mu'"),
        ("--lam 1 --minimize cost --over mu=3:2", "low to high"),
        ("--lam 1 --minimize cost --over mu=2", "LOW:HIGH"),
        ("--lam 1 --minimize cost --over mu=a:b", "must be numbers"),
        ("--lam 1 --minimize cost --over mu=2:3 --over mu=2:4", "twice"),
        ("--lam 1 --mu 2 --minimize cost --over servers=1:2.5", "whole number"),
        ("--lam 1 --mu 2 --minimize cost --over prices=1:2", "prices[0]"),
        ("--lam 1 --mu 2 --prices 1,1 --minimize cost --over prices[2]=1:2", "no prices[2]"),
        ("--minimize cost --over mu=2:3", "needs --lam"),
        ("--lam 1 --over mu=2:3", "--minimize"),
    ],
)
def test_bad_input(monkeypatch, capsys, flags, message):
    register(monkeypatch)
    assert run(["optimize", "queue", *flags.split()]) == 2
    assert message in capsys.readouterr().err
