import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctmc.errors import InputError
from ctmc.studies.axes import Axis, stepped
from ctmc.studies.search import local_minima

both_ways = pytest.mark.parametrize("slopes", [True, False], ids=["slope", "no slope"])


class Formula:
    constraints = ()

    def __init__(self, function, axes, slopes):
        self.function, self.axes, self.slopes, self.seen = function, axes, slopes, set()

    def __call__(self, point):
        assert all(a.low <= x <= a.high for a, x in zip(self.axes, point, strict=True))
        self.seen.add(point)
        return self.function(*point)

    def prepare(self, points):
        pass

    def gradient_near(self, near):
        return self.value_and_gradient if self.slopes else None

    def value_and_gradient(self, point):
        nudges = 1e-30j * np.eye(len(point))[[axis.values is None for axis in self.axes]]
        return self(point), np.array([1e30 * np.imag(self.function(*point + n)) for n in nudges])


def search(function, *bounds, slopes=False, whole=()):
    axes = [Axis.from_bounds(f"x{i}", ends, i in whole) for i, ends in enumerate(bounds)]
    landscape = Formula(function, axes, slopes)
    return local_minima(landscape, axes), len(landscape.seen)


@both_ways
@given(st.floats(-1, 4), st.floats(-12, 12))
def test_a_bowl_of_any_size_has_its_minimum_inside_or_at_the_wall(slopes, centre, decades):
    minima, _ = search(lambda x: 10**decades * (1 + (x - centre) ** 2), (0, 3), slopes=slopes)
    assert minima == [(pytest.approx(np.clip(centre, 0, 3), abs=2e-4),)]
    if not -0.01 < centre < 3.01:
        assert minima[0][0] in (0, 3)


@both_ways
def test_the_deeper_well_wins_though_the_scan_saw_the_other_lower(slopes):
    def wells(x):
        return -np.exp(-((x - 2.5) ** 2)) - 1.2 * np.exp(-(((x - 7.65) / 0.2) ** 2))

    minima, _ = search(wells, (0, 10), slopes=slopes)
    np.testing.assert_allclose(minima, [[7.65], [2.5]], atol=1e-5)


@both_ways
def test_a_minimum_next_to_points_without_a_value(slopes):
    def cost(x):
        return 1e-4 / (x - 1) + x if x.real > 1 else math.inf

    np.testing.assert_allclose(search(cost, (0, 10), slopes=slopes)[0], [[1.01]], atol=1e-6)


@both_ways
def test_a_range_of_many_decades(slopes):
    minima, _ = search(lambda x: 1e-8 / x + x, (1e-6, 1e6), slopes=slopes)
    np.testing.assert_allclose(minima, [[1e-4]], rtol=1e-5)


@both_ways
def test_a_curved_valley(slopes):
    def valley(x, y):
        return 1 + (1 - x) ** 2 + 100 * (y - x * x) ** 2

    np.testing.assert_allclose(
        search(valley, (-2, 2.3), (-1, 3.1), slopes=slopes)[0], [[1, 1]], 1e-4
    )


@both_ways
def test_six_parameters_with_some_at_their_bounds(slopes):
    centres = np.array([-1, 0.2, 0.4, 0.6, 0.8, 2])

    def bowl(*x):
        return ((np.array(x) - centres) ** 2).sum()

    minima, _ = search(bowl, *[(0, 1)] * 6, slopes=slopes)
    np.testing.assert_allclose(minima, [centres.clip(0, 1)], atol=1e-4)
    assert (minima[0][0], minima[0][-1]) == (0, 1)


@both_ways
def test_an_integer_and_a_real_that_must_move_together(slopes):
    def cost(k, x):
        return 1 + 0.01 * (k - 7) ** 2 + 10 * (x - k / 3) ** 2

    minima, _ = search(cost, (0, 12), (0, 5), slopes=slopes, whole=[0])
    assert minima == [(7, pytest.approx(7 / 3))]
    assert isinstance(minima[0][0], int)


def test_a_wide_integer_range_is_not_tried_in_full():
    minima, tried = search(lambda k: abs(k - 31_337), (0, 100_000), whole=[0])
    assert minima == [(31_337,)]
    assert tried < 100


def test_a_grid_is_tried_in_full():
    assert search(lambda x: 0.0 if x == 2.3 else 1 + x, (0, 40, 0.1)) == ([(2.3,), (0.0,)], 401)


def test_a_flat_function_has_one_minimum_and_an_undefined_one_none():
    assert len(search(lambda x, y: 1.0, (0, 1), (0, 1))[0]) == 1
    assert search(lambda x: math.inf, (0, 1))[0] == []


def test_steps_are_decimal_and_stop_at_the_end():
    assert stepped("x", 0, 0.3, 0.1) == [0, 0.1, 0.2, 0.3]
    assert stepped("x", 1, 2, 0.4) == [1, 1.4, 1.8]
    assert len(stepped("x", 0, 1, 1 / 3)) == 4


@pytest.mark.parametrize(
    ("bounds", "whole", "message"),
    [
        ((2, 1), False, "low to high"),
        ((0, math.inf), False, "finite"),
        ((0, math.nan), False, "finite"),
        ((0, 1, 0), False, "step"),
        ((0, 1, 1e-12), False, "larger steps"),
        ((0, 3, 0.5), True, "whole number"),
        ((1,), False, r"\(low, high\)"),
        (3, False, r"\(low, high\)"),
    ],
)
def test_bad_ranges_are_refused(bounds, whole, message):
    with pytest.raises(InputError, match=message):
        Axis.from_bounds("x", bounds, whole)
