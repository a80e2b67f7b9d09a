import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_queue import Queue

import ctmc
from ctmc.studies.sweep import SweepWarning
from ctmc.studies.sweep_file import SweepFile

TESTS = Path(__file__).parents[1]
QUEUE = Queue(lam=1.0, mu=2.0)
OVER = {"mu": [2.0, 3.0, 5.0, 9.0]}
MEANS = [1, 1 / 2, 1 / 4, 1 / 8]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks and limits")


@pytest.fixture(params=["csv", "json"])
def path(request, tmp_path):
    return tmp_path / f"sweep.{request.param}"


def saved_means(path):
    """As another program would read them."""
    if path.suffix == ".json":
        return [point["measures"]["mean"] for point in json.loads(path.read_text())["points"]]
    rows = csv.DictReader(path.read_text().splitlines())
    return [float(row["mean"]) if row["mean"] else None for row in rows]


def test_a_finished_sweep_is_read_back_exactly(path):
    first, again = (ctmc.sweep(QUEUE, OVER, output=path) for _ in range(2))
    assert (first.resumed, again.resumed) == (0, 4)
    assert again.points == first.points
    assert saved_means(path) == first["mean"].tolist() == pytest.approx(MEANS)
    assert f"ctmc {ctmc.__version__}" in path.read_text()


def test_a_value_lost_in_an_editor_is_solved_again(path):
    mean = float(ctmc.sweep(QUEUE, OVER, output=path)["mean"][2])
    path.write_text(path.read_text().replace(repr(mean), "NaN") + "\n", encoding="utf-8-sig")
    again = ctmc.sweep(QUEUE, OVER, output=path)
    assert again.resumed == 3
    assert saved_means(path) == pytest.approx(MEANS)


def test_a_file_cut_at_any_byte_keeps_its_whole_points(path):
    found = ctmc.sweep(QUEUE, {"mu": [2.0, 3.0]}, output=path)
    whole = path.read_bytes()
    labels = [point["parameters"] for point in found.points]
    for length in range(whole.index(b"\n") + 1, len(whole)):
        path.write_bytes(whole[:length])
        rows = SweepFile(path, found.settings, labels, found.measures)._read()
        assert rows == found.points[: whole[:length].count(b"\n") - 1]


KILLED = """
import sys, time
import ctmc
from small_queue import Queue

def queue(mu):
    if mu == 5:
        print("at the third point", flush=True)
        time.sleep(600)
    return Queue(lam=1.0, mu=mu)

ctmc.sweep(queue, {"mu": [2.0, 3.0, 5.0, 9.0]}, output=sys.argv[1])
"""


