import math

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from ctmc.errors import InputError
from ctmc.models.distributions import (
    Deterministic,
    Erlang,
    Gamma,
    Hyperexponential,
    Lognormal,
    PhaseType,
    Uniform,
    as_distribution,
)

TWINS = {
    "exp(rate=2)": stats.expon(scale=0.5),
    "erlang(k=3,mean=1.5)": stats.gamma(3, scale=0.5),
    "uniform(low=0.5,high=2)": stats.uniform(0.5, 1.5),
    "gamma(shape=0.3,mean=1.5)": stats.gamma(0.3, scale=5),
    "lognormal(mean=1,scv=2)": stats.lognorm(math.sqrt(math.log(3)), scale=3**-0.5),
    "pareto(shape=2.5,scale=0.6)": stats.pareto(2.5, scale=0.6),
}
TEXTS = [
    *TWINS,
    "det(value=1.25)",
    "hyperexp(probs=[0.3,0.7],rates=[0.5,3])",
    "ph(alpha=[0.4,0.6],T=[[-2,1],[0.5,-1]])",
]


def assert_close(found, expected, rtol):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-290)


@pytest.mark.parametrize("text", TEXTS)
def test_text_form_reads_back(text):
    assert str(as_distribution(text)) == text


@pytest.mark.parametrize("text", TWINS)
def test_named_laws_match_scipy(text):
    law, twin = as_distribution(text), TWINS[text]
    x = np.array([-1.0, 1e-3, 0.7, 1.9, 30.0])
    for function in ("cdf", "sf", "pdf"):
        assert_close(getattr(law, function)(x), getattr(twin, function)(x), 1e-11)
    assert_close([law.mean, law.moment(2)], [twin.mean(), twin.var() + twin.mean() ** 2], 1e-13)
    s = np.array([0.0, 0.3, 2 + 5j, 40.0])
    assert_close(law.laplace(s), as_distribution(twin).laplace(s), 1e-12)
    assert_close(law.counts(1.7, 600), as_distribution(twin).counts(1.7, 600), 1e-10)


@pytest.mark.parametrize("rate", [1e-6, 0.01, 1.0, 300.0, 1e6])
@pytest.mark.parametrize("shape", [0.05, 2.5, 400.0])
def test_gamma_counts_are_negative_binomial_in_every_entry(shape, rate):
    counts = Gamma(shape=shape, mean=1.0).counts(rate, 2000)
    q = mpmath.mpf(rate) / (rate + mpmath.mpf(shape))
    with mpmath.workdps(40):
        for k in (0, 1, 7, 40, 333, 1999):
            pmf = mpmath.binomial(k + mpmath.mpf(shape) - 1, k) * q**k * (1 - q) ** shape
            assert_close(counts.pmf[k], float(pmf), 1e-10 if rate < 1e6 else 1e-7)
    assert_close(counts.excess[0], rate, 1e-12)


def test_heavy_tailed_counts_keep_their_digits_far_out():
    counts = as_distribution("pareto(shape=1.5,scale=1)").counts(2.0, 20_000)
    with mpmath.workdps(40):
        for k in (0, 5, 19_999):
            pmf = 1.5 * 2**1.5 * mpmath.gammainc(k - 1.5, 2) / mpmath.factorial(k)
            assert_close(counts.pmf[k], float(pmf), 1e-12)
    assert_close([counts.pmf[0] + counts.tail[0], counts.excess[0]], [1, 6], 1e-13)


