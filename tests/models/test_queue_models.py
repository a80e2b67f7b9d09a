"""The queue-length models: references, closed forms, extremes, fits and derivatives."""

import json
import math
import os

import jax
import numpy as np
import pytest
from references import cases
from scipy import stats

import ctmc
from ctmc import models
from ctmc.cli.main import run
from ctmc.models import DepartureMG1, Deterministic, Erlang, ModifiedGIM1, ThresholdQueue
from ctmc.solvers.options import Options
from ctmc.solvers.selection import candidates

CASES = [*cases("threshold-queue"), *cases("departure-mg1"), *cases("modified-gim1")]
SPREAD = int(os.environ.get("SPREAD_CASES", "3"))


def build(case):
    return getattr(models, models.REGISTRY[case["model"]])(**case["params"])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_reference_values_by_the_chain(case):
    result = ctmc.stationary(build(case), measures=list(case["values"]))
    assert result.measures == pytest.approx(case["values"], rel=1e-9, abs=0)
    assert result.entrywise


@pytest.mark.parametrize("case", CASES)
def test_reference_values_by_the_closed_form(case):
    exact = build(case).exact()
    for name, value in case["values"].items():
        if case["params"].get("discipline") == "D2" and name.startswith(("wait_lst", "p00")):
            with pytest.raises(ctmc.InputError, match="no closed form"):
                exact.measure(name)
        else:
            assert exact.measure(name) == pytest.approx(value, rel=1e-9, abs=0), name


def drawn(kind, seed):
    """Loads from 0.01 to 0.999, units over twelve decades, K to 10,000, and roots nearly equal."""
    rng = np.random.default_rng([seed, *kind.encode()])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    lam, near = spread(1e-6, 1e6), 1 + pick(0, 1, -1) * spread(1e-14, 1e-4)
    load = pick(0.01, 0.999, rng.uniform(0.01, 0.99), 0.7)
    K = pick(0, 10_000, int(spread(1, 300)), 3)
    first = pick(
        spread(0.01, 100), spread(0.3, 3), near, (1 + load) * near, load / (1 - load) * near
    )
    if kind in ("continuous", "arrival", "poisson"):
        double = (1 - load) * abs(1 / load - 1 / first) * near
        nu = lam * pick(spread(1e-3, 1e6), double or 1.0) if kind == "poisson" else None
        return ThresholdQueue(lam, lam, 1 / first, 1 / load, K, kind, nu)
    law = pick(Erlang(1, 1 / lam), Erlang(3, 1 / lam), Deterministic(1 / lam))
    if kind == "departure":
        return DepartureMG1(lam, 1 / min(first, 100), 1 / load, K, law)
    mu1 = lam * pick(1 / first, (1 / load - 1) * near)
    return ModifiedGIM1(law, lam / load, mu1, kind, max(K, 1) if kind == "D2" else None)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, SPREAD + 1))
@pytest.mark.parametrize(
    "kind", ["continuous", "arrival", "poisson", "departure", "D1", "D2", "finch"]
)
def test_chain_and_closed_form_agree_on_extreme_parameters(kind, seed):
    model = drawn(kind, seed)
    result, exact = ctmc.stationary(model), model.exact()
    mode = int(np.argmax(result.marginal("Q")))
    for name in (*model.default_measures, f"pmf[{mode}]", f"pmf[{mode + 1},2]"):
        assert result.measure(name) == pytest.approx(exact.measure(name), rel=1e-9, abs=1e-280), (
            name
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        DepartureMG1(1.0, 0.8, 2.0, 3, "erlang(k=2,mean=1)"),
        ModifiedGIM1("det(value=1)", 2.0, 0.7, "D2", 3),
        ModifiedGIM1("exp(rate=1)", 2.0, 0.7, "finch"),
    ],
)
@pytest.mark.parametrize("levels", [2, 17, 40])
def test_an_embedded_chain_is_its_matrix(model, levels):
    chain = model.chain(levels)
    generator = chain.generator()
    x = np.random.default_rng(0).random(chain.size)
    np.testing.assert_allclose(chain.flow(x), x @ generator, atol=1e-14)
    dense = ctmc.stationary(ctmc.Chain.from_generator(generator), method="gth").pi
    np.testing.assert_allclose(ctmc.stationary(chain).pi.ravel(), dense, rtol=1e-12, atol=1e-290)


def test_a_long_embedded_chain_with_wide_rows_never_becomes_a_matrix(monkeypatch):
    model = DepartureMG1(1.0, 0.1, 1.01, 0, "exp(rate=1)")
    monkeypatch.delattr(type(model.chain(2)), "transitions")
    monkeypatch.setattr("ctmc.solvers.selection._WORTH_OF_CERTAINTY", 1)
    result = ctmc.stationary(model, truncation=4000)
    assert result.mean == pytest.approx(model.exact().mean, rel=1e-9)


@pytest.mark.parametrize("levels", [10**4, 10**5, 10**6])
@pytest.mark.parametrize("work", ["det(value=1)", "erlang(k=2,mean=1)"])
def test_no_method_that_lists_the_transitions_underbids_on_an_embedded_chain(
    work, levels, monkeypatch
):
    chain = DepartureMG1(1.0, 0.9, 1.01, 20, work).chain(levels)
    monkeypatch.delattr(type(chain), "transitions")
    assert next(candidates(chain, Options())).solver.name == "hessenberg"


