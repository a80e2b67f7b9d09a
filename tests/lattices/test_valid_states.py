"""A lattice with few states in a large box costs only what those states do."""

import itertools
import math
import tracemalloc

import jax
import numpy as np
import pytest

import ctmc
from ctmc import InputError, InsufficientMemoryError, Jump, Lattice, Step
from ctmc.lattices import lattice as lattice_module
from ctmc.lattices.start import coordinates, find_start, growing_boxes


def ring(stations, size, first=1.0, **keywords):
    """A closed network in which station k serves at rate k + 1, and station 0 at rate `first`."""
    names = [f"n{k}" for k in range(stations)]
    rates = [first, *range(2, stations + 1)]
    moves = zip(rates, names, names[1:] + names[:1], strict=True)
    rules = [Step(1.0 * rate, **{here: -1, there: 1}) for rate, here, there in moves]
    return Lattice(dict.fromkeys(names, size), rules, **keywords)


def holds(jobs):
    return lambda *counts: sum(counts) == jobs


def ring_mean(stations, jobs, first=1.0):
    """The mean at station 0, from the product form by Buzen's convolution."""
    others = np.eye(jobs + 1)[0]
    for rate in range(2, stations + 1):
        others = np.convolve(others, (1 / rate) ** np.arange(jobs + 1))[: jobs + 1]
    weights = (1 / first) ** np.arange(jobs + 1) * others[::-1]
    return weights @ np.arange(jobs + 1) / weights.sum()


def count(stations, jobs):
    return math.comb(jobs + stations - 1, jobs)


@pytest.mark.parametrize(
    ("lattice", "keywords"),
    [
        (ring(9, 8, valid=holds(4)), {}),
        (ring(9, 8, valid=holds(4)), {"initial": (4,) + (0,) * 8}),
        (ring(9, None, valid=holds(4)), {"truncation": 8}),
        (ring(9, None), {"truncation": 8, "initial": (4,) + (0,) * 8}),
        (ring(9, 8, labels={"full": holds(4)}), {"initial": "full"}),
        (ring(9, 8), {"initial": (4,) + (0,) * 8, "method": "gth"}),
    ],
)
def test_the_box_is_not_built(lattice, keywords):
    ctmc.stationary(lattice, **keywords)  # imports and compiles
    tracemalloc.start()
    try:
        result = ctmc.stationary(lattice, **keywords)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8**9 / 2  # half a byte for each point
    assert result.states == count(9, 4)
    assert result.mean("n0") == pytest.approx(ring_mean(9, 4), rel=1e-9)
    assert result.extents == dict.fromkeys(dict(lattice.variables), 8)
    assert result.truncation_error < 1e-10


def test_a_box_too_large_to_scan_is_searched():
    lattice = ring(12, 30, valid=holds(4))
    result = ctmc.stationary(lattice)
    assert result.states == count(12, 4)
    assert result.mean("n0") == pytest.approx(ring_mean(12, 4), rel=1e-9)
    assert "too large to test every point" in result.notes[0]
    with pytest.raises(InsufficientMemoryError, match="kept"):
        _ = result.pi
    with pytest.raises(InsufficientMemoryError, match="from_generator"):
        ctmc.hitting_times(lattice, lambda n0: n0 == 4)


def test_a_search_follows_long_lines_and_jumps():
    size = 100_000
    assert ring(2, size, valid=holds(size - 1)).space(None).size == size
    rules = [Jump(1.0, A=lambda A: (A + 777) % size, B=lambda A: (A + 777) % size)]
    diagonal = Lattice({"A": size, "B": size}, rules, valid=lambda A, B: (A == B) & (A < 3000))
    assert set(coordinates(diagonal.space(None), slice(None))[0]) >= {0, 777, 1554, 2331}


def test_a_search_needs_a_state_and_room():
    lone = ring(3, 10**4, valid=lambda n0, n1, n2: (n0 == 1234) & (n1 + n2 == 1))
    with pytest.raises(InputError, match="initial"):
        ctmc.stationary(lone)
    assert ctmc.stationary(lone, initial=(1234, 1, 0)).states == 2
    with pytest.raises(InsufficientMemoryError):
        ring(3, 10**6, valid=lambda n0, n1: n0 < n1).chain()
    with pytest.raises(InputError, match="No state of the lattice below the truncation 200 is"):
        ring(3, None, valid=holds(-1)).chain(200)


