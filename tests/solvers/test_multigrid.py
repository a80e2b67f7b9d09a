"""Multigrid against closed forms and elimination. Many chains share a box, and so their code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc
from ctmc import Jump, Lattice, Step
from ctmc.solvers.options import Options
from ctmc.solvers.selection import candidates

LEVELS = np.arange(64)


def series(lam, size, second=1.01, **options):
    rules = [Step(lam, A=+1), Step(1.0, A=-1, B=+1), Step(second, B=-1)]
    return Lattice({"A": size, "B": size}, rules, **options)


def beside_a_queue(up, down):
    """A birth-death chain A, whose rates are tables, and an independent queue B."""
    rules = [Step(lambda A: up[A], A=+1), Step(lambda A: down[A], A=-1)]
    return Lattice({"A": 64, "B": 24}, [*rules, Step(0.5, B=+1), Step(1.0, B=-1)])


def product_form(up, down):
    log_a = np.r_[0, np.cumsum(np.log(up[:-1]) - np.log(down[1:]))]
    pi = np.exp(log_a - log_a.max())[:, None] * 0.5 ** np.arange(24)
    return pi / pi.sum()


def solve(lattice, **options):
    return ctmc.stationary(lattice, method="multigrid", **options)


@pytest.mark.slow
def test_queues_in_series_take_few_cycles_at_any_load():
    for load in (0.3, 0.85):
        seen = []
        result = solve(series(load, 200), progress=seen.append)
        assert result.method == "multigrid" and 10 < result.iterations <= 35
        assert result.mean("A") == pytest.approx(load / (1 - load), rel=1e-9)
        assert [report.iterations for report in seen] == list(range(result.iterations))
        assert result.pi.min() >= 0
    assert solve(series(0.85, 200), start=result.pi).iterations <= result.iterations + 2


@pytest.mark.slow
def test_gene_expression_with_a_fast_axis_and_a_switch():
    rules = [
        Jump(0.5, on=1),
        Jump(1.0, on=0),
        Step(lambda on: 3 * on, m=+1),
        Step(lambda m: m, m=-1),
        Step(lambda m: 10 * m, p=+1),
        Step(lambda p: 0.5 * p, p=-1),
    ]
    result = solve(Lattice({"on": 2, "m": 22, "p": 260}, rules))
    assert result.iterations <= 50
    assert result.mean("p") == pytest.approx(20, rel=1e-8)


@pytest.mark.slow
def test_a_constraint_in_discrete_time():
    rules = [Step(0.3, A=+1), Step(0.35, A=-1, B=+1), Step(0.33, B=-1)]
    lattice = Lattice({"A": 11, "B": 11}, rules, valid=lambda A, B: A + B <= 10, discrete=True)
    A, B = np.indices((11, 11))
    exact = (0.3 / 0.35) ** A * (0.3 / 0.33) ** B * (A + B <= 10)
    result = solve(lattice)
    assert np.abs(result.pi - exact / exact.sum()).sum() <= result.error <= 1e-10


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([0.05, 0.3, 1, 3]), st.sampled_from([1, 8, 21, 32]))
def test_any_potential_is_right_or_refused(seed, decades, width):
    tilt = np.random.default_rng(seed).uniform(-decades, decades, 64)[LEVELS // width]
    up, down = 10 ** np.minimum(tilt, 0), 10 ** np.minimum(-tilt, 0)
    try:
        result = solve(beside_a_queue(up, down))
    except ctmc.SolveError:
        assert decades > 0.05
    else:
        assert np.abs(result.pi - product_form(up, down)).sum() <= result.error + 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(("climb", "resolved"), [(0.3, True), (0.1, False), (1e-3, False)])
def test_two_modes_are_resolved_unless_too_weakly_coupled(climb, resolved):
    lattice = beside_a_queue(np.where(LEVELS < 32, climb, 1.0), np.where(LEVELS < 32, 1.0, climb))
    if not resolved:
        with pytest.raises(ctmc.SolveError, match=r"multigrid stalled.*'auto'"):
            solve(lattice)
    result = ctmc.stationary(lattice, method="multigrid" if resolved else "auto")
    assert result.mean("A") == pytest.approx(31.5, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("last", [20, 31, 61])
def test_two_closed_classes_are_named(last):
    lattice = beside_a_queue(0.5 * (last != LEVELS), 1.0 * (last + 1 != LEVELS))
    with pytest.raises(ctmc.InputError, match="2 closed classes"):
        solve(lattice)


def test_transient_states_get_no_mass():
    result = solve(beside_a_queue(1.0 * (LEVELS != 40), 1.0 * (LEVELS != 10)))
    assert result.mean("A") == pytest.approx(25, rel=1e-10)
    assert result.pi[:10].sum() == result.pi[41:].sum() == 0


@pytest.mark.parametrize(
    ("chain", "reason"),
    [
        (ctmc.Chain.from_generator([[-1, 1], [3, -3]]), "needs a lattice"),
        (Lattice({"Q": 99}, [Step(1.0, Q=+1), Jump(1.0, Q=0)]), "different steps, as long jumps"),
        (Lattice({"Q": 9}, [Step(1.0, Q=+1)]), r"\(Q=8\) has no way out"),
    ],
)
def test_what_it_does_not_suit_is_declined_by_name(chain, reason):
    with pytest.raises(ctmc.InputError, match=f"'multigrid' does not suit.*{reason}"):
        solve(chain)


@pytest.mark.slow
def test_it_batches_and_differentiates_and_fails_as_nan():
    def mean(load):
        return solve(series(load, 9, valid=lambda A, B: A + B < 9)).mean("A")

    def exact(load):
        A, B = np.indices((9, 9))
        pi = load**A * (load / 1.01) ** B * (A + B < 9)
        return (pi * A).sum() / pi.sum()

    loads = jnp.array([0.4, 0.9, -1.0])
    found = np.array(jax.jit(jax.vmap(jax.value_and_grad(mean)))(loads))
    expected = jax.vmap(jax.value_and_grad(exact))(loads[:2])
    np.testing.assert_allclose(found[:, :2], expected, rtol=1e-8)
    assert np.isnan(found[0, 2])


def test_auto_picks_it_for_a_large_cube_only():
    def choice(size):
        rules = [Step(0.9, A=+1), Step(1.0, A=-1, B=+1), Step(1.0, B=-1, C=+1), Step(1.0, C=-1)]
        chain = Lattice(dict.fromkeys("ABC", size), rules).chain()
        return next(candidates(chain, Options())).solver.name

    assert choice(256) == "multigrid" != choice(8)
