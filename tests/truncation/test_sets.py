"""The truncation that follows the mass: its shapes, its bounds, its refusals and their advice."""

import re

import jax
import numpy as np
import pytest
from known_laws import mass_action, poisson, require_law

import ctmc
from benchmarks.everyday_chains import CASES, series
from ctmc import InputError, InsufficientMemoryError, Jump, Lattice, SolveError, Step, stationary


def queue(up, down, **keywords):
    return Lattice({"Q": None}, [Step(up, Q=1), Step(down, Q=-1)], **keywords)


def birth_death_law(up, down, size):
    n = np.arange(size, dtype=float)
    logs = np.append(0, np.cumsum(np.log(up(n) / down(n + 1)), dtype=np.longdouble))
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum()).astype(float)


def outages(failure, repair):
    """A queue with arrivals at 1 and service at 2 while its server is up, and its mean."""
    rules = [
        Step(1.0, Q=1),
        Step(lambda up: 2.0 * up, Q=-1),
        Jump(failure, up=0),
        Jump(repair, up=1),
    ]
    down = failure / (failure + repair)
    mean = (1 + 2 * (1 - down) * down / repair) / (1 - 2 * down)
    return Lattice({"Q": None, "up": 2}, rules), mean


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_everyday_chains(name):
    case = CASES[name]
    result = stationary(case.lattice, measures=f"mean[{case.variable}]")
    assert result.mean(case.variable) == pytest.approx(case.mean, rel=1e-9)
    assert result.backend == "numba"
    assert result.truncation_bound <= 1e-10
    low, high = result.intervals[f"mean[{case.variable}]"]
    assert low - 1e-9 <= case.mean <= high + 1e-9  # two of the means are known to ten digits


def test_a_band_along_the_diagonal_keeps_little_of_its_box():
    result = stationary(CASES["shortest of two queues"].lattice)
    assert result.states < np.prod(list(result.extents.values())) / 3


def test_a_cloud_far_from_the_origin_is_measured_without_its_box():
    rules = [Step(3e4, A=1), Step(lambda A: 1.0 * A, A=-1), Step(2.0, B=1), Step(lambda B: B, B=-1)]
    result = stationary(Lattice(dict.fromkeys("AB"), rules), measures="mean[A]")
    states, probabilities = result.kept()
    assert states["A"].min() > 2e4
    assert probabilities @ states["B"] == pytest.approx(2, rel=1e-9)
    assert result.marginal("B")[0] == pytest.approx(np.exp(-2), rel=1e-9)
    assert result.moment("A", 2) == pytest.approx(3e4 + 9e8, rel=1e-9)
    assert "mean[A]" in str(result)


def test_the_truncation_can_be_passed_back_also_under_jit():
    result = stationary(series(0.3, 1.0, 2.0))
    size = result.truncation
    assert type(size) is int and size == max(result.extents.values())
    assert isinstance(result.pi, jax.Array) and result.pi.shape == (size, size)
    again = jax.jit(lambda lam: stationary(series(lam, 1.0, 2.0), truncation=size).pi)(0.3)
    assert np.abs(again - result.pi).sum() < 1e-10


def test_a_bound_for_each_variable():
    case = CASES["preemptive priority"]
    result = stationary(case.lattice, truncation=case.box)
    assert (result.extents, result.states) == (case.box, 25 * 1400)
    assert result.mean("L") == pytest.approx(case.mean, rel=1e-9)
    with pytest.raises(InputError, match="M"):
        stationary(case.lattice, truncation={"H": 25, "M": 9})


def test_a_start_fixes_a_parity():
    pairs = Lattice({"Q": None}, [Step(1.0, Q=2), Step(2.0, Q=-2)])
    assert stationary(pairs, initial=1, measures="mean[Q]").mean("Q") == pytest.approx(3, rel=1e-10)


def test_a_closed_network_keeps_only_what_its_start_reaches():
    rules = [Step(1.0, A=-1, B=1), Step(1.0, B=-1, C=1), Step(1.0, C=-1, A=1)]
    result = stationary(Lattice(dict.fromkeys("ABC"), rules), initial=(90, 0, 0))
    assert result.states == 91 * 92 // 2
    assert result.mean("B") == pytest.approx(30, rel=1e-10)


def test_progress_gives_the_states_and_the_error_so_far():
    reports = []
    result = stationary(series(0.96, 1.0, 1.1), progress=reports.append)
    assert reports[0].states < reports[-1].states == result.states
    assert reports[-1].error < 1


@pytest.mark.parametrize(("failure", "repair", "tol"), [(1e-12, 1e-4, 1e-6), (1e-15, 1e-4, 1e-10)])
def test_a_low_flat_tail_counts_in_the_mean(failure, repair, tol):
    lattice, mean = outages(failure, repair)
    assert stationary(lattice, measures="mean[Q]", tol=tol).mean("Q") == pytest.approx(
        mean, rel=tol
    )


@pytest.mark.slow
def test_a_tail_too_long_for_memory_is_refused_with_the_accuracy_reached():
    with pytest.raises(InsufficientMemoryError, match=r"the error is .* The tail of Q"):
        stationary(outages(1e-20, 1e-9)[0], measures="mean[Q]")


def test_a_jump_past_the_edge_leaves_no_trap():
    rules = [Step(1.0, Q=1), Step(lambda S: S / 2, Q=-1), Jump(1.0, S=lambda Q: 2 * Q)]
    result = stationary(Lattice(dict.fromkeys("QS"), rules), measures="mean[Q]")
    assert result.mean("Q") == pytest.approx(1.3446378147793103, rel=1e-9)


