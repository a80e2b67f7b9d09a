"""Work whose rare long jobs make up a moment, in every embedded model and closed form."""

from math import comb

import numpy as np
import pytest

import ctmc
from ctmc.models import (
    AdaptiveMG1,
    DepartureMG1,
    Hyperexponential,
    ModifiedGIM1,
    Pareto,
    PhaseType,
    ThresholdWorkload,
    VacationMPH1,
)


def rarely(chance, length):
    return Hyperexponential([1 - chance, chance], [2, 1 / length])


WORKS = [
    rarely(1e-21, 1e5),
    rarely(1e-16, 1e8),
    rarely(1e-40, 1e10),
    PhaseType([1, 0], [[-2, 1e-24], [0, -1e-6]]),
]
WORKLOADS = {
    "continuous": lambda work, r: ThresholdWorkload(lam=1, work=work, r1=r, r2=1, K=2),
    "arrival": lambda work, r: ThresholdWorkload(
        lam=1, work=work, r1=r, r2=1, K=2, adapt="arrival"
    ),
    "poisson": lambda work, r: ThresholdWorkload(
        lam=1, work=work, r1=r, r2=1, K=2, adapt="poisson", nu=0.7
    ),
    "bands": lambda work, r: AdaptiveMG1(1, work, speeds=(r, (1 + r) / 2, 1), levels=(2, 5)),
    "vacation": lambda work, r: VacationMPH1(1, work, speeds=(r, 1), levels=(2,), activation=0),
}


def takacs(work, n):
    """The moments of the workload of M/G/1 with arrivals at rate 1."""
    w = [1.0]
    for k in range(1, n + 1):
        terms = (comb(k, i) * work.moment(i + 1) / (i + 1) * w[k - i] for i in range(1, k + 1))
        w.append(sum(terms) / (1 - work.mean))
    return w


@pytest.mark.parametrize("work", WORKS)
@pytest.mark.parametrize("model", WORKLOADS)
def test_a_closed_form_with_one_speed_has_the_moments_of_takacs(model, work):
    law = WORKLOADS[model](work, 1.0).exact()
    np.testing.assert_allclose([law.moment(n) for n in range(4)], takacs(work, 3), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["poisson", "bands"])
def test_a_closed_form_with_several_speeds_has_the_moments_of_its_chain(model):
    for work in WORKS:
        slowed = WORKLOADS[model](work, 0.6)
        solved = ctmc.stationary(slowed, measures="moment[3]")
        assert slowed.exact().moment(3) == pytest.approx(solved.moment(3), rel=1e-9)


@pytest.mark.parametrize("work", [*WORKS, Pareto(shape=4, scale=1e-4)])
def test_the_closed_form_at_departures_has_the_factorial_moments_of_the_sojourn(work):
    law, w = DepartureMG1(1, 1, 1, 2, work).exact(), takacs(work, 2)
    sojourn = w[2] + 2 * w[1] * work.mean + work.moment(2)
    assert law.mean == pytest.approx(w[1] + work.mean, rel=1e-11)
    assert law.moment(2) - law.mean == pytest.approx(sojourn, rel=1e-10)


@pytest.mark.parametrize("work", [rarely(1e-13, 300), Pareto(shape=3, scale=1e-4)])
def test_the_truncation_at_departures_takes_in_long_jobs(work):
    model = DepartureMG1(1, 1, 1, 2, work)
    assert ctmc.stationary(model).mean == pytest.approx(model.exact().mean, rel=2e-10)


@pytest.mark.parametrize(("work", "n"), [(rarely(1e-16, 1e8), 1), (rarely(1e-21, 1e5), 3)])
def test_long_jobs_out_of_reach_are_refused_with_the_way_round(work, n):
    with pytest.raises(ctmc.SolveError, match="closed form"):
        ctmc.stationary(DepartureMG1(1, 1, 1, 2, work), measures=f"moment[{n}]")


def test_a_fixed_truncation_counts_the_mass_that_long_jobs_take_beyond_it():
    result = ctmc.stationary(DepartureMG1(1, 1, 1, 2, rarely(1e-12, 1e8)), truncation=100)
    assert 2e-4 < result.truncation_error < 1e-3


@pytest.mark.slow
def test_rare_long_gaps_between_arrivals():
    model = ModifiedGIM1(arrival=rarely(1e-9, 1e8), mu=6, mu1=4)
    assert ctmc.stationary(model).mean == pytest.approx(model.exact().mean, rel=1e-10)
