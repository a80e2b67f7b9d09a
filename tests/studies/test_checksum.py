"""A sweep resumes only from the points of a problem that computes the same."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ctmc
from ctmc import Jump, Lattice, Step
from ctmc.models import Observer
from ctmc.studies.checksum import checksum, has_checksum

SAMPLES = Path(__file__).parents[1] / "samples"
OVER = {"th": [0.0, 1.0]}


def queue(rate):
    return lambda th: Lattice({"Q": None}, [Step(1.0, Q=1), Step(lambda Q: rate(Q, th), Q=-1)])


OLD, NEW = queue(lambda Q, th: 2 + th * Q), queue(lambda Q, th: 2 + th * (Q - 1))


@pytest.mark.parametrize(
    ("old", "new", "over"),
    [
        (OLD, NEW, OVER),
        (
            Observer(lam=1, mu=1, nu=lambda Q, S: 1.0 + 0 * Q),
            Observer(lam=1, mu=1, nu=lambda Q, S: 2.0 + 0 * Q),
            {"lam": [1.0]},
        ),
        (lambda th: Observer(1, 1, 1 + th), lambda th: Observer(1, 1, 1 + 2 * th), OVER),
    ],
)
def test_models_that_differ_inside_a_function_are_told_apart(old, new, over, tmp_path):
    options = {"output": tmp_path / "sweep.csv", "truncation": 32}
    first = ctmc.sweep(old, over, **options)
    with pytest.raises(ctmc.InputError, match="another model"):
        ctmc.sweep(new, over, **options)
    assert ctmc.sweep(old, over, **options).points == first.points


def lattice(service=2.0, rare=1e-30, to=0, **more):
    rules = [Step(1.0, Q=1), Step(service, Q=-1), Jump(rare, Q=to)]
    return Lattice({"Q": None}, rules, **{"rewards": {"r": lambda Q: Q}} | more)


@pytest.mark.parametrize(
    "change",
    [
        {"service": lambda Q: 2.0 + 1e-6 * (Q == 31)},
        {"service": lambda Q: 2.0 - 1.5 * (Q > 5000)},
        {"rare": 1.001e-30},
        {"to": 1},
        {"edge": (0,)},
        {"valid": lambda Q: Q != 20},
        {"rewards": {"r": lambda Q: -Q}},
    ],
)
def test_any_change_in_what_is_computed_shows(change):
    saved = checksum(lattice(), ctmc.stationary(lattice(), truncation=32))
    assert has_checksum(lattice(service=lambda Q: 2 * np.minimum(Q, 1)), saved)
    assert not has_checksum(lattice(**change), saved)


@pytest.mark.parametrize("name", ["sweep-1-lattice.csv", "sweep-1-checksums.json"])
def test_stored_files_resume_for_their_own_model_only(name, tmp_path):
    path = shutil.copy(SAMPLES / name, tmp_path)
    with pytest.raises(ctmc.InputError, match=r"at th=1.0, mean\[Q\] is"):
        ctmc.sweep(NEW, OVER, measures="mean[Q]", output=path)
    found = ctmc.sweep(OLD, OVER, measures="mean[Q]", output=path)
    assert found.resumed == 2
    assert found["mean[Q]"] == pytest.approx([1, 1 / (np.e - 2) - 1])


def test_a_stored_checksum_still_matches(tmp_path):
    path = shutil.copy(SAMPLES / "sweep-1-checksums.json", tmp_path)
    before = json.loads(Path(path).read_text())
    ctmc.sweep(OLD, OVER, measures="mean[Q]", output=path)
    added = {"truncation_bound": None, "truncation_error_kind": "estimate"}
    migrated = {"format_version": 2, "points": [point | added for point in before["points"]]}
    # A point that is solved again gets a new time.
    assert json.loads(Path(path).read_text()) == before | migrated
