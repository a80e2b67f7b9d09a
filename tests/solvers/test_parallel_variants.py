"""The parallel variants of `lines` and `levels`, run on the CPU against the sequential ones."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc
from ctmc.models import Observer, ThresholdQueue
from ctmc.solvers.direct import levels
from ctmc.solvers.lines import parallel, sweeps
from ctmc.solvers.lines import solver as lines


@contextmanager
def parallel_variant():
    """Choose the parallel variant, and fail unless a solver asked which to use on some rates."""
    asked = []
    with pytest.MonkeyPatch.context() as patch:
        for module in (lines, levels):
            patch.setattr(module, "prefers_parallel", lambda *rates: asked.extend(rates) or True)
        yield
    assert asked


def assert_same_entries(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-280)


@jax.jit
def both_forms(up, down, out, b):
    rates = sweeps.columns(up, down, out, len(b))
    return [
        (form.responses(rates, *b.shape, lambda x: x), form.tridiagonal_solver(rates, *b.shape)(b))
        for form in (sweeps, parallel)
    ]


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(-100, 100), st.floats(0, 0.5))
def test_sweeps_agree_for_any_rates(seed, unit, gaps):
    rng, shape = np.random.default_rng(seed), (45, 45)  # the last chunk is half full
    up, down, out, b = 10 ** (unit + rng.uniform(-4, 4, (4, *shape)))
    up, down = (rate * (rng.random(shape) > gaps) for rate in (up, down))
    narrow, found = both_forms(up, down, out, b)
    assert_same_entries(found, narrow)


@pytest.mark.slow
def test_lines_agree_far_into_the_tail():
    def solve():
        model = Observer(lam=1.0, mu=1.0, nu=1.0)
        return ctmc.stationary(model, truncation=601, method="lines", measures="pmf[590]")

    narrow = solve()
    with parallel_variant():
        found = solve()
    assert 0 < narrow.measures["pmf[590]"] < 1e-170 and found.residual < 1e-14
    assert_same_entries(found.pi, narrow.pi)


@pytest.mark.slow
def test_levels_agree_far_into_the_tail():
    model = ThresholdQueue(lam=1.0, mu=1.0, r1=0.8, r2=2.0, K=5, adapt="poisson", nu=0.7)
    narrow = ctmc.stationary(model, truncation=2500, method="levels", backend="jax")
    with parallel_variant():
        found = ctmc.stationary(model, truncation=2500, method="levels", backend="jax")
    assert found.entrywise and 0 < narrow.pi[1000, 1] < 1e-200
    assert_same_entries(found.pi, narrow.pi)


@pytest.mark.slow
def test_parallel_levels_weigh_modes_that_float64_cannot_connect():
    rules = [
        ctmc.Step(lambda Q: np.where(Q < 50, 1e-10, 1.0), Q=+1),
        ctmc.Step(lambda Q: np.where(Q > 50, 1e-10, 1.0), Q=-1),
    ]
    with parallel_variant():
        pi = ctmc.stationary(ctmc.Lattice({"Q": 101}, rules), method="levels", backend="jax").pi
    assert (pi[0], pi[100]) == pytest.approx((0.5, 0.5), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lines", "levels"])
def test_parallel_variants_differentiate(method):
    def mean(nu, method="auto"):
        model = Observer(lam=1.0, mu=1.0, nu=nu, max_speed=2)
        return ctmc.stationary(model, truncation=70, method=method).mean

    with parallel_variant():
        slope = jax.jit(jax.grad(mean), static_argnums=1)(jnp.array(1.0), method)
    assert slope == pytest.approx((mean(1 + 1e-5) - mean(1 - 1e-5)) / 2e-5, rel=1e-6)


def test_the_law_takes_the_place_of_the_responses():
    chain = Observer(lam=1.0, mu=1.0, nu=0.01).chain(3000)
    responses = jax.ShapeDtypeStruct((3000, 3000), float), jnp.ones(3000)
    given = lines.Lines.plan(chain), None, lines.line_rates(chain, 0), *responses
    memory = lines._assemble_in_place.lower(*given).compile().memory_analysis()
    assert memory.alias_size_in_bytes == 8 * chain.size > 10 * memory.temp_size_in_bytes
