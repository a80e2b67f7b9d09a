"""A law on the kept states of a lattice is saved, shown and read again without its box."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import ctmc
from ctmc.cli.main import run
from ctmc.io import subset_files
from ctmc.results.subset_law import SubsetLaw

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(scope="module")
def result():
    """Two independent queues and a switch. The longest axis is not the first."""
    rates = {"A": (1.0, 8.0), "B": (1.0, 2.0), "on": (3.0, 1.0)}
    rules = [
        ctmc.Step(rate, **{name: change})
        for name, pair in rates.items()
        for rate, change in zip(pair, (+1, -1), strict=True)
    ]
    lattice = ctmc.Lattice(
        {"A": None, "B": None, "on": 2},
        rules,
        labels={"idle": lambda B: B == 0},
        rewards={"cost": lambda A, B: 7.0 * A + B, "rent": lambda A: 2.0},
        lyapunov=lambda A, B: 1.0 * A**2 + B**2,
    )
    solved = ctmc.stationary(lattice, measures=["mean[B]"], bound=True)
    assert isinstance(solved.law, SubsetLaw)
    return solved


@pytest.fixture
def huge_box(monkeypatch):
    """Every box counts as too large to build."""
    monkeypatch.setattr(subset_files, "_MODEST", 0)
    monkeypatch.setattr(subset_files, "_MODEST_RATIO", 0)
    monkeypatch.setattr(SubsetLaw, "pi", property(lambda _: pytest.fail("The box was built.")))


def assert_same(loaded, result):
    (columns, pi), (our_columns, ours) = loaded.kept(), result.kept()
    np.testing.assert_equal((columns, pi), (our_columns, ours))
    for name in ("extents", "truncation", "backend", "truncation_bound", "intervals"):
        assert getattr(loaded, name) == getattr(result, name)
    assert_known_values(loaded)


def assert_known_values(law):
    found = [law.prob("idle"), law.reward("cost"), law.reward("rent"), law.pmf(1, 0, 1)]
    assert found == pytest.approx([0.5, 2, 2, 7 / 64 * 0.5 * 0.75], rel=1e-9)


def test_a_modest_box_is_saved_in_version_1(result, tmp_path):
    ctmc.save(tmp_path / "law.npz", result)
    with np.load(tmp_path / "law.npz") as file:
        assert file["format_version"] == 1
        np.testing.assert_array_equal(file["pi"], result.pi)
    assert_same(ctmc.load(tmp_path / "law.npz"), result)


def test_a_huge_box_is_never_built(result, huge_box, tmp_path, capsys):
    path = tmp_path / "law.npz"
    ctmc.save(path, result)
    assert np.load(path)["format_version"] == 2
    assert_same(ctmc.load(path), result)
    shown = ["--json", "--plot", str(tmp_path / "law.svg"), "--output", str(tmp_path / "law.csv")]
    assert run(["solve", str(path), *shown]) == 0
    assert next(iter(json.loads(capsys.readouterr().out)["most_likely"])) == "(A=0, B=0, on=1)"
    table = np.loadtxt(tmp_path / "law.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table, result.to_frame().reset_index().to_numpy())
    assert table[:3, :3].tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, 0]]


def test_npy_holds_the_box(result, tmp_path, request):
    box = np.asarray(result.pi)
    request.getfixturevalue("huge_box")
    ctmc.save(tmp_path / "law.npy", result)
    np.testing.assert_array_equal(np.load(tmp_path / "law.npy"), box)


def test_a_box_beyond_the_disk_is_refused(result, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(ctmc.InputError, match=r"Save to \.npz"):
        ctmc.save(tmp_path / "law.npy", result)
    assert not list(tmp_path.iterdir())


def test_format_2_is_still_read():
    saved = ctmc.load(SAMPLES / "result-2.npz")
    assert_known_values(saved)
    low, high = saved.intervals["mean[B]"]
    assert low <= 1 <= high < low + 1e-6
