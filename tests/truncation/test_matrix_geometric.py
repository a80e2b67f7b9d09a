"""Exact laws of lattices whose levels repeat, against closed forms and independent solves."""

import re
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh_tridiagonal

import ctmc
from ctmc import Jump, Lattice, Step
from ctmc.solvers.direct.logarithmic_reduction import gth_inverse


def from_blocks(down, local, up, first):
    down, local, up, first = (np.array(block, float) for block in (down, local, up, first))
    rules = []
    for j in range(len(up)):
        rules += [
            Jump(lambda P, j=j: up[P, j], Q=lambda Q: Q + 1, P=j),
            Jump(lambda P, j=j: down[P, j], Q=lambda Q: Q - 1, P=j),
            Jump(lambda Q, P, j=j: np.where(Q > 0, local[P, j], first[P, j]), P=j),
        ]
    return Lattice({"Q": None, "P": len(up)}, rules, repeats_from=1)


def queue(lam=1.0, service=2.0, repeats_from=0, **keywords):
    rules = [Step(lam, Q=+1), Step(service, Q=-1)]
    return Lattice({"Q": None}, rules, repeats_from=repeats_from, **keywords)


def breakdowns(lam, fail=0.25, repair=0.75, **keywords):
    rules = [
        Step(lam, Q=+1),
        Step(lambda up: 1.0 * up, Q=-1),
        Step(fail, up=-1),
        Step(repair, up=+1),
    ]
    return Lattice({"up": 2, "Q": None}, rules, repeats_from=0, **keywords)


def dense_law(lattice, truncation):
    balance = lattice.chain(truncation).generator().toarray().T
    balance[0] = 1
    return np.linalg.solve(balance, np.eye(len(balance))[0]).reshape(lattice.shape(truncation))


def test_the_values_of_butools():
    blocks = [[0, 0], [3, 4]], [[-6, 5], [3, -12]], [[1, 0], [2, 0]], [[-6, 5], [6, -8]]
    law = from_blocks(*blocks).exact()
    assert_allclose(law.level(0), [0.22992392223161454, 0.18681318681318681], 1e-14)
    assert len(law.roots) == 1  # F has rank 1
    down, local = (
        np.array([[6, 1, 0], [0, 4, 1], [2, 0, 0]]),
        [[-14, 3, 2], [0, -14, 4], [3, 1, -10]],
    )
    law = from_blocks(down, local, [[0, 1, 1], [5, 0, 0], [1, 3, 0]], down + local).exact()
    assert_allclose(law.mean("Q"), 2.4600295202120325, 1e-14)


@pytest.mark.parametrize("gap, pace", [(1e-6, 1.0), (1e-6, 2.0**-20), (0.5, 2.0**-45)])
def test_the_mean_in_heavy_traffic_and_with_slow_phases(gap, pace):
    rates = 0.75 * (1 - gap), pace / 4, 3 * pace / 4
    lam, fail, repair = map(Fraction, rates)
    up = repair / (fail + repair)
    mean = lam * (1 + (1 - up) / (fail + repair)) / (up - lam)
    assert_allclose(breakdowns(*rates).exact().mean("Q"), float(mean), 1e-9)


