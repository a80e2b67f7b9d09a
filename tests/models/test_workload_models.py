"""The workload models: references, closed forms, the grid's order, fits, optima and derivatives."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from references import FOLDER, cases
from scipy import integrate, stats

import ctmc
from ctmc import models
from ctmc.cli.main import run
from ctmc.modelling.request import Request
from ctmc.models import AdaptiveMG1, ThresholdWorkload, VacationMPH1

CASES = [*cases("threshold-workload"), *cases("adaptive-mg1"), *cases("vacation-mph1")]
COSTS = json.loads((FOLDER / "vacation-cost.json").read_text())
VACATION = VacationMPH1(0.8, "erlang(k=3,mean=1)", [0.5, 1, 1.5, 2], [1, 2, 3], 2)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_reference_values_by_the_chain_and_the_closed_form(case):
    model = getattr(models, models.REGISTRY[case["model"]])(**case["params"])
    result, exact = ctmc.stationary(model, measures=list(case["values"])), model.exact()
    assert result.measures == pytest.approx(case["values"], rel=1e-7, abs=0)
    closed = {name: exact.measure(name) for name in case["values"]}
    assert closed == pytest.approx(case["values"], rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "work", ["uniform(low=0,high=2)", "lognormal(mean=1,scv=0.5)", stats.weibull_min(2)]
)
def test_general_work_follows_section_4(work):
    model = AdaptiveMG1(1.0, work, [0.8, 2.0], [1.5])
    names = ["mean", "p_empty", "cdf[1]", "after_arrival_cdf[2.5]"]
    expected = {name: model.exact().measure(name) for name in names}
    assert ctmc.stationary(model, measures=names).measures == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_jump_in_the_works_density_leaves_no_bias():
    model = AdaptiveMG1(1.0, "uniform(low=0,high=2)", [0.8, 2.0], [2.0])
    x = np.array([1.0, 5.19, 13.0])
    assert ctmc.stationary(model).cdf(x) == pytest.approx(model.exact().cdf(x), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("work", ["gamma(shape=0.5,mean=1)", "pareto(shape=3.5,scale=0.7)"])
def test_rough_work_is_solved_within_its_reported_error(work):
    model = AdaptiveMG1(1.0, work, [1.0, 2.0], [2.0])
    result = ctmc.stationary(model)
    assert abs(result.mean / model.exact().mean - 1) < result.grid_error < 1e-4


def test_the_grid_is_of_second_order():
    grid = VACATION._grid(40, Request())
    errors, exact = [], VACATION.exact().mean
    for refinement in range(3):
        pi = ctmc.stationary(grid.chain(refinement)).pi
        errors.append(grid.read(grid.sample(pi, refinement)).parts[0].moment(1) - exact)
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.05)


def test_a_workload_is_saved_as_a_table(tmp_path):
    result = ctmc.stationary(VACATION)
    for name in "law.npz", "law.csv":
        ctmc.save(tmp_path / name, result)
    loaded = ctmc.load(tmp_path / "law.npz")
    assert (loaded.pi[0], loaded.pi.sum(), loaded.mean) == pytest.approx(
        (result.p_empty, 1, result.mean)
    )
    assert (tmp_path / "law.csv").read_text().startswith("x,cdf,density,probability")


def test_atom_density_cdf_and_quantile_are_one_law():
    result = ctmc.stationary(VACATION)
    x = result.quantile(0.9)
    mass = integrate.quad(result.density, 0, x, points=[1, 2], epsabs=1e-12)[0]
    assert (result.cdf(x), result.p_empty + mass) == pytest.approx((0.9, 0.9), abs=1e-9)
    assert 0 < result.grid_error + result.truncation_error <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        ThresholdWorkload(1.0, 0.8, 2.0, 3.0, 1.0, adapt="poisson", nu=0.7),
        AdaptiveMG1(1.0, "erlang(k=2,mean=1.5)", [1, 2.5], [2]),
        VacationMPH1(1.0, "exp(rate=2)", [0.8, 1.5], [2], 2),
    ],
    ids=repr,
)
def test_the_exponents_are_recovered(model):
    found = ctmc.fit(model)
    terms = [term for region in found.regions for term in region.terms if term.fitted is not None]
    assert found.agrees
    assert len(terms) >= len(found.regions)
    np.testing.assert_allclose([t.fitted for t in terms], [t.predicted for t in terms], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", COSTS["cases"][::7], ids=lambda c: f"{c['alpha']},{c['r1']}")
def test_the_optima_of_section_6(case):
    settings = COSTS["params"] | {name: case[name] for name in ("alpha", "r1", "speed_from")}
    if not case["stable"]:
        with pytest.raises(ctmc.InputError, match="unstable"):
            VacationMPH1(**settings)
        return
    model = VacationMPH1(**settings)
    found = ctmc.optimize(model, "cost", {"activation": (0, 40, 0.1)})
    assert found.best["activation"] == pytest.approx(case["threshold"])
    assert found.value == pytest.approx(case["cost"], rel=1e-7)
    far = replace(model, activation=20.0)
    assert far.exact().cost == pytest.approx(case["cost_at"]["20"], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda x: VacationMPH1(1.0, "exp(rate=2)", [x, 1.5], [2.0], 2.0),
        lambda x: AdaptiveMG1(1.0, "det(value=1)", [x, 2.0], [2.5]),
    ],
)
def test_derivatives_in_a_speed(build):
    size = ctmc.stationary(build(0.8)).truncation
    slope = jax.jit(jax.grad(lambda x: ctmc.stationary(build(x), truncation=size).mean))(0.8)
    above, below = (build(0.8 + step).exact().mean for step in (1e-5, -1e-5))
    assert float(slope) == pytest.approx((above - below) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--speeds 1,2,3 --levels 2,1", "levels must increase"),
        ("--speeds 1,2,3 --levels 1", "3 speeds and 1 levels"),
        ("--speeds 0,2 --levels 1", "Speed 1 of speeds must be positive"),
        ("--speeds 2,1 --levels 1", "unstable"),
    ],
)
@pytest.mark.parametrize("name", ["adaptive-mg1", "vacation-mph1"])
def test_bad_input_exits_2(name, words, cause, capsys):
    assert run(["solve", name, "--lam", "1", "--work", "exp(rate=1)", *words.split()]) == 2
    assert cause in capsys.readouterr().err
