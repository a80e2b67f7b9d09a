import json

import numpy as np
import pytest
from small_queue import Queue, register

import ctmc
from ctmc.cli.main import run
from ctmc.fitting.fit import fit
from ctmc.fitting.regions import Region

FLAGS = ["fit", "queue", "--lam", "1", "--mu", "1", "--servers", "2"]


class Misprinted(Queue):
    """Predicts a root that is off by one part in a million."""

    def regions(self, result):
        (right,) = super().regions(result)
        wrong = Region("misprinted", right.points, right.values, roots=right.predicted * 1.000001)
        return [right, wrong, Region("short", [0], result.pi[:1], roots=[1j, -1j])]


def test_a_right_prediction_agrees(monkeypatch, capsys):
    register(monkeypatch)
    assert run([*FLAGS, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    (term,) = record["regions"][0]["terms"]
    assert record["agrees"] is True
    assert (term["predicted"], term["fitted"]) == (0.5, pytest.approx(0.5, rel=1e-12))
    assert term["weight"] == pytest.approx(1 / 6)  # π(2) of M/M/2 at half load


def test_a_wrong_predicted_root_is_caught(monkeypatch, capsys):
    register(monkeypatch, Misprinted)
    assert run([*FLAGS, "--json"]) == 1
    record = json.loads(capsys.readouterr().out)
    assert record["agrees"] is False
    assert [r["verdict"] for r in record["regions"]] == ["agrees", "disagrees", "undecided"]
    assert record["regions"][1]["terms"][0]["fitted"] == pytest.approx(0.5, rel=1e-12)
    assert record["regions"][2]["terms"][0]["predicted"] == {"real": 0, "imag": 1}


@pytest.mark.slow
def test_the_table_and_the_plot(monkeypatch, capsys, tmp_path):
    pytest.importorskip("matplotlib")
    register(monkeypatch, Misprinted)
    assert run([*FLAGS, "--plot", str(tmp_path / "fit.svg")]) == 1
    assert "DISAGREES in 1 of 3 regions. 1 could not be decided." in capsys.readouterr().out
    assert "misprinted: disagrees" in (tmp_path / "fit.svg").read_text()


def test_the_lines_of_the_observer_chain_follow_proposition_2():
    found = fit(ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0))
    terms = [term for region in found.regions for term in region.terms if term.fitted is not None]
    assert found.agrees
    assert len(terms) >= len(found.regions) >= 4
    np.testing.assert_allclose([t.fitted for t in terms], [t.predicted for t in terms], rtol=1e-6)


def test_a_chain_without_a_prediction_is_refused():
    with pytest.raises(ctmc.InputError, match="predicts no mixture"):
        fit(ctmc.Chain.from_generator([[-1, 1], [1, -1]]))
