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
    assert result.method == "uniformisation" and 200 < result.iterations < 400


@pytest.mark.slow
def test_a_transient_law_differentiates():
    def down(rate):
        chain = Chain.from_rates([0], [1], jax.numpy.array([rate]))
        return ctmc.transient(chain, 0, time=2.0).pi[0]

    assert float(jax.jit(jax.grad(down))(0.5)) == pytest.approx(-2 * np.exp(-1))


@pytest.mark.parametrize("options", [{}, {"time": -1}, {"steps": 3}, {"time": 1, "steps": 1}])
def test_a_bad_horizon_is_refused(options):
    with pytest.raises(ctmc.InputError):
        ctmc.transient(Chain.from_generator(generator(0)), 0, **options)


@pytest.mark.slow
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


@pytest.mark.parametrize("steps", [10**7, 10**16])
def test_rounding_gives_a_periodic_chain_no_self_loop(steps):
    star = np.zeros((4, 4))
    star[0, 1:], star[1:, 0] = (0.7, 0.2, 0.1), 1
    result = ctmc.transient(Chain.from_transition_matrix(star), 0, steps=steps)
    assert result.method == "squaring"
    np.testing.assert_allclose(result.pi, [1, 0, 0, 0], atol=1e-14)


def test_the_mass_that_meets_the_edge_bounds_the_error():
    lattice = Lattice({"N": None}, [Step(30.0, N=1), Step(lambda N: 1.0 * N, N=-1)])
    law = stats.poisson(-30 * np.expm1(-1))
    cut = ctmc.transient(lattice.chain(20), 0, time=1)
    miss = np.abs(cut.pi - law.pmf(np.arange(20))).sum() + law.sf(19)
    assert miss <= cut.truncation_error <= 2 * miss
    assert ctmc.transient(lattice, 0, time=1).mean("N") == pytest.approx(law.mean(), rel=1e-9)


@pytest.mark.slow
def test_a_large_stiff_chain_takes_the_rational_series():
    rules = [Step(500.0, Q=1), Step(1000.0, Q=-1), Step(0.01, wear=1)]
    result = ctmc.transient(Lattice({"Q": 50, "wear": 100}, rules), (0, 0), time=1000)
    law = np.outer(0.5 ** np.arange(1, 51), stats.poisson.pmf(np.arange(100), 10))
    assert np.abs(result.pi - law).sum() < 1e-10
    # Uniformisation alone would take 1.5 million products.
    assert result.method == "uniformisation+rational" and result.iterations < 15_000


def test_only_the_states_with_mass_are_worked_on():
    rules = [Step(lambda A: 1.0 * A, A=-1, B=1), Step(lambda B: 1.0 * B, B=-1)]
    result = ctmc.transient(Lattice({"A": 10**5, "B": 10**5}, rules), (99_999, 0), time=1e-3)
    assert result.mean("B") == pytest.approx(99.999 * np.exp(-1e-3), rel=1e-9)
    assert result.states < 10**5


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "jax"])
def test_the_way_out_of_a_well_deeper_than_float64(backend):
    k = np.arange(1, 800)
    up, down = np.where(k < 400, 10.0, 1.0), np.where(k > 400, 10.0, 1.0)
    up[-1] = 3.0
    chain = Chain.from_rates(np.r_[k, k], np.r_[k + 1, k - 1], np.r_[up, down])
    # The resistances of the two ways out are geometric sums.
    left, right = 10 / 9, 10 / 9 - 1 + 1 / 3
    wins = left / (left + right)
    found = ctmc.hitting_probabilities(chain, 800, backend=backend)
    assert found[400] == pytest.approx(wins, rel=1e-10)
    assert ctmc.stationary(chain, initial=400).pmf(800) == pytest.approx(wins, rel=1e-10)


def test_a_time_beyond_float64_is_refused_by_that_name():
    rules = [Step(lambda N: 2 * N * (1 - N / 5000), N=1), Step(lambda N: 1.0 * N, N=-1)]
    with pytest.raises(ctmc.SolveError, match=r"1e418.*float64"):
        ctmc.hitting_times(Lattice({"N": 5001}, rules), 0)


def test_hitting_times_that_leave_no_small_residual():
    """A walk on a cube returns after as many steps as there are corners (Kac)."""
    bits = 15
    corners = np.repeat(np.arange(2**bits), bits)
    flipped = corners ^ (1 << np.tile(np.arange(bits), 2**bits))
    cube = Chain.from_rates(corners, flipped, np.full(len(corners), 1 / bits), discrete=True)
    assert ctmc.hitting_times(cube, 0, tol=1e-12)[1] == pytest.approx(2**bits - 1, rel=1e-12)
