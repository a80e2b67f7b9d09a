"""Every general method against GTH, and the large chains that mislead solvers."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from solver_types import solver_type

import ctmc
from ctmc import Chain, Lattice, Step
from ctmc.solvers.ordering.separators import _grid_width

ELIMINATIONS = ["gth", "levels", "dissection"]
ITERATIONS = ["gauss-seidel", "bicgstab", "gmres", "multilevel", "power"]


def random_chain(pattern_seed, seed, size=90, order=None, unit=1.0):
    """A ring with random chords. Few patterns, so that compiled code is reused."""
    ring = np.arange(size)
    sources = np.tile(ring, 3)
    chords = np.random.default_rng(pattern_seed).integers(size, size=2 * size)
    targets = np.append(np.roll(ring, 1), chords)
    rates = unit * np.random.default_rng(seed).uniform(0.1, 10, len(sources))
    order = ring if order is None else order
    return Chain.from_rates(order[sources], order[targets], rates)


def birth_death(up, down):
    k = np.arange(len(up))
    return Chain.from_rates(np.r_[k, k + 1], np.r_[k + 1, k], np.r_[up, down])


def product_form(up, down):
    logs = np.append(0, np.cumsum(np.log(np.asarray(up, np.longdouble) / down)))
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum()).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["levels", "dissection", *ITERATIONS])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1e-150, 1e-3, 1.0, 1e150]))
def test_every_method_agrees_with_gth_in_any_unit_of_time(method, seed, unit):
    # Aggregates follow the rates, and other aggregates mean another compilation.
    seed = 0 if method == "multilevel" else seed
    expected = ctmc.stationary(random_chain(0, seed), method="gth").pi
    result = ctmc.stationary(random_chain(0, seed, unit=unit), method=method)
    assert result.method == method
    assert np.abs(result.pi - expected).sum() <= max(result.error, 1e-14) <= 1e-10


@given(seed=st.integers(0, 10**6))
def test_shuffling_the_states_changes_nothing(seed):
    order = np.random.default_rng(seed).permutation(90)
    plain, shuffled = (ctmc.stationary(random_chain(seed, seed, order=o)).pi for o in (None, order))
    np.testing.assert_allclose(np.asarray(shuffled)[order], plain, rtol=1e-12)


SHAPES = {
    "a far mode": (np.r_[np.full(150, 1e3), np.full(39, 1e-3)], np.ones(189)),
    "two wells": (np.r_[np.full(94, 1e-5), 3.0, np.full(94, 1e5)], np.ones(189)),
}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "jax"])
@pytest.mark.parametrize("method", ELIMINATIONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_elimination_is_accurate_in_every_entry_despite_underflow(shape, method, backend):
    up, down = SHAPES[shape]
    for unit in 1.0, 1e150, 1e-150:
        result = ctmc.stationary(
            birth_death(unit * up, unit * down), method=method, backend=backend
        )
        np.testing.assert_allclose(result.pi, product_form(up, down), rtol=1e-10, atol=1e-290)
        assert result.entrywise and result.method == method


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bicgstab", "multilevel"])
def test_an_iteration_does_not_guess_the_weights_of_two_wells(method):
    with pytest.raises(ctmc.SolveError, match="stalled"):
        ctmc.stationary(birth_death(*SHAPES["two wells"]), method=method)


def test_a_shuffled_band_is_put_back_in_order():
    k, order = np.arange(2999), np.random.default_rng(0).permutation(3000)
    chain = Chain.from_rates(
        order[np.r_[k, k + 1]], order[np.r_[k + 1, k]], np.repeat([0.9, 1], 2999)
    )
    result = ctmc.stationary(chain)
    assert result.method == "levels"
    np.testing.assert_allclose(result.pi[order], 0.1 * 0.9 ** np.arange(3000), rtol=1e-10)


@pytest.mark.slow
def test_dissection_through_several_stages(monkeypatch):
    monkeypatch.setattr("ctmc.solvers.direct.tree._STAGE_SECONDS", 1e-3)
    dissection, stages = solver_type("dissection", "jax"), []
    solve = dissection.solve

    def counting(solver, *given):
        stages.append(len(solver.stages))
        return solve(solver, *given)

    monkeypatch.setattr(dissection, "solve", counting)
    rules = [Step(0.5, A=+1), Step(1.0, A=-1), Step(0.9, B=+1), Step(1.0, B=-1)]
    chain = Lattice({"A": 48, "B": 48}, rules).chain()
    result = ctmc.stationary(chain, method="dissection", backend="jax")
    assert min(stages) >= 3
    expected = np.outer(*(product_form(np.full(47, rate), np.ones(47)) for rate in (0.5, 0.9)))
    np.testing.assert_allclose(result.pi, expected, rtol=1e-11)


def test_a_grid_is_recognised_in_a_bare_matrix():
    lattice = Lattice({"A": 60, "B": 50}, [Step(1, A=1), Step(2, A=-1, B=1), Step(3, B=-1)])
    chain = Chain.from_generator(lattice.chain().generator())
    assert (_grid_width(chain.pattern), _grid_width(random_chain(0, 0, 3000).pattern)) == (50, 0)
    found, known = (ctmc.stationary(chain, method=m).pi for m in ("dissection", "levels"))
    np.testing.assert_allclose(found, known, rtol=1e-12)


@pytest.mark.slow
def test_nearly_decomposable_blocks_get_their_weights():
    size, rng = 8000, np.random.default_rng(0)
    states = np.tile(np.arange(size), 4)
    targets = np.concatenate([rng.permutation(size) for _ in range(4)])  # so a block is uniform
    sources, targets = (
        np.r_[states, states + size, 0, size],
        np.r_[targets, targets + size, size, 0],
    )
    chain = Chain.from_rates(sources, targets, np.r_[np.ones(8 * size), 1e-10, 3e-10])
    result = ctmc.stationary(chain)
    assert float(result.pi[:size].sum()) == pytest.approx(0.75, abs=1e-10)
    assert (result.method, "bicgstab stalled" in result.notes[0]) == ("multilevel", True)


@pytest.mark.slow
def test_a_hub_costs_memory_in_proportion_to_its_transitions():
    leaves = np.arange(1, 100_001)
    back = np.random.default_rng(0).uniform(1, 2, len(leaves))
    chain = Chain.from_rates(
        np.r_[0 * leaves, leaves], np.r_[leaves, 0 * leaves], np.r_[back * 0 + 1, back]
    )
    weights = np.append(1, 1 / back)
    for method in "auto", "bicgstab":
        result = ctmc.stationary(chain, method=method)
        assert np.abs(result.pi - weights / weights.sum()).sum() < 1e-10
        tracemalloc.start()  # after the first solve, which loads the compilers
        try:
            ctmc.stationary(chain, method=method)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        # It sees the arrays of NumPy and Numba, and so the tables that are laid out for XLA.
        assert 8 * len(chain.rates) < peak < 500 * len(chain.rates)
        assert solver_type(result.method).plan(chain).cost().bytes < 1000 * len(chain.rates)


def test_a_poor_start_costs_no_accuracy():
    chain = random_chain(0, 1)
    expected = ctmc.stationary(chain).pi
    result = ctmc.stationary(chain, method="gmres", start=np.eye(90)[3])
    assert result.method == "gmres" and np.abs(result.pi - expected).sum() < 1e-10


def test_an_unbalanced_answer_is_refused(monkeypatch):
    gth = solver_type("gth")
    solve = gth.solve
    monkeypatch.setattr(gth, "solve", lambda *given: solve(*given)._replace(pi=np.full(90, 1 / 90)))
    with pytest.raises(ctmc.SolveError, match="broke down"):
        ctmc.stationary(random_chain(0, 1), method="gth", backend="jax")


@pytest.mark.slow
def test_a_chain_known_by_its_product():
    chain = random_chain(0, 2).uniformised()
    matrix = (sparse.eye_array(90) + chain.generator()).toarray()
    result = ctmc.stationary(Chain.from_product(lambda x: x @ matrix, 90))
    assert np.abs(result.pi - ctmc.stationary(chain).pi).sum() < 1e-10
    with pytest.raises(ctmc.InputError, match="transposed"):
        Chain.from_product(lambda x: matrix @ x, 90)


def test_an_explored_chain():
    def moves(state):
        a, b = state
        return {(a + 1, b): 1.0 * (a + b < 3), (a - 1, b + 1): 2.0 * a, (a, b - 1): 4.0 * b}

    chain = Chain.explore((0, 0), moves, variables=["a", "b"])
    weights = 0.75 ** np.arange(4) / [1, 1, 2, 6]
    assert ctmc.stationary(chain).pmf((0, 0)) == pytest.approx(1 / weights.sum())
    with pytest.raises((ctmc.InputError, ctmc.SolveError), match="max_states"):
        Chain.explore(0, lambda n: {n + 1: 1.0}, max_states=50)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "jax"])  # only JAX works in strips
def test_a_dense_chain_of_many_strips(backend):
    random = np.random.default_rng(0)
    flows, weights = random.random((1700, 1700)), 10 ** random.uniform(-100, 0, 1700)
    rates = (flows + flows.T) / weights[:, None]  # reversible, so π follows the weights
    np.fill_diagonal(rates, 0)
    chain = Chain.from_generator(rates - np.diag(rates.sum(1)))
    result = ctmc.stationary(chain, method="gth", backend=backend)
    assert (result.method, result.backend) == ("gth", backend)
    np.testing.assert_allclose(result.pi, weights / weights.sum(), rtol=1e-12)
