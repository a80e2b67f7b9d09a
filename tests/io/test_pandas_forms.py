"""Stacked frames, states of several parts, and misspelt labels: in pandas and in files."""

import csv

import numpy as np
import pandas as pd
import pytest

import ctmc
from ctmc import Chain, Lattice, Step
from ctmc.cli.main import run

RING = np.array([[-1, 1, 0, 0], [0, -2, 2, 0], [0, 0, -3, 3], [4, 0, 0, -4.0]])
RING_LAW = pytest.approx([0.48, 0.24, 0.16, 0.12])


def law(chain):
    return ctmc.stationary(chain).pi.tolist()


def loaded(folder, text):
    (folder / "table.csv").write_text(text)
    return ctmc.load(folder / "table.csv")


def test_a_stack_may_keep_its_empty_cells(tmp_path):
    pairs = pd.MultiIndex.from_product([["a", "b"]] * 2)
    stack, known = pd.Series([np.nan, 1, 0.3, 0.7], pairs), pytest.approx([3 / 13, 10 / 13])
    named = stack.rename_axis(["from", "to"])
    for form in stack, stack.to_frame(), stack.reset_index(), named.reset_index(name="p"):
        chain = Chain.from_transition_matrix(form)
        assert law(chain) == known and "Missing values" in chain.notes[0]
    texts = stack.to_csv(), stack.to_csv(header=False), stack.reset_index().to_csv(index=False)
    for text in (*texts, named.to_csv()):
        assert law(loaded(tmp_path, text)) == known


@pytest.mark.parametrize("form", ['"(0, {})"', '"(0,{})"'])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_edges_between_quoted_tuples_need_no_header(form, size, tmp_path):
    rows = (f"{form.format(k)},{form.format((k + 1) % size)},{k + 1.5}\n" for k in range(size))
    weights = 1 / (np.arange(size) + 1.5)
    assert law(loaded(tmp_path, "".join(rows))) == pytest.approx(weights / weights.sum())


@pytest.mark.parametrize("names", [None, ["Q", "S"]])
@pytest.mark.parametrize("phases", [[0, 1], ["up", "down"]])
def test_a_multi_index_on_both_sides(names, phases, tmp_path):
    index = pd.MultiIndex.from_product([[0, 1], phases], names=names)
    frame = pd.DataFrame(RING, index, index)
    frame.to_excel(tmp_path / "table.xlsx")
    chains = [loaded(tmp_path, frame.iloc[:, ::-1].to_csv()), ctmc.load(tmp_path / "table.xlsx")]
    for chain in (*chains, Chain.from_generator(frame.stack([0, 1], future_stack=True))):
        result = ctmc.stationary(chain)
        assert [result.pmf(state) for state in index] == RING_LAW
        assert not names or result.mean("Q") == pytest.approx(0.28)


def test_a_misspelt_row_of_a_generator_is_called_that(tmp_path):
    frame = pd.DataFrame(RING, ["a", "bb", "c", "d"], list("abcd"))
    for form in frame, frame.to_dict("index"):
        with pytest.raises(ctmc.InputError, match=r"row 'bb' has no column.*misspelt"):
            Chain.from_generator(form)
    with pytest.raises(ctmc.InputError, match=r"row 'bb' has no column.*misspelt"):
        loaded(tmp_path, frame.to_csv())


def labelled_queue(note: str = "", shift: float = 0.0):
    return Lattice({"Q": 2}, [Step(1.0, Q=+1), Step(3.0 + shift, Q=-1)])


def test_text_in_a_sweep_is_no_formula_and_the_sweep_resumes(tmp_path, capsys):
    over, path = {"note": ["=1+1", "@home"], "shift": [-1.0]}, tmp_path / "sweep.csv"
    ctmc.sweep(labelled_queue, over, output=path)
    words = [
        "sweep",
        f"{__file__}:labelled_queue",
        "--over",
        "note==1+1,@home",
        "--over",
        "shift=-1",
    ]
    assert run([*words, "--csv"]) == 0
    for text in path.read_text(), capsys.readouterr().out:
        rows = list(csv.DictReader(text.splitlines()))
        assert [(row["note"], float(row["shift"])) for row in rows] == [
            ("'=1+1", -1),
            ("'@home", -1),
        ]
    assert ctmc.sweep(labelled_queue, over, output=path).resumed == 2
    path.write_text(path.read_text().replace("'=", "=").replace("'@", "@"))  # as earlier releases
    assert ctmc.sweep(labelled_queue, over, output=path).resumed == 2
