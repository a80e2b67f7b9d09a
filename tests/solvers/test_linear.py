"""Linear systems with M = diag(killing) − Q, against dense solves in extended precision."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc
from ctmc.errors import SolveError
from ctmc.solvers.abstract import Factors
from ctmc.solvers.cpu.abstract import HostElimination
from ctmc.solvers.linear import LinearPlan, analyse
from ctmc.solvers.options import Options
from ctmc.solvers.placement import Plan

SIZE = 30
DIRECT = [(m, b) for m in ("gth", "levels", "dissection") for b in ("numba", "jax")]
DIRECT += [("gth", "auto"), ("levels", "auto")]  # NumPy, on so few states
ITERATIVE = [(m, b) for m in ("gauss-seidel", "bicgstab") for b in ("numba", "jax")]
ITERATIVE += [(m, "jax") for m in ("gmres", "multilevel", "power")]
seeds = st.integers(0, 2**32 - 1)


@cache
def plane():
    """A 6 × 5 grid with its states shuffled, so that every method has to reorder them."""
    cells = np.random.default_rng(0).permutation(SIZE).reshape(6, 5)
    a, b = np.append(cells[:-1], cells[:, :-1]), np.append(cells[1:], cells[:, 1:])
    return ctmc.Chain.from_rates(np.append(a, b), np.append(b, a), np.ones(2 * len(a)))


@cache
def plan(method, backend):
    return analyse(plane(), Options(method=method, backend=backend))


def system(rng):
    chain = replace(plane(), rates=10 ** rng.uniform(-1, 1, plane().transition_count))
    killing = rng.uniform(0.1, 1, SIZE) * (rng.random(SIZE) < 0.3)
    killing[rng.integers(SIZE)] = 1.0
    return chain, killing


def exact(chain, killing, b, right):
    rates = chain.pattern.matrix(chain.rates).toarray().astype(np.longdouble)
    M = np.diag(killing + rates.sum(1)) - rates
    M, x = M if right else M.T, np.zeros(len(b), np.longdouble)
    for _ in range(3):
        x += np.linalg.solve(M.astype(float), (b - M @ x).astype(float))
    return x


def solve(M, right, *arguments, **options):
    return (M.solve_right if right else M.solve_left)(*arguments, **options)


def check(solution, truth, killing, b, right):
    """The error covers the true one, in each sense that `LinearSolution` states."""
    x, error, entrywise = map(np.asarray, solution)
    miss = np.abs(x - truth)
    if right:
        assert (miss <= error * np.maximum(1, np.abs(truth))).all()
    else:
        assert killing @ miss <= error * np.abs(b).sum()
    assert not entrywise or (miss <= error * np.abs(truth)).all()


@pytest.mark.slow
@pytest.mark.parametrize("right", [False, True])
@pytest.mark.parametrize(("method", "backend"), DIRECT + ITERATIVE)
@given(seed=seeds)
@settings(max_examples=5)
def test_an_old_plan_solves_new_rates_within_its_error(method, backend, right, seed):
    rng = np.random.default_rng(seed)
    chain, killing = system(rng)
    M = plan(method, backend).factorize(chain, killing)
    assert (M.method, M.is_direct) == (method, (method, backend) in DIRECT)
    assert M.backend == backend or backend == "auto"
    for b in (np.ones(SIZE), rng.random(SIZE), -rng.random(SIZE), rng.normal(size=SIZE)):
        truth = exact(chain, killing, b, right)
        for x0 in (None, truth.astype(float) * rng.uniform(0.99, 1.01, SIZE), np.full(SIZE, 1e30)):
            solution = solve(M, right, b, x0)
            check(solution, truth, killing, b, right)
            assert solution.error <= 1.1e-10
            assert solution.entrywise == (M.is_direct and b.min() * b.max() > 0)
    assert not solve(M, right, np.zeros(SIZE)).x.any()


@pytest.mark.slow
@pytest.mark.parametrize("right", [False, True])
@pytest.mark.parametrize("method", ["levels", "bicgstab"])
def test_a_traced_signed_system_is_solved_and_differentiated(method, right):
    rng = np.random.default_rng(1)
    (chain, killing), b = system(rng), rng.normal(size=SIZE)

    def total(rates, b):
        M = plan(method, "jax").factorize(replace(chain, rates=rates), killing)
        solution = solve(M, right, b)
        return solution.x.sum(), solution

    slopes, solution = jax.jit(jax.grad(total, (0, 1), has_aux=True))(chain.rates, b)
    x, adjoint = exact(chain, killing, b, right), exact(chain, killing, np.ones(SIZE), not right)
    check(solution, x, killing, b, right)
    (row, column), (i, j, _) = (adjoint, x) if right else (x, adjoint), chain.transitions()
    np.testing.assert_allclose(slopes[0], row[i] * (column[j] - column[i]), atol=1e-7)
    np.testing.assert_allclose(slopes[1], adjoint, rtol=1e-8)


def test_a_traced_b_may_follow_a_factorisation_on_the_host():
    chain, killing = system(np.random.default_rng(2))
    M = analyse(chain, Options()).factorize(chain, killing)
    slope = jax.grad(lambda b: M.solve_left(b).x @ killing)(jnp.ones(SIZE))
    np.testing.assert_allclose(slope, 1, rtol=1e-13)


@pytest.mark.parametrize("right", [False, True])
def test_the_error_reports_cancellation(right):
    chain, killing = plane(), 1e-9 * np.eye(SIZE)[0]
    b = np.eye(SIZE)[1] - np.eye(SIZE)[2]
    M = plan("dissection", "numba").factorize(chain, killing)
    assert solve(M, right, b).error > 1e6 * solve(M, right, np.abs(b)).error


@pytest.mark.slow
@pytest.mark.parametrize(("method", "backend"), DIRECT)
def test_a_plan_gives_the_stationary_law_of_new_rates(method, backend):
    chain, _ = system(np.random.default_rng(3))
    pi = next(iter(plan(method, backend))).solve(chain, Options()).pi
    assert chain.residual(pi) < 1e-14


@pytest.mark.parametrize("backend", ["numba", "jax"])
def test_another_pattern_is_analysed_afresh(backend):
    states, killing, b = np.arange(SIZE), np.full(SIZE, 0.5), np.arange(SIZE) - 9.0
    ring = ctmc.Chain.from_rates(states, np.roll(states, 1), 1.0 + states)
    solution = plan("dissection", backend).factorize(ring, killing).solve_left(b)
    check(solution, exact(ring, killing, b, False), killing, b, False)


@pytest.fixture
def calls(monkeypatch):
    """The factorisations and the solves that are made."""
    made, factorize = [], Plan.factorize

    def counted(*arguments):
        made.append("factorize")
        left, right = factorize(*arguments)
        return Factors(
            lambda *given: made.append("left") or left(*given),
            lambda *given: made.append("right") or right(*given),
        )

    monkeypatch.setattr(Plan, "factorize", counted)
    return made


def test_factors_and_probes_are_made_once(calls):
    M = plan("dissection", "numba").factorize(*system(np.random.default_rng(4)))
    for right in (False, True) * 3:
        solve(M, right, np.ones(SIZE))
    assert [calls.count(name) for name in ("factorize", "left", "right")] == [1, 4, 4]


def test_jax_does_not_eliminate_again_for_each_b():
    M = plan("levels", "jax").factorize(*system(np.random.default_rng(5)))
    for side in M.factors:  # only pivots are divided by
        assert " div " not in str(jax.make_jaxpr(side)(np.ones(SIZE)))


def test_an_exact_guess_needs_no_iteration(calls):
    chain, killing = system(np.random.default_rng(6))
    b = np.ones(SIZE)
    M = plan("bicgstab", "numba").factorize(chain, killing)
    M.solve_left(b, exact(chain, killing, b, False))
    assert calls == ["factorize"]


def test_a_stalled_iteration_gives_way_to_the_next_method(monkeypatch):
    chain, killing = system(np.random.default_rng(7))
    methods = [next(iter(plan(method, "numba"))) for method in ("bicgstab", "levels")]
    stalled = Factors(*[lambda b, rtol: np.zeros(SIZE)] * 2)
    monkeypatch.setattr(type(methods[0].solver), "factorize", lambda *_: stalled)
    b = np.ones(SIZE)
    with pytest.raises(SolveError, match="from bicgstab"):
        LinearPlan(iter(methods[:1]), Options(), chain).factorize(chain, killing).solve_left(b)
    M = LinearPlan(iter(methods), Options(), chain).factorize(chain, killing)
    for right in (False, True):
        check(solve(M, right, b), exact(chain, killing, b, right), killing, b, right)
        assert (M.method, M.is_direct) == ("levels", True)


@pytest.mark.parametrize("backend", ["numba", "jax"])
def test_a_signed_b_is_solved_with_extended_exponents(backend, monkeypatch):
    up = np.arange(399)  # against this drift, absorption takes about 1e400
    chain = ctmc.Chain.from_rates(
        np.append(up, up + 1), np.append(up + 1, up), np.repeat([1, 10.0], 399)
    )
    killing, b = 1.0 * (np.arange(400) == 399), np.zeros(400)
    b[:2] = 1, -3
    made, factorize = [], HostElimination.factorize_extended
    monkeypatch.setattr(
        HostElimination, "factorize_extended", lambda *given: made.append(1) or factorize(*given)
    )
    M = analyse(chain, Options(method="levels", backend=backend)).factorize(chain, killing)
    np.testing.assert_allclose(M.solve_left(b, weights=killing).x, -2 * killing, rtol=1e-12)
    assert made == [1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["levels", "multigrid"])
def test_a_long_lattice_is_solved_from_both_sides(method):
    """Levels are then eliminated in chunks."""
    rules = [ctmc.Step(1.0, Q=+1), ctmc.Step(1.5, Q=-1), ctmc.Step(0.3, P=+1), ctmc.Step(1, P=-1)]
    chain = ctmc.Lattice({"Q": 3000 if method == "levels" else 40, "P": 2}, rules).chain()
    rng = np.random.default_rng(8)
    killing, b = rng.random(chain.size), rng.normal(size=chain.size)
    M, reference = (
        analyse(chain, Options(method=name, backend=backend)).factorize(chain, killing)
        for name, backend in ((method, "jax"), ("dissection", "numba"))
    )
    for right in (False, True):
        check(solve(M, right, b), solve(reference, right, b).x, killing, b, right)


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, True])
def test_chunks_of_levels_are_eliminated_from_the_right_under_jit(parallel, monkeypatch):
    monkeypatch.setattr("ctmc.solvers.direct.levels.prefers_parallel", lambda *_: parallel)
    rules = [ctmc.Step(1.0, Q=+1), ctmc.Step(1.5, Q=-1), ctmc.Step(0.3, P=+1), ctmc.Step(1, P=-1)]
    chain = ctmc.Lattice({"Q": 200 if parallel else 3000, "P": 2}, rules).chain()
    killing, b = np.random.default_rng(9).random((2, chain.size))

    def solved(killing):
        return analyse(chain, Options(method="levels")).factorize(chain, killing).solve_right(b).x

    np.testing.assert_allclose(jax.jit(solved)(killing), solved(killing), rtol=1e-12)
