"""Poisson's equation, against closed forms and dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc
from ctmc import Chain, Lattice, Step


def close(value):
    return pytest.approx(value, rel=1e-9, abs=1e-12)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), discrete=st.booleans())
def test_it_agrees_with_the_fundamental_matrix(seed, discrete):
    random = np.random.default_rng(seed)
    rates, reward = random.random((6, 6)) ** 3 / 6, random.normal(size=6)
    rates[:, 0] = 0  # a transient state
    generator = rates - np.diag(rates.sum(1))
    make = Chain.from_transition_matrix if discrete else Chain.from_generator
    chain = make(generator + discrete * np.eye(6), rewards={"r": reward})
    pi = np.asarray(ctmc.stationary(chain).pi)
    h = np.linalg.solve(pi - generator, excess := reward - pi @ reward)
    found = ctmc.poisson_equation(chain, "r")
    assert (found.mean, np.asarray(found.relative_values)) == (close(pi @ reward), close(h))
    assert found.asymptotic_variance == close(pi @ (excess * (2 * h - discrete * excess)))


def test_a_single_server_queue():
    found = ctmc.poisson_equation(Lattice({"Q": None}, [Step(0.9, Q=+1), Step(1.0, Q=-1)]), "Q")
    Q = np.arange(len(found.relative_values))
    assert (found.mean, found.asymptotic_variance) == close((9, 34200))
    assert len(Q) > 100 and np.asarray(found.relative_values) == close(5 * Q * (Q + 1) - 900)


def test_a_call_centre():
    rules = [Step(105.0, N=+1), Step(lambda N: N - np.maximum(N - 100, 0) / 2, N=-1)]
    found = ctmc.poisson_equation(Lattice({"N": None}, rules), lambda N: N)
    assert found.asymptotic_variance == close(629.414466047)


def test_a_second_mode_of_no_mass_still_counts_in_the_variance():
    def mu(Q):
        return np.where((Q > 120) & (Q <= 180), 0.5, 2.0)

    n = np.arange(600)
    pi = np.append(1, np.cumprod(1 / mu(n[1:])))
    pi /= pi.sum()
    above = np.cumsum((pi * (n - pi @ n))[::-1])[::-1][1:]
    found = ctmc.poisson_equation(Lattice({"Q": None}, [Step(1.0, Q=+1), Step(mu, Q=-1)]), "Q")
    assert found.asymptotic_variance == close(2 * (above**2 / pi[:-1]).sum())


def test_two_stages_of_many_servers():
    rules = [Step(3.0, A=+1), Step(lambda A: 1.0 * A, A=-1, B=+1), Step(lambda B: 2.0 * B, B=-1)]
    found = ctmc.poisson_equation(Lattice({"A": None, "B": None}, rules), "B", within=4)
    A, B = np.indices((4, 4))
    assert np.asarray(found.relative_values) == close((A - 3 + B - 1.5) / 2)
    assert found.asymptotic_variance == close(1.5)


def test_several_classes_and_unknown_rewards_are_refused():
    ruin = Chain.from_transition_matrix(
        [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]], rewards={"r": [0, 1, 2]}
    )
    with pytest.raises(ctmc.InputError, match="several closed classes"):
        ctmc.poisson_equation(ruin, "r", initial=1)
    with pytest.raises(ctmc.InputError, match="no relative value"):
        _ = ctmc.poisson_equation(ruin, "r", initial=2).relative_values
    with pytest.raises(ctmc.InputError, match="cost is no reward"):
        ctmc.poisson_equation(ruin, "cost", initial=2)
