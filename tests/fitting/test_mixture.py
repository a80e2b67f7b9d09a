import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ctmc.errors import InputError, SolveError
from ctmc.fitting.mixture import fit_mixture

pytestmark = pytest.mark.filterwarnings("error")
K = np.arange(200.0)


@st.composite
def mixtures(draw):
    """Separated real roots and perhaps a complex pair, with weights of either sign."""
    tenths = draw(st.lists(st.integers(1, 15), min_size=1, max_size=4, unique=True))
    roots = [tenth / 10 + draw(st.floats(0, 0.02)) for tenth in tenths]
    weights = [draw(st.floats(0.1, 10)) * draw(st.sampled_from([-1, 1])) for _ in roots]
    if draw(st.booleans()):
        root = draw(st.floats(0.4, 1.2)) * np.exp(1j * draw(st.floats(0.3, 2.8)))
        weight = draw(st.floats(0.1, 10)) * np.exp(1j * draw(st.floats(0, 6)))
        roots += [root, root.conjugate()]
        weights += [weight, weight.conjugate()]
    k = np.arange(draw(st.integers(30, 200)))
    return np.array(roots), np.array(weights), (np.array(roots) ** k[:, None] @ weights).real


@pytest.mark.slow
@settings(max_examples=40)
@given(mixtures())
def test_roots_and_weights_are_recovered(mixture):
    roots, weights, values = mixture
    fit = fit_mixture(values)
    assert len(fit.roots) == len(roots)
    nearest = np.abs(roots[:, None] - fit.roots).argmin(axis=1)
    np.testing.assert_allclose(fit.roots[nearest], roots, rtol=1e-6)
    np.testing.assert_allclose(fit.weights[nearest], weights, rtol=1e-5)
    assert fit.misfit < 1e-10


@given(mixtures())
def test_weights_are_fitted_to_given_roots_in_their_order(mixture):
    roots, weights, values = mixture
    fit = fit_mixture(values, roots)
    np.testing.assert_allclose(fit.roots, roots, rtol=1e-14)
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-8)


@given(st.floats(0.05, 3), st.floats(0.1, 10), st.floats(-100, 100))
def test_a_double_root_is_found_at_any_scale(root, slope, decades):
    fit = fit_mixture(10**decades * (1 + slope * K[:60]) * root ** K[:60])
    np.testing.assert_allclose(fit.roots, [root, root], rtol=1e-10)
    np.testing.assert_allclose(fit.weights / 10**decades, [1, slope], rtol=1e-8)
    assert fit.powers.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("values", "roots"),
    [
        (0.1**K + 0.3 * 0.11**K + 5 * 0.02**K, [0.11, 0.1, 0.02]),
        (0.1**K + 1e-300 * 10**K, [10, 0.1]),
        (0.5**K + 1e-9 * 0.2**K, [0.5, 0.2]),
        (K * 0.1**K, [0.1, 0.1]),
        (0.5**K - 0.2**K, [0.5, 0.2]),
        ((1 + K * K) * 0.7**K + 0.3**K, [0.7, 0.7, 0.7, 0.3]),
        ((1 + K) * (-0.5) ** K + 0.4**K, [-0.5, -0.5, 0.4]),
        (0.9**K * np.cos(K * np.pi / 2), [0.9j, -0.9j]),
        (0.9**K * (1 + K) * np.cos(K), 0.9 * np.exp([1j, 1j, -1j, -1j])),
        (np.ones(5), [1]),
        (0.5 ** np.arange(5000.0) + 0.2 ** np.arange(5000.0), [0.5, 0.2]),
        (0.999 ** np.arange(5000.0) + 0.9995 ** np.arange(5000.0), [0.9995, 0.999]),
        (sum(x**K for x in np.linspace(0.2, 0.9, 8)), np.linspace(0.9, 0.2, 8)),
    ],
    ids=[
        "200 decades",
        "down and up",
        "faint term",
        "pure k x^k",
        "zero at the start",
        "triple",
        "negative double",
        "zeros between",
        "double pair",
        "constant",
        "underflow",
        "slow",
        "eight terms",
    ],
)
def test_hard_sequences(values, roots):
    fit = fit_mixture(values)
    np.testing.assert_allclose(fit.roots, roots, rtol=1e-5)
    assert np.all(np.abs(fit.roots - roots) <= 10 * fit.uncertainty + 1e-14)
    assert np.iscomplexobj(fit.roots) == np.iscomplexobj(roots)
    size = np.abs(fit.terms(np.arange(len(values)))).sum(axis=1)
    assert np.all(np.abs(fit(np.arange(len(values))) - values) <= 1e-10 * (size + 1e-290) + 1e-14)


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-8, 1e-11, 1e-15])
def test_nearly_coinciding_roots_lose_no_accuracy(gap):
    values = 0.5**K * (1 + np.expm1(K * gap) / gap)
    roots = [0.5 * np.exp(gap), 0.5]
    assert fit_mixture(values, roots).misfit < 1e-12
    np.testing.assert_allclose(fit_mixture(values).roots, roots, rtol=1e-7)