def test_a_second_work_distribution_and_a_scipy_law():
    model = DepartureMG1(1.0, 0.8, 2.0, 3, stats.gamma(2, scale=0.5), "det(value=1.2)")
    twin = DepartureMG1(1.0, 0.8, 2.0, 3, "erlang(k=2,mean=1)", "det(value=1.2)").exact()
    names = ["mean", "moment[3]", "p_fast", "pmf[6,1]", "pmf[6,2]"]
    expected = {name: twin.measure(name) for name in names}
    assert ctmc.stationary(model, measures=names).measures == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_a_heavy_tail_gives_the_closed_form_but_no_false_digits():
    model = DepartureMG1(1.0, 2.0, 2.0, 3, "pareto(shape=2.5,scale=0.6)")
    khinchine = 0.5 + model.work.moment(2) / 4 / (2 * 0.5)
    assert model.exact().mean == pytest.approx(khinchine, rel=1e-10)
    assert model.exact().moment(2) == math.inf
    with pytest.raises(ctmc.SolveError, match="tail is heavy"):
        ctmc.stationary(model)


def test_n_step_probabilities_from_any_state():
    model = ModifiedGIM1("exp(rate=1)", 2.0, 1.5)
    steps = np.linalg.matrix_power(np.eye(40) + model.chain(20).generator().toarray(), 4)
    result = ctmc.stationary(model, measures="pk0[4,3,2]")
    assert result.pk0(4, 3, 2) == pytest.approx(steps[2 * 3 + 1, 0], rel=1e-12)
    assert result.p00(3) == pytest.approx(0.486222, abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        ThresholdQueue(1.0, 1.0, 0.8, 2.0, 12),
        ThresholdQueue(1.0, 1.0, 1.25, 2.0, 12, "arrival"),
        ThresholdQueue(3.0, 1.0, 2.0, 6.0, 12, "arrival"),  # a double root
        ThresholdQueue(1.0, 1.0, 0.8, 2.0, 12, "poisson", 0.7),
        DepartureMG1(1.0, 0.625, 1.5, 12, "exp(rate=2)"),
        DepartureMG1(1.0, 1.5, 2.5, 12, "erlang(k=2,mean=1.5)"),
        ModifiedGIM1("det(value=1)", 2.0, 0.7, "D2", 3),
        ModifiedGIM1("uniform(low=0,high=2)", 1.8, 0.6, "finch"),
    ],
    ids=repr,
)
def test_the_predicted_roots_are_found(model):
    found = ctmc.fit(model)
    assert [region.verdict for region in found.regions] == ["agrees"] * len(found.regions)
    for region in found.regions:
        simple = len(set(np.round(region.region.predicted, 6))) == len(region.terms)
        for term in region.terms if simple else ():
            assert term.fitted == pytest.approx(term.predicted, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "measure"),
    [
        (lambda x: ThresholdQueue(1.0, 1.0, x, 2.0, 3, "poisson", 0.7), "mean"),
        (lambda x: DepartureMG1(1.0, 0.9, 2.0, 3, Deterministic(x)), "p_fast"),
        (lambda x: ModifiedGIM1(Erlang(2, 1.0), 2.0, x, "D2", 2), "mean_wait"),
    ],
)
def test_derivatives_are_those_of_the_closed_form(build, measure):
    slope = jax.jit(jax.grad(lambda x: ctmc.stationary(build(x), truncation=100).measure(measure)))
    above, below = (build(0.8 + step).exact().measure(measure) for step in (1e-5, -1e-5))
    assert float(slope(0.8)) == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_the_command_evaluates_the_closed_form(capsys):
    words = ["solve", "departure-mg1", "--lam", "1", "--r1", "0.5", "--r2", "1.5", "--K", "3"]
    assert run([*words, "--work", "exp(rate=1)", "--exact", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["method"], record["measures"]["p_empty"]) == ("exact", pytest.approx(1 / 63))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("threshold-queue --lam 2 --mu 1 --r1 1 --r2 2 --K 3", "unstable: lam = 2.0"),
        ("threshold-queue --lam 1 --mu 1 --r1 1 --r2 2 --K -1", "K must be a whole number"),
        ("threshold-queue --lam 1 --mu 1 --r1 1 --r2 2 --K 2.5", "but is 2.5"),
        ("threshold-queue --lam 1 --mu 1 --r1 1 --r2 2 --K 2 --adapt poisson", "nu is needed"),
        ("threshold-queue --lam 1 --mu 1 --r1 1 --r2 2 --K 2 --measure pmf[1,3]", "1 or 2"),
        ("departure-mg1 --lam 1 --r1 1 --r2 2 --K 3 --work det(value=2)", "unstable"),
        ("departure-mg1 --lam 1 --r1 1 --r2 2 --K 3 --work pareto(shape=1,scale=1)", "infinite"),
        ("departure-mg1 --lam 1 --r1 1 --r2 2 --K 3 --work erlang(2)", "erlang(k=,mean=)"),
        ("modified-gim1 --arrival exp(rate=1) --mu 1 --mu1 3", "unstable"),
        ("modified-gim1 --arrival exp(rate=1) --mu 2 --mu1 3 --discipline D2", "N is needed"),
    ],
)
def test_bad_input_exits_2(words, cause, capsys):
    assert run(["solve", *words.split()]) == 2
    assert cause in capsys.readouterr().err
