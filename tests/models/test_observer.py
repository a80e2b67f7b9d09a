import math
import os

import numpy as np
import pytest
from references import cases

import ctmc
from ctmc.models import Observer
from ctmc.models.exact.observer import conditional_law
from ctmc.solvers.lines import solver as lines


def equation_residual(lam, mu, nu, pi, x, y):
    """The left side of the paper's equation (3) less its right side, as a share of its terms.

    (ν + λ(1 − x)) P(x, y) + μ y (1 − 1/x) ∂_y [P(x, y) − P(0, y)] = ν P(xy, 1).
    """
    joint = np.asarray(pi)
    lengths, speeds = np.arange(joint.shape[0]), np.arange(joint.shape[1])
    terms = (
        (nu + lam * (1 - x)) * (x**lengths @ joint @ y**speeds),
        mu * (1 - 1 / x) * (x ** lengths[1:] @ joint[1:] @ (speeds * y**speeds)),
        -nu * ((x * y) ** lengths @ joint.sum(axis=1)),
    )
    return float(sum(terms) / sum(map(abs, terms)))


@pytest.mark.slow
@pytest.mark.parametrize("case", cases("observer"))
def test_reference_values(case):
    result = ctmc.stationary(Observer(**case["params"]), measures=list(case["values"]))
    assert result.measures == pytest.approx(case["values"], rel=1e-9, abs=0)
    assert result.entrywise


@pytest.fixture(scope="module")
def solved():
    return ctmc.stationary(Observer(lam=2.0, mu=1.5, nu=0.3), truncation=384)


def test_the_line_solver_is_chosen_from_the_structure(solved):
    assert solved.method == "lines"
    assert solved.pi.shape == (384, 384)
    assert solved.residual < 1e-13


@pytest.mark.parametrize("speed", [0, 1, 4, 30])
def test_lines_follow_proposition_2(solved, speed):
    line = np.asarray(solved.pi)[:, speed]
    expected = conditional_law(2.0, 1.5, 0.3, speed, 100)
    np.testing.assert_allclose(line[:100] / line.sum(), expected, rtol=1e-11)


# With seed 55, P(Q = 0) is too small to settle in a solve that is only accurate in norm.
@pytest.mark.parametrize(
    "seed", sorted({55, *range(2, 2 + int(os.environ.get("SPREAD_CASES", "2")))})
)
def test_proposition_2_and_the_balance_of_flow_on_extreme_parameters(seed):
    """Units over twelve decades, ρ from 0.01 to 300, and ν from λ/1000 to a million times λ."""
    exponents = np.random.default_rng(seed).uniform([-6, -2, -3], [6, 2.5, 6])
    lam, rho, pace = map(float, 10**exponents)
    mu, nu = lam / rho, lam * pace
    result = ctmc.stationary(Observer(lam, mu, nu))
    served = result.expectation(lambda Q, S: mu * S * (Q > 0))
    assert served == pytest.approx(lam, rel=1e-9)
    speeds = np.asarray(result.marginal("S"))
    speed = int(speeds.argmax())
    law = conditional_law(lam, mu, nu, speed, speed + 2)
    for length in speed, speed + 1:
        assert result.pmf(length, speed) == pytest.approx(law[length] * speeds[speed], rel=1e-9)


def test_equation_3_holds_and_tells_a_wrong_law(solved):
    for x, y in [(0.3, 0.9), (0.95, 0.2), (0.7, 0.7)]:
        assert abs(equation_residual(2.0, 1.5, 0.3, solved.pi, x, y)) < 1e-12
        assert abs(equation_residual(2.0, 1.5, 0.33, solved.pi, x, y)) > 1e-4


def test_marginals_moments_and_expectations_agree(solved):
    np.testing.assert_allclose(solved.marginal("Q"), solved.marginal("S"), atol=1e-13)
    idle_speed = solved.expectation(lambda Q, S: S * (Q == 0))
    assert solved.mean == pytest.approx(2.0 / 1.5 + idle_speed, rel=1e-11)
    assert solved.moment(2) == pytest.approx(solved.expectation(lambda S: S**2), rel=1e-9)
    assert solved.pgf(0.0, 1.0) == pytest.approx(solved.p_empty)


