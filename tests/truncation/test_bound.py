"""The bound is never below the true error, and not far above it."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_banded
from scipy.stats import poisson

import ctmc
from ctmc import Jump, Lattice, Step
from ctmc.models import Observer, ThresholdQueue
from ctmc.models.observer.bound import _Walk, blocking_error
from ctmc.truncation import core


def queue(lam=1.0, service=2.0, lyapunov=lambda Q: 1.0 * Q, **keywords):
    rules = [Step(lam, Q=+1), Step(service, Q=-1)]
    return Lattice({"Q": None}, rules, lyapunov=lyapunov, **keywords)


def tandem(lam, first, second, lyapunov):
    rules = [Step(lam, A=+1), Step(first, A=-1, B=+1), Step(second, B=-1)]
    return Lattice({"A": None, "B": None}, rules, lyapunov=lyapunov)


def true_error(result, law):
    """The L1 distance to a law that is given as a function of the variables."""
    states, pi = result.kept()
    exact = law(**states)
    return np.abs(pi - exact).sum() + max(0.0, 1 - exact.sum())


def contains(result, **truths):
    assert len(result.intervals) == len(truths)
    pairs = zip(result.intervals.values(), truths.values(), strict=True)
    return all(low <= truth <= high for (low, high), truth in pairs)


@given(st.floats(0.3, 0.9), st.sampled_from([1e-9, 1.0, 1e6]), st.sampled_from(["block", 0]))
def test_a_queue_in_any_unit_of_time(rho, unit, edge):
    extras = {"labels": {"busy": lambda Q: Q > 0}, "rewards": {"gain": lambda Q: 3 - Q}}
    measures = ["mean[Q]", "moment[Q,2]", "prob[busy]", "pmf[2]", "reward[gain]"]
    lattice = queue(rho * unit, unit, edge=edge, **extras)
    result = ctmc.stationary(lattice, truncation=20, measures=measures, bound=True)
    error, mean = true_error(result, lambda Q: (1 - rho) * rho**Q), rho / (1 - rho)
    assert error <= result.truncation_bound <= 1000 * error
    second, two = mean * (1 + 2 * mean), (1 - rho) * rho**2
    assert contains(result, mean=mean, second=second, busy=rho, two=two, gain=3 - mean)


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_random_wells_and_batches_against_the_exact_law(seed):
    up, down = np.random.default_rng(seed).lognormal(0, 1, (2, 9))
    up[-1], down[-1] = 0.3, 2.0
    rules = [
        Step(lambda Q: up[np.minimum(Q, 8)], Q=+1),
        Step(lambda on: 0.1 * on, Q=+3),
        Step(lambda Q: down[np.minimum(Q, 8)], Q=-1),
        Jump(up[0], on=lambda on: 1 - on),
    ]
    lattice = Lattice({"Q": None, "on": 2}, rules, repeats_from=8, lyapunov=lambda Q: Q)
    law = lattice.exact()
    result = ctmc.stationary(lattice, truncation=24, measures="mean[Q]", bound=True)
    error = true_error(result, lambda Q, on: np.array([*map(law.pmf, Q.tolist(), on.tolist())]))
    assert error <= result.truncation_bound
    assert contains(result, mean=law.mean("Q"))


@pytest.mark.parametrize("options", [{"truncation": {"A": 14, "B": 18}}, {"tol": 1e-6}])
def test_two_queues_on_a_box_and_on_an_automatic_set(options):
    lattice = tandem(1.0, 4.0, 3.0, lambda A, B: A**2 + (A + B) ** 2)
    result = ctmc.stationary(lattice, measures="mean[B]", bound=True, **options)
    error = true_error(result, lambda A, B: 0.5 * 0.25**A / 3.0**B)
    assert error <= result.truncation_bound <= 1000 * error + 1e-12
    assert contains(result, mean=0.5)


def test_a_law_far_from_the_origin():
    result = ctmc.stationary(queue(900.0, lambda Q: Q), tol=1e-6, measures="mean[Q]", bound=True)
    assert (
        true_error(result, lambda Q: poisson.pmf(Q, 900)) - 1e-11 <= result.truncation_bound < 1e-4
    )
    assert contains(result, mean=900)


def test_a_function_that_overflows_far_out_in_discrete_time():
    lattice = queue(0.2, 0.4, lambda Q: 1.3**Q, discrete=True)
    result = ctmc.stationary(lattice, truncation=20, measures="moment[Q,2]", bound=True)
    assert 2 * 0.5**20 <= result.truncation_bound < 0.1
    assert contains(result, second=3)


def test_a_measure_that_the_drift_does_not_cover_gets_a_note():
    lattice = queue(rewards={"steep": lambda Q: 1.5**Q})
    result = ctmc.stationary(lattice, truncation=20, measures="reward[steep]", bound=True)
    assert result.intervals == {} and "does not cover reward[steep]" in result.notes[-1]


def test_a_second_well_beyond_the_truncation_is_named_and_the_advice_works():
    lattice = queue(lambda Q: np.where((Q > 30) & (Q < 50), 4.0, 1.0))
    with pytest.raises(ctmc.InputError, match=r"truncation is too small.*Q=49") as refusal:
        ctmc.stationary(lattice, truncation=20, bound=True)
    advised = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    assert ctmc.stationary(lattice, truncation=advised, bound=True).truncation_bound < 0.1


def test_an_automatic_truncation_need_not_hold_the_states_where_the_drift_fails():
    lattice = queue(lambda Q: np.where(Q == 900, 3.0, 1.0))
    assert ctmc.stationary(lattice, bound=True).truncation_bound < 1e-9


@pytest.mark.parametrize(
    "problem, message",
    [
        (queue(2.0, lyapunov=None), "No Lyapunov function was found"),
        (queue(lyapunov=lambda Q: Q - 3), "at least 0"),
        (queue(lyapunov=lambda Q: 1.0), "function fails"),
        (queue(lyapunov=lambda Q: 3.0**Q), "function fails"),
        (queue(lyapunov=lambda Q: np.log1p(Q)), "tends to 0"),
        (queue(2.0), "function fails"),
        (queue(lambda Q: 1.0 + 2 * (Q > 10**5)), "function fails"),
        (queue(lambda Q: 1.0 + Q**3.0, 0.5, lambda Q: 1 / (1 + Q)), "explode"),
        (tandem(1.0, 4.0, 3.0, lambda A, B: A + B), r"function fails.*B=0\)"),
        (ThresholdQueue(lam=1, mu=1, r1=1, r2=2, K=3), "no Lyapunov function"),
        (Observer(lam=1, mu=1, nu=1, max_speed=3), "max_speed.*no Lyapunov function"),
        (Observer(lam=30, mu=1, nu=1), "too small"),
        (Observer(lam=1, mu=1, nu=0.01), "too small"),
    ],
)
def test_the_error_says_what_is_missing(problem, message):
    with pytest.raises(ctmc.InputError, match=message):
        ctmc.stationary(problem, truncation=20, bound=True)


def test_a_bound_is_refused_under_a_trace():
    with pytest.raises(ctmc.InputError, match="jit"):
        jax.eval_shape(lambda lam: ctmc.stationary(queue(lam), truncation=8, bound=True).pi, 1.0)


def blocked_observer(lam, mu, nu, size):
    """The joint law at a truncation, from the resolvent of each line."""
    kernel, queue = np.empty((size, size)), np.arange(size)
    for j in range(size):
        up, down = lam * (queue < size - 1), mu * j * (queue > 0)
        kernel[j] = solve_banded((1, 1), [-down, nu + up + down, -up], nu * (queue == j))
    balance = kernel.T - np.eye(size)
    balance[0] = 1
    return kernel, (np.linalg.solve(balance, np.eye(size)[0])[:, None] * kernel).T


def test_the_closed_form_of_a_period():
    kernel, walk = blocked_observer(2.0, 0.7, 1.3, 120)[0], _Walk.at(2.0, 0.7, 1.3, np.arange(12))
    np.testing.assert_allclose(walk.kernel(), kernel[:12, :12], 1e-10)
    # The chance of reaching 11 is the time spent there, over that from 11 itself.
    rates = 2.0 * np.eye(120, k=1) + 0.7 * 3 * np.eye(120, k=-1)
    times = np.linalg.inv(np.diag(1.3 + rates.sum(1)) - rates)
    np.testing.assert_allclose(walk.reaches(11)[3], times[3, 11] / times[11, 11], 1e-10)


@given(st.floats(-1, 1), st.floats(-0.5, 3), st.floats(0, 1))
@settings(max_examples=30)
def test_the_observer_model_at_any_parameters(load, pace, room):
    lam = 10**load
    nu = lam * 10**pace
    size = round(2 * lam + 4 + room * 25)
    law, truth = (blocked_observer(lam, 1.0, nu, n)[1] for n in (size, 130))
    error = np.abs(truth - np.pad(law, (0, 130 - size))).sum()
    assert error - 1e-11 <= blocking_error(lam, 1.0, nu, law.sum(0))


@pytest.mark.parametrize(
    "options",
    [{"truncation": 20}, {"truncation": 20, "edge": (0, 0)}, {"truncation": {"Q": 20, "S": 12}}],
)
def test_the_observer_models_bound_and_intervals(options):
    model = Observer(lam=1.0, mu=1.0, nu=1.0)
    result, truth = ctmc.stationary(model, bound=True, **options), ctmc.stationary(model)
    error = result.law.distance(truth.law)
    assert error <= result.truncation_bound <= 1000 * error
    assert contains(result, **truth.measures)


def test_the_observer_models_bound_is_close_at_a_high_load():
    model = Observer(lam=300.0, mu=1.0, nu=10.0)
    result = ctmc.stationary(model, truncation=384, bound=True)
    error = result.law.distance(ctmc.stationary(model, truncation=512).law)
    assert error <= result.truncation_bound <= 1000 * error


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_set_too_large_to_eliminate(unit, monkeypatch):
    lattice = tandem(unit, 4 * unit, 3 * unit, lambda A, B: A**2 + (A + B) ** 2)
    options = {"truncation": {"A": 14, "B": 18}, "bound": True}
    eliminated = ctmc.stationary(lattice, **options).truncation_bound
    monkeypatch.setattr(core, "Options", partial(core.Options, method="bicgstab"))
    assert eliminated < ctmc.stationary(lattice, **options).truncation_bound < 1.01 * eliminated
