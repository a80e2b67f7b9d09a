"""PRISM and JANI models, .umb archives, and the rewards in PRISM's and Storm's files."""

import io
import json
import subprocess
import sys
import tarfile
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import ctmc
from ctmc.cli.main import run

SAMPLES = Path(__file__).parents[1] / "samples"
FOUND = SAMPLES / "as-found"
QUEUE = """ctmc
const int K; const double lam; const bool on = true;
module queue
  n : [-1..K-1] init -1; busy : bool; unused : [3..3];
  [arrive] on & n < K-1 -> lam : (n' = n+1) & (busy' = true);
  [serve] n >= 0 -> 2 : (n' = n-1) & (busy' = n > 0);
  [balk] n = K-1 -> lam : true;
endmodule
label "Full" = n = K-1;
rewards "Served" [serve] true : 1; endrewards
rewards "cost" busy : 3; [balk] true : 7; endrewards
"""
# With K = 2 and lam = 1, the law is (4, 2, 1) / 7.
QUEUE_MEASURES = {
    "prob[Full]": 1 / 7,
    "reward[Served]": 6 / 7,
    "reward[cost]": 16 / 7,
    "mean[n]": -3 / 7,
    "mean[busy]": 3 / 7,
    "mean[unused]": 3,
}
GAMBLE = """dtmc
module gamble
  x : [0..2] init 1;
  [] x = 1 -> 0.1 : true + 0.2 : (x' = 0) + 0.7 * x : (x' = 2);
endmodule
rewards "prize" x = 2 : 9; [] true : 5; endrewards
"""
ONE = "{}\nmodule m\n  x : [0..1];\n  [] true -> {};\nendmodule\n"


@pytest.fixture
def storm():
    return pytest.importorskip("stormpy", "2", reason="Storm comes with the extra 'storm'")


def written(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def as_jani(storm, path):
    """The model as Storm translates it."""
    program = storm.parse_prism_program(path, prism_compatibility=True, simplify=False)
    return written(path.parent, "m.jani", str(program.to_jani([])[0]))


def repacked(folder, edit):
    """The sample archive, with its members and its index changed by `edit`."""
    with tarfile.open(SAMPLES / "queue.umb") as archive:
        members = {m.name: archive.extractfile(m).read() for m in archive if m.isreg()}
    index = json.loads(members["index.json"])
    edit(members, index)
    members["index.json"] = json.dumps(index).encode()
    with tarfile.open(folder / "m.umb", "w:xz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return folder / "m.umb"


@pytest.mark.parametrize("jani", [False, True])
def test_a_model_gives_its_measures_and_nothing_but_json(storm, jani, tmp_path, capfd):
    path = written(tmp_path, "queue.sm", QUEUE)
    path = as_jani(storm, path) if jani else path
    capfd.readouterr()
    assert run(["solve", str(path), "--const", "K=2", "--const", "lam=1", "--json"]) == 0
    lost = {"mean[unused]": 3} if jani else {}  # Storm's translation makes that a constant
    assert json.loads(capfd.readouterr().out)["measures"] | lost == pytest.approx(QUEUE_MEASURES)
    output = str(tmp_path / "queue.drn")
    assert run(["export", str(path), "--const", "K=2,lam=1", "--output", output]) == 0
    assert ctmc.stationary(ctmc.load(output)).reward("cost") == pytest.approx(16 / 7)


@pytest.mark.parametrize("lam", [0.25, Fraction(1, 4), np.float32(0.25), "1/4", "2.5e-1"])
def test_a_constant_may_be_any_number(storm, lam, tmp_path):
    chain = ctmc.load(written(tmp_path, "m.prism", QUEUE), constants={"K": 1.0, "lam": lam})
    np.testing.assert_allclose(chain.rates, [0.25, 2], rtol=1e-15)


@pytest.mark.parametrize("jani", [False, True])
def test_a_deadlock_is_noted_and_keeps_its_state_reward(storm, jani, tmp_path):
    path = written(tmp_path, "gamble.pm", GAMBLE)
    result = ctmc.stationary(ctmc.load(as_jani(storm, path) if jani else path))
    assert (result.pmf("x=2"), result.reward("prize")) == pytest.approx((7 / 9, 7))
    assert "States in deadlock (2," in " ".join(result.notes)


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (QUEUE, "--const K=2", "--const lam=VALUE"),
        (QUEUE, "--const K=2,Lam=1", "Did you mean 'lam'"),
        (QUEUE, "--const K=2.5,lam=1", "K must be a whole number"),
        (QUEUE, "--const K=2,lam=fast", "lam must be a finite number"),
        (QUEUE, "--const K=2,lam=1,on=false", "gives on a value itself"),
        (QUEUE, "--const K", "NAME=VALUE"),
        (QUEUE.replace("2 :", "2 ::"), "", "line 6"),
        (ONE.format("mdp", "true"), "", "type is MDP"),
        (ONE.format("ctmc", "1 : (x' = x+1)"), "", "out-of-bounds value (2)"),
        (ONE.format("dtmc", "(x' = x+1)"), "", "out-of-bounds value (2)"),
        (ONE.format("ctmc", "0.5 - x : (x' = 1-x)"), "", "negative"),
        (ONE.format("dtmc", "0.5 : true + 0.4 : (x' = 1-x)"), "", "(x=0) sums to 0.9"),
    ],
    ids=range(12),
)
def test_a_faulty_model_is_refused_with_the_cause(storm, text, flags, cause, tmp_path, capfd):
    assert run(["solve", str(written(tmp_path, "m.prism", text)), "--json", *flags.split()]) == 2
    printed = capfd.readouterr()
    assert (printed.out, cause in printed.err) == ("", True)


