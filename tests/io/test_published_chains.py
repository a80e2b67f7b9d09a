"""Public benchmark chains and their published answers. Their licences keep them outside."""

from pathlib import Path

import numpy as np
import pytest

import ctmc

FOLDER = Path(__file__).parents[3] / "shared" / "chains"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason=f"the files are not in {FOLDER}")
PREMIUM = 0.9999615335623628


def test_every_file_loads_but_the_one_with_a_wrong_row():
    paths = [p for p in FOLDER.glob("*/*") if p.suffix in (".tra", ".drn", ".pexp")]
    assert len(paths) >= 15
    assert all(ctmc.load(path).size > 1 for path in paths)
    with pytest.raises(ctmc.InputError, match=r"134.*0\.9666"):
        ctmc.load(FOLDER / "mm" / "rw136.mtx")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "measure", "value", "rtol"),
    [
        ("prism/cluster.sm.tra", "prob[premium]", PREMIUM, 1e-12),
        ("prism/cluster.sm.exact.tra", "prob[premium]", PREMIUM, 1e-12),
        ("prism/cluster.sm.rows.tra", "prob[premium]", PREMIUM, 1e-12),
        ("prism/cluster.sm.pexp", "prob[premium]", PREMIUM, 1e-12),
        ("storm/cluster2.drn", "prob[premium]", PREMIUM, 1e-12),
        ("prism/dice.pm.tra", "pmf[7]", 1 / 6, 1e-12),
        ("storm/die.tra", "pmf[12]", 1 / 6, 1e-12),
        ("small/tandem_c5.npz", "reward[reward]", 5.679249959967679, 1e-12),
        ("small/kanban_t1.npz", "reward[reward]", 0.0925846346333826, 1e-12),
        ("small/fms_n2.npz", "reward[reward]", 29.154698799657936, 1e-12),
        ("small/cluster_N4.npz", "reward[reward]", 0.9999212408513793, 1e-12),
        ("small/polling_N8.npz", "reward[reward]", 0.14378276964032002, 1e-12),
        ("large/fms_n5.npz", "reward[reward]", 74.3734869239, 1e-8),
        ("large/cluster_N64.npz", "reward[reward]", 0.998702780709, 1e-8),
    ],
)
def test_published_answers(name, measure, value, rtol):
    result = ctmc.stationary(ctmc.load(FOLDER / name), tol=min(rtol / 10, 1e-10))
    np.testing.assert_allclose(result.measure(measure), value, rtol=rtol)


def test_a_property_of_the_variables():
    result = ctmc.stationary(ctmc.load(FOLDER / "prism" / "poll2.tra"))
    waiting = result.expectation(lambda s1, s, a: (s1 == 1) & ~((s == 1) & (a == 1)))
    assert waiting == pytest.approx(5507501 / 53787801, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "constants", "measure", "value"),
    [
        ("kanban.prism", {"t": 1}, "reward[throughput]", 0.0925846346333826),
        ("kanban.jani", {"t": 1}, "reward[throughput]", 0.0925846346333826),
        ("fms.prism", {"n": 2}, "reward[productivity]", 29.154698799657936),
        ("tandem.prism", {"c": 15}, "reward[customers]", 15.798592927169762),
        ("cluster.prism", {"N": 4}, "prob[premium]", 0.9999212408513793),
        ("polling.8.prism", {}, "reward[waiting]", 0.14378276964032002),
    ],
)
def test_published_answers_from_the_models(name, constants, measure, value):
    pytest.importorskip("stormpy", "2", reason="Storm comes with the extra 'storm'")
    result = ctmc.stationary(ctmc.load(FOLDER / "models" / name, constants=constants))
    np.testing.assert_allclose(result.measure(measure), value, rtol=1e-9)
