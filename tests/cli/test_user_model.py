"""`FILE.py:NAME` and model files, wherever a model's name may stand."""

import csv
import io
import json
import shlex
import sys

import pytest

import ctmc
from ctmc.cli.main import run

MINE = '''
from typing import Literal, Optional

import numpy as np
from ctmc import Chain, Lattice, Step

print("chatter")

def queue(lam: float, mu=2, servers: int = 1, room: Optional[int] = None):
    """Poisson arrivals to identical servers.

    Arguments:
        lam: The arrival rate.
    """
    service = Step(lambda Q: mu * np.minimum(Q, servers), Q=-1)
    more = {} if room else {"repeats_from": servers, "lyapunov": lambda Q: 1.0 * Q * Q}
    rewards = {"cost": lambda Q: 4 * Q + mu}
    return Lattice({"Q": room}, [Step(lam, Q=+1), service], rewards=rewards, **more)

def kinds(fast: bool = True, mode: Literal["a", "b"] = "a", counts: list[int] = [1], n=1, tol=0.5):
    print(repr((fast, mode, counts, n, tol)))
    return machine

machine = Chain.from_generator([[-1, 1], [3, -3]], names=["up", "q:100:2 [b]$x$"])
tandem = Lattice({"A": None, "B": None}, [Step(1, A=1), Step(4, A=-1, B=1), Step(9, B=-1)])
swap = Lattice({"A": 3, "B": 3}, [Step(1, A=-1, B=1), Step(1, A=1, B=-1)])

def typo(lam=1):
    return Lattice({"Q": None}, [Step(lam, Q=1), Step(lambda Q: muu * Q, Q=-1)])

def wrong():
    return Lattice({"Q": None}, [Step(1, q=1)])

def matrix():
    return np.eye(2)

# Nothing leaves B until A is empty, so a truncation can leave a state with no move.
hurried = Lattice(
    {"A": None, "B": None}, [Step(1, A=1), Step(9, A=-1, B=1), Step(lambda A: 5.0 * (A == 0), B=-1)]
)

if __name__ == "__main__":
    raise SystemExit("the main block ran")
'''
PRISM = """ctmc
const int N;
const double lam;
module queue
  q : [0..N];
  [] q < N -> lam : (q' = q + 1);
  [] q > 0 -> 1 : (q' = q - 1);
endmodule
label "full" = q = N;
"""