def test_without_the_extra_a_model_names_it_and_an_archive_still_loads(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "stormpy", None)
    with pytest.raises(ctmc.InputError, match=r"pip install 'ctmc-jax\[storm\]'"):
        ctmc.load(written(tmp_path, "m.prism", QUEUE))
    result = ctmc.stationary(ctmc.load(SAMPLES / "queue.umb"), measures=list(QUEUE_MEASURES))
    assert result.measures == pytest.approx(QUEUE_MEASURES)
    with pytest.raises(ctmc.InputError, match="takes no constants"):
        ctmc.load(SAMPLES / "queue.umb", constants={"K": 3})


def test_variables_across_the_words_of_an_archive(storm, tmp_path):
    names = [f"v{k}" for k in range(9)]
    declared = " ".join(f"{v} : [-500..500] init {k - 300};" for k, v in enumerate(names))
    flips = " & ".join(f"({v}' = -{v})" for v in names)
    text = f"ctmc module m {declared} [] true -> 1 : {flips}; endmodule"
    variables = ctmc.load(written(tmp_path, "m.sm", text)).space.variables
    assert {v: list(x) for v, x in variables.items()} == {
        v: [k - 300, 300 - k] for k, v in enumerate(names)
    }


def test_an_archive_with_fractions_and_rewards_on_branches(tmp_path):
    def edit(members, index):
        exits = np.frombuffer(members["state-to-exit-rate.bin"])
        members["state-to-exit-rate.bin"] = np.array([[4 * x, 4] for x in exits], "<i8").tobytes()
        index["transition-system"]["exit-rate-type"] = {"type": "rational", "size": 128}
        targets = np.frombuffer(members["branch-to-target.bin"], "<u8")
        members["annotations/rewards/r/branches/values.bin"] = (7.0 * (targets == 0)).tobytes()
        form = {"type": "double", "size": 64}
        index["annotations"]["rewards"]["r"] = {"applies-to": ["branches"], "type": form}

    assert ctmc.stationary(ctmc.load(repacked(tmp_path, edit))).reward("r") == pytest.approx(4)


