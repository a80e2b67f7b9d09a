import numpy as np
import pytest

from ctmc.errors import InputError
from ctmc.fitting.region_fit import fit_region
from ctmc.fitting.regions import Region

pytestmark = pytest.mark.filterwarnings("error")
K = np.arange(5, 45)
TWO_TERMS = 0.9**K + 2 * 0.5**K


def fit(values, roots, points=K, **options):
    return fit_region(Region("a region", points, values, roots=roots, **options))


def test_right_roots_agree_and_are_found_again():
    found = fit(TWO_TERMS, [0.5, 0.9], exact=TWO_TERMS * (1 + 1e-12))
    assert found.verdict == "agrees"
    assert found.exact_distance == pytest.approx(1e-12, rel=1e-3)
    np.testing.assert_allclose([term.fitted for term in found.terms], [0.5, 0.9], rtol=1e-10)
    np.testing.assert_allclose([term.weight for term in found.terms], [2 * 0.5**5, 0.9**5])


@pytest.mark.parametrize("roots", [[0.9, 0.50001], [0.9], [0.9, 0.9], []])
def test_wrong_or_missing_roots_are_caught_and_the_right_ones_shown(roots):
    found = fit(TWO_TERMS, roots)
    assert found.verdict == "disagrees"
    np.testing.assert_allclose([term.fitted for term in found.terms], [0.9, 0.5])


@pytest.mark.parametrize("exact", [TWO_TERMS * (1 + 1e-7), TWO_TERMS * np.nan])
def test_a_wrong_closed_form_is_caught(exact):
    found = fit(TWO_TERMS, [0.9, 0.5], exact=exact)
    assert (found.verdict, "closed form" in found.note) == ("disagrees", True)


def test_a_term_without_weight_is_no_disagreement():
    found = fit(TWO_TERMS + 1e-13 * 0.7**K, [0.9, 0.7, 0.5, 1.1])
    assert found.verdict == "agrees"
    assert ["below the noise" in term.note for term in found.terms] == [False, True, False, True]
    assert [term.fitted is None for term in found.terms] == [False, True, False, True]


@pytest.mark.parametrize("size", [0, 1, 2])
def test_a_short_region_is_undecided(size):
    found = fit(TWO_TERMS[:size], [0.3, 0.4], K[:size], exact=TWO_TERMS[:size])
    assert (found.verdict, "too short" in found.note) == ("undecided", True)


def test_one_spare_value_tests_the_roots_but_cannot_find_them():
    found = fit(TWO_TERMS[:3], [0.9, 0.5], K[:3])
    assert found.verdict == "agrees"
    assert [term.note for term in found.terms] == ["too few values to find it"] * 2
    assert fit(TWO_TERMS[:3], [0.9, 0.4], K[:3]).verdict == "disagrees"


def test_an_empty_region_is_undecided_unless_the_closed_form_fills_it():
    assert fit(0 * K, [0.5], exact=0 * K).verdict == "undecided"
    assert fit(0 * K, [0.5], exact=TWO_TERMS).verdict == "disagrees"


@pytest.mark.parametrize("other", [0.5, 0.5 + 1e-16, 0.5 + 1e-14])
def test_a_double_root_whose_constant_has_no_weight(other):
    found = fit((K - 5) * 0.5**K, [0.5, other])
    assert found.verdict == "agrees"
    assert [term.power for term in found.terms] == [0, 1]
    np.testing.assert_allclose([term.fitted for term in found.terms], 0.5)


def test_points_two_apart():
    found = fit(TWO_TERMS[::2], [0.9, 0.5], K[::2])
    np.testing.assert_allclose([term.fitted for term in found.terms], [0.9, 0.5])


def test_exponents_of_a_noisy_density():
    y = np.linspace(1, 5, 41)
    density = 3 * np.exp(-y / 2) + (1 + y) * np.exp(-1.5 * y) + np.exp(-y) * np.cos(2 * y)
    density *= 1 + 1e-11 * np.random.default_rng(0).uniform(-1, 1, len(y))
    exponents = [-0.5, -1.5, -1.5, -1 + 2j, -1 - 2j]
    found = fit_region(Region("band", y, density, exponents=exponents, rtol=1e-9))
    assert found.verdict == "agrees"
    np.testing.assert_allclose([term.fitted for term in found.terms], exponents, atol=1e-6)
    assert found.terms[2].weight == pytest.approx(np.exp(-1.5), rel=1e-6)


def test_a_tail_that_underflows():
    k = np.arange(600)
    found = fit(0.1**k + 0.05**k, [0.1, 0.05], k, exact=0.1**k + 0.05**k)
    assert found.verdict == "agrees"
    np.testing.assert_allclose([term.fitted for term in found.terms], [0.1, 0.05])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": [0, 1, 3], "values": [1, 1, 1], "roots": [1]}, "equal steps"),
        ({"points": [0, 1], "values": [1], "roots": [1]}, "one value for each"),
        ({"points": [0], "values": [np.nan], "roots": [1]}, "finite"),
        ({"points": [0], "values": [1]}, "roots or exponents"),
    ],
)
def test_a_malformed_region_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Region("a region", **arguments)
