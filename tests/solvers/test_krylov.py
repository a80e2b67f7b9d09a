import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctmc.solvers.iterative.krylov import gmres, linear_solver

SIZE = 24


def system(seed):
    random = np.random.default_rng(seed)
    return random.normal(size=(SIZE, SIZE)) + 9 * np.eye(SIZE), random.normal(size=SIZE)


@jax.jit
def solve(matrix, b, start):
    return gmres(lambda x: matrix @ x, b, start=start, tol=1e-13, restart=12, max_restarts=50)


@given(st.integers(0, 10**6))
def test_agrees_with_a_dense_solve_and_reports_the_true_residual(seed):
    matrix, b = system(seed)
    x, residual, _ = solve(matrix, b, np.zeros(SIZE))
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-11)
    true = np.linalg.norm(b - matrix @ np.asarray(x)) / np.linalg.norm(b)
    assert residual == pytest.approx(true, abs=1e-15)


def test_stops_inside_a_cycle():
    matrix = np.diag(np.resize([1.0, 2.0, 3.0], SIZE))
    _, residual, products = solve(matrix, np.ones(SIZE), np.zeros(SIZE))
    assert residual < 1e-13
    assert products == 3 + 2  # one for each eigenvalue, and two residuals


def test_finds_a_null_vector_from_a_start():
    rates = np.random.default_rng(0).random((SIZE, SIZE))
    generator = rates - np.diag(rates.sum(1))
    x, residual, _ = solve(generator.T, np.zeros(SIZE), np.ones(SIZE))
    assert residual < 1e-13
    assert np.sum(x) == pytest.approx(SIZE)
    np.testing.assert_allclose(np.asarray(x) @ generator, 0, atol=1e-11)


def test_zero_right_hand_side_gives_zero():
    x, residual, _ = solve(system(0)[0], np.zeros(SIZE), np.zeros(SIZE))
    assert residual == 0
    assert not np.any(x)


@pytest.mark.parametrize("matrix", [np.roll(np.eye(SIZE), 1, 0), np.zeros((SIZE, SIZE))])
def test_a_stall_ends_early_and_shows_in_the_residual(matrix):
    x, residual, products = solve(matrix, np.eye(SIZE)[0], np.zeros(SIZE))
    assert residual == pytest.approx(1)
    assert products <= 14
    assert np.isfinite(x).all()


@pytest.mark.slow
def test_long_vectors_with_a_preconditioner():
    diagonal = np.linspace(2, 1e4, 20_000)

    def matvec(x):
        return diagonal * x + jnp.roll(x, 1)

    x, _, products = gmres(matvec, jnp.ones(20_000), precondition=lambda v: v / diagonal)
    np.testing.assert_allclose(matvec(x), 1, atol=1e-9)
    assert products < 20


@pytest.mark.slow
def test_linear_solver_has_second_derivatives_and_batches():
    matrix, b = system(1)

    def by_gmres(shift):
        return linear_solver(lambda x: matrix @ x + shift * x, lambda v: v / 9)(jnp.array(b))[0]

    def dense(shift):
        return jnp.linalg.solve(matrix + shift * np.eye(SIZE), b)[0]

    shifts = np.array([0.5, 2.0])
    ours, exact = (jax.jit(jax.vmap(jax.grad(jax.grad(f))))(shifts) for f in (by_gmres, dense))
    np.testing.assert_allclose(ours, exact, rtol=1e-9)


@pytest.mark.slow
def test_linear_solver_is_nan_when_it_fails():
    singular = np.diag(np.arange(3.0))
    assert np.isnan(linear_solver(lambda x: singular @ x)(jnp.ones(3))).all()
