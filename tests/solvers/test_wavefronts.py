"""Sweeps in blocks, and BiCGStab on them in JAX."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc
from ctmc import Chain, Lattice, Step
from ctmc.solvers.convergence import Comparison, Goal, Status
from ctmc.solvers.iterative import bicgstab
from ctmc.solvers.iterative.layout import lay_out
from ctmc.solvers.ordering.wavefronts import wavefronts


def uneven(seed, size=300):
    """A ring with chords whose ends follow a power law, so that a few states are hubs."""
    random, ring = np.random.default_rng(seed), np.arange(size)
    hubs = (size * random.random(size) ** 8).astype(int)
    ends = np.r_[ring, ring, hubs], np.r_[np.roll(ring, 1), hubs, random.permutation(size)]
    return Chain.from_rates(*ends, 10 ** random.uniform(-1, 1, 3 * size), size=size)


def in_jax(chain, **options):
    return ctmc.stationary(chain, method="bicgstab", backend="jax", **options)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
def test_a_layout_holds_every_transition_once(seed, by_source):
    chain = uneven(seed)
    layout = lay_out(chain.pattern, wavefronts(chain), by_source=by_source)
    x, matrix = np.random.default_rng(seed).random(chain.size), chain.pattern.matrix(chain.rates)
    product = jax.jit(type(layout.matrix).product)
    found = product(layout.matrix.filled(chain.rates), layout.spread(x)[:, None])[:, 0]
    np.testing.assert_allclose(layout.collect(found), matrix @ x if by_source else x @ matrix)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_hubs_and_uneven_rows(seed):
    result, expected = in_jax(uneven(seed)), ctmc.stationary(uneven(seed), method="gth")
    assert np.abs(result.pi - expected.pi).sum() <= result.error <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("period", [2, 3, 13, 26, 60])
def test_periodic_chains(period):
    cyclic = np.kron(np.roll(np.eye(period), 1, axis=1), [[0.9, 0.1], [0.3, 0.7]])
    result = in_jax(Chain.from_transition_matrix(cyclic))
    assert np.abs(result.pi - np.tile([0.75, 0.25], period) / period).sum() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("link", [0.1, 1e-3, 1e-6, 1e-9, 1e-14])
def test_two_blocks_are_weighed_rightly_or_refused(link):
    sources, targets, rates = uneven(0, 150).transitions()
    ends = np.r_[sources, sources + 150, 0, 150], np.r_[targets, targets + 150, 150, 0]
    chain = Chain.from_rates(*ends, np.r_[rates, rates, link, 3 * link])
    try:
        assert float(in_jax(chain).pi[:150].sum()) == pytest.approx(0.75, abs=1e-10)
    except ctmc.SolveError as refusal:
        assert link < 0.1 and "stalled" in str(refusal)


@pytest.mark.slow
def test_chains_of_similar_size_share_their_code():
    def series(size, load):
        rules = [Step(load, A=1), Step(1.0, A=-1, B=1), Step(1.0, B=-1)]
        return Lattice({"A": size, "B": size}, rules)

    in_jax(series(45, 0.3))
    compiled = bicgstab._swept._cache_size()
    assert in_jax(series(70, 0.5)).mean("B") == pytest.approx(1, rel=1e-8)
    assert bicgstab._swept._cache_size() == compiled


def test_a_mode_slower_than_the_run_counts_in_the_error():
    def error(first_residual):
        status, goal = Status.start(), Goal(1e-10, 100, 1000)
        status = status.after_round(Comparison(4, 0.1, 0.1, 0.1, 1, [first_residual] * 2), goal)
        return status.after_round(Comparison(4, 1e-14, 1e-14, 1e-14, 1, [1e-15] * 2), goal).error

    assert error(0.05) < 1e-12 and error(1e-7) > 1e-10
