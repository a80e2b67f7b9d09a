import json
import math

import pytest

import ctmc
from ctmc import Lattice, Step
from ctmc.cli.main import run
from ctmc.models import Observer, ThresholdQueue


def queue(lam=None, mu=1.0):
    return Lattice({"Q": None}, [Step(lam, Q=+1), Step(mu, Q=-1)], repeats_from=0)


def constant(function):
    """A chain whose reward is any function of the parameter."""
    return lambda x: ctmc.Chain.from_generator([[-1, 1], [1, -1]], rewards={"r": [function(x)] * 2})


def check(found, value, power, uncertainty):
    assert found.power == power
    assert abs(found.value - value) <= 3 * found.uncertainty
    assert found.uncertainty <= uncertainty


@pytest.mark.slow
def test_a_capped_observer_tends_to_its_fluid_limit():
    model = Observer(lam=1.0, mu=1.0, nu=2.0, max_speed=2)
    study = ctmc.limit(
        model, {"nu": 0}, measures=["p_stopped", "mean"], accuracy=1e-3, max_seconds=600
    )
    check(study["p_stopped"], 2 / 9, 0, 1e-3)
    check(study["mean"], 4 / 9, -1, 1e-2)
    assert study["mean"].correction == "sqrt(h)"


@pytest.mark.slow
def test_the_command_finds_the_observers_first_order_term(capsys, tmp_path):
    words = "limit observer --lam 2 --mu 1 --nu 16 --toward nu=inf --measure p_mismatch --json"
    assert run([*words.split(), "--measure", "mean", "--plot", str(tmp_path / "l.svg")]) == 0
    record = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    for name, value, power in ("p_mismatch", 4, 1), ("mean", 2, 0):
        found = record["limits"][name]
        assert found["power"] == power
        assert abs(found["value"] - value) <= 3 * found["uncertainty"] < 1e-4
    assert (record["toward"], record["h"]) == ({"nu": "inf"}, "1/nu")
    assert [point["parameters"]["nu"] for point in record["points"][:2]] == [16, 32]
    assert "h = 1/nu" in (tmp_path / "l.svg").read_text()


@pytest.mark.slow
def test_quick_adaptation_tends_to_the_plain_threshold_queue():
    model = ThresholdQueue(1.0, 1.0, 0.8, 2.0, 5, "poisson", 1.0)
    at_once = ThresholdQueue(1.0, 1.0, 0.8, 2.0, 5).exact().mean
    check(ctmc.limit(model, "nu=inf", measures="mean")["mean"], at_once, 0, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "toward", "h"),
    [
        (lambda lam: queue(lam, 2.0), "lam=2", "2 - lam"),
        (lambda mu: queue(2.0, mu), "mu=2", "mu - 2"),
    ],
)
def test_heavy_traffic_is_approached_from_the_stable_side(model, toward, h):
    study = ctmc.limit(model, toward, measures=["moment[Q,2]", "pmf[0]"], exact=True)
    assert study.h == h
    check(study["moment[Q,2]"], 8, -2, 1e-6)
    check(study["pmf[0]"], 1 / 2, 1, 1e-6)
    assert study.to_frame().index.name == toward[:-2]


def test_a_whole_number_goes_to_infinity():
    def erlang_loss(c: int):
        rules = [Step(float(c), N=+1), Step(lambda N: 1.0 * N, N=-1)]
        return Lattice({"N": c + 1}, rules, labels={"full": lambda N: c == N})

    found = ctmc.limit(erlang_loss, "c=inf", measures="prob[full]")["prob[full]"]
    check(found, math.sqrt(2 / math.pi), 1 / 2, 1e-6)


@pytest.mark.slow
def test_the_points_go_on_past_a_regime_that_does_not_last():
    check(ctmc.limit(constant(lambda x: 1 / (x + 1e-5)), "x=0")["reward[r]"], 1e5, 0, 1)


def test_the_side_is_that_on_which_the_function_works():
    study = ctmc.limit(constant(lambda x: 3 * math.sqrt(-x)), "x=0")
    check(study["reward[r]"], 3, 1 / 2, 1e-6)
    assert study.h == "-x"


@pytest.mark.slow
def test_a_logarithm_gets_no_number_and_exit_code_3(tmp_path, capsys):
    (tmp_path / "slow.py").write_text(
        "import math, ctmc\n"
        "def chain(x):\n"
        "    return ctmc.Chain.from_generator([[-1, 1], [1, -1]], rewards={'r': [math.log(x), 0]})"
    )
    assert run(["limit", f"{tmp_path}/slow.py:chain", "--toward", "x=inf", "--json"]) == 3
    out, err = capsys.readouterr()
    found = json.loads(out)["limits"]["reward[r]"]
    assert found["value"] is found["power"] is found["uncertainty"] is None
    assert "logarithm" in found["note"] and "do not settle" in err


def test_without_time_it_says_so_and_turns_outward():
    study = ctmc.limit(constant(lambda x: 2 + x), "x=0", max_seconds=1e-9)
    assert "larger max_seconds" in study.notes[0]
    assert study.points[-1].h == 1 and len(study.points) == 12


def test_a_target_beyond_stability_is_refused():
    with pytest.raises(ctmc.InputError, match="does not hold all the way"):
        ctmc.limit(queue, "lam=1.1", exact=True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--toward nu", "NAME=VALUE"),
        ("--toward nu=soon", "must be numbers"),
        ("--toward nu=nan", "one parameter and its limit"),
        ("--toward mu=0", "needs --nu"),
        ("--toward nuu=0", "Did you mean 'nu'"),
        ("--toward nu=-1", "not valid near nu = -1"),
        ("--nu 1 --toward max-speed=3", "can only go to inf"),
        ("--nu 1 --max-speed 2 --toward lam=3", "unstable"),
        ("--toward nu=0 --measure maen", "Did you mean 'mean'"),
        ("--toward nu=0 --exact", "no closed form"),
        ("--toward nu=0 --accuracy 0", "accuracy must be positive"),
    ],
)
def test_bad_input(flags, message, capsys):
    assert run(["limit", "observer", "--lam", "1", "--mu", "1", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def oscillating(wave):
    def machine(x):
        return ctmc.Chain.from_rates([0, 1], [1, 0], [1.0, 1 + 1 / x + wave(x)])

    return ctmc.limit(machine, {"x": math.inf}, measures="pmf[0]")["pmf[0]"]


@pytest.mark.parametrize(
    "wave", [lambda x: x % 1, lambda x: math.sin(2 * math.pi * math.log2(x)) / 2]
)
def test_a_measure_that_oscillates_between_the_points_has_no_limit(wave):
    found = oscillating(wave)
    assert found.value is None and "oscillate" in found.note


def test_a_small_oscillation_counts_in_the_uncertainty():
    found = oscillating(lambda x: 1e-3 * (x % 1))
    assert found.value == pytest.approx(0.5) and 3 * found.uncertainty > 1e-3 / 4 and found.note
    assert oscillating(lambda x: 0.0).uncertainty < 1e-8


def test_a_count_is_checked_at_an_odd_value():
    def machine(n: int):
        return ctmc.Chain.from_rates([0, 1], [1, 0], [1.0, 1 + 1 / n + n % 2])

    assert ctmc.limit(machine, {"n": math.inf}, measures="pmf[0]")["pmf[0]"].value is None