@pytest.mark.slow
@posix
def test_a_killed_sweep_resumes(tmp_path):
    path = tmp_path / "sweep.json"
    command = [sys.executable, "-c", KILLED, path]
    with subprocess.Popen(command, cwd=TESTS, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "at the third point\n"
            with pytest.raises(ctmc.InputError, match="Another sweep is writing"):
                ctmc.sweep(QUEUE, OVER, output=path)
        finally:
            process.kill()
    assert saved_means(path) == pytest.approx(MEANS[:2])
    assert ctmc.sweep(QUEUE, OVER, output=path).resumed == 2
    assert saved_means(path) == pytest.approx(MEANS)


@posix
def test_a_sweep_resumes_after_a_full_disk(path):
    import resource

    ctmc.sweep(QUEUE, OVER, output=path)
    room = len(b"".join(path.read_bytes().splitlines(keepends=True)[:3])) + 60
    path.unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for size in room, 100:  # full in the third point, and then still full at the next try
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(ctmc.SolveError, match="run the same sweep again"):
                ctmc.sweep(QUEUE, OVER, output=path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ctmc.sweep(QUEUE, OVER, output=path).resumed == 2
    assert saved_means(path) == pytest.approx(MEANS)
    assert list(path.parent.iterdir()) == [path]


def test_failed_points_are_saved_and_tried_again(path):
    def flaky(mu):
        if mu == 3:
            raise ctmc.InsufficientMemoryError('Too "large",\nfor now.')
        return Queue(lam=1.0, mu=mu)

    with pytest.warns(SweepWarning):
        ctmc.sweep(flaky, OVER, output=path)
    assert saved_means(path)[1] is None
    assert "for now." in path.read_text()
    assert ctmc.sweep(QUEUE, OVER, output=path).resumed == 3
    assert saved_means(path) == pytest.approx(MEANS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": Queue(lam=1.5, mu=2.0)}, "lam is 1.0 there and 1.5 here"),
        ({"over": {"mu": [2.0, 3.0, 5.0, 8.0]}}, "over is"),
        ({"measures": "cost"}, "measures is mean there and cost here"),
        ({"tol": 1e-6}, "tol is not set there"),
        ({"truncation": 64}, "truncation is"),
        ({"method": "gth"}, "method is"),
    ],
)
def test_other_settings_are_never_mixed_in(path, change, message):
    ctmc.sweep(QUEUE, OVER, output=path)
    before = path.read_bytes()
    with pytest.raises(ctmc.InputError, match=message):
        ctmc.sweep(**{"model": QUEUE, "over": OVER, "output": path} | change)
    assert path.read_bytes() == before


def test_a_changed_lattice_is_other_settings(tmp_path):
    def sweep(lam):
        def queue(mu):
            return ctmc.Lattice({"Q": None}, [ctmc.Step(lam, Q=+1), ctmc.Step(mu, Q=-1)])

        return ctmc.sweep(queue, {"mu": [3.0]}, measures="mean[Q]", output=tmp_path / "s.json")

    assert [sweep(1.0).resumed, sweep(1.0).resumed] == [0, 1]
    with pytest.raises(ctmc.InputError, match="other settings"):
        sweep(1.001)


@pytest.mark.parametrize("content", [b"notes", b"a,b\n1,2\n", b"{}\n", b"[1]", b"\xff\x00\n"])
def test_another_kind_of_file_is_not_overwritten(path, content):
    path.write_bytes(content)
    with pytest.raises(ctmc.InputError, match="not the file of a sweep"):
        ctmc.sweep(QUEUE, OVER, output=path)
    assert path.read_bytes() == content


def test_a_later_format_is_refused(tmp_path):
    path = tmp_path / "sweep.json"
    path.write_text('{"format_version": 3, "settings": {}, "points": []}')
    with pytest.raises(ctmc.InputError, match="has format 3"):
        ctmc.sweep(QUEUE, OVER, output=path)


def test_format_1_is_still_read(path):
    shutil.copy(TESTS / "samples" / f"sweep-1{path.suffix}", path)
    with pytest.warns(SweepWarning, match="Unstable"):
        found = ctmc.sweep(QUEUE, {"mu": [1.0, 2.0, 3.0]}, output=path)
    assert found.resumed == 2
    np.testing.assert_allclose(found["mean"], [np.nan, 1, 0.5])
    assert found["truncation_error_kind"].tolist() == [None, "estimate", "estimate"]
    assert np.isnan(found["truncation_bound"]).all()
    with pytest.warns(SweepWarning):
        again = ctmc.sweep(QUEUE, {"mu": [1.0, 2.0, 3.0]}, output=path)
    assert again.points[1:] == found.points[1:] and "truncation_bound" in path.read_text()


def test_format_2_keeps_the_bounds(path):
    def queue(mu):
        return ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(mu, Q=-1)])

    shutil.copy(TESTS / "samples" / f"sweep-2{path.suffix}", path)
    found = ctmc.sweep(queue, {"mu": [2.0, 3.0]}, measures="mean[Q]", output=path)
    assert found.resumed == 2 and found["truncation_error_kind"].tolist() == ["bound"] * 2
    assert all(0 < bound < 1e-10 for bound in found["truncation_bound"])
