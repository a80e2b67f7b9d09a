"""Flows, conditions, variances and quantiles, against closed forms and independent values."""

import json
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ctmc
from ctmc import Jump, Lattice, Step
from ctmc.cli.main import run


def close(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def queue(lam, room=None, **more):
    rules = [Step(lam, Q=+1).named("arrive"), Step(1.0, Q=-1).named("serve")]
    return Lattice({"Q": room}, rules, **more)


def erlang_loss(load, servers):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


@settings(max_examples=10)
@given(room=st.integers(3, 9), batch=st.integers(1, 2), by_valid=st.booleans())
def test_what_enters_leaves_and_the_rest_is_lost(room, batch, by_valid):
    rules = [
        Step(lambda up: 0.4 + up, Q=+batch).named("arrive"),
        Step(0.3, Q=-1).named("leave"),
        Jump(lambda up: 2.0 * up, Q=lambda Q: Q - 1).named("leave"),
        Step(0.5, up=-1),
        Step(1.5, up=+1),
    ]
    valid = (lambda Q: room > Q) if by_valid else None
    result = ctmc.stationary(Lattice({"Q": room + 3 * by_valid, "up": 2}, rules, valid=valid))
    assert batch * result.rate("arrive") == close(result.rate("leave"))
    assert result.lost("arrive") == close(1 - result.rate("arrive") / 1.15)
    if batch == 1:  # each level is crossed as often upward as downward
        arrivals, departures = (result.seen_by(n).marginal("Q") for n in ("arrive", "leave"))
        assert arrivals[:-1] == close(departures[1:])


def test_a_truncation_loses_nobody_and_a_jump_to_the_same_state_happens():
    result = ctmc.stationary(queue(0.9), truncation=10, measures="rate[arrive]")
    assert (result.lost("arrive"), result.rate("arrive")) == (0, close(0.9))
    rules = [Step(1.0, Q=+1), Jump(2.0, Q=0).named("clear")]
    assert ctmc.stationary(Lattice({"Q": None}, rules)).rate("clear") == close(2)


def test_each_measure_steers_the_truncation_and_has_an_interval():
    names = ["prob[Q>300]", "prob[Q>=2 and not Q>4 or Q==0]", "var[Q]", "rate[serve]"]
    names += ["lost[serve]", "quantile[Q,0.99]", "quantile[Q,0.999999999999999]"]
    values = [0.8**301, 0.8**2 - 0.8**5 + 0.2, 20, 0.8, 0.2, 20, 154]
    for name, value in zip(names, values, strict=True):
        result = ctmc.stationary(queue(0.8), measures=name)
        low, high = result.intervals[name]
        assert result.measure(name) == close(value)
        assert low <= value * (1 + 1e-14) and value * (1 - 1e-14) <= high


def test_a_rare_loss_beside_an_unbounded_queue():
    rules = [
        Step(0.5, Q=+1),
        Step(1.0, Q=-1),
        Step(2.0, N=+1).named("call"),
        Step(lambda N: 1.0 * N, N=-1),
    ]
    lattice = Lattice({"Q": None, "N": None}, rules, valid=lambda N: N <= 40)
    assert ctmc.stationary(lattice, measures="lost[call]").lost("call") == close(erlang_loss(2, 40))


def test_a_narrow_law_far_from_zero_keeps_the_digits_of_its_variance():
    servers = Lattice({"N": None}, [Step(1e6, N=+1), Step(lambda N: 1.0 * N, N=-1)])
    result = ctmc.stationary(servers, measures=["var[N]", "quantile[N,1e-12]"])
    assert list(result.measures.values()) == close([1e6, stats.poisson.ppf(1e-12, 1e6)])


def test_a_tie_goes_to_the_smaller_quantile():
    result = ctmc.stationary(queue(0.5))
    assert [result.quantile("Q", p) for p in (0.5, 0.75, 0.7501)] == [0, 1, 2]


def test_what_arrivals_in_two_phases_see_of_erlang_servers():
    def free(A, B):
        return A + B < 20

    def arrivals(phase):
        return 15.0 + 15 * phase

    rules = [
        Step(lambda phase, A, B: arrivals(phase) * free(A, B), A=+1).named("arrive"),
        Step(lambda phase, A, B: arrivals(phase) * ~free(A, B), W=+1).named("arrive"),
        Step(lambda A: 2.0 * A, A=-1, B=+1),
        Step(lambda B, W: 2.0 * B * (W == 0), B=-1),
        Step(lambda B: 2.0 * B, B=-1, A=+1, W=-1),
        Step(lambda W: 0.5 * W, W=-1).named("abandon"),
        Step(0.1, phase=+1),
        Step(0.2, phase=-1),
    ]
    centre = Lattice(
        {"W": None, "A": 21, "B": 21, "phase": 2},
        rules,
        valid=lambda W, A, B: (A + B == 20) | (free(A, B) & (W == 0)),
    )
    result = ctmc.stationary(centre, measures=["rate[abandon]", "rate[arrive]"])
    assert result.rate("abandon") / result.rate("arrive") == close(0.143801262043)
    assert result.seen_by("arrive").prob("A + B == 20") == close(0.600712360427)


def test_a_small_value_that_was_not_asked_for_warns_and_the_advice_works():
    lattice = queue(0.5, labels={"long": lambda Q: Q > 75}, rewards={"late": lambda Q: Q > 500})
    result = ctmc.stationary(lattice)
    for read in lambda: result.prob("long"), lambda: result.measure("reward[late]"):
        with pytest.warns(RuntimeWarning, match="Name it in `measures`"):
            read()
    with warnings.catch_warnings(action="error"):
        assert result.prob("Q > 3") == close(1 / 16)
        assert ctmc.stationary(lattice, measures="prob[long]").prob("long") == close(0.5**76)
        assert ctmc.stationary(queue(0.5, 99)).prob("Q == 98") == close(0.5**99)


def test_an_iteration_on_a_finite_chain_resolves_a_rare_measure():
    rules = [Step(0.3, **{name: +1}).named(name) for name in "ABC"]
    rules += [Step(1.0, **{name: -1}) for name in "ABC"]
    lattice = Lattice(dict.fromkeys("ABC", 30), rules)
    result = ctmc.stationary(lattice, method="bicgstab", measures="lost[A]")
    assert result.lost("A") == close(0.7 * 0.3**29 / (1 - 0.3**30))
    with pytest.warns(RuntimeWarning, match="too small"):
        result.lost("B")


def test_the_exact_law_has_the_same_measures():
    rules = [
        Step(lambda up: 0.3 + 0.5 * up, Q=+1).named("arrive"),
        Step(lambda up: 1.5 * up, Q=-1).named("serve"),
        Step(0.2, up=-1),
        Step(1.0, up=+1),
    ]
    lattice = Lattice({"Q": None, "up": 2}, rules, repeats_from=0)
    names = ["prob[Q>90 and up==0]", "var[Q]", "var[up]", "quantile[Q,0.99]", "lost[serve]"]
    law, result = lattice.exact(), ctmc.stationary(lattice, measures=[*names, "rate[serve]"])
    for ours, theirs in (law, result), (law.seen_by("arrive"), result.seen_by("arrive")):
        assert [ours.measure(n) for n in names] == close([theirs.measure(n) for n in names])
        assert ours.to_frame().loc[(3, 1), "probability"] == close(theirs.pmf(3, 1))
        assert ours.to_frame()["probability"].sum() == close(1)


def test_the_measures_in_time():
    rules = [Step(lambda t: 2.0 * t, N=+1).named("arrive")]
    names = ["var[N]", "quantile[N,0.9]", "rate[arrive]", "accumulated[arrive]"]
    curve = ctmc.transient(Lattice({"N": None}, rules, time="t"), 0, time=[1, 3], measures=names)
    assert curve.values == close(np.array([[1, 2, 2, 1], [9, 13, 6, 9]]))
    full = ctmc.transient(
        Lattice({"N": 2}, [Step(1.0, N=+1).named("in")]), 0, time=1, measures="lost[in]"
    )
    assert full.measures["lost[in]"] == close(1 - np.exp(-1))


def test_the_two_built_in_lattices_have_conditions_variances_and_quantiles():
    model = ctmc.models.ThresholdQueue(lam=1.0, mu=1.0, r1=2.0, r2=2.0, K=1)
    result = ctmc.stationary(model, measures=["prob[Q>200]", "var[Q]", "quantile[Q,0.9]"])
    assert list(result.measures.values()) == close([0.5**201, 2, 3])
    for nu in 1.0, 1e-3:
        names = ["prob[S=0]", "p_stopped", "var[Q]", "moment[2]", "mean"]
        same, stopped, var, square, mean = ctmc.stationary(
            ctmc.models.Observer(1.0, 1.0, nu), measures=names
        ).measures.values()
        assert (same, var) == close((stopped, square - mean**2))


def test_flows_are_saved_and_differentiated(tmp_path):
    for lattice in queue(0.5, 4), queue(0.5):
        result = ctmc.stationary(lattice, measures=["lost[arrive]", "rate[serve]"])
        ctmc.save(tmp_path / "result.npz", result)
        loaded = ctmc.load(tmp_path / "result.npz")
        assert loaded.measures == result.measures
        assert loaded.seen_by("serve").mean("Q") == close(result.seen_by("serve").mean("Q"))
    assert jax.grad(lambda lam: ctmc.stationary(queue(lam, 2)).lost("arrive"))(1.0) == close(0.25)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("rate[arive]", "Did you mean 'arrive'"),
        ("quantile[Q,99]", "between 0 and 1"),
        ("var[N]", "variable"),
        ("prob[__import__('os').getcwd() > 0]", "Cannot read"),
        ("prob[Q.real > 0]", "Cannot read"),
    ],
)
def test_a_bad_measure_is_refused(name, cause):
    for room in None, 5:
        with pytest.raises(ctmc.InputError, match=cause):
            ctmc.stationary(queue(0.5, room), measures=name)


