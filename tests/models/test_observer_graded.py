"""The observer model on its graded grid."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc
from ctmc.models import Observer
from ctmc.models.observer.graded_law import GradedLaw
from ctmc.models.observer.grid import Grid

TINY = Observer(1.0, 1.0, 1e-12)
MEASURES = [
    *Observer.default_measures,
    *("moment[0]", "moment[5]", "pmf[1]", "pmf[777]", "pmf[150,900]", "pmf[901,900]", "pmf[0,500]"),
    *("pgf[1,1]", "pgf[0.999,0.5]", "pgf[0,0]", "pgf[0.3,0.998]", "pgf[1.001,1]", "pgf[-1,-1]"),
]


@pytest.fixture(scope="module")
def tiny():
    return ctmc.stationary(TINY)


def graded(model, **options):
    result = ctmc.stationary(model, method="control-instants", **options)
    assert isinstance(result.law, GradedLaw)
    return result


@given(st.floats(-14, -1.5), st.floats(0, 30))
def test_a_grid_sums_and_interpolates_a_geometric_sequence(exponent, depth):
    decay = 10.0**exponent
    grid, k = Grid.graded(1, 40 / decay, decay, 22), np.floor([depth / decay])
    values, total = np.exp(-decay * grid.nodes), -1 / np.expm1(-decay)
    assert grid.weights @ values == pytest.approx(total, rel=1e-14)
    assert grid.at(values, k) == pytest.approx(np.exp(-decay * k), rel=1e-12, abs=0)
    below = -np.expm1(-decay * k) * total
    assert grid.sums_before(values, k) == pytest.approx(below, rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "nu"), [(0.01, 1e-4), (1, 0.01), (2.5, 0.025), (40, 0.4)])
def test_it_is_the_law_of_the_whole_chain(rho, nu):
    model = Observer(2 * rho, 2.0, 2 * nu)
    whole, law = ctmc.stationary(model, truncation=5120, method="lines", tol=1e-11), graded(model)
    assert len(law.grid.edges) > 5 and law.entrywise
    assert np.abs(law.marginal("Q")[:3000] - whole.marginal("Q")[:3000]).sum() < 1e-11
    for name in MEASURES:
        assert law.measure(name) == pytest.approx(whole.measure(name), rel=1e-10, abs=1e-22), name


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(-2, np.log10(300)), st.floats(2.5, 3.2))
def test_it_is_the_law_on_every_level_at_any_load(load, length):
    model = Observer(10**load, 1.0, 10 ** (load - length))
    levels = ctmc.stationary(model, truncation=4**8, method="control-instants")
    law, every = graded(model), np.arange(int(10 * 10**length))
    np.testing.assert_allclose(law.marginal_at("S", every), levels.marginal("S")[every], rtol=1e-10)
    assert law.p_mismatch == pytest.approx(levels.p_mismatch, rel=1e-11)


@pytest.mark.parametrize(
    ("lam", "nu", "stopped", "mean"),
    [
        (1, 1e-6, 0.499993332798274, 499993.5895209),
        (1, 1e-12, 0.499999999986464, 499999999986.7),
        (0.3, 1e-9, 0.499999993775729, 149999998.2077),
        (2.5, 1e-9, 0.499999989564226, 1249999989.535),
    ],
)
def test_independent_values_with_default_settings(lam, nu, stopped, mean):
    result = ctmc.stationary(Observer(lam, 1.0, nu))
    assert (result.p_stopped, result.mean) == pytest.approx((stopped, mean), rel=1e-12)
    assert result.error + result.truncation_error < 1e-13


def test_measures_far_out_extend_the_grid(tiny):
    k, names = 2 * 10**14, ["pmf[200000000000000]", "moment[20]", "pgf[1,1.0000000000008]"]
    for name in names:
        with pytest.raises(ctmc.InputError, match="Ask for that measure"):
            tiny.measure(name)
    far, moment, pgf = ctmc.stationary(TINY, measures=names).measures.values()
    assert far == pytest.approx(0.5e-12 * np.exp(-k * np.log1p(1e-12)), rel=1e-9, abs=0)
    assert moment == pytest.approx(0.5 * 2432902008176640000 * 1e240, rel=1e-9)
    assert pgf == pytest.approx(0.5 + 0.5 / (1 - np.log(1.0000000000008) * 1e12), rel=1e-9)


def test_asking_for_too_much_is_a_clear_error(tiny):
    for ask in (lambda: tiny.pi), tiny.to_frame, lambda: tiny.marginal("Q"):
        with pytest.raises(ctmc.InsufficientMemoryError, match="needs about"):
            ask()
    for ask in (lambda: tiny.expectation(lambda Q: Q % 2)), lambda: tiny.pgf(-1, 1):
        with pytest.raises(ctmc.SolveError, match="queue lengths"):
            ask()
    with pytest.raises(ctmc.SolveError, match="diverges"):
        tiny.pgf(1.1, 1)
    with pytest.raises(ctmc.InsufficientMemoryError, match="Leave out the bound"):
        ctmc.stationary(TINY, bound=True)
    with pytest.raises(ctmc.InputError, match="at least 1e-16"):
        ctmc.stationary(replace(TINY, nu=1e-17))
    with pytest.raises(ctmc.SolveError, match="looser tol"):
        ctmc.stationary(TINY, tol=1e-15)


def test_its_own_truncation_can_be_given_back(tiny):
    again = ctmc.stationary(replace(TINY, nu=0.99e-12), truncation=tiny.truncation)
    assert again.truncation == tiny.truncation and again.mean == pytest.approx(0.5 / 0.99e-12)


def test_a_saved_law_has_every_measure(tiny, tmp_path):
    ctmc.save(tmp_path / "law.npz", tiny)
    for file in tmp_path / "law.npz", Path(__file__).parents[1] / "samples/result-3.npz":
        loaded = ctmc.load(file)
        assert (loaded.states, loaded.parameters) == (tiny.states, tiny.parameters)
        for name in "mean", "moment[3]", "pmf[1000000000000]", "pmf[0,12345678901]", "pgf[0.5,1]":
            assert loaded.measure(name) == pytest.approx(tiny.measure(name), rel=1e-12, abs=0)


def test_a_sweep_chooses_it():
    rows = ctmc.sweep(TINY, {"nu": [1e-6, 1e-12]}, measures="p_stopped").table()
    assert [row["p_stopped"] for row in rows] == pytest.approx([0.499993332798, 0.5], abs=2e-11)