def test_every_measure_of_a_geometric_law():
    labels = {"long": lambda Q: Q >= 300, "odd": lambda Q: Q % 2, "never": lambda Q: Q < 0}
    law = queue(labels=labels, rewards={"cost": lambda Q: Q**2 - 4}).exact()
    names = "mean[Q]", "moment[Q,3]", "pmf[900]", "pmf[Q=2]", "prob[long]", "prob[odd]"
    expected = 1, 13, 0.5**901, 0.125, 0.5**300, 1 / 3
    assert_allclose([law.measure(name) for name in names], expected, 1e-13)
    assert_allclose([law.reward("cost"), law.prob("never")], [-1, 0], 1e-13)
    assert_allclose(law.marginal("Q"), 0.5 ** np.arange(1, 101), 1e-13)
    assert_allclose(law.expectation(lambda Q: 1.5**Q), 2, 1e-13)
    with pytest.raises(ctmc.SolveError, match="not finite"):
        law.expectation(lambda Q: 2.0**Q)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_random_batches_agree_with_a_long_truncation(seed, rise, fall, discrete):
    rates = np.random.default_rng(seed).uniform(0.3, 1, (5, 2)) / 60
    rules = [
        Step(lambda P: rates[0, P] / rise**2, Q=rise),
        Step(lambda P: rates[1, P], Q=1),
        Step(lambda P, Q: 4 * rates[2, P] * np.minimum(Q, 3), Q=-1),
        Jump(lambda P: 9 * rates[3, P], Q=lambda Q: np.maximum(Q - fall, 0), P=0),
        Jump(lambda P: rates[4, P], P=lambda P: 1 - P),
        Jump(lambda Q: 0.01 * (Q == 0), Q=9),
    ]
    lattice = Lattice({"Q": None, "P": 2}, rules, discrete=discrete, repeats_from=3)
    law, solved = lattice.exact(), dense_law(lattice, 120)
    assert_allclose([law.level(k) for k in range(30)], solved[:30], 1e-9, 1e-14)
    assert_allclose(law.marginal("P"), solved.sum(0), 1e-11)
    assert_allclose(law.moment("Q", 2), np.arange(120) ** 2 @ solved.sum(1), 1e-7)
    assert_allclose(law.expectation(lambda Q: Q**2), law.moment("Q", 2), 1e-12)


def test_the_roots_of_batches_are_per_level():
    law = Lattice({"Q": None}, [Step(1.0, Q=+2), Step(6.0, Q=-1)], repeats_from=0).exact()
    assert_allclose(law.roots, [1 / 2, -1 / 3], 1e-13)
    assert_allclose(np.sort(np.linalg.eigvals(law.R)), [1 / 9, 1 / 4], 1e-13)


@pytest.mark.slow
def test_phases_whose_probabilities_span_two_hundred_decades():
    arrivals = np.append(0.5, np.full(99, 0.8))
    rules = [Step(lambda P: arrivals[P], Q=+1), Step(1.0, Q=-1), Step(0.02, P=+1), Step(2.0, P=-1)]
    law = Lattice({"Q": None, "P": 100}, rules, repeats_from=0).exact()
    assert_allclose(law.marginal("P"), 0.99 * 0.01 ** np.arange(100), 1e-12)
    assert law.roots.dtype == float and len(law.roots) == 100
    for x in law.roots[[0, 1, -1]]:  # F/x + L + Bx is singular, and similar to a symmetric matrix
        diagonal = arrivals * (1 / x - 1) + x - 1 - np.r_[0.02, np.full(98, 2.02), 2]
        assert np.abs(eigvalsh_tridiagonal(diagonal, np.full(99, 0.2))).min() < 1e-10


@pytest.mark.parametrize("valid", [None, lambda Q, on: np.where(on, Q > 0, Q < 4)])
def test_phases_that_never_occur_do_not_count(valid):
    rules = [  # the server starts at the fourth arrival, and stops when the queue is empty
        Jump(1.0, Q=lambda Q: Q + 1, on=lambda Q, on: on | (Q == 3)),
        Jump(lambda on: 2.0 * on, Q=lambda Q: Q - 1, on=lambda Q: Q > 1),
    ]
    law = Lattice({"Q": None, "on": 2}, rules, valid=valid, repeats_from=4).exact()
    assert_allclose([law.mean("Q"), law.mean("on"), *law.roots], [2.5, 0.5, 0.5], 1e-13)


def test_a_phase_that_is_left_for_good_adds_its_root():
    rules = [  # a setup time of rate 1/4
        Step(1.0, Q=+1),
        Jump(lambda on: 2.0 * on, Q=lambda Q: Q - 1, on=lambda Q: Q > 1),
        Step(lambda Q: 0.25 * (Q > 0), on=+1),
    ]
    law = Lattice({"Q": None, "on": 2}, rules, repeats_from=2).exact()
    assert_allclose([law.mean("Q"), *law.roots], [5, 0.8, 0.5], 1e-13)


@pytest.mark.parametrize("service", [2.0, 0.5])
def test_a_law_that_ends_has_no_tail(service):
    law = queue(lambda Q: 1.0 * (Q != 1), service, 2).exact()
    assert_allclose(law.marginal("Q"), np.array([service, 1]) / (1 + service))