def loss_system(servers: int, load: float = 10.0):
    rules = [Step(load, N=+1).named("call"), Step(lambda N: 1.0 * N, N=-1)]
    return Lattice({"N": servers + 1}, rules)


def test_the_least_staffing_that_meets_a_target(tmp_path, capsys):
    found = ctmc.optimize(
        loss_system, "servers", {"servers": (1, 300)}, subject_to={"lost[call]": (0, 0.01)}
    )
    assert found.best == {"servers": 18} and erlang_loss(10, 18) < 0.01 < erlang_loss(10, 17)
    assert "above its limit 0.01" in found.skipped[-1].reason
    words = f"optimize {__file__}:loss_system --minimize servers --over servers=1:30 --json"
    assert (
        run(
            [
                *words.split(),
                "--subject-to",
                "prob[N>=17]=0:0.02",
                "--subject-to",
                "lost[call]<=0.2",
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["best"] == {"servers": 11}


def test_an_optimum_on_the_boundary_of_a_constraint():
    def tandem(a, b):
        rules = [Step(1.0, A=+1), Step(a, A=-1), Step(1.0, B=+1), Step(b, B=-1)]
        return Lattice({"A": 60, "B": 60}, rules, rewards={"held": lambda A, B: A + B})

    found = ctmc.optimize(
        queue, maximize="lam", over={"lam": (0.1, 2)}, subject_to={"prob[Q>29]": (None, 1e-9)}
    )
    assert (
        found.best["lam"] == pytest.approx(10**-0.3, rel=1e-8) and found.result.prob("Q>29") <= 1e-9
    )
    over = {"a": (1.5, 9), "b": (1.5, 9)}
    found = ctmc.optimize(
        tandem, lambda _, a, b: a + 4 * b, over, subject_to={"reward[held]": (0, 1)}
    )
    assert found.value == pytest.approx(14, rel=1e-7)  # Kleinrock's square-root rule: 4 and 2.5


def test_an_infeasible_constraint_is_named_with_its_shortfall():
    with pytest.raises(
        ctmc.SolveError, match=r"servers=2, lost\[call\] is 0.819672, which is 0.81 above"
    ):
        ctmc.optimize(
            loss_system, "servers", {"servers": (1, 2)}, subject_to={"lost[call]": (0, 0.01)}
        )
