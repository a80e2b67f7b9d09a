"""Reducible chains, solved a component at a time, and bands that are wider on one side."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from solver_types import solver_type

import ctmc
from ctmc import Chain, Lattice, Step
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options


def reducible(random, sizes):
    """Shuffled rings with chords, and moves from each ring to later ones."""
    ends, total = np.cumsum(sizes), sum(sizes)
    first, size = np.repeat(ends - sizes, sizes), np.repeat(sizes, sizes)
    states = np.arange(total)
    around, chord = first + (states - first + 1) % size, first + random.integers(size)
    onward = random.integers(first, total)
    sources, targets = np.tile(states, 3), np.concatenate([around, chord, onward])
    names = random.permutation(total)
    return Chain.from_rates(names[sources], names[targets], random.uniform(0.1, 5, 3 * total))


def check_both_sides(chain, random, options, tolerance):
    killing = random.uniform(0.01, 1, chain.size)
    M = analyse(chain, options).factorize(chain, killing)
    dense = np.diag(killing) - chain.generator().toarray()
    for solve, matrix in (M.solve_left, dense.T), (M.solve_right, dense):
        b = random.normal(size=chain.size)
        np.testing.assert_allclose(solve(b).x, np.linalg.solve(matrix, b), rtol=0, atol=tolerance)
    return M


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.lists(st.sampled_from([1, 2, 5, 40, 200]), max_size=4))
def test_components_of_any_size_solve_from_both_sides(seed, sizes):
    random = np.random.default_rng(seed)
    chain = reducible(random, random.permutation([*sizes, *[1] * 200, *[3] * 20]))
    M = check_both_sides(chain, random, Options(), 1e-11)
    assert (M.method, M.is_direct) == ("components", True)


def test_a_component_may_be_solved_by_iteration(monkeypatch):
    def iteration(chain, options):
        return iter(analyse(chain, Options(method="bicgstab")))

    monkeypatch.setattr("ctmc.solvers.components.candidates", iteration)
    random = np.random.default_rng(0)
    M = check_both_sides(reducible(random, np.array([1, 300, 4, 300])), random, Options(), 1e-9)
    assert (M.method, M.is_direct) == ("components", False)


def test_an_acyclic_chain_keeps_the_digits_of_a_rare_event_and_stores_no_fill():
    steps = [Step(lambda b: 1.0 * (b < 1), a=1), Step(lambda a: 99.0 * (a < 130), b=1)]
    lattice = Lattice({"a": 131, "b": 300}, steps)
    reached = ctmc.hitting_probabilities(lattice, lambda a: a == 130)
    assert reached[0, 0] == pytest.approx(1e-260, rel=1e-12)
    chain = lattice.chain().sparse()
    assert next(iter(analyse(chain, Options()))).solver.cost().bytes < 100 * chain.size


@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 40))
def test_a_band_of_any_two_widths(seed, lower, upper):
    random, states = np.random.default_rng(seed), np.arange(150)
    targets = np.add.outer([-lower, -1, 1, upper], states).clip(0, 149).ravel()
    chain = Chain.from_rates(np.tile(states, 4), targets, random.uniform(0.1, 5, 600))
    check_both_sides(chain, random, Options(method="levels", backend="numba"), 1e-11)


@pytest.mark.parametrize("direction", [1, -1])
def test_batches_cost_states_times_their_size(direction):
    batch, size = 3000, 9000
    rules = [Step(0.5, Q=direction), Step(1e-4, Q=direction * batch), Step(1.0, Q=-direction)]
    chain = Lattice({"Q": size}, rules).chain()
    assert solver_type("levels", "numba").plan(chain).cost().bytes < 9 * size * batch
    result = ctmc.stationary(chain, method="levels")
    pi = np.asarray(result.pi)[::direction]
    # The flow down across each cut equals the flow up, from single arrivals and from batches.
    leaping = np.convolve(pi[: size - batch], np.ones(batch))
    np.testing.assert_allclose(pi[1:], 0.5 * pi[:-1] + 1e-4 * leaping, rtol=1e-10)
