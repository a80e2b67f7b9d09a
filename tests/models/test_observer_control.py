"""The observer model through its chain at control instants."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import cases

import ctmc
from ctmc.cli.main import run
from ctmc.modelling.request import Request
from ctmc.models import Observer
from ctmc.models.observer.kernel import ControlKernel
from ctmc.solvers.selection import pick_embedded

METHOD = "control-instants"


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def solve(lam, mu, nu, truncation, **options):
    return ctmc.stationary(Observer(lam, mu, nu), truncation=truncation, method=METHOD, **options)


def eliminate(rates):
    """The stationary law of a small dense chain, by elimination without subtraction."""
    rates = np.array(rates)
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    law = np.ones(len(rates))
    for k in range(1, len(rates)):
        law[k] = law[:k] @ rates[:k, k]
    return law / law.sum()


@jax.jit
def product(kernel, x):
    return kernel.product()(x)


@jax.jit
def rows(kernel, speeds, lengths):
    return kernel.period(speeds[:, None]).probability(lengths)


@pytest.fixture(scope="module")
def pair():
    """One heavily truncated chain, solved whole and at its control instants."""
    model = Observer(lam=5.0, mu=2.0, nu=0.04)
    return [ctmc.stationary(model, truncation=200, method=m) for m in ("lines-direct", METHOD)]


@pytest.mark.slow
@given(powers_of_ten(-2, 2), powers_of_ten(-8, 2), st.integers(2, 60), st.floats(0, 1))
def test_a_period_is_the_law_of_a_queue_that_is_reset(rho, nu, levels, share):
    speed = round(share * (levels - 1))
    rates = rho * np.eye(levels, k=1) + speed * np.eye(levels, k=-1)
    rates[:, speed] += nu
    row = rows(ControlKernel.of(rho, 1.0, nu, levels), np.array([speed]), np.arange(64))[0]
    np.testing.assert_allclose(row[:levels], eliminate(rates), rtol=1e-12)
    assert not row[levels:].any()


@pytest.mark.slow
@given(powers_of_ten(-2, 2.5), powers_of_ten(-7, 1.1), st.integers(2, 13_000))
def test_the_fast_product_is_the_dense_one_in_every_entry(rho, nu, levels):
    kernel = ControlKernel(np.array([rho, nu]), np.asarray(levels), 4**7)
    every = np.arange(kernel.capacity)
    noise = np.random.default_rng(levels).uniform(0.5, 1, kernel.capacity)
    x = noise * (rho / (rho + nu)) ** every * (every < levels)
    # Both ends, the seams of the tiles, and levels in between.
    columns = np.r_[:40, 510:514, 4094:4100, levels - 131 : levels + 1 : 5, 100:levels:1000]
    columns = np.resize(np.r_[levels - 1, columns].clip(0), 96)
    dense = x @ np.asarray(rows(kernel, every, columns))
    fast = np.asarray(product(kernel, x))
    np.testing.assert_allclose(fast[columns], dense, rtol=1e-12, atol=1e-280)
    assert fast.sum() == pytest.approx(x.sum(), rel=1e-13)
    assert fast.min() >= 0


@given(powers_of_ten(-2, 2), powers_of_ten(-6, 0.9), st.integers(2, 256))
def test_the_error_estimate_covers_the_true_error(rho, nu, levels):
    result = solve(rho, 1.0, nu, levels)
    matrix = rows(result.kernel, np.arange(256), np.arange(256))
    exact = eliminate(np.asarray(matrix)[:levels, :levels])
    assert np.abs(result.marginal("Q") - exact).sum() <= result.error <= 1e-10
    assert result.entrywise
    np.testing.assert_allclose(result.marginal("S"), exact, rtol=1e-10, atol=1e-280)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lam", "mu", "nu"), [(1, 1, 0.1), (0.02, 2, 1e-3), (60, 1, 0.5), (30, 1, 7.9), (3, 1, 20)]
)
def test_it_agrees_with_the_whole_chain(lam, mu, nu):
    whole = ctmc.stationary(Observer(lam, mu, nu), truncation=200, method="lines-direct")
    np.testing.assert_allclose(solve(lam, mu, nu, 200).pi, whole.pi, rtol=1e-10, atol=1e-280)


@pytest.mark.parametrize(
    "name",
    [
        *Observer.default_measures,
        *("moment[0]", "moment[5]", "pmf[199]", "pmf[150,90]", "pmf[0,199]", "pmf[199,199]"),
        *("pgf[1,1]", "pgf[0.9,0.5]", "pgf[0,0]", "pgf[0,1]", "pgf[1.01,0.99]", "pgf[3,1e-3]"),
        *("pgf[-0.7,0.4]", "pgf[-1,-1]", "pgf[1.008,1]"),
    ],
)
def test_every_measure_is_that_of_the_whole_chain(pair, name):
    whole, reduced = pair
    assert reduced.measure(name) == pytest.approx(whole.measure(name), rel=1e-10, abs=0)


def test_the_two_laws_offer_the_same_measures(pair):
    whole, reduced = pair
    assert reduced.usage() == whole.usage()
    assert reduced.truncation_error == pytest.approx(whole.truncation_error, rel=1e-9)
    assert reduced.edge_mass() == pytest.approx(whole.edge_mass(), rel=1e-10)
    assert reduced.law.distance(whole.law) < 1e-12


@pytest.mark.parametrize(
    "function",
    [
        lambda Q: Q > 3,
        lambda S: S**2,
        lambda Q, S: np.abs(Q - S),
        lambda Q, S: 2.0,
        np.arange(200.0)[None, :],
        np.tri(200),
    ],
)
def test_expectations_are_those_of_the_whole_chain(pair, function):
    whole, reduced = pair
    assert reduced.expectation(function) == pytest.approx(whole.expectation(function), rel=1e-10)


def test_the_distance_and_the_tail_error_cover_the_true_distance(pair):
    small, large = pair[1], solve(5.0, 2.0, 0.04, 4000)
    gap = np.array(large.pi)
    gap[:200, :200] -= small.pi
    true = np.abs(gap).sum()
    assert true <= small.law.distance(large.law) == large.law.distance(small.law) <= 2 * true
    assert true <= small.truncation_error


@pytest.mark.slow
@pytest.mark.parametrize("case", cases("observer-small-nu")[:3])
def test_reference_values_with_default_settings(case):
    result = ctmc.stationary(Observer(**case["params"]))
    for name, value in case["values"].items():
        assert result.measure(name) == pytest.approx(value, rel=case["rtol"])


@pytest.mark.parametrize(("lam", "mu", "nu"), [(0.03, 3, 2e-5), (7, 2, 5e-3), (300, 1, 0.2)])
def test_other_loads_balance_the_flow_of_customers(lam, mu, nu):
    result = ctmc.stationary(Observer(lam, mu, nu))
    assert result.method == METHOD
    idle = result.joint_sample(np.array([0]), np.arange(result.truncation))[0]
    assert result.mean == pytest.approx(lam / mu + idle @ np.arange(len(idle)), rel=1e-11)


def test_the_far_tail_is_accurate_relatively():
    k, nu = 23_000, 0.02
    result = ctmc.stationary(Observer(1.0, 1.0, nu), measures=[f"pmf[{k}]", f"pmf[{k},0]"])
    assert (result.method, result.entrywise) == (METHOD, True)
    stopped = result.p_stopped * nu / (1 + nu) * np.exp(-k * np.log1p(nu))
    assert stopped < 1e-199
    assert result.pmf(k, 0) == pytest.approx(stopped, rel=1e-11, abs=0)
    # Out there nearly all of the mass has S = 0, and the rest is the trickle from higher levels.
    lines = result.joint_sample(np.array([k]), np.arange(result.truncation)).sum()
    assert result.pmf(k) == pytest.approx(lines, rel=1e-11, abs=0)
    assert 1 < result.pmf(k) / stopped < 1.001


@pytest.mark.slow
def test_derivatives_under_jit_are_those_of_the_whole_chain():
    def measures(rates, method):
        result = ctmc.stationary(Observer(*rates), truncation=100, method=method)
        return result.mean + result.p_mismatch + result.pgf(0.9, 0.8) + result.pmf(3, 1)

    rates = (3.0, 1.5, 0.2)
    value, slopes = jax.jit(jax.value_and_grad(measures), static_argnums=1)(rates, METHOD)
    assert value == pytest.approx(measures(rates, "dissection"), rel=1e-11)
    for slope, step in zip(slopes, 1e-6 * np.eye(3), strict=True):
        up, down = (measures(rates + sign * step, "dissection") for sign in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-7)


def test_the_command_switches_by_itself_and_says_so(capsys):
    assert run(["solve", "observer", "--lam", "1", "--mu", "1", "--nu", "1e-3", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["method"] == METHOD
    assert record["states"] == record["truncation"] ** 2
    assert "control instants" in record["notes"][0]


def test_it_is_chosen_only_where_it_pays():
    def suits(lam, mu, nu, truncation):
        model, request = Observer(lam, mu, nu), Request()
        return pick_embedded(lambda: model.embedded_chain(truncation, request), request.options)

    assert suits(1.0, 1.0, 1e-3, 30_000)
    assert not suits(1.0, 1.0, 1e-2, 4096)
    assert not suits(1e4, 1.0, 1e3, 30_000)


@pytest.mark.parametrize("extension", [{"max_speed": 4}, {"nu_slope": 0.1}])
def test_the_extensions_are_refused(extension):
    with pytest.raises(ctmc.InputError, match=next(iter(extension))):
        ctmc.stationary(Observer(1.0, 1.0, 0.1, **extension), method=METHOD)


def test_an_accuracy_out_of_reach_is_an_error():
    with pytest.raises(ctmc.SolveError, match="stalled"):
        solve(1.0, 1.0, 0.1, 200, tol=1e-15)


@pytest.mark.slow
def test_what_cannot_fit_is_refused_before_it_is_allocated():
    with pytest.raises(ctmc.InsufficientMemoryError, match="control instants needs about"):
        solve(1.0, 1.0, 1e-13, 10**13)
    result = solve(1.0, 1.0, 1e-4, 4**10)
    with pytest.raises(ctmc.InsufficientMemoryError, match="joint_sample"):
        _ = result.pi
    with pytest.raises(ctmc.SolveError, match="both Q and S"):
        result.expectation(lambda Q, S: Q * S)
    with pytest.raises(ctmc.InputError, match="beyond the truncation"):
        result.pmf(0, 4**10)
