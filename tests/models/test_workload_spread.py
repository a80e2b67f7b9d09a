"""Chain against closed form over random parameters. SPREAD_CASES sets how many of each kind."""

import os
from itertools import product

import numpy as np
import pytest

import ctmc
from ctmc.models import AdaptiveMG1, Erlang, Hyperexponential, ThresholdWorkload, VacationMPH1

CASES = int(os.environ.get("SPREAD_CASES", "3"))


class Draw:
    """Loads from 0.01 to 0.999, units over twelve decades, and levels up to 10,000 mean jumps."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.lam, self.size = self.spread(1e-6, 1e6), self.spread(1e-6, 1e6)
        self.last_load = self.pick(0.01, 0.999, self.rng.uniform(0.01, 0.999), 0.7)
        self.first_load = self.pick(
            self.spread(0.01, 100),
            self.spread(0.3, 3),
            1 + self.nearly_nothing(),  # a flat density
            1 + self.last_load + self.nearly_nothing(),  # a double root
        )
        self.level = self.size * self.pick(0, 1e4, self.spread(1e-3, 1e4), self.spread(0.3, 30))

    def spread(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def nearly_nothing(self):
        return self.pick(0, 1, -1) * self.spread(1e-14, 1e-4)

    def speed(self, load):
        return self.lam * self.size / load

    def two_phases(self):
        share = self.spread(1e-3, 0.5)
        rates = 2 * share / self.size, 2 * (1 - share) / self.size
        return self.pick(Erlang(2, self.size), Hyperexponential((share, 1 - share), rates))

    def bands(self):
        loads = self.first_load, self.spread(0.3, 3), self.last_load
        levels = self.level, self.level + self.size * self.spread(1e-3, 30)
        return [self.speed(load) for load in loads], levels


def threshold(draw, adapt):
    r1, r2 = draw.speed(draw.first_load), draw.speed(draw.last_load)
    nu = None
    if adapt == "poisson":
        double_root = (1 - draw.last_load) * abs(r2 - r1) / draw.size * (1 + draw.nearly_nothing())
        nu = draw.pick(draw.lam * draw.spread(1e-6, 1e6), double_root or draw.lam)
    return ThresholdWorkload(draw.lam, r1, r2, draw.level, 1 / draw.size, adapt=adapt, nu=nu)


def adaptive(draw):
    speeds, levels = draw.bands()
    speeds[-1] = draw.pick(speeds[-1], speeds[-1], np.inf)
    return AdaptiveMG1(draw.lam, draw.two_phases(), speeds, levels)


def vacation(draw):
    activation = draw.pick(0, draw.level, draw.size * draw.spread(1e-3, 1e4))
    return VacationMPH1(draw.lam, draw.two_phases(), *draw.bands(), activation)


KINDS = {
    "continuous": lambda draw: threshold(draw, "continuous"),
    "arrival": lambda draw: threshold(draw, "arrival"),
    "poisson": lambda draw: threshold(draw, "poisson"),
    "adaptive": adaptive,
    "vacation": vacation,
}


# A double root, a state that is almost never off, and an atom of 1e-188.
HARD = {("arrival", 9), ("arrival", 49), ("vacation", 9), ("adaptive", 47)}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), sorted({*product(KINDS, range(CASES)), *HARD}))
def test_chain_agrees_with_closed_form_within_its_error(kind, seed):
    model = KINDS[kind](Draw([seed, *kind.encode()]))
    result, exact = ctmc.stationary(model), model.exact()
    error = result.grid_error + result.truncation_error
    assert error <= 1e-10
    x = np.array([0.0, *(result.quantile(p) for p in (0.1, 0.5, 0.99))])
    # The closed form is good to 1e-9.
    assert result.cdf(x) == pytest.approx(exact.cdf(x), abs=error + 1e-9)
    for name in (*model.default_measures, "moment[2]"):
        assert result.measure(name) == pytest.approx(exact.measure(name), rel=2e-9, abs=1e-280)
