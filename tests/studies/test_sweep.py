import csv
import io
import json
import sys

import jax
import numpy as np
import pytest
from small_queue import Queue, register

import ctmc
from ctmc.cli.main import run
from ctmc.cli.model_command import ModelFlags
from ctmc.cli.ranges import read_values
from ctmc.studies.sweep import SweepWarning

QUEUE = Queue(lam=1.0, mu=2.0)


def test_columns_have_an_axis_for_each_parameter():
    lam, mu = np.array([0.5, 1.0]), np.array([2.0, 3.0, 5.0])
    found = ctmc.sweep(QUEUE, {"lam": lam, "mu": mu}, measures=["mean", "pmf[0]"])
    rho = lam[:, None] / mu
    np.testing.assert_allclose(found["mean"], rho / (1 - rho), rtol=1e-10)
    np.testing.assert_allclose(found["pmf[0]"], 1 - rho, rtol=1e-10)
    np.testing.assert_array_equal(found["lam"] / found["mu"], rho)
    assert list(found.table()[1].items())[:2] == [("lam", 0.5), ("mu", 3.0)]


@pytest.mark.parametrize("model", [QUEUE, ctmc.models.Observer(lam=1.0, mu=2.0, nu=1.0)], ids=repr)
def test_points_of_one_shape_share_a_compilation(model, caplog):
    ctmc.sweep(model, {"mu": [2.0]}, truncation=32)
    with jax.log_compiles():
        ctmc.sweep(model, {"mu": [2.5, 3, 7.0], "lam": [0.5, 1]}, truncation=32)
        jax.jit(lambda witness: witness + 1)(1.0)
    assert caplog.text.count("Finished XLA compilation") == 1


def test_a_failed_point_is_recorded_and_the_others_go_on():
    def queue(load):
        return Queue(lam=1.0, mu=1 / load)

    with pytest.warns(SweepWarning, match="2 of 4 points failed. At load=2: Unstable"):
        found = ctmc.sweep(queue, {"load": [2, 0.5, 0, 0.25]})
    np.testing.assert_allclose(found["mean"], [np.nan, 1, np.nan, 1 / 3])
    assert "ZeroDivisionError" in found.failures[1]["failure"]


def test_the_command_prints_json_and_exits_with_3_after_a_failure(monkeypatch, capsys):
    register(monkeypatch)
    assert run(["sweep", "queue", "--lam", "1", "--over", "mu=1:3:1", "--json"]) == 3
    printed = capsys.readouterr()
    record = json.loads(printed.out)
    assert [point["measures"]["mean"] for point in record["points"]] == pytest.approx(
        [None, 1, 0.5]
    )
    assert (record["failed"], record["format_version"], record["settings"]["lam"]) == (1, 2, 1)
    assert "1 of 3 points failed. At mu=1.0: Unstable" in printed.err


def test_the_command_prints_csv(monkeypatch, capsys):
    register(monkeypatch)
    flags = "sweep queue --lam 1 --mu 2 --over prices=[1,0],[2,3] --measure cost --csv"
    assert run(flags.split()) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [row["prices"] for row in rows] == ["1.0,0.0", "2.0,3.0"]
    assert [float(row["cost"]) for row in rows] == pytest.approx([3, 8])


