"""Extrapolation where the limit is known: the uncertainty is honest, or there is none."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctmc.studies.asymptotics import asymptote

SHAPES = {
    "h": lambda h, a, b: (1 + a * h) / (1 + abs(b) * h),
    "sqrt(h)": lambda h, a, b: (1 + a * h**0.5) / (1 + abs(b) * h**0.5),
    "h log h": lambda h, a, b: 1 + a * h * np.log(h) / (1 + h) + b * h,
    "a double logarithm": lambda h, a, b: 1 + a * h * np.log(h) ** 2 + b * h,
    "a cube root": lambda h, a, b: 1 + a * h ** (1 / 3) + b * h,
    "an exponential": lambda h, a, b: 1 + a * np.exp(-1 / h / (1 + abs(b))),
}
H = 0.7 * 0.5 ** np.arange(16)


def found_for(values, noise=1e-11, seed=0):
    wobble = 1 + noise * np.random.default_rng(seed).uniform(-1, 1, len(values))
    return asymptote(H[: len(values)], values * wobble, noise * np.abs(values))


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@given(seed=st.integers(0, 10**6), power=st.sampled_from([0, -1, 1 / 2, 2, -2 / 3]))
def test_the_truth_lies_within_three_uncertainties(shape, seed, power):
    random = np.random.default_rng(seed)
    h, value = H[: random.integers(9, 17)], random.uniform(-10, 10)
    a, b = random.normal(size=2) * 10 ** random.uniform(-1, 1, 2)
    values = value * h**power * SHAPES[shape](h, a, b)
    found = found_for(values, 10 ** random.uniform(-12, -8), seed)
    if found.value is None:
        assert found.note and found.power is None and found.uncertainty is None
    else:
        assert found.power == power
        assert abs(found.value - value) <= 3 * found.uncertainty


@pytest.mark.parametrize("correction", ["h", "sqrt(h)", "h log h"])
def test_the_correction_is_named(correction):
    found = found_for(3 / H * SHAPES[correction](H, 0.8, 0.5))
    assert (found.correction, found.power) == (correction, -1)
    assert abs(found.value - 3) <= 3 * found.uncertainty < 1e-5


def test_a_power_that_is_no_simple_fraction_is_not_rounded():
    found = found_for(2 * H**0.4987 * (1 + H))
    assert abs(found.power - 0.4987) <= 3 * found.power_uncertainty < 1e-7
    assert abs(found.value - 2) <= 3 * found.uncertainty < 1e-5


@pytest.mark.parametrize(
    "values",
    [
        1 - np.log(H),
        -H * np.log(H),
        1 / (1 - np.log(H)),
        2 + np.sin(np.log(H)),
        np.exp(-1 / H),
        np.exp(1 / H**0.5),
        np.sin(1 / H),
        1 + H + 1e-7 / H,  # another regime is about to take over
        1 + H + 1e-11 / H,
    ],
)
def test_what_is_no_power_gets_no_number(values):
    found = found_for(values)
    assert (found.value, found.power, found.uncertainty) == (None, None, None)
    assert found.note
