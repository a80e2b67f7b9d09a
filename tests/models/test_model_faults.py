"""What every built-in model owes its users: stability, notes, truncations and advice that works."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc
from ctmc.models import (
    AdaptiveMG1,
    DepartureMG1,
    ModifiedGIM1,
    Observer,
    ThresholdQueue,
    ThresholdWorkload,
    VacationMPH1,
)

WORK = "exp(rate=1)"
# Each is stable exactly where its one argument, the last speed, is above 1.
BY_SPEED = {
    "observer": lambda r: Observer(lam=1.0, mu=r / 2, nu=1.0, max_speed=2),
    "threshold-queue": lambda r: ThresholdQueue(lam=1.0, mu=1.0, r1=3.0, r2=r, K=3),
    "departure-mg1": lambda r: DepartureMG1(lam=1.0, r1=3.0, r2=r, K=3, work=WORK),
    "modified-gim1": lambda r: ModifiedGIM1(arrival=WORK, mu=r, mu1=3.0),
    "threshold-workload": lambda r: ThresholdWorkload(lam=1.0, mu=1.0, r1=3.0, r2=r, K=1.0),
    "adaptive-mg1": lambda r: AdaptiveMG1(lam=1.0, work=WORK, speeds=(3.0, r), levels=(1.0,)),
    "vacation-mph1": lambda r: VacationMPH1(lam=1.0, work=WORK, speeds=(3.0, r), levels=(1.0,)),
}


@pytest.mark.parametrize("name", BY_SPEED)
def test_stability_is_the_same_condition_inside_and_outside_a_trace(name):
    build = BY_SPEED[name]
    stable = jax.vmap(lambda r: build(r).is_stable())(np.array([0.5, 1.0, 1.001]))
    assert stable.tolist() == [False, False, True]
    with pytest.raises(ctmc.InputError, match="unstable"):
        build(1.0)
    assert build(1.001).is_stable() and build(2.0).notes() == ()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["observer", "threshold-queue", "departure-mg1"])
def test_an_unstable_model_under_a_trace_is_nan(name):
    def solve(speed):
        result = ctmc.stationary(BY_SPEED[name](speed), truncation=64)
        return result.mean, result.converged

    means, converged = jax.jit(jax.vmap(solve))(np.array([0.7, 2.0]))
    assert np.isnan(means).tolist() == [True, False] and converged.tolist() == [False, True]


def test_observation_in_proportion_to_the_queue_alone():
    result = ctmc.stationary(Observer(lam=1.0, mu=1.0, nu=0.0, nu_slope=0.1))
    assert_allclose(result.mean, 0.6598304, 1e-6)
    assert result.p_stopped == 0  # an empty queue is never observed
    with pytest.raises(ctmc.InputError, match="nu must be positive"):
        Observer(lam=1.0, mu=1.0, nu=0.0)


@pytest.mark.parametrize("level, tol", [(3.0, None), (1.5, None), (2.9999, None), (3.0, 1e-11)])
def test_deterministic_work_with_a_level_at_or_near_a_multiple_of_it(level, tol):
    model = AdaptiveMG1(lam=0.7, work="det(value=1.5)", speeds=(1.4, 2.1), levels=(level,))
    result = ctmc.stationary(model, tol=tol)
    assert result.grid_error <= (tol or 1e-8)
    assert_allclose(result.mean, 1.0910160142491094 if level == 3 else model.exact().mean, 1e-7)


QUEUE = {"lam": 1, "mu": 1, "r2": 2}
VACATION = {"lam": 0.5, "work": WORK}


@pytest.mark.parametrize(
    "kind, given, idle",
    [
        (VacationMPH1, VACATION | {"speeds": [2]}, {"r0": 3, "top": 5, "speed_from": "mid"}),
        (VacationMPH1, VACATION | {"r1": 0, "top": 20}, {"alpha": 2, "step": 5}),
        (VacationMPH1, VACATION | {"r1": 1, "alpha": 0}, {"top": 1}),
        (ThresholdQueue, QUEUE | {"K": 0, "adapt": "arrival"}, {"r1": 5}),
        (ThresholdQueue, QUEUE | {"r1": 2}, {"K": 5}),
        (ThresholdWorkload, QUEUE | {"K": 0}, {"r1": 5}),
        (DepartureMG1, {"lam": 1, "r1": 2, "r2": 2, "work": WORK}, {"K": 5}),
        (ModifiedGIM1, {"arrival": WORK, "mu": 2, "mu1": 2, "discipline": "D2"}, {"N": 5}),
    ],
)
def test_a_parameter_with_no_effect_gets_a_note(kind, given, idle):
    model = kind(**given, **idle)
    assert all(re.search(rf"\b{name}\b.*no effect", "\n".join(model.notes())) for name in idle)
    other = {name: "left" if value == "mid" else value + 1 for name, value in idle.items()}
    assert_allclose(kind(**given, **other).exact().mean, model.exact().mean, 1e-9)


def test_bands_with_no_effect_get_a_note_on_the_result():
    model = AdaptiveMG1(lam=0.7, work="det(value=1.5)", speeds=(9, 1.4, 1.4), levels=(1, 3))
    first, second = ctmc.stationary(model).notes
    assert first.startswith("Speed 1 of speeds has no effect") and "level 3" in second


@pytest.mark.slow
@pytest.mark.parametrize("name", list(BY_SPEED)[:4])
def test_the_extents_of_a_result_serve_as_its_truncation(name):
    model = BY_SPEED[name](2.0)
    result = ctmc.stationary(model, truncation={"Q": 64})
    assert result.extents["Q"] == result.truncation == 64
    assert ctmc.stationary(model, truncation=result.extents).mean == result.mean
    for wrong, message in (
        ({"R": 9}, "Unknown variable"),
        ({}, "bound for Q"),
        ({"Q": 1}, "at least"),
    ):
        with pytest.raises(ctmc.InputError, match=message):
            ctmc.stationary(model, truncation=wrong)


@pytest.mark.slow
def test_the_observers_speed_has_a_bound_of_its_own():
    model = Observer(lam=1.0, mu=1.0, nu=1.0)
    result = ctmc.stationary(model, truncation={"Q": 40, "S": 20})
    assert result.extents == {"Q": 40, "S": 20} and result.states == 800
    truth = ctmc.stationary(model, truncation=64)
    assert result.law.distance(truth.law) <= result.truncation_error < 1e-4
    with pytest.raises(ctmc.InputError, match="bound for S"):
        ctmc.stationary(model, truncation={"Q": 40})
    with pytest.raises(ctmc.InputError, match="different bounds"):
        ctmc.stationary(model, truncation={"Q": 40, "S": 20}, method="control-instants")
    embedded = ctmc.stationary(model, truncation={"Q": 64, "S": 64}, method="control-instants")
    assert embedded.extents == truth.extents
    assert_allclose(embedded.kept()[1], truth.kept()[1], atol=1e-10)


def refusal(message, attempt, *arguments, **keywords):
    with pytest.raises(ctmc.InputError, match=message) as raised:
        attempt(*arguments, **keywords)
    return str(raised.value)


@pytest.mark.slow
def test_the_advice_of_the_observer_model_works():
    refusal("Raise max_speed", Observer, lam=2.0, mu=1.0, nu=1.0, max_speed=2)
    model = Observer(lam=2.0, mu=1.0, nu=1.0, max_speed=4)
    refusal("Leave it on 'auto'", ctmc.stationary, model, truncation=64, method="control-instants")
    result = ctmc.stationary(model, truncation=64, method="auto")
    refusal("Ask for that measure when solving", result.pmf, 70)
    assert ctmc.stationary(model, measures="pmf[70]").pmf(70) > 0

    busy = Observer(lam=8.0, mu=1.0, nu=1.0)
    text = refusal("too small", ctmc.stationary, busy, truncation=8, bound=True)
    advised = int(re.search(r"at least (\d+)", text)[1])
    assert ctmc.stationary(busy, truncation=advised, bound=True).truncation_bound < 0.1


@pytest.mark.slow
def test_the_advice_of_the_queue_models_works():
    model = BY_SPEED["threshold-queue"](2.0)
    refusal(r"measure pmf\[70\] when solving", ctmc.stationary(model, truncation=64).pmf, 70)
    assert_allclose(ctmc.stationary(model, measures="pmf[70]").pmf(70), model.exact().pmf(70))

    given = {"lam": 1.0, "r1": 3.0, "r2": 2.0, "K": 3}
    general = DepartureMG1(**given, work="det(value=1)")
    refusal("Use a phase-type law, or compare with the closed form", ctmc.fit, general)
    assert ctmc.fit(DepartureMG1(**given, work=WORK)).agrees
    assert_allclose(ctmc.stationary(general).mean, general.exact().mean, 1e-9)


def test_the_advice_of_the_workload_models_works():
    given = {"lam": 0.7, "work": "det(value=1.5)", "speeds": (1.4, 2.1), "levels": (3.0,)}
    refusal("adaptive-mg1 takes any work", VacationMPH1, **given)
    text = refusal("must be above", ctmc.stationary, AdaptiveMG1(**given), truncation=2)
    advised = int(re.search(r"above (\d+)", text)[1]) + 1
    assert_allclose(ctmc.stationary(AdaptiveMG1(**given), truncation=advised).mean, 1.091016, 1e-6)
    exact = BY_SPEED["threshold-workload"](2.0).exact()
    refusal(r"Use density\[1\] or cdf\[1\]", exact.measure, "pmf[1]")
    assert exact.measure("density[1]") > 0 and exact.measure("cdf[1]") > exact.p_empty


@pytest.mark.slow
def test_the_chain_answers_where_a_closed_form_sends_one_to_it():
    given = {"arrival": WORK, "mu": 2.0, "mu1": 1.5}
    for model, name in (
        (ModifiedGIM1(**given, discipline="D2", N=2), "p00[3]"),
        (ModifiedGIM1(**given), "pk0[3,1,1]"),
    ):
        refusal("olve the chain", model.exact().measure, name)
        assert 0 < ctmc.stationary(model, measures=name).measure(name) < 1


def test_a_variant_of_the_observer_model_gets_its_bound_as_a_lattice():
    model = BY_SPEED["observer"](2.0)
    refusal("Write it as a Lattice", ctmc.stationary, model, truncation=64, bound=True)
    rules = [
        ctmc.Step(1.0, Q=+1),
        ctmc.Step(lambda S: 1.0 * S, Q=-1),
        ctmc.Jump(1.0, S=lambda Q: np.minimum(Q, 2)),
    ]
    lattice = ctmc.Lattice({"Q": None, "S": 3}, rules, lyapunov=lambda Q, S: Q + 2 * (S < 2))
    result = ctmc.stationary(lattice, truncation=64, measures="mean[Q]", bound=True)
    low, high = result.intervals["mean[Q]"]
    assert low <= ctmc.stationary(model).mean <= high < low + 1e-9