def test_the_table_the_plot_and_the_progress_bar(monkeypatch, capsys, tmp_path):
    pytest.importorskip("matplotlib")
    register(monkeypatch)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    flags = "sweep queue --lam 1 --over mu=2,3,5 --over servers=1:2 --plot"
    assert run([*flags.split(), str(tmp_path / "sweep.svg")]) == 0
    printed = capsys.readouterr()
    assert ["5", "1", "0.25"] in [line.split()[:3] for line in printed.out.splitlines()]
    assert "6/6" in printed.err
    assert "servers = 2" in (tmp_path / "sweep.svg").read_text()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("mu=3, 1,2", [3.0, 1.0, 2.0]),
        ("mu=0:0.3:0.1,inf", [0.0, 0.1, 0.2, 0.3, np.inf]),
        ("mu=lin:0.4:0.1:4", [0.4, 0.3, 0.2, 0.1]),
        ("mu=log:1e-3:10:5", [0.001, 0.01, 0.1, 1.0, 10.0]),
        ("servers=1:3,8", [1, 2, 3, 8]),
        ("servers=log:1:4:5", [1, 2, 3, 4]),
        ("prices[1]=1,2", [1.0, 2.0]),
    ],
)
def test_values_are_read(text, values):
    (read,) = read_values(ModelFlags(Queue, {}), [text]).values()
    assert repr(read) == repr(values)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--over mu", "NAME=VALUES"),
        ("--over mu=1:2", "LOW:HIGH:STEP"),
        ("--over mu=log:1:2", "LOW:HIGH:COUNT"),
        ("--over mu=log:0:1:3", "positive"),
        ("--over mu=lin:0:1:2.5", "whole number"),
        ("--over mu=lin:2:3:1e9", "at most"),
        ("--over mu=2,,3", "must be numbers"),
        ("--over mu=0.1,0.2", "Unstable"),
        ("--mu 2 --over servers=1.5", "whole number"),
        ("--mu 2 --over prices=1,2", "is a list"),
        ("--over mu=2 --measure nothing", "Unknown measure"),
        ("--over mu=2 --method nothing", "Unknown method"),
        ("--over mu=2 --tol 2", "tol"),
        ("--over mu=2 --truncation 0", "truncation"),
        ("--over mu=2 --json --csv", "one of"),
    ],
)
def test_bad_input_leaves_no_file(monkeypatch, capsys, tmp_path, flags, message):
    register(monkeypatch)
    output = ["--output", str(tmp_path / "sweep.csv")]
    assert run(["sweep", "queue", "--lam", "1", *flags.split(), *output]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_parameter_of_one_mode_is_left_out_of_the_others():
    models = [
        ctmc.models.ThresholdQueue(1.0, 1.0, 0.8, 2.0, 5, "poisson", 1.0),
        ctmc.models.ThresholdQueue(1.0, 1.0, 0.8, 2.0, 5, "arrival"),
    ]
    found = ctmc.sweep(models[0], {"adapt": ["poisson", "arrival"]})
    assert found["mean"] == pytest.approx([model.exact().mean for model in models])


def test_a_parameter_of_a_distribution(capsys):
    words = "departure-mg1 --lam 1 --r1 1 --r2 1 --K 0 --work exp(rate=2) --over work.rate=2,5"
    assert run(["sweep", *words.split(), "--json"]) == 0
    points = json.loads(capsys.readouterr().out)["points"]
    assert [point["measures"]["mean"] for point in points] == pytest.approx([1, 1 / 4])


def test_a_frame_is_labelled_by_the_parameters():
    found = ctmc.sweep(QUEUE, {"prices": [[1, 0], [2, 3]], "mu": [2.0, 3.0]}, measures="cost")
    frame = found.to_frame()
    assert frame.index.names == ["prices", "mu"]
    assert frame["cost"].to_dict()[(2, 3), 3.0] == pytest.approx(9.5)


def test_any_part_of_a_parameter_can_be_varied():
    work = "hyperexp(probs=[0.5,0.5],rates=[2,2])"
    model = ctmc.models.DepartureMG1(1.0, 1.0, 1.0, 0, work)
    found = ctmc.sweep(model, {"work.rates[1]": [2, 4]}, measures="p_empty", exact=True)
    assert found["p_empty"] == pytest.approx([1 / 2, 5 / 8])


def test_an_array_stays_one_when_an_entry_is_varied():
    def machine(rates=np.array([1.0, 1.0])):  # noqa: B008
        fail, repair = 2 * rates
        return ctmc.Chain.from_generator([[-fail, fail], [repair, -repair]])

    assert ctmc.sweep(machine, {"rates[1]": [3]}, measures="pmf[0]")["pmf[0]"] == pytest.approx(
        0.75
    )