@pytest.mark.parametrize("servers", [3, 10**6])
def test_a_false_claim_names_a_level_and_the_true_one(servers):
    with pytest.raises(
        ctmc.InputError, match=rf"rule 2 has rate 1 in \(Q=1.*repeats_from={servers}"
    ):
        queue(0.5, lambda Q: np.minimum(Q, servers), 1).exact()


def test_a_change_far_out_is_found_and_the_advice_works():
    def service(Q):
        return np.where(Q < 777, 2.0, 3.0)

    with pytest.raises(ctmc.InputError, match=r"\(Q=777\)") as refusal:
        queue(service=service).exact()
    level = int(re.search(r"repeats_from=(\d+)", str(refusal.value))[1])
    assert_allclose(queue(1.0, service, level).exact().roots, [1 / 3])
    with pytest.raises(ctmc.InputError, match=r"\(Q=123456789\)"):
        queue(service=lambda Q: 2.0 + (Q >= 123456789)).exact()


def test_several_closed_classes_are_refused_until_one_is_kept():
    rules = [Step(1.0, Q=+2), Step(2.0, Q=-2)]
    with pytest.raises(ctmc.InputError, match="2 closed classes"):
        Lattice({"Q": None}, rules, repeats_from=0).exact()
    rules = [Step(1.0, Q=+1), Step(lambda kind: 2.0 + kind, Q=-1)]
    with pytest.raises(ctmc.InputError, match="`valid`"):
        Lattice({"Q": None, "kind": 2}, rules, repeats_from=0).exact()
    kept = Lattice({"Q": None, "kind": 2}, rules, repeats_from=0, valid=lambda kind: kind == 1)
    assert_allclose(kept.exact().mean("Q"), 0.5)


CATASTROPHES = [Step(1.0, Q=+1), Jump(1.0, Q=0)]


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: breakdowns(0.8).exact(), r"unstable.*0\.8 .*0\.75, so its drift is \+0\.05"),
        (lambda: breakdowns(0.75).exact(), r"unstable.*drift is \+0\."),
        (lambda: queue(repeats_from=None).exact(), "repeats_from=K"),
        (lambda: queue(repeats_from=-1), "whole number"),
        (lambda: queue(service=lambda Q: Q).exact(), "at any level"),
        (lambda: queue(service=-1.0).exact(), "Rule 2 has rate -1"),
        (lambda: queue(discrete=True).exact(), "more than 1"),
        (lambda: queue(valid=lambda Q: Q < 50).exact(), "repeats_from=50"),
        (lambda: queue(service=lambda Q: np.ones(9)[Q]).exact(), "Cap the index"),
        (lambda: Lattice({"Q": None}, CATASTROPHES, repeats_from=1).exact(), "changes Q by"),
        (lambda: Lattice({"Q": None, "R": None}, CATASTROPHES, repeats_from=1), "Q and R"),
        (lambda: breakdowns(0.5).exact().pmf(3), "each of up, Q"),
        (lambda: breakdowns(0.5).exact().pmf(2, 3), "from 0 to 1"),
        (lambda: jax.grad(lambda lam: queue(lam).exact().mean("Q"))(1.0), "jit, vmap or grad"),
        (lambda: ctmc.fit(queue(repeats_from=None)), "repeats_from"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ctmc.InputError, match=message):
        attempt()


def test_a_load_too_near_1_is_refused():
    with pytest.raises(ctmc.SolveError, match="near instability"):
        breakdowns(0.75 - 1e-13).exact()


def test_the_inverse_is_right_entry_by_entry_with_a_tiny_leak():
    rates, leak = np.random.default_rng(0).random((70, 70)), np.eye(70)[0] * 1e-40
    assert_allclose(gth_inverse(rates, leak) @ leak, 1, 1e-13)


def test_a_fit_finds_the_roots_in_the_solved_tail():
    lattice = breakdowns(0.5)
    found = ctmc.fit(lattice)
    assert [region.verdict for region in found.regions] == ["agrees"] * 3
    assert_allclose([term.fitted for term in found.regions[0].terms], lattice.exact().roots, 1e-6)
