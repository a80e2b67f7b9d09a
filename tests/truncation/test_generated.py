"""The automatic truncation on generated lattices, and the references that judge it."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.generated import laws
from benchmarks.generated.cases import case
from benchmarks.generated.judge import FAULTS, judge
from benchmarks.generated.laws import Transition


def faults(seeds):
    verdicts = (judge(case(seed)) for seed in seeds)
    return "\n".join(str(verdict) for verdict in verdicts if verdict.outcome in FAULTS)


@pytest.mark.parametrize("seed", range(12))
def test_a_generated_lattice_is_solved_or_found_unstable(seed):
    assert not faults([seed])


@pytest.mark.slow
@pytest.mark.parametrize("first", range(108, 204, 48))
def test_many_generated_lattices_are_solved_or_found_unstable(first):
    assert not (found := faults(range(first, first + 48))), found


@pytest.mark.slow
def test_a_narrow_bottleneck_that_opens_only_in_the_bulk_of_another_queue_is_found():
    assert not (found := faults([3660])), found


@pytest.mark.slow
def test_an_iteration_does_not_claim_digits_that_a_slow_mode_has_lost():
    assert not (found := faults([1920])), found


@pytest.mark.slow
def test_a_slight_overload_is_not_hidden_by_the_cut_across_a_strip():
    assert not (found := faults([5120])), found


@pytest.mark.parametrize("start", [5, 100, 3000])
@pytest.mark.parametrize("phases", [1, 4])
def test_elimination_agrees_with_the_product_form_in_wells_of_any_depth(start, phases):
    def serve(n):
        return np.where((n > start) & (n <= 2 * start), 0.3, 1 / 0.3)

    transitions = [
        Transition(lambda n, p: 1.0, 1),
        Transition(lambda n, p: serve(n), -1),
        Transition(lambda n, p: 2.0, 0, 1),
        Transition(lambda n, p: 5.0, 0, -1),
    ]
    size = 2 * start + 60
    levels = laws.birth_death(lambda n: 1.0, serve, size)
    true = levels[:, None] + laws.birth_death(lambda p: 2.0, lambda p: 5.0, phases)
    assert np.abs(laws.eliminated(transitions, phases, size) - true).max() < laws.rounding(size)


def test_elimination_keeps_phases_apart_that_differ_by_more_than_a_float_can_hold():
    """The phases meet only at the top level, so the chain is a path, and reversible."""
    top = 2000
    transitions = [
        Transition(lambda n, p: 1.0, 1),
        Transition(lambda n, p: np.where(p == 0, 2.0, 0.5), -1),
        Transition(lambda n, p: 1.0 * (n == top), 0, 1),
        Transition(lambda n, p: 1.0 * (n == top), 0, -1),
    ]
    true = laws.normalised(np.outer(top - np.arange(top + 1), [1, -1]) * np.log(np.longdouble(2)))
    assert np.abs(laws.eliminated(transitions, 2, top + 1) - true).max() < laws.rounding(top)


def test_a_seed_always_gives_the_same_case():
    assert repr(case(7).parameters) == repr(case(7).parameters)


def test_the_judge_sees_a_short_truncation_a_false_measure_and_a_false_answer():
    queue = next(c for c in map(case, range(300)) if c.family == "slow_stretch" and c.stable)
    size = len(queue.model.factors[0].logs)
    assert judge(queue, truncation=size).outcome not in FAULTS
    assert judge(replace(queue, measures={}), truncation=2).outcome == "wrong"
    assert judge(replace(queue, measures={"mean[Q]": 1e9}), truncation=size).outcome == "wrong"
    assert judge(replace(queue, stable=False), truncation=size).outcome == "wrong"
