import json
import math

import pytest
from small_queue import Queue, register

import ctmc
from ctmc.cli.main import run

QUEUE = Queue(lam=1.0, mu=2.0)


def true_error(n):
    """Blocked at n, M/M/1 at half load is off by 2^(1-n) in L1, and more in its mean."""
    return max(2.0 ** (1 - n), n / (2.0**n - 1))


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_errors_rate_and_smallest_size_are_those_of_theory(tol):
    study = ctmc.truncation_study(QUEUE, tol=tol)
    assert study.smallest == next(n for n in range(2, 99) if true_error(n) <= tol)
    assert study.rate == ("geometric", pytest.approx(0.52, abs=0.06))
    *points, largest = study.points
    assert largest.distance is None
    for point in points:
        n = point.truncation
        assert point.distance == pytest.approx(
            true_error(n), abs=2 * true_error(largest.truncation) + 1e-13
        )
        assert point.edge_mass == pytest.approx(1 / (2.0**n - 1))
        assert point.measures == {"mean": pytest.approx(1 - n / (2.0**n - 1))}
        assert point.states == n
        assert point.seconds > 0


def test_sizes_too_small_for_a_measure_are_passed_over():
    study = ctmc.truncation_study(QUEUE, measures="pmf[20]")
    assert study.points[0].truncation == 24
    assert study.smallest == math.ceil(1 - math.log2(1e-10))


def test_a_heavy_tail_converges_like_a_power_and_does_not_meet_tol():
    # π(k) falls like k^-3, so the mass beyond N falls like N^-2.
    rules = [ctmc.Step(lambda Q: Q + 1.0, Q=+1), ctmc.Step(lambda Q: Q + 3.0, Q=-1)]
    study = ctmc.truncation_study(ctmc.Lattice({"Q": None}, rules), [64, 128, 256, 512, 1024])
    assert study.rate == ("power", pytest.approx(2, abs=0.05))
    assert study.smallest is None
    assert "No truncation up to 1,024" in study.note


def test_edge_rules_are_compared(monkeypatch, capsys):
    register(monkeypatch)
    flags = (
        "truncation queue --lam 1 --mu 2 --truncations 8,16:64:16 --edge block --edge Q=0 --json"
    )
    assert run(flags.split()) == 0
    blocked, redirected = json.loads(capsys.readouterr().out)["studies"]
    assert [point["truncation"] for point in blocked["points"]] == [8, 16, 32, 48, 64]
    assert (blocked["edge"], redirected["edge"]) == ("block", "Q=0")
    assert redirected["points"][0]["distance"] > blocked["points"][0]["distance"]
    assert redirected["smallest"] >= blocked["smallest"] == 39
    assert redirected["points"][-1]["measures"]["mean"] == pytest.approx(1, rel=1e-12)


@pytest.mark.slow
def test_the_table_and_the_plot(monkeypatch, capsys, tmp_path):
    pytest.importorskip("matplotlib")
    register(monkeypatch)
    assert (
        run(
            [*["truncation", "queue", "--lam", "1", "--mu", "2", "--plot"], str(tmp_path / "n.svg")]
        )
        == 0
    )
    assert "meets tol = 1e-10 is 39." in capsys.readouterr().out
    assert "smallest is 39" in (tmp_path / "n.svg").read_text()


def test_what_was_solved_before_memory_ran_out_is_shown(monkeypatch, capsys):
    register(monkeypatch)
    assert (
        run(
            [
                "truncation",
                "queue",
                "--lam",
                "1",
                "--mu",
                "2",
                "--truncations",
                "8,16,1e15",
                "--json",
            ]
        )
        == 3
    )
    printed = capsys.readouterr()
    assert len(json.loads(printed.out)["studies"][0]["points"]) == 2
    assert "memory" in printed.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--truncations 8", "at least two"),
        ("--truncations 1,8", "at least 2"),
        ("--truncations 8.5,9", "whole number"),
        ("--measure nothing", "Unknown measure"),
        ("--edge nowhere", "nowhere"),
        ("--tol 0", "tol must be positive"),
    ],
)
def test_bad_input(monkeypatch, capsys, flags, message):
    register(monkeypatch)
    assert run(["truncation", "queue", "--lam", "1", "--mu", "2", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_frame_is_labelled_by_the_truncation():
    frame = ctmc.truncation_study(QUEUE, [8, 16]).to_frame()
    assert frame["edge_mass"].to_dict() == pytest.approx({8: 1 / 255, 16: 1 / 65535})
