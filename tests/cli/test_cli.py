"""The command line's contract: its output, its files and its exit codes."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import ctmc
from ctmc.cli.main import run
from ctmc.models import REGISTRY

OBSERVER = ["solve", "observer", "--lam", "1", "--mu", "1", "--nu", "1"]


def python(script, **options):
    return subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def test_json_is_one_strict_object(capsys):
    assert run([*OBSERVER, "--measure", "pmf[0, 0]", "--measure", "mean", "--json"]) == 0
    out, err = capsys.readouterr()
    record = json.loads(out, parse_constant=pytest.fail)
    assert err == ""
    assert list(record["measures"]) == ["pmf[0, 0]", "mean"]
    assert record["measures"]["mean"] == pytest.approx(1.344638, abs=1e-6)
    assert record["truncation_error"] <= 1e-10 and record["residual"] < 1e-13
    assert record["device"] == "cpu" and record["states"] == record["truncation"] ** 2


def test_the_table_names_measures_and_diagnostics(capsys):
    assert run(OBSERVER) == 0
    out = capsys.readouterr().out
    assert all(word in out for word in ("1.344637815", "mean queue length", "truncation error"))


def test_outputs_hold_the_law(tmp_path):
    pi = ctmc.stationary(ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0), truncation=48).pi
    for name in ("law.npy", "law.npz", "law.csv"):
        assert run([*OBSERVER, "--truncation", "48", "--output", str(tmp_path / name)]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "law.npy"), pi)
    np.testing.assert_array_equal(np.load(tmp_path / "law.npz")["pi"], pi)
    rows = np.loadtxt(tmp_path / "law.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(rows[:, -1].reshape(48, 48), pi)
    assert len(os.listdir(tmp_path)) == 3


def test_a_plot_is_drawn(tmp_path):
    assert run([*OBSERVER, "--truncation", "48", "--plot", str(tmp_path / "law.svg")]) == 0
    assert "speed S" in (tmp_path / "law.svg").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve observer --lam -1 --mu 1 --nu 1", "lam must be positive"),
        ("solve observer --lam 1 --mu 0 --nu 1", "mu must be positive"),
        ("solve observer --lam 1 --mu 1 --nu nan", "nu must be positive"),
        ("solve observer --lam 1 --mu 1 --nu fast", "--nu takes numbers"),
        ("solve observer --lam 1 --mu 1", "needs --nu"),
        ("solve observer --lam 3 --mu 1 --nu 1 --max-speed 3", "unstable"),
        ("solve observer --lam 1 --mu 1 --nu 1 --measure maen", "Did you mean 'mean'"),
        ("solve observer --lam 1 --mu 1 --nu 1 --measure pmf[-1]", "whole number"),
        ("solve observer --lam 1 --mu 1 --nu 1 --device gpu", "pip install"),
        ("solve observer --lam 1 --mu 1 --nu 1 --output law.xls", ".npz, .npy, .csv"),
        ("solve observer --lam 1 --mu 1 --nu 1 --output nowhere/law.npy", "nowhere"),
        ("solve observer --lam 1 --mu 1 --nu 1 --exact --truncation 9", "--truncation"),
        ("solve obsrver", "Did you mean 'observer'"),
        ("solve --lam 1 observer", "model or file first"),
        ("solv", "No such command"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(words, cause, capsys):
    assert run(words.split()) == 2
    out, err = capsys.readouterr()
    assert out == "" and cause in err


@pytest.mark.parametrize("more", [["--method", "lines"], ["--nu-slope", "1"]])
def test_a_job_too_large_exits_3_with_its_size(more, capsys):
    assert run([*OBSERVER, "--truncation", "10000000", *more]) == 3
    assert "800 TB" in capsys.readouterr().err


def test_models_are_listed_with_examples_that_parse(capsys):
    assert run(["models", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["models"]
    assert list(listed) == list(REGISTRY)
    for name, record in listed.items():
        flags = {word for word in record["example"].split() if word.startswith("--")}
        assert flags and flags <= {"--" + n.replace("_", "-") for n in record["parameters"]}
        assert run(["models", name]) == run(["solve", name, "--help"]) == 0


def test_help_and_version_do_not_load_jax():
    out, err = python(
        "import sys\n"
        "from ctmc.cli.main import cli, run\n"
        "for words in [['--version'], ['--help'], *([n, '-h'] for n in cli.list_commands(None))]:\n"
        "    assert run(words) == 0\n"
        "    assert 'jax' not in sys.modules, words\n"
    ).communicate()
    assert err == "" and f"ctmc {ctmc.__version__}" in out and "Examples:" in out


@pytest.mark.slow
def test_ctrl_c_stops_cleanly_and_the_cache_is_kept(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    process = python(
        "import signal, sys, time, ctmc, ctmc.cli.main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def stall(path, result):\n"
        "    print('solved', file=sys.stderr, flush=True)\n"
        "    time.sleep(600)\n"
        "ctmc.save = stall\n"
        f"sys.argv[1:] = {[*OBSERVER, '--truncation', '16', '--output', 'law.npy']}\n"
        "ctmc.cli.main.main()",
        cwd=tmp_path,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
    )
    assert process.stderr.readline() == "solved\n"
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1].strip() == "Interrupted."
    assert process.returncode == 130
    assert os.listdir(tmp_path) == ["ctmc"] and os.listdir(tmp_path / "ctmc")


QUEUE = "threshold-queue --lam 1 --mu 1 --r1 0.8 --r2 2 --K 5"


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (f"solve {QUEUE} --measure moment[110]", 3, "beyond float64"),
        (f"solve {QUEUE} --truncation 3", 0, "cuts off much of the law"),
        (f"fit {QUEUE} --truncation 8", 3, "too much to test the theory"),
        (f"export {QUEUE} --truncation 8 --output q.mtx", 0, "leaves out the variables"),
        (f"solve {QUEUE} --exact --json", 0, '"error": null'),
    ],
)
def test_what_could_mislead_is_said(words, code, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(words.split()) == code
    assert message in "".join(capsys.readouterr())


def test_a_saved_law_is_not_read_as_a_chain(tmp_path, capsys):
    assert run([*f"solve {QUEUE} --output".split(), str(tmp_path / "law.csv")]) == 0
    assert run(["solve", str(tmp_path / "law.csv"), "--kind", "ctmc"]) == 2
    assert "saved law" in capsys.readouterr().err