@pytest.fixture
def ctmc_(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds the models. With --json, give its object."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "queue.prism").write_text(PRISM)

    def command(words, code=0):
        assert run(shlex.split(words)) == code
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in words else out + err

    return command


@pytest.mark.parametrize("how", ["", "--exact", "--truncation Q=60 --backend jax"])
def test_a_function_is_solved_with_its_flags(ctmc_, how):
    record = ctmc_(f"solve mine.py:queue --lam 1 --json {how}")
    assert record["measures"] == pytest.approx({"mean[Q]": 1, "reward[cost]": 6}, rel=1e-10)
    assert record["model"] == "mine.py:queue"
    assert record["parameters"] == {"lam": 1, "mu": 2, "servers": 1}


def test_the_bound_covers_the_error_and_the_mean(ctmc_):
    record = ctmc_("solve mine.py:queue --lam 1 --truncation 20 --bound --measure mean[Q] --json")
    low, high = record["intervals"]["mean[Q]"]
    assert 2.0**-19 <= record["truncation_bound"] < 1e-2 and low <= 1 <= high


def test_each_variable_has_its_own_truncation(ctmc_):
    record = ctmc_("solve mine.py:tandem --truncation A=20,B=12 --backend jax --json")
    assert (record["extents"], record["backend"]) == ({"A": 20, "B": 12}, "jax")
    study = ctmc_("truncation mine.py:tandem --truncations A=10,20,B=6,12 --json")["studies"][0]
    assert [point["states"] for point in study["points"]] == [60, 240]


def test_a_start_picks_the_class(ctmc_):
    record = ctmc_("solve mine.py:swap --initial A=1,B=0 --json")
    assert record["measures"] == pytest.approx({"mean[A]": 0.5, "mean[B]": 0.5})


@pytest.mark.slow
def test_derivatives_are_those_in_the_functions_parameters(ctmc_):
    record = ctmc_("solve mine.py:queue --lam 1 --measure mean[Q] --sensitivity --json")
    assert record["sensitivity"] == {"mean[Q]": pytest.approx({"lam": 2, "mu": -1})}


def test_the_studies_take_it(ctmc_):
    points = ctmc_("sweep mine.py:queue --lam 1 --over servers=1:2 --exact --json")["points"]
    assert [point["measures"]["mean[Q]"] for point in points] == pytest.approx([1, 8 / 15])
    best = ctmc_("optimize mine.py:queue --lam 1 --minimize reward[cost] --over mu=2:5:1 --json")
    assert (best["best"], best["value"]) == ({"mu": 3}, pytest.approx(5))
    fit = ctmc_("fit mine.py:queue --lam 1 --json")
    assert fit["agrees"] and fit["regions"][0]["terms"][0]["fitted"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("model", "measure", "value"),
    [
        ("queue --lam 1", "reward[cost]", 6),
        ("queue --lam 1 --room 2", "mean[Q]", 1 / 3),
        ("tandem", "mean[B]", 1 / 8),
        ("tandem --truncation A=25,B=15", "mean[B]", 1 / 8),
        ("hurried", "mean[A]", 1 / 8),
        ("swap --initial A=1,B=0", "mean[A]", 1 / 2),
        ("machine", "pmf[up]", 3 / 4),
    ],
)
def test_an_exported_model_has_the_models_law(ctmc_, model, measure, value):
    assert "Wrote chain.npz" in ctmc_(f"export mine.py:{model} --output chain.npz")
    record = ctmc_(f"solve chain.npz --measure {measure} --json")
    assert record["measures"][measure] == pytest.approx(value, rel=1e-10)


def test_an_option_without_effect_gets_a_note(ctmc_):
    assert "--tol has no effect" in ctmc_("export mine.py:machine --tol 1e-3 --output chain.npz")
    assert "no truncation" in ctmc_("export mine.py:machine --truncation 9 --output chain.npz", 2)
    assert "tol has no effect" in ctmc_("solve mine.py:queue --lam 1 --exact --tol 1e-3")
    assert "tol has no effect" in ctmc_("sweep mine.py:queue --over lam=0.5,1 --exact --tol 1e-3")
    idle = "threshold-queue --mu 1 --r1 1 --r2 2 --K 0"
    assert "r1 has no effect" in ctmc_(f"solve {idle} --lam 1 --exact")
    assert ctmc_(f"sweep {idle} --over lam=0.5,1").count("r1 has no effect") == 1


def test_the_help_comes_from_the_function(ctmc_):
    text = " ".join(ctmc_("sweep mine.py:queue --help").split())
    assert "Poisson arrivals to identical servers." in text
    assert "--lam NUMBER The arrival rate. [required]" in text
    assert "--servers WHOLE [default: 1]" in text


@pytest.mark.parametrize(
    ("flags", "values"),
    [
        ("--no-fast --counts 2,3 --n 4", (False, "a", [2, 3], 4, 0.5)),
        ("--fast false --mode b --n 0.5 --model-tol 2", (False, "b", [1], 0.5, 2.0)),
        ("--fast --tol 1e-8", (True, "a", [1], 1, 0.5)),
    ],
)
def test_values_are_read_by_their_types(ctmc_, flags, values):
    assert repr(values) in ctmc_(f"solve mine.py:kinds {flags}")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve mine.py:typo", "NameError: name 'muu' is not defined\n  at mine.py, line 29: ret"),
        ("limit mine.py:typo --toward lam=0", "at mine.py, line 29"),
        ("solve mine.py:wrong", "Unknown variable 'q'. The choices are: Q.\n  at mine.py, line 32"),
        ("solve mine.py:matrix", "Chain.from_generator"),
        ("solve mine.py:np", "is a module"),
        ("solve mine.py:queu", "Did you mean 'queue'"),
        ("solve mine.py:queue", "needs --lam"),
        ("solve mine.py:machine --exact", "no closed form"),
        ("solve mine.py:tandem --truncation A=9,B", "H=25,L=1400"),
        ("solve yours.py:queue", "Cannot read yours.py"),
        ("sweep mine.py:machine --over lam=1", "Unknown parameter 'lam'"),
        ("sweep mine.py:queue --over lam=1 --exact --truncation 9", "cannot go with exact"),
        ("sweep table.csv --over lam=1", "has no parameters to vary"),
    ],
)
def test_an_error_names_its_cause(ctmc_, words, message):
    assert message in ctmc_(words, 2)


def test_a_syntax_error_and_a_failed_point_show_their_lines(ctmc_, tmp_path):
    (tmp_path / "broken.py").write_text("x = 1\ndef f(:\n")
    assert "broken.py, line 2: def f(:" in ctmc_("solve broken.py:f", 2)
    assert "mine.py, line 29" in ctmc_("sweep mine.py:typo --over lam=1,2", 3)


def test_only_the_explicit_form_runs_a_file(ctmc_, capsys):
    text = ctmc_("solve mine.py", 2)
    with pytest.raises(ctmc.InputError):
        ctmc.load("mine.py")
    assert "mine.py:NAME" in text and "chatter" not in text + "".join(capsys.readouterr())


def test_names_come_out_as_typed(ctmc_):
    name = "pmf[q:100:2 [b]$x$]"
    assert name in ctmc_("solve mine.py:machine")
    sweep = f"sweep mine.py:kinds --over n=1 --measure '{name}'"
    assert name in ctmc_(sweep)
    assert next(csv.DictReader(io.StringIO(ctmc_(f"{sweep} --csv"))))[name] == "0.25"


@pytest.mark.parametrize("words", ["fit mine.py:queue --lam 1", "limit --help"])
def test_output_survives_a_windows_code_page(ctmc_, monkeypatch, words):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    ctmc_(words)
    stream.seek(0)
    assert ("Agrees" if "fit" in words else "--toward") in stream.read()


def test_studies_run_over_the_constants_of_a_prism_model(ctmc_):
    pytest.importorskip("stormpy")
    model = "queue.prism --measure prob[full] --json"
    points = ctmc_(f"sweep {model} --over N=1:3 --const lam=0.5")["points"]
    assert [point["parameters"]["N"] for point in points] == [1, 2, 3]
    assert [p["measures"]["prob[full]"] for p in points] == pytest.approx([1 / 3, 1 / 7, 1 / 15])
    best = ctmc_(f"optimize {model} --minimize prob[full] --over N=1:3:1 --const lam=0.5")
    assert best["best"] == {"N": 3}
    found = ctmc_(f"limit {model} --toward lam=0 --const N=2")["limits"]["prob[full]"]
    assert (found["value"], found["power"]) == (pytest.approx(1), 2)
    assert "--const" in ctmc_("sweep queue.prism --over N=1:3", 2)
