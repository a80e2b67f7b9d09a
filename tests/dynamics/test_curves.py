"""Measures at many times, and rates that vary in time."""

import json

import numpy as np
import pytest
from scipy import stats

import ctmc
from ctmc import Chain, Jump, Lattice, Step
from ctmc.cli.main import run


def close(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def servers(rate, **more):
    """M/M/∞, whose law from empty is Poisson at every time."""
    return Lattice({"N": None}, [Step(rate, N=+1), Step(lambda N: 1.0 * N, N=-1)], **more)


def test_a_curve_keeps_the_order_of_its_times_and_the_digits_of_a_rare_measure():
    times = np.array([3.0, 0.5, 0.0, 9.0])
    lattice = servers(2.0, rewards={"busy": lambda N: N})
    names = ["mean[N]", "prob[N > 30]", "accumulated[busy]"]
    frame = ctmc.transient(lattice, 0, time=times, measures=names).to_frame()
    means = -2 * np.expm1(-times)
    assert frame.index.tolist() == times.tolist() and list(frame) == names
    assert frame.to_numpy() == close(np.c_[means, stats.poisson.sf(30, means), 2 * times - means])


def test_the_window_keeps_up_with_moves_that_cannot_be_repeated():
    by_jumps = Lattice({"N": None}, [Jump(50.0, N=lambda N: N + 1)])
    assert ctmc.transient(by_jumps, 0, time=[1, 4])["mean[N]"] == close([50, 200])
    erlang = Lattice({"N": None, "phase": 2}, [Step(50.0, phase=+1), Step(50.0, phase=-1, N=+1)])
    assert ctmc.transient(erlang, (0, 0), time=[4])["mean[N]"] == close([100 - 0.25])


def test_the_steps_spent_in_a_label():
    chain = Chain.from_transition_matrix([[0.5, 0.5], [0, 1]], labels={"first": [0]})
    curve = ctmc.transient(chain, 0, steps=[0, 1, 3], measures="accumulated[first]")
    assert curve["accumulated[first]"] == close([0, 1, 1.75])


def test_a_day_of_a_call_centre():
    def waiting(N):
        return np.maximum(N - 105, 0)

    rules = [Step(lambda t: 100 + 20 * np.sin(t), N=+1), Step(lambda N: N - waiting(N) / 2, N=-1)]
    centre = Lattice({"N": None}, rules, time="t", rewards={"gone": lambda N: waiting(N) / 2})
    names = ["mean[N]", "prob[N >= 105]", "accumulated[gone]"]
    day = ctmc.transient(centre, 0, time=[2, 8, 24], measures=names).values
    expected = [101.332047434, 88.6129683216, 0.758142988838, 58.0468983465]
    assert [day[0, 0], day[2, 0], day[1, 1], day[2, 2]] == close(expected)


@pytest.mark.parametrize("listed", [(), (5, 5.25)])
def test_a_short_shift_is_not_missed(listed):
    rush = servers(lambda t: 1 + 40.0 * (5 <= t < 5.25), time="t", discontinuities=listed)
    mean = -np.expm1(-6) + 40 * (np.exp(-0.75) - np.exp(-1))
    assert ctmc.transient(rush, 0, time=6).mean("N") == pytest.approx(mean, rel=1e-8)


def test_a_reward_may_name_the_time_and_steps_count_as_time():
    priced = servers(1.0, time="t", rewards={"price": lambda t, N: t + 0 * N})
    assert ctmc.transient(priced, 0, time=[4], measures="accumulated[price]").values[0] == close(8)
    odd = Lattice({"N": None}, [Step(lambda n: n % 2 / 2, N=+1)], discrete=True, time="n")
    assert ctmc.transient(odd, 0, steps=[1, 2, 6])["mean[N]"] == close([0, 0.5, 1.5])


def test_a_start_may_be_a_result_or_a_function_of_probabilities():
    steady = ctmc.stationary(servers(3.0))
    for start in steady, lambda N: stats.poisson.pmf(N, 3):
        later = ctmc.transient(servers(1.0), start, time=1)
        assert later.mean("N") == close(1 + 2 * np.exp(-1))


def test_a_law_that_has_settled_is_followed_no_further():
    queue = Lattice({"Q": None}, [Step(1.0, Q=+1), Step(2.0, Q=-1)])
    result = ctmc.transient(queue, 0, time=1e12)
    assert result.mean("Q") == close(1) and result.iterations < 10**5


def test_an_accumulated_measure_is_saved(tmp_path):
    result = ctmc.transient(servers(2.0), 0, time=1.0, measures="accumulated[N]")
    ctmc.save(tmp_path / "result.npz", result)
    assert ctmc.load(tmp_path / "result.npz").measures == {"accumulated[N]": close(2 / np.e)}


def test_the_time_must_be_declared_and_then_nothing_is_stationary():
    with pytest.raises(ctmc.InputError, match='time="t"'):
        ctmc.transient(servers(lambda t: 1 + t), 0, time=1)
    with pytest.raises(ctmc.InputError, match="vary in time"):
        ctmc.stationary(servers(lambda t: 1 + t, time="t"))
    with pytest.warns(UserWarning, match="k = N"):
        assert ctmc.stationary(servers(lambda k: 2.0 + 0 * k)).mean("N") == close(2)


def test_the_commands_take_a_file(tmp_path, capsys):
    file = str(tmp_path / "machine.npz")
    ctmc.save(file, Chain.from_generator([[-1, 1], [3, -3]], labels={"init": [0], "down": [1]}))
    picture = ["--json", "--plot", str(tmp_path / "picture.png")]
    assert run(["transient", file, "--time", "0.5,1", "--measure", "prob[down]", *picture]) == 0
    assert json.loads(capsys.readouterr().out)["points"][0]["prob[down]"] == close(
        -np.expm1(-2) / 4
    )
    assert run(["passage", file, "--target", "down", "--quantile", "0.5", *picture]) == 0
    assert json.loads(capsys.readouterr().out)["measures"]["quantile[0.5]"] == close(np.log(2))


def test_the_flows_of_a_rule_that_varies_in_time():
    arrive = Step(lambda t: 2 + np.sin(t), N=+1).named("arrive")
    lines = Lattice({"N": 3}, [arrive, Step(lambda N: 1.0 * N, N=-1).named("end")], time="t")
    names = ["prob[N=2]", "lost[arrive]", "rate[arrive]", "mean[N]"]
    totals = ["accumulated[arrive]", "accumulated[end]"]
    curve = ctmc.transient(lines, 0, time=[1, 4], measures=names + totals)
    full, lost, rate, mean = (np.array(curve[name]) for name in names)
    np.testing.assert_allclose(lost, full, rtol=1e-9)
    np.testing.assert_allclose(rate, (2 + np.sin([1, 4])) * (1 - full), rtol=1e-9)
    np.testing.assert_allclose(np.subtract(*(curve[name] for name in totals)), mean, rtol=1e-9)