def test_a_far_mean_is_no_sign_of_instability():
    result = stationary(queue(1.0, lambda Q: np.where(Q > 50_000, 2.0, 0.999)), measures="mean[Q]")
    law = birth_death_law(lambda Q: 1.0, lambda Q: np.where(Q > 50_000, 2.0, 0.999), 51_000)
    assert result.mean("Q") == pytest.approx(law @ np.arange(len(law)), rel=1e-10)


def test_a_fixed_truncation_knows_of_a_second_well():
    def up(Q):
        return 1000 + 0.003 * Q * (Q - 1)

    def down(Q):
        return Q * (3.5 + (Q - 1) * (Q - 2) / 1.5e6)

    assert stationary(queue(up, down), truncation=1024).truncation_error > 0.1
    assert stationary(queue(up, down)).mean("Q") == pytest.approx(2827.1408078162017, rel=1e-9)


def test_whole_numbers_do_not_overflow_in_rates_labels_rewards_or_expectations():
    def up(Q):
        return 1 + 2e22 / (1e20 + Q**10)

    law, n = birth_death_law(up, lambda Q: Q, 2000), np.arange(2001.0)
    extras = {"labels": {"high": lambda Q: Q**10 > 1e20}, "rewards": {"power": lambda Q: Q**12}}
    result = stationary(queue(up, lambda Q: Q, **extras), measures=["mean[Q]", "reward[power]"])
    assert result.mean("Q") == pytest.approx(100.2326223537255, rel=1e-10)
    assert result.prob("high") == pytest.approx(law[101:].sum(), rel=1e-9)
    assert result.reward("power") == pytest.approx(law @ n**12, rel=1e-9)
    assert result.expectation(lambda Q: Q**11) == pytest.approx(law @ n**11, rel=1e-9)


def test_a_variable_still_indexes_a_table_and_masks_bits():
    speeds = np.array([2.0, 4.0])
    result = stationary(queue(1.0, lambda Q: speeds[Q & 1]))
    assert result.pmf(0) == pytest.approx(0.7, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "options", "cause"),
    [
        (queue(1.1, 1.0), {}, "unstable.*Q|Q.*unstable"),
        (series(1.0, 2.0, 0.9), {}, "unstable.*B|B.*unstable"),
        (queue(lambda Q: 2 * 3.0**Q, lambda Q: 3.0**Q), {}, "explo"),
        (queue(lambda Q: 2.0 * Q, lambda Q: 1.0 * Q), {"initial": 3}, "Q grows for ever.*0.875"),
        (queue(lambda Q: Q + 1.0, lambda Q: Q + 1.5), {}, "Q does not settle.*heavy"),
    ],
)
def test_a_chain_with_no_law_in_reach_is_refused_for_its_cause(lattice, options, cause):
    with pytest.raises(SolveError, match=cause):
        stationary(lattice, **options)


@pytest.mark.slow
def test_the_advice_on_a_heavy_tail_works():
    heavy = queue(lambda Q: Q + 1.0, lambda Q: Q + 2.0)  # π(n) = 1 / ((n + 1)(n + 2))
    with pytest.raises(SolveError, match="Fix the truncation") as refusal:
        stationary(heavy)
    tol = float(re.search(r"use tol=(\S+)\.$", str(refusal.value))[1])
    assert stationary(heavy, tol=tol).pmf(0) == pytest.approx(0.5, abs=tol)
    assert stationary(heavy, truncation=1000).truncation_error > 1e-4


@pytest.mark.slow
def test_the_advice_on_rates_that_change_far_out_works():
    rules = [Step(1.0, A=1), Step(lambda A: np.where(A > 500, 0.5, 2.0), A=-1)]
    lattice = Lattice(dict.fromkeys("AB"), [*rules, Step(1.0, B=1), Step(3.0, B=-1)])
    with pytest.raises(SolveError, match="unstable"):
        ctmc.stationary(lattice)
    assert stationary(lattice, truncation=60).mean("A") == pytest.approx(1)


@pytest.mark.slow
def test_the_observer_model_by_hand_moves_to_lines_when_it_is_large():
    rules = [Step(1.0, Q=1), Step(lambda S: 1.0 * S, Q=-1), Jump(0.02, S=lambda Q: Q)]
    result = stationary(Lattice(dict.fromkeys("QS"), rules), measures="mean[Q]", tol=1e-6)
    assert result.method == "lines"
    known = stationary(ctmc.models.Observer(lam=1.0, mu=1.0, nu=0.02)).mean
    assert result.mean("Q") == pytest.approx(known, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("batch", "slow"), [(2, 1e-8), (3, 1e-5)])
def test_a_remainder_that_only_slow_moves_change_is_not_upset_by_the_edge(batch, slow):
    rules = [Step(1.3**batch, A=batch), Step(mass_action(1.0, "A" * batch), A=-batch)]
    for name, rate in ("A", slow), ("B", 1.0), ("C", 1.0):
        mean = 1.3 if name == "A" else 1.7
        rules += [Step(mean * rate, **{name: 1}), Step(mass_action(rate, name), **{name: -1})]
    result = stationary(Lattice(dict.fromkeys("ABC"), rules), measures="mean[A]")
    require_law(result, lambda A, B, C: poisson(A, 1.3) * poisson(B, 1.7) * poisson(C, 1.7))
    assert result.mean("A") == pytest.approx(1.3, rel=1e-10)
