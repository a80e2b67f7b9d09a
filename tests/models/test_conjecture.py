"""The observer model's limits: true ones pass, and false ones are rejected."""

import json

import numpy as np
import pytest

import ctmc
from ctmc.cli.main import run
from ctmc.models import Observer
from ctmc.models.observer.second_order import observations_to_stop
from ctmc.studies.trend import trend

RATES = [0.02, 0.01, 0.005, 0.002, 0.001]


@pytest.mark.slow
def test_the_conjecture_is_consistent_and_approached_like_nu_log_nu():
    found = ctmc.conjecture(nu=RATES)
    assert found.verdict == "consistent"
    assert found.limits["p_stopped"].rate == "nu log(1/nu)"
    assert found.points[-1].mean == pytest.approx(496.93150010788247, rel=1e-8)
    for point in found.points:
        assert all(f.error < 1e-3 * abs(f.value - f.claimed) for f in point.figures.values())


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "mu", "sharp"), [(0.7, 1.3, 1e-7), (1, 1, 1e-4), (5, 2, 1e-6)])
def test_the_second_order_terms_are_those_of_the_heuristic(lam, mu, sharp):
    found = ctmc.conjecture(lam, mu)
    assert found.verdict == "consistent" and found.points[-1].nu == pytest.approx(
        1e-10 * min(lam, mu)
    )
    c, d = found.second_order["p_stopped"], found.second_order["mean"]
    assert c.predicted == pytest.approx(0.3563313 if lam < mu else 0.5 / mu, abs=1e-7)
    assert d.predicted == pytest.approx(c.predicted * min(lam, mu))
    assert all(abs(x.found - x.predicted) <= x.uncertainty < sharp for x in (c, d))


@pytest.mark.parametrize("rho", [0.01, 0.5, 0.98])
def test_the_observations_until_a_stop_are_a_hitting_time(rho):
    ratios = rho / np.arange(1.0, 2200)[:, None]
    moves = (1 - ratios) * ratios ** np.arange(1, 2200)
    times = np.linalg.solve(np.eye(2199) - moves, np.ones(2199))
    assert observations_to_stop(rho) == pytest.approx(times[0], rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("claim", [{"weights": (0.45, 0.55)}, {"mean": 1.1}])
def test_a_false_limit_is_rejected(claim):
    assert ctmc.conjecture(nu=RATES, **claim).verdict == "inconsistent"


@pytest.mark.parametrize("rates", [[0.01], [0.012, 0.011, 0.01], [3, 1, 0.5], [1, 0.5, 0.2, 0.1]])
def test_too_little_evidence_is_inconclusive(rates):
    assert ctmc.conjecture(nu=rates).verdict == "inconclusive"


@pytest.mark.slow
def test_the_figures_are_those_of_the_whole_chain():
    figures = ctmc.conjecture(2.5, 1.0, nu=[0.3]).points[0].figures
    pi = np.asarray(ctmc.stationary(Observer(lam=2.5, mu=1.0, nu=0.3), truncation=400).pi)
    cdf = np.cumsum(pi[:, :3].sum(1)) / pi[:, :3].sum()
    limit = -np.expm1(-0.3 * np.arange(400) / 2.5)
    gap = max(np.abs(cdf - limit).max(), np.abs(cdf[:-1] - limit[1:]).max())
    assert figures["mass_s"].value == pytest.approx(pi[:3, 3:].sum(), abs=1e-9)
    assert figures["kolmogorov_q"].value == pytest.approx(gap, abs=1e-9)


@pytest.mark.slow
def test_the_command_toward_infinity(capsys, tmp_path):
    words = ["conjecture", "--limit", "infinity", "--lam", "2", "--json"]
    assert run([*words, "--plot", str(tmp_path / "limit.svg")]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["verdict"] == "consistent"
    assert {"nu", "mean", "distance"} <= set(record["points"][0])
    assert record["limits"]["scaled_mismatch"]["found"] == pytest.approx(4, rel=1e-6)
    assert record["limits"]["scaled_excess"]["found"] == pytest.approx(2 * np.exp(-2), rel=1e-4)
    assert "consistent" in (tmp_path / "limit.svg").read_text()


@pytest.mark.slow
def test_the_table_calls_it_evidence(capsys, tmp_path):
    assert run(["conjecture", "--nu", "0.02,0.005,0.001", "--plot", str(tmp_path / "c.png")]) == 0
    assert "Verdict: consistent. This is numerical evidence" in capsys.readouterr().out


@pytest.mark.parametrize("words", ["--nu 0", "--nu a", "--lam -1", "--mu nan", "--limit one"])
def test_bad_input_exits_2(words):
    assert run(["conjecture", *words.split()]) == 2


@pytest.mark.parametrize(
    ("shape", "distance"),
    [
        ("linear", lambda h: h - 3 * h**2),
        ("logarithmic", lambda h: h * np.log(2 / h)),
        ("power", np.sqrt),
    ],
)
def test_a_trend_tells_the_rates_apart(shape, distance):
    h = np.geomspace(1e-2, 1e-5, 7)
    found = trend(h, 0.5 - distance(h), np.full(7, 1e-14))
    assert found.best == shape
    assert found.limit == pytest.approx(0.5, abs=1e-8)
