"""Tables in files, as spreadsheets, pandas, R and NetworkX write them."""

import json
import re
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as scipy_io
from scipy import sparse

import ctmc
from ctmc.cli.main import run

FOUND = Path(__file__).parents[1] / "samples" / "as-found"
WEATHER = {"sunny": 5 / 6, "rainy": 1 / 6}
MACHINE = {"up": 0.75, "down": 0.25}
TWO = {"0": 0.75, "1": 0.25}


def law(chain):
    """π by name, from a dense solve that shares nothing with ours."""
    system = np.vstack([chain.generator().toarray().T, np.ones(chain.size)])
    pi = np.linalg.lstsq(system, np.eye(chain.size + 1)[-1])[0]
    return {chain.space.name(state): pi[state] for state in range(chain.size)}


def load(folder, text, name="m.csv", **hints):
    (folder / name).write_text(text, encoding="utf-8")
    return ctmc.load(folder / name, **hints)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("savetxt_3x3.csv", {"0": 11 / 43, "1": 9 / 43, "2": 23 / 43}),
        ("indexed_edges.csv", {"0": 4 / 7, "1": 2 / 7, "2": 1 / 7}),
        ("to_before_from.csv", MACHINE),
        ("prefixed_columns.csv", WEATHER),
        ("pair_names.csv", {"0,0": 4 / 7, "0,1": 2 / 7, "1,0": 1 / 7}),
        ("emoji_names.csv", {"up:ok:1": 4 / 7, "q:100:2": 2 / 7, "1:a:2": 1 / 7}),
        ("r_write_table.txt", {"1": 5 / 6, "2": 1 / 6}),
        ("networkx_default.txt", MACHINE),
        ("struct.mat", TWO),
        ("storm_archive.drn.gz", TWO),
        ("plain.drn.xz", TWO),
        ("rows.tra", TWO),
    ],
)
def test_files_that_were_once_misread(name, expected):
    assert law(ctmc.load(FOUND / name)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rate,to,from\n1,down,up\n3,up,down\n", MACHINE),
        ("edge.to,edge.rate,edge.from\ndown,1,up\nup,3,down\n", MACHINE),
        ("next_status,status,rate\ndown,up,1\nup,down,3\n", MACHINE),
        ("toState,fromState,Rate (1/h)\ndown,up,1\nup,down,3\n", MACHINE),
        ("rate,v,u\n1,1,0\n3,0,1\n", TWO),
        ("Unnamed: 0,to,from,lambda\n0,down,up,1\n1,up,down,3\n", MACHINE),
        ('"","to","from","rate"\n"1","down","up",1\n"2","up","down",3\n', MACHINE),
        ('"to" "from" "rate"\n"1" "down" "up" 1\n"2" "up" "down" 3\n', MACHINE),
        ('"to"\t"from"\t"rate"\n"1"\t1\t0\t1\n"2"\t0\t1\t3\n', TWO),
        ('"V1" "V2" "V3"\n"1" 0 1 1\n"2" 1 0 3\n', TWO),
        (",a,b,c\n7,up,down,1\n4,down,up,3\n", MACHINE),
        (",0,1,2\n0,up,down,1\n1,down,up,3\n", MACHINE),
        (",0,1,2\n0,0,1,1\n1,1,0,3\n2,1,1,2\n", None),
        ("rate,to,from,\n1,down,up,0\n3,up,down,1\n", MACHINE),
        ("rainy,sunny,state\n0.1,0.9,sunny\n0.5,0.5,rainy\n", WEATHER),
        ("to rainy,to sunny,\n0.1,0.9,from sunny\n0.5,0.5,from rainy\n", WEATHER),
        ("     [,1] [,2]\n[1,]   -1    1\n[2,]    3   -3\n", {"1": 0.75, "2": 0.25}),
        ("0,1,2\nup,down,1\ndown,up,3\n", MACHINE),
        ("0,up,down,1\n1,down,up,3\n", MACHINE),
        ("0.000000,1.000000,1.000000\n1.000000,0.000000,3.000000\n", TWO),
        ("1.000 2.000 1.000\n2.000 1.000 3.000\n", {"1": 0.75, "2": 0.25}),
        ("to\\from,up,down\nup,,3\ndown,1,\n", MACHINE),
        ("To / From,rainy,sunny\nsunny,0.5,0.9\nrainy,0.5,0.1\n", WEATHER),
        ("to\\from,sunny,rainy\nsunny,0.9,0.1\nrainy,0.5,0.5\n", WEATHER),
        (",from up,from down\nto down,1,\nto up,,3\n", MACHINE),
        (",rainy tomorrow,sunny tomorrow\nsunny today,.1,.9\nrainy today,.5,.5\n", WEATHER),
        ("from,to_rainy,to_sunny\nsunny,0.1,0.9\nrainy,0.5,0.5\n", WEATHER),
        ('"rainy" "sunny"\n"sunny" 0.1 0.9\n"rainy" 0.5 0.5\n', WEATHER),
        ('"","X1","X0"\n"0",1,-1\n"1",-3,3\n', TWO),
        ('"","sunny","rainy"\n"1",0.9,0.1\n"2",0.5,0.5\n', WEATHER),
        (",1.0,0.0\n0,1,-1\n1,-3,3\n", TWO),
        (",TRUE,FALSE\nFalse,1,-1\nTrue,-3,3\n", {"False": 0.75, "True": 0.25}),
        ("0,-1,1\n1,3,-3\n", TWO),
        (",sunny,rainy\nsunny,90,10\nrainy,50,50\nSource: a diary\n", WEATHER),
        (",sunny,rainy\nsunny,90%,10%\nrainy,50%,50%\n", WEATHER),
        ("from,to,%\nsunny,sunny,90\nsunny,rainy,10\nrainy,sunny,50\nrainy,rainy,50\n", WEATHER),
        ("from,to,n\nsunny,sunny,9\nsunny,rainy,1\nrainy,sunny,2\nrainy,rainy,2\n", WEATHER),
        (",a,b,c\na,0.9,0.1,-2.7e-17\nb,0.5,0.5,0\nc,1,0,0\n", {"a": 5 / 6, "b": 1 / 6, "c": 0}),
        ("a,1,2\n0,0.5,0.5\n1,0,1\n", {"0": 0, "1": 0, "2": 1}),
        (",1,2\n0,0.5,0.5\n1,0,1\n", {"0": 0, "1": 0, "2": 1}),
        ("from,home,exit,cart\nhome,0,0.5,0.5\ncart,1,0,0\n", {"home": 0, "cart": 0, "exit": 1}),
        ("from,to,rate\n1.0,1.5,1\n1.5,1.0,3\n", {"1.0": 0.75, "1.5": 0.25}),
        ("up,down,{'w': np.float64(1.0)}\ndown,up,{'w': Fraction(3, 1)}\n", MACHINE),
        ("up down {'c': 'x', 'rate': 1}\ndown up {'rate': 3, 'c': 'y'}\n", MACHINE),
    ],
)
def test_a_table_is_read_by_its_labels(text, expected, tmp_path):
    chain = load(tmp_path, text, kind=None if expected else "ctmc")
    assert law(chain) == pytest.approx(expected or TWO, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",S,R\nsunny,0.9,0.1\nrainy,0.5,0.5\n", "'sunny', 'rainy'.*'S', 'R'"),
        ("from_x,from_y,to_x,to_y,rate\n0,0,0,1,1\n0,1,0,0,3\n", "mean the same"),
        (",a,b\na,90,10\nb,50,47\n", "'b' sums to 97, not 100 per cent"),
        (",a,b\na,90,50\nb,10,50\n", "transposed"),
        ("from,to,rate\n1,2,1,5\n2,1,2,5\n", "more cells"),
        ("0,2,3\n1,0,4\n", "ambiguous"),
        ("up down {}\ndown up {}\n", "no column of rates"),
        ("a b {'weight': 1}\nb a {}\n", "line 2"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n2 1\n", "no values"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused_with_the_cause(text, cause, tmp_path):
    with pytest.raises(ctmc.InputError, match=cause):
        load(tmp_path, text)


@pytest.mark.slow
def test_each_flag_that_an_ambiguous_table_names_settles_it(tmp_path, capsys):
    path = FOUND / "pandas_012.csv"
    assert run(["solve", str(path)]) == 2
    assert re.findall(r"--layout ([\w-]+)", capsys.readouterr().err) == ["edges", "headed-edges"]
    assert run(["solve", str(path), "--layout", "headed-edges", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["most_likely"] == pytest.approx(TWO)
    assert law(ctmc.load(path, layout="edges")) == pytest.approx({"0": 0.5, "1": 0.5})
    both = "1,2,3\n2,3,1\n3,1,2\n"
    with pytest.raises(ctmc.InputError, match="--layout matrix or --layout edges"):
        load(tmp_path, both, kind="counts")
    assert load(tmp_path, both, kind="counts", layout="matrix").rates.min() == 1 / 6
    assert load(tmp_path, both, kind="counts", layout="edges").rates.min() == 1
    assert "no effect" in " ".join(ctmc.load(FOUND / "rows.tra", layout="edges").notes)


def test_counts_are_never_rates(tmp_path):
    edges = "from,to,count\na,b,30\na,c,10\nb,a,6\nb,c,4\nc,a,1\nc,b,3\n"
    expected = {"a": 56 / 175, "b": 75 / 175, "c": 44 / 175}
    assert law(load(tmp_path, edges)) == pytest.approx(expected)
    with pytest.raises(ctmc.InputError, match="counts are no rates"):
        load(tmp_path, edges, kind="ctmc")
    table = ",sunny,rainy,All\nsunny,9,1,10\nrainy,2,2,4\nAll,11,3,14\n"
    with pytest.raises(ctmc.InputError, match="--kind counts"):
        load(tmp_path, table)
    assert law(load(tmp_path, table, kind="counts")) == pytest.approx(WEATHER)
    seen = "id;to;from\n1;a;a\n2;a;a\n3;b;a\n4;a;b\n"
    assert law(load(tmp_path, seen, kind="counts")) == pytest.approx({"a": 0.75, "b": 0.25})


def test_what_was_inferred_is_noted(tmp_path):
    for text in ",a,b\na,90,10\nb,50,50\n", ",a,b\na,90%,10%\nb,50%,50%\n":
        chain = load(tmp_path, text)
        assert chain.discrete and "per cent" in " ".join(chain.notes)
    assert "first 'c') are absorbing" in " ".join(load(tmp_path, ",a,c\na,-1,1\n").notes)
    turned = "to\\from,up,down\nup,,3\ndown,1,\n"
    assert law(load(tmp_path, turned, transpose=True)) == pytest.approx(MACHINE)


def test_a_workbook(tmp_path):
    table = [["Weather"], [], [None, None, "rainy", "sunny"], [None, "sunny", 0.1, 0.9]]
    table += [[None, "rainy", 0.5, 0.5]]
    edges = [["to", "from", "rate"], ["down", "up", 1], ["up", "down", 3.0]]
    path = workbook(tmp_path / "one.xlsx", About=[["Made in May"]], P=table)
    assert law(ctmc.load(path)) == pytest.approx(WEATHER)
    path = workbook(tmp_path / "two.xlsx", P=table, Rates=edges)
    with pytest.raises(ctmc.InputError, match=r"'P', 'Rates'.*--sheet"):
        ctmc.load(path)
    assert run(["export", str(path), "--sheet", "Rates", "--output", str(tmp_path / "m.npz")]) == 0
    assert law(ctmc.load(tmp_path / "m.npz")) == pytest.approx(MACHINE)
    path = workbook(tmp_path / "unsaved.xlsx", Rates=[*edges, ["up", "out", "=1/4"]])
    with pytest.raises(ctmc.InputError, match="sheet 'Rates', row 4: a formula"):
        ctmc.load(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ctmc.InputError, match="no valid workbook"):
        ctmc.load(path)


def test_a_source_that_is_merged_over_its_moves(tmp_path):
    days = pd.DataFrame([[9, 1], [2, 2]], list(WEATHER), list(WEATHER))
    days.rename_axis(index="from", columns="to").stack().rename("n").to_excel(tmp_path / "n.xlsx")
    assert law(ctmc.load(tmp_path / "n.xlsx")) == pytest.approx(WEATHER)


def test_a_workbook_that_would_not_fit_is_refused_before_it_is_opened(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "m.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 10**6)
    monkeypatch.setattr("ctmc.runtime.memory.free_host_memory", lambda: 10**6)
    with pytest.raises(ctmc.InsufficientMemoryError, match="as large as it claims"):
        ctmc.load(tmp_path / "m.xlsx")


def test_a_matrix_deep_in_a_matlab_struct(tmp_path):
    generator = sparse.csc_array([[-1.0, 1], [3, -3]])
    model = {"name": "m", "n": 2, "chain": {"Q": generator, "notes": ["a", "b"]}}
    scipy_io.savemat(tmp_path / "m.mat", {"model": model})
    chain = ctmc.load(tmp_path / "m.mat")
    assert law(chain) == pytest.approx(TWO)
    assert "model.chain.Q" in chain.notes[0]


LABELS = [
    ["sun", "cloud", "rain", "light snow", "fog"],
    [0, 1, 2, 3, 4],
    [10, 3, 7, 1, 2],
    [0.5, 1.0, 1.5, 2.0, 2.5],
    [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0)],
    ["0,0", "q:100:2", "1,0", "$5_$10", "[a]"],
    ["start", "end", "new", "old", "p"],
    [True, False],
]


def forms(table, edges, folder, word):
    """Each way to write a chain, as a Python object or as the path of a file."""
    triples = list(edges[["from", "to", word]].itertuples(index=False))
    graph = nx.DiGraph([(a, b, {word: value}) for a, b, value in triples])
    yield from (table, edges, graph, table.to_dict("index"), {(a, b): x for a, b, x in triples})
    yield table.T.rename_axis(index="to", columns="from")
    text = table.rename(index=str, columns=str)
    prefixed = text.rename(index="from {}".format, columns="to {}".format)
    yield prefixed
    writers = {
        "table.csv": text.to_csv,
        "german.csv": lambda path: text.to_csv(path, sep=";", decimal=","),
        "turned.csv": lambda path: text.T.to_csv(path, index_label="to\\from"),
        "prefixed.csv": prefixed.to_csv,
        "r.txt": lambda path: text.to_csv(path, sep=" ", index_label=False, quoting=2),
        "edges.csv": edges.to_csv,
        "edges.tsv.xz": lambda p: edges.add_suffix("_status").to_csv(p, sep="\t", index=False),
        "r-edges.txt": lambda path: edges.to_csv(path, sep=" ", index_label=False),
        "graph.edgelist": lambda path: nx.write_edgelist(graph, path, delimiter="|"),
        "table.xlsx": text.to_excel,
    }
    for name, write in writers.items():
        write(folder / name)
        yield folder / name


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from(LABELS), st.sampled_from(["ctmc", "dtmc", "counts"]))
def test_a_shuffled_chain_has_one_law_in_every_form(tmp_path_factory, seed, labels, kind):
    random = np.random.default_rng(seed)
    size = random.integers(2, len(labels) + 1)
    index = pd.Index(labels[:size], tupleize_cols=False)
    values = random.integers(1, 9, (size, size)) * (random.random((size, size)) < 0.7)
    values = values + np.roll(np.eye(size), 1, axis=1)
    jumps = values / values.sum(axis=1, keepdims=True)
    generator = values - np.diag(values.sum(axis=1)) if kind == "ctmc" else jumps - np.eye(size)
    expected = law(ctmc.Chain.from_generator(generator, names=list(index)))
    values = {"ctmc": generator, "dtmc": jumps * random.choice([1, 100]), "counts": values}[kind]
    table = pd.DataFrame(values, index, index)
    table = table.iloc[random.permutation(size), random.permutation(size)]
    word = {"ctmc": "rate", "dtmc": "probability", "counts": "count"}[kind]
    rows = [(index[i], index[j], values[i, j]) for i, j in zip(*values.nonzero(), strict=True)]
    edges = pd.DataFrame(rows, columns=["from", "to", word])
    edges = edges.iloc[random.permutation(len(rows)), random.permutation(3)]
    make = {"ctmc": "from_generator", "dtmc": "from_transition_matrix", "counts": "from_counts"}
    for form in forms(table, edges, tmp_path_factory.getbasetemp(), word):
        if not isinstance(form, Path):
            chain = getattr(ctmc.Chain, make[kind])(form)
        else:
            try:
                chain = ctmc.load(form, kind="counts" if kind == "counts" else None)
            except ctmc.InputError as error:
                assert "--layout matrix" in str(error)
                chain = ctmc.load(form, kind=kind, layout="matrix")
        assert law(chain) == pytest.approx(expected), form
