"""Whatever shows a truncation error says whether it is a bound or an estimate."""

import csv
import io
import json

import numpy as np
import pytest

import ctmc
from ctmc import Lattice, Step
from ctmc.cli.main import run


def queue(tabled: int = 0):
    """No drift can be checked beyond the end of a table."""
    service = (lambda Q: np.full(2000, 2.0)[Q]) if tabled else 2.0
    return Lattice({"Q": None}, [Step(1.0, Q=+1), Step(service, Q=-1)])


@pytest.fixture
def printed(capsys):
    def output(command, *words):
        assert run([command, f"{__file__}:queue", *words]) == 0
        return capsys.readouterr().out

    return output


@pytest.mark.parametrize(
    ("solve", "label"),
    [
        (lambda: ctmc.stationary(queue(), measures="mean[Q]"), "a bound"),
        (lambda: ctmc.stationary(queue(1)), "an estimate"),
        (lambda: ctmc.stationary(queue(), truncation=20), "an estimate"),
        (lambda: ctmc.stationary(ctmc.models.Observer(1.0, 1.0, 1.0)), "an estimate"),
        (lambda: ctmc.transient(queue(), time=1.0, initial={"Q": 0}), "a bound"),
        (lambda: ctmc.transient(queue().chain(9), time=1e4, initial={"Q": 0}), "a bound"),
    ],
)
def test_a_result_has_one_row_that_says_which(solve, label, tmp_path):
    result = solve()
    (row,) = (line for line in repr(result).splitlines() if line.startswith("  truncation"))
    assert row.endswith(label) and label in result._repr_html_() and " in [" not in repr(result)
    ctmc.save(tmp_path / "law.npz", result)
    loaded = ctmc.load(tmp_path / "law.npz")
    assert (loaded.truncation_bound, loaded.intervals) == (
        result.truncation_bound,
        result.intervals,
    )
    assert row in repr(loaded) and loaded.notes == result.notes


def test_a_loose_bound_comes_with_the_estimate_and_the_interval():
    text = repr(ctmc.stationary(queue(), truncation=20, bound=True, measures="mean[Q]"))
    assert "a bound (the estimate is" in text and " in [0.9" in text


def test_solve_prints_intervals_only_if_they_matter_or_are_asked_for(printed):
    assert "a bound" in (text := printed("solve")) and "interval" not in text
    assert "interval" in printed("solve", "--bound")
    record = json.loads(printed("solve", "--tabled", "1", "--json"))
    assert (record["truncation_bound"], record["intervals"]) == (None, {})


def test_a_sweep_says_which_at_each_point(printed):
    found, words = ctmc.sweep(queue, {"tabled": [0, 1]}), ("sweep", "--over", "tabled=0,1")
    for text in repr(found), printed(*words):
        assert [line.split(", ")[-1] for line in text.splitlines()[-2:]] == [
            "a bound",
            "an estimate",
        ]
    points = json.loads(printed(*words, "--json"))["points"]
    for first, second in (
        found.table(),
        points,
        csv.DictReader(io.StringIO(printed(*words, "--csv"))),
    ):
        assert [row["truncation_error_kind"] for row in (first, second)] == ["bound", "estimate"]
        assert 0 < float(first["truncation_bound"]) < 1e-10 and not second["truncation_bound"]