def wedge(arrival=1.0, **keywords):
    rules = [
        Step(arrival, A=+1),
        Step(lambda A: 0.5 * A, A=-1, B=+1),
        Step(np.array([1.0, 2.0]).reshape(1, 1, 2), B=-1),
        Step(0.01, A=+3),
        Jump(0.3, up=lambda up: 1 - up),
    ]
    return Lattice(
        {"A": None, "B": None, "up": 2},
        rules,
        valid=lambda A, B: (B < 2) | (A + B < 4),
        labels={"idle": lambda A, B: A + B == 0},
        rewards={"jobs": lambda A, B: A + B},
        **keywords,
    )


def answers(lattice, truncation):
    chain = lattice.chain(truncation)
    result = ctmc.stationary(lattice, truncation=truncation)
    later = ctmc.transient(chain, result.pi, time=2.0)
    times = ctmc.hitting_times(chain, "idle")
    return [
        chain.generator().toarray(),
        chain.crossing,
        [result.states, result.truncation, result.truncation_error, result.edge_mass()],
        [result.prob("idle"), result.reward("jobs"), result.pmf(1, 1, 0), *result.extents.values()],
        result.pi,
        result.marginal("B"),
        ctmc.stationary(chain).pi,
        ctmc.stationary_by_class(chain)[0].pi,
        later.pi,
        [later.truncation, later.truncation_error],
        ctmc.transient(chain.uniformised(), 0, steps=9).truncation_error,
        times,
        list(chain.by_state(times).values()),
        ctmc.hitting_probabilities(chain, np.asarray(result.pi) > 0.01),
    ]


@pytest.mark.parametrize("edge", ["block", (0, 0, 1)])
@pytest.mark.parametrize("truncation", [{"A": 12, "B": 40}, {"A": 16, "B": 5}])
def test_listed_states_give_what_the_box_gives(monkeypatch, edge, truncation):
    expected = answers(wedge(edge=edge), truncation)
    monkeypatch.setattr(lattice_module, "LARGE_BOX", 1)
    for ours, theirs in zip(answers(wedge(edge=edge), truncation), expected, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-13)


def test_states_are_in_row_major_order():
    states = [s for s in itertools.product(range(4), repeat=4) if sum(s) == 3]
    lattice = ring(4, None, valid=holds(3))
    assert lattice.space({"n0": 2, "n1": 90, "n2": 90, "n3": 90}).state_labels() == [
        state for state in states if state[0] < 2
    ]
    with pytest.raises(InputError, match="one value for each"):
        ctmc.hitting_times(lattice.chain(40), [1, 2])


@pytest.mark.parametrize(
    ("size", "valid", "keywords"),
    [(8, holds(2), {}), (None, None, {"truncation": 8, "initial": (2,) + (0,) * 7})],
)
def test_gradient(size, valid, keywords):
    def mean(first):
        return ctmc.stationary(ring(8, size, first, valid=valid), **keywords).mean("n0")

    slope = (ring_mean(8, 2, 1.5 + 1e-5) - ring_mean(8, 2, 1.5 - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(mean))(1.5) == pytest.approx(slope, rel=1e-7)


def test_a_label_is_found_among_the_valid_states():
    labels = {"first": lambda n0: n0 == 4}
    assert np.ravel(find_start(ring(9, 8, valid=holds(4), labels=labels), "first").columns)[0] == 4
    assert max(space.size for space in growing_boxes(ring(8, None, valid=holds(7)))) == count(8, 7)


def test_a_chain_and_its_law_are_stored(tmp_path):
    lattice = ring(9, None, valid=holds(4))
    ctmc.save(tmp_path / "chain.npz", lattice.chain(8))
    ctmc.save(tmp_path / "law.npz", ctmc.stationary(lattice, truncation=8))
    for result in (
        ctmc.load(tmp_path / "law.npz"),
        ctmc.stationary(ctmc.load(tmp_path / "chain.npz")),
    ):
        assert result.mean("n0") == pytest.approx(ring_mean(9, 4), rel=1e-9)


@pytest.mark.parametrize(
    ("size", "truncation"), [(100, None), (None, {"n0": 50, "n1": 200, "n2": 100})]
)
def test_a_stored_law_keeps_its_box(tmp_path, size, truncation):
    result = ctmc.stationary(ring(3, size, valid=holds(4)), truncation=truncation)
    ctmc.save(tmp_path / "law.npz", result)
    np.testing.assert_array_equal(ctmc.load(tmp_path / "law.npz").pi, result.pi)


def test_one_class_among_many_is_laid_out_in_the_box():
    rules = [Step(1.0, B=+1), Step(1.0, B=-1)]
    laws = ctmc.stationary_by_class(Lattice({"A": 5000, "B": 300}, rules, valid=lambda B: B < 2))
    assert laws[7].pi[7, 1] == pytest.approx(0.5)