@pytest.mark.parametrize(
    "parameters",
    [
        {"lam": 1.0, "mu": 1.0, "nu": 0.5},
        {"lam": 1.0, "mu": 0.1, "nu": 50.0},
        {"lam": 1.0, "mu": 5.0, "nu": 0.2},
        {"lam": 1.0, "mu": 1.0, "nu": 0.2, "nu_slope": 0.02},
    ],
)
@pytest.mark.parametrize("truncation", [16, 32, 64])
def test_the_truncation_error_covers_the_true_error(parameters, truncation):
    model = Observer(**parameters)
    truth = ctmc.stationary(model, truncation=256)
    cut = ctmc.stationary(model, truncation=truncation)
    assert cut.distance(truth.law) <= cut.truncation_error + 1e-14


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_automatic_truncation_meets_tol(tol):
    model = Observer(lam=1.0, mu=1.0, nu=0.5)
    result = ctmc.stationary(model, tol=tol)
    true_error = result.distance(ctmc.stationary(model, truncation=256).law)
    assert true_error <= result.truncation_error + 1e-14
    assert result.truncation_error <= tol


def test_the_observation_rate_may_be_any_function():
    sloped = ctmc.stationary(Observer(lam=1.0, mu=1.0, nu=0.5, nu_slope=0.2), truncation=64)
    general = ctmc.stationary(Observer(1.0, 1.0, lambda Q: 0.5 + 0.2 * Q), truncation=64)
    assert general.distance(sloped.law) < 1e-14

    model = Observer(lam=1.0, mu=1.0, nu=lambda Q, S: 0.5 + abs(Q - S))
    pi = np.asarray(ctmc.stationary(model, truncation=64).pi).ravel()
    assert np.abs(pi @ model.chain(64).generator()).sum() < 1e-13


def test_frequent_observation_gives_the_infinite_server_queue():
    result = ctmc.stationary(Observer(lam=2.0, mu=1.0, nu=1e7))
    assert 1e7 * result.p_mismatch == pytest.approx(4.0, rel=1e-5)
    assert 1e7 * (result.mean - 2.0) == pytest.approx(2 * math.exp(-2), rel=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lam": -1.0}, "lam must be positive"),
        ({"mu": 0}, "mu must be positive"),
        ({"nu": math.nan}, "nu must be positive"),
        ({"nu": "fast"}, "nu must be a number"),
        ({"nu_slope": -0.1}, "nu_slope must be finite and at least 0"),
        ({"max_speed": 1}, "unstable"),
        ({"max_speed": 2.5}, "whole number"),
    ],
)
def test_bad_parameters_are_named(change, cause):
    with pytest.raises(ctmc.InputError, match=cause):
        Observer(**{"lam": 1.0, "mu": 1.0, "nu": 1.0} | change)


def test_a_probability_beyond_the_truncation_is_refused_not_zero(solved):
    with pytest.raises(ctmc.InputError, match="beyond the truncation"):
        solved.pmf(384)


@pytest.mark.slow
def test_the_compiled_solve_holds_one_array_of_the_size_of_pi():
    chain = Observer(lam=1.0, mu=1.0, nu=0.01).chain(2000)
    solver = lines.Lines.plan(chain)
    given = solver, None, lines.line_rates(chain, solver.axis)
    respond = lines._respond.lower(*given, 1e-10, False).compile().memory_analysis()
    arrays = np.ones((2000, 2000)), np.ones(2000)
    assemble = lines._assemble_in_place.lower(*given, *arrays).compile().memory_analysis()
    assert max(respond.temp_size_in_bytes, assemble.temp_size_in_bytes) < chain.size
    assert assemble.alias_size_in_bytes == 8 * chain.size


def test_a_job_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ctmc.InsufficientMemoryError, match=r"needs about [\d.]+ [TP]B"):
        ctmc.stationary(Observer(lam=1.0, mu=1.0, nu=1.0, nu_slope=0.1), truncation=10**7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lines", "lines-direct"])
@pytest.mark.parametrize(("order", "size"), [("QS", 9), ("SQ", 40), ("QS", 64)])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_lines_with_rates_that_vary_everywhere(method, order, size, unit):
    """Small lattices are padded to share code. Rates are undefined where a move is blocked."""
    rules = [
        ctmc.Step(lambda Q, S: unit * (1 + S % 3) * (size - 1 - Q) / (size - 1 - Q), Q=+1),
        ctmc.Step(lambda Q, S: unit * (0.5 + S) * Q / Q, Q=-1),
        ctmc.Jump(lambda Q, S: unit * (0.2 + (Q + S) % 2), S=lambda Q: Q),
    ]
    lattice = ctmc.Lattice(dict.fromkeys(order, size), rules)
    found, expected = (ctmc.stationary(lattice, method=m) for m in (method, "levels"))
    assert np.abs(np.asarray(found.pi) - np.asarray(expected.pi)).sum() <= found.error + 1e-14
