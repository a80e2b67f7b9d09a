"""Reading and writing chains and results: every format, as saved by people, and when damaged."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as scipy_io
from scipy import sparse

import ctmc
from ctmc.cli.main import run

SAMPLES = Path(__file__).parents[1] / "samples"
Q = np.array([[-1.5, 1.5, 0], [0.25, -2.25, 2], [4, 0, -4]])
EDGES = "from,to,rate\nidle,busy,1.5\nbusy,idle,0.25\nbusy,café,2\ncafé,idle,4\n"
DRN = """// a comment
@type: CTMC
@parameters

@reward_models
power
@nr_states
3
@model
state 0 !1.5 [1] init
\taction 0
\t\t1 : 1.5
state 1 !2.25 [2] busy
\taction 0
\t\t0 : 0.25
\t\t2 : 2
state 2 !4 [0]
\taction 0
\t\t0 : 4
"""
TEXTS = {
    "prism.tra": "# Transitions (CTMC)\n3 4\n0 1 1.5\n1 0 .25\n1 2 2\n2 0 4\n",
    "bare.tra": "3 5\n0 1 3/2 go\n1 0 1/4\n1 2 1 a\n1 2 1 b\n2 0 4\n",
    "rows.tra": "3 4\n0 1.5:1\n1 0.25:0 2:2\n2 4:0\n",
    "storm.tra": "ctmc\n0 1 1.5\n1 0 0.25\n1 1 7\n1 2 2\n2 0 4\n",
    "m.pexp": "# Transitions (CTMC)\n3 4\n0 1 1.5\n1 0 .25\n1 2 2\n2 0 4\n"
    "# States\n(x)\n0:(0)\n1:(1)\n2:(2)\n",
    "m.drn": DRN,
    "m.mtx": "%%MatrixMarket matrix coordinate real general\n"
    "3 3 4\n1 2 1.5\n2 1 .25\n2 3 2\n3 1 4\n",
    "edges.csv": EDGES,
    "numbered.tsv": "1\t2\t1.5\n2\t1\t0.25\n2\t3\t1\n2\t3\t1\n3\t1\t4\n",
    "titled.csv": "My model\n\n SOURCE ; Target ; Rate\na;b;1,5\n;;\nb;a;0,25\nb;c;2\nc;a;4\n",
    "square.csv": "-1.5,1.5,0\n0.25,-2.25,2\n4,0,-4\n",
    "named.csv": ",a,b,c\na,-1.5,1.5,\nb,0.25,-2.25,2\nc,4,,-4\n",
    "remarks.csv": ",a,b,c,Remarks\na,-1.5,1.5,,new\nb,0.25,-2.25,2,\nc,4,,-4,see 2\n",
}


def load(folder, name, content, **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ctmc.load(folder / name, **options)


@pytest.mark.parametrize("name", TEXTS)
def test_every_text_format_however_it_was_saved(name, tmp_path):
    text = TEXTS[name]
    forms = [text.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "cp1252")]
    for content in *forms, text.replace("\n", "\r\n").encode():
        np.testing.assert_array_equal(load(tmp_path, name, content).generator().toarray(), Q)
    zipped = load(tmp_path, name + ".gz", gzip.compress(text.encode()))
    np.testing.assert_array_equal(zipped.generator().toarray(), Q)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("q.npy", np.save),
        ("q.npz", lambda path, q: sparse.save_npz(path, sparse.csc_array(q))),
        ("q.mat", lambda path, q: scipy_io.savemat(path, {"Q": q})),
        ("s.mat", lambda path, q: scipy_io.savemat(path, {"Q": sparse.csc_array(q), "n": 3})),
        ("q.mtx", scipy_io.mmwrite),
    ],
)
def test_the_files_of_numpy_scipy_and_matlab(name, write, tmp_path):
    write(tmp_path / name, Q)
    np.testing.assert_array_equal(ctmc.load(tmp_path / name).generator().toarray(), Q)


def test_the_files_beside_a_tra_give_measures_and_the_start(tmp_path, capsys):
    files = {
        "m.tra": "4 4\n1 0 0.25\n1 2 0.75\n2 3 1\n3 2 1\n",
        "m.lab": '0="init" 1="won"\n1: 0\n2: 1\n3: 1\n',
        "m.sta": "(x,on)\n0:(0,false)\n1:(1,false)\n2:(2,true)\n3:(4,true)\n",
        "m.srew": '# Reward structure "pay"\n# State rewards\n4 1\n3 8\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert run(["solve", str(tmp_path / "m.tra"), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    expected = {"prob[won]": 0.75, "reward[pay]": 3, "mean[x]": 2.25, "mean[on]": 0.75}
    assert record["measures"] == pytest.approx(expected)
    assert any("Read as a DTMC" in note for note in record["notes"])
    assert run(["solve", str(tmp_path / "m.tra"), "--initial", "0"]) == 0
    assert "(x=0, on=False)" in capsys.readouterr().out


def test_an_empty_file_beside_a_tra_is_noted(tmp_path):
    (tmp_path / "m.srew").write_text("")
    assert "m.srew is empty, and adds nothing." in load(tmp_path, "m.tra", TEXTS["prism.tra"]).notes


def test_kind_and_transpose_settle_what_is_open(tmp_path):
    columns = "0.9,0.3\n0.1,0.7\n"
    with pytest.raises(ctmc.InputError, match="looks transposed"):
        load(tmp_path, "p.csv", columns)
    assert load(tmp_path, "p.csv", columns, transpose=True).generator()[0, 1] == 0.1
    with pytest.raises(ctmc.InputError, match="--kind ctmc"):
        load(tmp_path, "p.csv", "0.5,0.4\n0.5,0.5\n")
    assert not load(tmp_path, "p.csv", "0.5,0.4\n0.5,0.5\n", kind="ctmc").discrete


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("cut.tra", "3 4\n0 1 1.5\n1 0 0.25\n", "line"),
        ("more.tra", "2 1\n0 1 1\n1 0 1\n", "line"),
        ("range.tra", "2 2\n0 1 1\n1 2 1\n", "line 3"),
        ("mdp.tra", "2 2 2\n0 0 1 1\n1 0 0 1\n", "MDP"),
        ("interval.tra", "2 2\n0 1 [0.1,0.2]\n1 0 1\n", "nterval"),
        ("huge.tra", f"{10**12} 1\n0 1 1\n", "over the limit"),
        ("mdp.drn", DRN.replace("CTMC", "MDP"), "MDP"),
        ("cut.drn", DRN[: DRN.index("state 2")], "line"),
        ("cut.mtx", TEXTS["m.mtx"][:-6], "line"),
        ("minus.csv", EDGES.replace("1.5", "-1.5"), "line 2"),
        ("thousand.csv", 'from,to,rate\na,b,"1,500"\nb,a,2\n', "thousands"),
        ("code.csv", EDGES.replace("1.5", "__import__('os')"), "not a finite number"),
        ("empty.csv", "", "empty"),
        ("model.pepa", "ctmc module m\n", "no known format"),
    ],
)
def test_a_faulty_file_exits_2_with_its_name(name, text, cause, tmp_path, capsys):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert run(["solve", str(tmp_path / name)]) == 2
    message = capsys.readouterr().err
    assert name in message
    assert cause in message


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[{}, {}], [{}, {}]]), allow_pickle=True)
    with pytest.raises(ctmc.InputError, match=r"objects\.npy"):
        ctmc.load(tmp_path / "objects.npy")


def test_an_archive_that_claims_too_much_is_refused_at_once(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "large.npz", "w") as archive:
        archive.writestr("Q.npy", header.getvalue())
    with pytest.raises((ctmc.InputError, ctmc.InsufficientMemoryError), match=r"large\.npz"):
        ctmc.load(tmp_path / "large.npz")


@pytest.mark.parametrize("name", ["m.tra", "p.tra", "m.drn.gz", "m.mtx", "m.npz"])
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), discrete=st.booleans())
def test_a_chain_survives_a_round_trip(name, tmp_path_factory, seed, discrete):
    rng = np.random.default_rng(seed)
    rates = 10.0 ** rng.uniform(-30, -1.1, 12)
    ends = rng.integers(6, size=(2, 12))
    chain = ctmc.Chain.from_rates(*ends, rates, size=6, discrete=discrete, labels={"a": [1, 4]})
    path = tmp_path_factory.mktemp("trip") / name
    ctmc.save(path, chain, dialect="prism" if name == "p.tra" else "storm")
    loaded = ctmc.load(path)
    np.testing.assert_array_equal(loaded.generator().toarray(), chain.generator().toarray())
    assert loaded.discrete == discrete
    assert name == "m.mtx" or np.flatnonzero(loaded.space.labels["a"]).tolist() == [1, 4]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TEXTS, "chain-1.npz", "result-1.npz"])
@settings(max_examples=60)
@given(data=st.data())
def test_a_damaged_file_loads_or_raises_our_own_error(name, tmp_path_factory, data):
    content = TEXTS[name].encode() if name in TEXTS else (SAMPLES / name).read_bytes()
    start = data.draw(st.integers(0, len(content)))
    piece = st.binary(max_size=3) | st.text('0123456789-.,;e/:"[\n @#', max_size=4).map(str.encode)
    damaged = content[:start] + data.draw(piece) + content[start + data.draw(st.integers(0, 9)) :]
    try:
        loaded = load(tmp_path_factory.getbasetemp(), name, damaged)
    except (ctmc.InputError, ctmc.InsufficientMemoryError) as error:
        assert name in str(error)
    else:
        assert np.all(np.isfinite(loaded.pi if isinstance(loaded, ctmc.Result) else loaded.rates))


@pytest.mark.parametrize("suffix", [".drn", ".tra"])
def test_an_exported_model_gives_the_same_answer_here_and_in_storm(suffix, tmp_path):
    path = tmp_path / f"observer{suffix}"
    words = ["observer", "--lam", "1", "--mu", "1", "--nu", "1", "--truncation", "8"]
    assert run(["export", *words, "--output", str(path)]) == 0
    model = ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0)
    pi = np.ravel(ctmc.stationary(model, truncation=8).pi)
    np.testing.assert_allclose(ctmc.stationary(ctmc.load(path)).pi, pi, rtol=1e-13)
    storm = pytest.importorskip("stormpy", "2", reason="Storm comes with the extra 'bench'")
    if suffix == ".drn":
        chain = storm.build_model_from_drn(str(path))
    else:
        chain = storm.build_model_from_explicit(str(path), str(path.with_suffix(".lab")))
    found = storm.analysis.compute_steady_state_distribution(chain)
    np.testing.assert_allclose(found.get_value_vector(), pi, atol=1e-6)


def test_a_saved_result_loads_whole(tmp_path):
    result = ctmc.stationary(ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0))
    ctmc.save(tmp_path / "result.npz", result)
    loaded = ctmc.load(tmp_path / "result.npz")
    np.testing.assert_array_equal(loaded.pi, result.pi)
    for name in "parameters", "measures", "method", "residual", "truncation_error", "mean":
        assert getattr(loaded, name) == getattr(result, name)


def test_format_1_is_still_read():
    result, chain = (ctmc.load(SAMPLES / name) for name in ("result-1.npz", "chain-1.npz"))
    assert (result.model, result.parameters["K"], result.truncation) == ("threshold-queue", 1, 4)
    np.testing.assert_allclose(result.pi.sum(1), np.array([4, 4, 2, 1]) / 11)
    assert result.measures["mean"] == pytest.approx(1)
    np.testing.assert_array_equal(chain.generator().toarray(), Q)
    assert ctmc.stationary(chain).prob("working") == pytest.approx(
        ctmc.stationary(chain).pmf("busy")
    )


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", **dict(np.load(SAMPLES / "result-1.npz"), format_version=99))
    with pytest.raises(ctmc.InputError, match="Upgrade"):
        ctmc.load(tmp_path / "new.npz")


def test_a_name_is_never_a_formula_in_a_spreadsheet(tmp_path):
    chain = ctmc.Chain.from_generator(Q, names=["=1+1", "@home", "-x"])
    ctmc.save(tmp_path / "law.csv", ctmc.stationary(chain))
    rows = (tmp_path / "law.csv").read_text().splitlines()[1:]
    assert [row.split(",")[0] for row in rows] == ["'=1+1", "'@home", "'-x"]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (tmp_path / "law.npy").write_text("old")
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(ctmc.InputError, match="No space"):
        ctmc.save(tmp_path / "law.npy", ctmc.stationary(ctmc.Chain.from_generator(Q)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