@pytest.mark.parametrize("mean", [1e-5, 2.0, 900.0])
def test_deterministic_counts_are_poisson(mean):
    counts, k = Deterministic(value=mean).counts(1.0, 1500), np.arange(1500)
    assert_close(counts.pmf, stats.poisson.pmf(k, mean), 1e-11)
    assert_close(counts.tail, stats.poisson.sf(k, mean), 1e-11)
    assert_close(counts.excess[0], mean, 1e-13)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.weibull_min(0.6),
        stats.weibull_min(4, scale=1e-7),
        stats.triang(0.3, loc=1, scale=2),
        stats.beta(0.5, 2),
        stats.rv_histogram(([1, 3, 0, 2], [0, 0.3, 1.1, 2, 2.7]), density=False),
        stats.poisson(3),
        stats.rv_discrete(values=([0.5, 4], [0.75, 0.25])),
    ],
)
def test_scipy_laws_give_counts_with_the_right_moments(frozen):
    law = as_distribution(frozen)
    rate = 0.8 / law.mean
    counts = law.counts(rate, 3000)
    assert_close([counts.pmf.sum(), counts.excess[0]], [1, 0.8], 1e-12)
    assert_close(counts.excess[1:].sum(), rate**2 * frozen.moment(2) / 2, 1e-11)
    assert_close(counts.pmf[0], law.laplace(rate), 1e-12)


@pytest.mark.parametrize("rates", [(2.0, 0.7), (0.7, 2.0), (1.0, 1.0), (50.0, 0.1), (0.1, 50.0)])
def test_race_by_uniformisation_matches_the_phase_type_formula(rates):
    found = Gamma(shape=3, mean=1.0).race(rates, (100, 6))
    expected = Erlang(k=3, mean=1.0).race(rates, (100, 6))
    assert_close(found.finished, expected.finished, 1e-11)
    assert_close(found.density.ravel()[1:], expected.density.ravel()[1:], 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda x: (Erlang(k=2, mean=x), 1.3),
        lambda x: (Hyperexponential(probs=[x, 1 - x], rates=[x, 3.0]), 1.3),
        lambda x: (PhaseType(alpha=[1, 0], T=[[-2.0, x], [x, -1.0]]), x),
        lambda x: (Deterministic(value=x), 1.3),
        lambda x: (Uniform(low=0, high=2), x),
        lambda x: (Lognormal(mean=1, scv=2), x),
    ],
)
def test_counts_can_be_differentiated(build):
    def entries(x):
        law, rate = build(x)
        return tuple(table[3] for table in law.counts(rate, 16))

    values, slopes = jax.jit(lambda x: jax.jvp(entries, (x,), (1.0,)))(0.6)
    assert_close(values, entries(0.6), 1e-12)
    assert_close(slopes, np.subtract(entries(0.6 + 1e-5), entries(0.6 - 1e-5)) / 2e-5, 1e-7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("exp", "forms are"),
        ("exp(rate=1", "forms are"),
        ("expo(rate=1)", "Did you mean 'exp'"),
        ("exp(2)", r"exp\(rate=\)"),
        ("exp(rate=1,rate=2)", "Cannot read"),
        ("exp(rate=abs(1))", "not a number"),
        ("exp(rate=-1)", "positive"),
        ("exp(rate=[1])", "must be a number"),
        ("erlang(k=1.5,mean=1)", "whole number"),
        ("uniform(low=2,high=1)", "low < high"),
        ("hyperexp(probs=[0.3,0.3],rates=[1,2])", "sum to 1"),
        ("hyperexp(probs=[0.5,0.5],rates=[1])", "length 2"),
        ("ph(alpha=[1,0],T=[[-1,2],[0,-1]])", "at most 0"),
        ("ph(alpha=[1,0],T=[[-1,1],[1,-1]])", "infinite"),
        ("ph(alpha=[1],T=[[1]])", "negative"),
        ("pareto(shape=1,scale=1)", "infinite"),
        (stats.norm(5), "must lie on"),
        (stats.halfcauchy(), "finite"),
        (stats.gamma, "Freeze"),
        (2.0, "must be text"),
    ],
)
def test_bad_distributions_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        as_distribution(given)


def test_phases_with_nearly_equal_rates():
    law = PhaseType([1.0, 0.0], [[-1.0, 1.0], [0.0, -1.0 - 1e-13]])
    x = np.array([0.5, 7.0, 40.0])
    assert law.sf(x) == pytest.approx((1 + x) * np.exp(-x), rel=1e-10, abs=0)


def test_phases_with_rates_far_apart():
    law = Hyperexponential([0.5, 0.5], [1e-4, 1e4])
    x = np.array([1e3, 1e5])
    assert law.sf(x) == pytest.approx(np.exp(-1e-4 * x) / 2, rel=1e-12, abs=0)
