"""What the reader of PRISM and JANI adds to Storm: names, deadlocks, checks, advice and limits."""

import json

import pytest

import ctmc
from ctmc.cli.main import run
from ctmc.io import exploration

storm = pytest.importorskip("stormpy", "2", reason="Storm comes with the extra 'storm'")

# The law is (4, 2, 1) / 7.
QUEUE = "module m x:[0..2]; [] x<2 -> 1:(x'=x+1); [] x>0 -> 2:(x'=x-1); endmodule\n"
OPEN = "ctmc const int K; module m n:int; [] {} -> 1:(n'=n+1); [] n>0 -> 2:(n'=n-1); endmodule"
either_language = pytest.mark.parametrize("jani", [False, True])


@pytest.fixture
def write(tmp_path):
    def write(text, jani=False):
        (path := tmp_path / "m.prism").write_text(text, encoding="utf-8")
        if jani:
            program = storm.parse_prism_program(path, prism_compatibility=True, simplify=False)
            (path := tmp_path / "m.jani").write_text(str(program.to_jani([])[0]), encoding="utf-8")
        return path

    return write


def rewards(chain):
    result = ctmc.stationary(chain)
    return {name: result.reward(name) for name in chain.space.rewards}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([""], ["reward"]),
        (["", '"reward"'], ["reward_1", "reward"]),
        (['"default"', "", "", '"reward_3"'], ["default", "reward", "reward_3_", "reward_3"]),
        (['// "a"\n', '// rewards\n"b"'], ["reward", "b"]),
    ],
)
def test_each_reward_structure_keeps_its_value(write, names, expected):
    text = "".join(f"rewards {name} true:{k}; endrewards\n" for k, name in enumerate(names, 1))
    chain = ctmc.load(write(f"ctmc\n{QUEUE}{text}"))
    assert rewards(chain) == pytest.approx({name: k for k, name in enumerate(expected, 1)})
    unnamed = [name for name in expected if f'"{name}"' not in text and len(names) > 1]
    assert [note.split()[-1][:-1] for note in chain.notes] == unnamed


def test_an_archive_keeps_an_unnamed_reward_apart(write, tmp_path):
    text = f'ctmc {QUEUE} rewards true:x; endrewards rewards "reward" true:10; endrewards'
    program = storm.parse_prism_program(write(text), prism_compatibility=True)
    storm.io.export_to_umb(storm.build_model(program), tmp_path / "m.umb")
    chain = ctmc.load(tmp_path / "m.umb")
    assert rewards(chain) == pytest.approx({"reward": 10, chain.notes[0].split()[-1][:-1]: 4 / 7})


@either_language
@pytest.mark.parametrize("start", [0, 1, 3])
def test_a_state_whose_rates_are_all_zero_is_a_deadlock(write, start, jani):
    text = f"""ctmc module m i:[0..3] init {start};
        [up] i<3 -> i*(3-i):(i'=i+1); [] true -> i:(i'=i-1); endmodule
        rewards "r" true:5; [up] true:1; endrewards"""
    chain = ctmc.load(write(text, jani))
    result = ctmc.stationary(chain)
    assert (result.prob("deadlock"), result.reward("r")) == pytest.approx((1, 5))
    assert chain.space.labels["deadlock"].sum() == 1
    assert "Self-loops" not in " ".join(chain.notes)


@either_language
@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("[] true -> 20:(x'=1) + 80:(x'=0);", r"\(x=0\) sums to 100,"),
        ("[] true -> .2:(x'=1) + .3:true; [] true -> 1.5:(x'=1);", "sums to 0.5,"),
        ("[] true -> .5:(x'=1) + (1+x)/2:true; [] x=1 -> .5:true;", r"\(x=1\) sums to 1.5,"),
        ("[] true -> log(2+2*x,2):(x'=1); [] x=1 -> 1-x:true;", r"\(x=1\) sums to 2,"),
        ("[] x=0 -> (x'=1); [] x=1 -> 1-x:true;", r"\(x=1\) sums to 0,"),
        ("[] x=0 -> (x'=3); [] x>0 -> (x'=x/2);", r"\(x=3\) puts 1.5 into the int x"),
    ],
)
def test_an_invalid_command_is_refused(write, commands, cause, jani):
    with pytest.raises(ctmc.InputError, match=cause):
        ctmc.load(write(f"dtmc module m x:[0..3]; {commands} endmodule", jani))


@pytest.mark.parametrize(
    ("constant", "declaration", "cause"),
    [
        ("7/2", "[0..4]", "constant K is 3.5"),
        ("pow(2,-1)", "[0..4]", "constant K is 0.5"),
        ("7", "[0..K/2]", "upper bound of x is 3.5"),
        ("7", "[-K/2..4] init 0", "lower bound of x is -3.5"),
        ("7", "[0..4] init K/2", "initial value of x is 3.5"),
    ],
)
def test_a_fraction_is_no_int(write, constant, declaration, cause):
    text = f"ctmc const int K={constant}; module m x:{declaration}; [] true -> K:true; endmodule"
    with pytest.raises(ctmc.InputError, match=cause):
        ctmc.load(write(text))


def test_a_fraction_is_no_int_in_jani(write):
    path = write(f"ctmc const int J; {QUEUE}", jani=True)
    model = json.loads(path.read_text(encoding="utf-8"))
    half = {"op": "/", "left": "J", "right": 2}
    model["constants"].append({"name": "K", "type": "int", "value": half})
    path.write_text(json.dumps(model))
    space = ctmc.load(path, constants={"J": 6}).space
    assert (list(space.variables), list(space.rewards)) == (["x"], [])
    with pytest.raises(ctmc.InputError, match=r"constant K is 3\.5"):
        ctmc.load(path, constants={"J": 7})