@pytest.mark.parametrize(("noise", "rtol"), [(1e-11, None), (1e-8, None), (1e-4, 1e-4)])
def test_noise_is_not_taken_for_terms(noise, rtol):
    errors = 1 + noise * np.random.default_rng(0).uniform(-1, 1, 60)
    fit = fit_mixture((0.9 ** K[:60] + 2 * 0.5 ** K[:60]) * errors, rtol=rtol)
    np.testing.assert_allclose(fit.roots, [0.9, 0.5], rtol=10 * noise)


@pytest.mark.parametrize("digits", [8, 9, 10, 12])
def test_rounded_values_gain_no_term(digits):
    values = [float(f"{value:.{digits}g}") for value in 0.9 ** K[:60] + 0.5 ** K[:60]]
    np.testing.assert_allclose(fit_mixture(values).roots, [0.9, 0.5], rtol=10.0 ** (2 - digits))


def test_integers_beyond_64_bits():
    np.testing.assert_allclose(fit_mixture([3**k + 2**k for k in range(60)]).roots, [3, 2])


@pytest.mark.parametrize(("roots", "message"), [([], "empty"), ([0.5j], "conjugate")])
def test_bad_roots_are_refused(roots, message):
    with pytest.raises(InputError, match=message):
        fit_mixture(0.5**K, roots)


def test_a_tail_lost_in_absolute_error_is_ignored():
    values = 0.5**K + 0.2**K + 1e-15 * np.random.default_rng(0).uniform(-1, 1, len(K))
    np.testing.assert_allclose(fit_mixture(values, atol=1e-15).roots, [0.5, 0.2], rtol=1e-9)


def test_a_wrong_root_shows_in_the_misfit():
    assert fit_mixture(0.9**K + 0.5**K, [0.9, 0.5001]).misfit > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("size", [9, 20, 100])
@pytest.mark.parametrize(
    "sequence",
    [
        lambda k: 1 / (k + 1) ** 2,
        lambda k: 0.5**k / (k + 50) ** 1.5,
        lambda k: np.exp(-k * k / 500),
        lambda k: stats.poisson.pmf(k, 5),
        lambda k: np.random.default_rng(0).random(len(k)),
        lambda k: np.where(k == 0, 3, 0.5**k),
        lambda k: np.where(k < 4, 0.5**k, 0),
        lambda k: np.where(k < 3, 0, 0.5**k),
        lambda k: np.where(k < len(k) - 3, 0.5**k, 0.5**k * np.cos(k)),
    ],
    ids=[
        "power",
        "branch point",
        "bell",
        "Poisson",
        "noise",
        "odd first",
        "cut",
        "late",
        "odd end",
    ],
)
def test_other_sequences_are_refused(sequence, size):
    with pytest.raises(SolveError, match="no short mixture"):
        fit_mixture(sequence(K[:size]))


@pytest.mark.parametrize(
    "values", [[], [1.0], [1.0, 0.5], np.zeros(9), 0.5 ** K[:4] + 0.2 ** K[:4]]
)
def test_too_few_values_are_said_to_be_so(values):
    with pytest.raises(SolveError, match="too short to decide"):
        fit_mixture(values)


@pytest.mark.parametrize(
    ("values", "message"),
    [([1, np.nan, 1], "entry 1"), (np.ones((3, 3)), "shape"), ("123", "numbers"), ([1j], "real")],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        fit_mixture(values)