@pytest.mark.parametrize(
    ("claim", "cause"),
    [
        ({"#states": 10**12}, "over the limit"),
        ({"#states": 2 * 10**9, "#branches": 2 * 10**9}, "as large as it claims"),
        ({"#branches": 4}, "no valid UMB"),
        ({"#players": 1}, "MDP"),
        ({"time": "urgent-stochastic"}, "Markov automaton"),
        ({"branch-probability-type": {"type": "double-interval"}}, "interval"),
    ],
)
def test_a_faulty_archive_is_refused(claim, cause, tmp_path, monkeypatch):
    monkeypatch.setattr("ctmc.runtime.memory.free_host_memory", lambda: 4 * 10**9)
    path = repacked(tmp_path, lambda _, index: index["transition-system"].update(claim))
    with pytest.raises((ctmc.InputError, ctmc.InsufficientMemoryError), match=cause):
        ctmc.load(path)


@pytest.mark.parametrize(
    ("name", "rewards"),
    [
        ("parallel.tra", {"r": 2.5}),
        ("rows.tra", {"reward": 1.5}),
        ("unnamed_reward.drn", {"q": 0.75, "reward": 2.5}),
    ],
)
def test_rewards_that_were_once_misread(name, rewards):
    result = ctmc.stationary(ctmc.load(FOUND / name))
    assert {name: result.reward(name) for name in result.space.rewards} == pytest.approx(rewards)


def test_parallel_actions_earn_by_name_or_in_order_and_otherwise_not_at_all(tmp_path):
    path = written(tmp_path, "m.tra", (FOUND / "parallel.tra").read_text())
    for lines, earned in ("0 1 10\n0 1 1\n", 23), ("0 1 10 b\n0 1 1 a\n", 32):
        written(tmp_path, "m.trew", "2 2\n" + lines)
        assert ctmc.load(path).space.rewards["reward"].tolist() == [earned, 0]
    result = ctmc.stationary(ctmc.load(FOUND / "parallel_one.tra"))
    assert (result.pmf(0), list(result.space.rewards)) == (pytest.approx(0.5), [])
    with pytest.raises(ctmc.InputError, match="which of the actions from state 0 to state 1"):
        result.reward("r")


def test_an_unnamed_reward_may_come_first(tmp_path):
    text = (FOUND / "two_rewards.drn").read_text().replace("q r\n", " r \n")
    rewards = ctmc.load(written(tmp_path, "m.drn", text)).space.rewards
    assert {name: list(values) for name, values in rewards.items()} == {
        "reward": [1, 0],
        "r": [2, 4],
    }


@pytest.mark.parametrize("name", ["m.tra", "m.drn", "m.drn.gz", "m.drn.xz"])
def test_storm_reads_back_what_we_export(storm, name, tmp_path):
    rewards = {"q": [1, 0], "r": [2, 4], "none": [0, 0]}
    chain = ctmc.Chain.from_generator([[-1, 1], [3, -3]], rewards=rewards, variables={"x": [4, 5]})
    ctmc.save(path := tmp_path / name, chain)
    assert {key: list(v) for key, v in ctmc.load(path).space.rewards.items()} == rewards
    for number, (key, values) in enumerate(rewards.items(), 1):
        if name == "m.tra":
            beside = tmp_path / "m.lab", tmp_path / f"m{number}.srew"
            model = storm.build_model_from_explicit(path, beside[0], state_rewards=beside[1])
            key = ""
        else:
            model = storm.build_model_from_drn(path)
        found = model.reward_models[key]
        assert list(found.state_rewards) == values if found.has_state_rewards else not any(values)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_header_is_refused_under_ulimit():
    command = 'ulimit -v 4000000; exec "$0" -m ctmc solve "$1"'
    words = ["sh", "-c", command, sys.executable, FOUND / "claims_2e8.tra"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 3
    assert "line 1" in done.stderr and "truncation" not in done.stderr


def test_a_saved_result_keeps_its_backend(tmp_path):
    result = ctmc.stationary(ctmc.Chain.from_generator([[-1, 1], [3, -3]]))
    ctmc.save(tmp_path / "r.npz", replace(result, backend="numba"))
    assert ctmc.load(tmp_path / "r.npz").backend == "numba"
    assert ctmc.load(SAMPLES / "result-1.npz").backend == "jax"
