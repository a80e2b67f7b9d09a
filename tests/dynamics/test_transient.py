"""Laws at a time or after some steps, and hitting probabilities and times."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import ctmc
from ctmc import Chain, Lattice, Step


def generator(seed, size=7):
    rates = np.random.default_rng(seed).exponential(size=(size, size)) ** 3
    return rates - np.diag(rates.sum(1))


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), time=st.sampled_from([0, 1e-3, 0.7, 40]))
def test_the_law_at_a_time_is_the_matrix_exponential(seed, time):
    matrix = generator(seed)
    result = ctmc.transient(Chain.from_generator(matrix), 2, time=time)
    assert np.abs(result.pi - linalg.expm(time * matrix)[2]).sum() <= result.error + 1e-11
    assert result.error <= 1e-10


@pytest.mark.parametrize("steps", [0, 1, 5, 10**12 + 1])
def test_the_law_after_some_steps_keeps_the_period(steps):
    chain = Chain.from_transition_matrix([[0, 1], [1, 0]])
    assert ctmc.transient(chain, 0, steps=steps).pi.tolist() == [1 - steps % 2, steps % 2]


def test_a_large_chain_is_uniformised_step_by_step():
    result = ctmc.transient(Lattice({"N": 6000}, [Step(2.0, N=+1)]), 0, time=100.0)
    assert np.abs(result.pi - stats.poisson.pmf(np.arange(6000), 200)).sum() < 1e-10


def test_a_transient_law_differentiates():
    def down(rate):
        chain = Chain.from_rates([0], [1], jax.numpy.array([rate]))
        return ctmc.transient(chain, 0, time=2.0).pi[0]

    assert float(jax.jit(jax.grad(down))(0.5)) == pytest.approx(-2 * np.exp(-1))


@pytest.mark.parametrize("options", [{}, {"time": -1}, {"steps": 3}, {"time": 1, "steps": 1}])
def test_a_bad_horizon_is_refused(options):
    with pytest.raises(ctmc.InputError):
        ctmc.transient(Chain.from_generator(generator(0)), 0, **options)


@pytest.mark.parametrize("method", ["auto", "gmres"])
def test_gamblers_ruin(method):
    inner, k = np.arange(1, 30), np.arange(31)
    moves = np.r_[inner, inner], np.r_[inner + 1, inner - 1], np.repeat([0.4, 0.6], 29)
    chain = Chain.from_rates(*moves, discrete=True)
    wins = (1.5**k - 1) / (1.5**30 - 1)
    np.testing.assert_allclose(
        ctmc.hitting_probabilities(chain, 30, method=method), wins, atol=1e-10
    )
    times = ctmc.hitting_times(chain, [0, 30], method=method)
    np.testing.assert_allclose(times, (k - 30 * wins) / 0.2, rtol=1e-9, atol=1e-12)
    assert np.isinf(ctmc.hitting_times(chain, 30)[:30]).all()


def test_a_rare_target_keeps_its_digits():
    queue = Lattice({"Q": 101}, [Step(0.1, Q=+1), Step(1.0, Q=-1)])
    steps = np.cumsum(10.0 ** np.arange(1, 101))
    assert ctmc.hitting_times(queue, lambda Q: Q == 100)[0] == pytest.approx(steps.sum(), rel=1e-12)
