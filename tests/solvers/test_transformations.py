"""Solves under jit, vmap, grad and jvp, and what can be shown about GPUs without one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctmc
from ctmc.models import Observer

SIZE = 12
LEVELS = np.arange(SIZE - 1)
GENERAL = [
    "gth",
    "levels",
    "dissection",
    "gauss-seidel",
    "bicgstab",
    "gmres",
    "multilevel",
    "power",
]


def queue_mean(rho, method="auto"):
    rates = jnp.concatenate([jnp.full(SIZE - 1, rho), jnp.ones(SIZE - 1)])
    chain = ctmc.Chain.from_rates(np.r_[LEVELS, LEVELS + 1], np.r_[LEVELS + 1, LEVELS], rates)
    return ctmc.stationary(chain, method=method).pi @ jnp.arange(SIZE)


def exact_queue_mean(rho):
    return rho / (1 - rho) - SIZE * rho**SIZE / (1 - rho**SIZE)


def observer_mean(nu, method="auto"):
    return ctmc.stationary(Observer(lam=1.0, mu=1.0, nu=nu), truncation=48, method=method).mean


def difference(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize("method", GENERAL)
def test_every_solver_batches_and_differentiates(method):
    rhos = jnp.array([0.3, 0.6])
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda rho: queue_mean(rho, method))))(rhos)
    exact = jax.vmap(jax.value_and_grad(exact_queue_mean))(rhos)
    np.testing.assert_allclose(both, exact, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lines", "lines-direct"])
def test_the_observer_differentiates(method):
    slope = jax.jit(jax.grad(lambda nu: observer_mean(nu, method)))(1.0)
    assert slope == pytest.approx(difference(observer_mean, 1.0), rel=1e-6)


@pytest.mark.slow
def test_grad_and_jvp_work_without_jit():
    expected = difference(observer_mean, 1.0)
    assert jax.grad(observer_mean)(1.0) == pytest.approx(expected, rel=1e-6)
    assert jax.jvp(observer_mean, (1.0,), (1.0,))[1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_second_derivatives(outer):
    curvature = jax.jit(outer(jax.grad(queue_mean)))(0.6)
    assert curvature == pytest.approx(float(jax.grad(jax.grad(exact_queue_mean))(0.6)), rel=1e-9)


@pytest.mark.slow
def test_a_lattice_whose_rules_close_over_traced_values():
    def mean(rho):
        rules = [ctmc.Step(rho, Q=+1), ctmc.Step(lambda Q: jnp.minimum(Q, 1) * rho**0, Q=-1)]
        return ctmc.stationary(ctmc.Lattice({"Q": None}, rules), truncation=SIZE).mean("Q")

    assert jax.jit(jax.grad(mean))(0.6) == pytest.approx(
        float(jax.grad(exact_queue_mean)(0.6)), rel=1e-9
    )


def test_absorption_differentiates():
    def wins(rate):
        chain = ctmc.Chain.from_rates([0, 0], [1, 2], jnp.array([rate, 1.0]))
        return ctmc.stationary(chain, initial=0).pi[1]

    assert jax.jit(jax.value_and_grad(wins))(3.0) == pytest.approx((0.75, 1 / 16))


def test_failure_under_a_trace_is_a_status_and_nan():
    def solve(matrix):
        return ctmc.stationary(ctmc.Chain.from_generator(matrix))

    good, two_classes, negative = [[-1, 1], [3, -3]], [[0, 0], [0, 0]], [[1, -1], [3, -3]]
    results = jax.jit(jax.vmap(solve))(jnp.array([good, two_classes, negative], float))
    assert results.converged.tolist() == [True, False, False]
    np.testing.assert_allclose(results.pi, [[0.75, 0.25], [np.nan] * 2, [np.nan] * 2])


def test_automatic_truncation_under_a_trace_is_refused():
    with pytest.raises(ctmc.InputError, match="truncation cannot be chosen under"):
        jax.grad(lambda nu: ctmc.stationary(Observer(lam=1.0, mu=1.0, nu=nu)).mean)(1.0)


def embedded_mean(lam, method):
    model = ctmc.models.DepartureMG1(lam=lam, r1=1.0, r2=2.0, K=2, work="exp(rate=1)")
    return ctmc.stationary(model, truncation=32, method=method).mean


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "method"),
    [(queue_mean, method) for method in GENERAL]
    + [(observer_mean, "lines"), (observer_mean, "lines-direct"), (embedded_mean, "hessenberg")],
)
def test_every_solver_lowers_for_cuda_without_a_host_callback(function, method):
    traced = jax.jit(lambda x: function(x, method)).trace(0.6)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bicgstab", "gmres"])
def test_an_iteration_moves_nothing_to_the_host(method):
    rho = jnp.asarray(0.6)
    solve = jax.jit(lambda rho: queue_mean(rho, method)).lower(rho).compile()
    with jax.transfer_guard("disallow_explicit"):
        mean = solve(rho).block_until_ready()
    assert mean == pytest.approx(exact_queue_mean(0.6), rel=1e-9)


@pytest.mark.slow
def test_sensitivities_fall_back_on_differences_when_memory_is_short(monkeypatch):
    from ctmc.studies import sensitivity

    model = ctmc.models.ThresholdQueue(lam=1.0, mu=1.0, r1=2.0, r2=2.0, K=1)
    monkeypatch.setattr(sensitivity, "free_memory", lambda: 0)
    monkeypatch.setattr(jax.stages.Compiled, "__call__", None)
    slopes = sensitivity.sensitivities(model, ctmc.stationary(model, measures="mean"))["mean"]
    assert (slopes["lam"], slopes["mu"]) == pytest.approx((2, -2), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dissection", "bicgstab"])
def test_a_traced_lattice_has_a_matrix(method):
    def empty(rate):
        rules = [ctmc.Step(rate, Q=+1), ctmc.Step(3.0, Q=-1)]
        return ctmc.stationary(ctmc.Lattice({"Q": 2}, rules), method=method).pi[0]

    assert jax.jit(empty)(1.0) == pytest.approx(0.75)