@either_language
def test_rounding_whole_quotients_and_blocked_commands_are_valid(write, jani):
    text = """dtmc const int K=8/2;
        module m x:[0..K] init K;
          [half] true -> .7:(x'=x/2) + .2:(x'=x/2) + .1:(x'=x/2);
          [] x=1 -> (x'=floor(9/2)); [] x=3 -> 7:true;
        endmodule
        module even [half] mod(x,2)=0 -> true; endmodule"""
    assert ctmc.stationary(ctmc.load(write(text, jani))).mean("x") == pytest.approx(7 / 3)


@pytest.mark.parametrize(
    "text",
    [f"stochastic\n{QUEUE}", f"// no dtmc\nconst int K=2;\nctmc {QUEUE}", f"{QUEUE}stochastic"],
)
def test_the_type_may_stand_anywhere_and_lines_stay_true(write, text):
    assert ctmc.stationary(ctmc.load(write(text))).mean("x") == pytest.approx(4 / 7)
    broken = text.replace("2:", "2::") + "\nrewards true:1; endrewards"
    line = broken[: broken.index("::")].count("\n") + 1
    with pytest.raises(ctmc.InputError, match=f"m.prism, line {line}, column"):
        ctmc.load(write(broken))


def test_probabilistic_is_a_dtmc(write):
    text = "probabilistic module m x:bool; [] true -> (x'=!x); endmodule"
    assert ctmc.load(write(text)).discrete


@pytest.mark.parametrize(
    ("text", "fault", "advice", "rewritten"),
    [
        (QUEUE.replace("x>0", "@"), "!x=0", "write !(x=0)", "!(x=0)"),
        (QUEUE.replace("x>0", "@"), "x>0 <=> x<3", "Write (a) = (b)", "(x>0) = (x<3)"),
        (QUEUE.replace("2:", "@:"), "func(max,1,2)", "Write max(a, b)", "max(1,2)"),
        ("@" + QUEUE, "const A=B; const B=1;", "above the constants", "const B=1; const A=B;"),
        (QUEUE.replace("m x", "m @:bool; x"), "ma", "another name", "ma_"),
        (QUEUE + "@", "system m endsystem", "Delete it", ""),
        ("@\n" + QUEUE, "system m endsystem", "Delete it", ""),
        (QUEUE.replace("x>0", "true &\n@"), "!x=0", "write !(x=0)", "!(x=0)"),
        ("formula f=@;" + QUEUE.replace("x>0", "f"), "!x=0", "write !(x=0)", "!(x=0)"),
    ],
)
def test_what_storm_lacks_comes_with_advice_that_works(write, text, fault, advice, rewritten):
    with pytest.raises(ctmc.InputError) as refusal:
        ctmc.load(write("ctmc " + text.replace("@", fault)))
    assert advice in str(refusal.value).splitlines()[-1]
    chain = ctmc.load(write("ctmc " + text.replace("@", rewritten)))
    assert ctmc.stationary(chain).mean("x") == pytest.approx(4 / 7)


@either_language
def test_only_a_model_that_seems_infinite_has_a_limit_by_default(write, jani, monkeypatch):
    monkeypatch.setattr(exploration, "_ENDLESS", 11_000)
    size = {"K": 12_000}
    with pytest.raises(ctmc.InputError, match=r"11,000 states.* for n\..*Lattice.*--max-states"):
        ctmc.load(write(OPEN.format("true"), jani), constants=size)
    assert ctmc.load(write(OPEN.format("n<K"), jani), constants=size).size == 12_001
    closed = """ctmc const int K; module m a:int init K; b:int init 0;
        [] a>0 -> 1:(a'=a-1)&(b'=b+1); [] b>0 -> 1:(a'=a+1)&(b'=b-1); endmodule"""
    assert ctmc.load(write(closed, jani), constants=size).size == 12_001
    disguised = write(OPEN.format("n!=K"), jani)
    assert ctmc.load(disguised, constants=size, max_states=12_001).size == 12_001


def test_a_dtmc_beyond_the_sample_is_built_again(write):
    text = "dtmc module m n:[0..10000]; [] true -> (n'=mod(n+1,10001)); endmodule"
    assert ctmc.load(write(text)).size == exploration.SAMPLE + 1


def test_a_model_stops_before_memory_runs_out(write, monkeypatch):
    monkeypatch.setattr("ctmc.runtime.memory.free_host_memory", lambda: 3e6)
    with pytest.raises(ctmc.InsufficientMemoryError, match="3 MB of free memory"):
        ctmc.load(write(OPEN.format("n<K")), constants={"K": 10**9})


@pytest.mark.parametrize(
    "words",
    [
        "solve --const K=4",
        "export --const K=4 --output chain.npz",
        "transient --const K=4 --time 1",
        "passage --const K=4 --target n=4",
        "sweep --over K=4 --measure mean[n]",
    ],
)
def test_the_commands_take_the_limit(write, words, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command, *flags = words.split()
    assert run([command, str(write(OPEN.format("n<K"))), *flags, "--max-states", "4"]) != 0
    assert "more than 4 states" in " ".join("".join(capfd.readouterr()).split())
