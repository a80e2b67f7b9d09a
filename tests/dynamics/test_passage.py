"""Passage times and sojourn times, against closed forms and independent values."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import ctmc
from ctmc import Chain, Lattice, Step


def close(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def queue(lam, mu=1.0, room=None, **more):
    return Lattice({"Q": room}, [Step(lam, Q=+1), Step(mu, Q=-1)], **more)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_a_passage_time_is_of_phase_type(seed):
    rates = np.random.default_rng(seed).exponential(size=(6, 6)) ** 2
    generator = rates - np.diag(rates.sum(1))
    law = ctmc.passage_time(Chain.from_generator(generator), 5, initial=0, avoid=4)
    inner, into = generator[:4, :4], generator[:4, 5]
    wins = np.linalg.solve(-inner, into)
    assert law.probability == close(wins[0])
    assert law.mean() == math.inf
    assert law.mean(conditional=True) == close(np.linalg.solve(-inner, wins)[0] / wins[0])
    assert law.pdf(0.3) == close(linalg.expm(0.3 * inner)[0] @ into)
    assert law.cdf(0.3) + law.sf(0.3) == close(1)
    assert law.cdf(law.quantile(wins[0] / 3)) == close(wins[0] / 3)
    assert law.quantile(1) == math.inf


def test_both_tails_keep_their_digits():
    law = ctmc.passage_time(Lattice({"N": None}, [Step(2.0, N=+1)]), "N >= 20", initial=0)
    erlang = stats.gamma(20, scale=0.5)
    assert law.cdf([0.01, 0.4]) == close(erlang.cdf([0.01, 0.4]))
    assert law.sf([[60], [100]]) == close(erlang.sf([[60], [100]]))
    assert law.quantile([1e-20, 0.99]) == close(erlang.ppf([1e-20, 0.99]))
    assert (law.mean(), law.var(), law.moment(3)) == close((10, 5, erlang.moment(3)))


def test_steps_are_counted_in_discrete_time():
    trials = Lattice({"N": 4}, [Step(0.25, N=+1)], discrete=True, rewards={"N": lambda N: N})
    law, steps = ctmc.passage_time(trials, 3, initial=0), stats.nbinom(3, 0.25, loc=3)
    assert law.pdf([2, 3, 3.5, 40]) == close(steps.pmf([2, 3, 3.5, 40]))
    assert law.sf(200) == close(steps.sf(200))
    assert (law.mean(), law.var(), law.quantile(0.9)) == close((12, 36, steps.ppf(0.9)))
    assert law.reward("N") == close(4 * (0 + 1 + 2))


def test_a_state_in_both_sets_counts_as_reached():
    law = ctmc.passage_time(queue(1.0, room=5), 4, initial=2, avoid=[0, 4])
    assert law.probability == close(0.5)
    assert ctmc.passage_time(queue(1.0, room=5), 2, initial=2).cdf(0) == 1


def test_a_busy_period_needs_no_truncation_and_a_short_one_warns():
    law = ctmc.passage_time(queue(0.99, rewards={"Q": lambda Q: Q}), 0, initial=1)
    assert (law.mean(), law.var(), law.reward("Q")) == close((100, 1.99e6, 1e4))
    assert law.error < 1e-9
    with pytest.warns(RuntimeWarning, match="meets its truncation"):
        ctmc.hitting_times(queue(0.99).chain(100), 0)


def test_an_unstable_queue_may_never_empty():
    law = ctmc.passage_time(queue(2.0), 0, initial=3)
    assert (law.probability, law.mean(), law.mean(conditional=True)) == close((1 / 8, math.inf, 3))
    assert np.asarray(ctmc.hitting_probabilities(queue(2.0), 0))[:9] == close(0.5 ** np.arange(9))


def test_an_overflow_of_two_queues_in_series():
    rules = [Step(0.1, A=+1), Step(0.45, A=-1, B=+1), Step(0.45, B=-1)]
    tandem = Lattice({"A": None, "B": None}, rules)
    law = ctmc.passage_time(tandem, "A + B >= 100", initial=(1, 0), avoid=(0, 0))
    assert law.probability == close(1.66561279905e-63)


def test_a_wait_with_abandonment():
    rules = [
        Step(105.0, N=+1),
        Step(lambda N: np.minimum(N, 100) + (N > 100) * (N - 100) / 2, N=-1),
    ]
    present = ctmc.stationary(Lattice({"N": None}, rules), tol=1e-13)
    ahead = Lattice({"N": None}, rules[1:])
    wait = ctmc.passage_time(ahead, "N < 100", initial=present)
    assert wait.sf(1 / 3) == close(0.0562880446370)


def test_the_sojourn_under_a_rate_that_later_arrivals_change():
    law = ctmc.sojourn_time(queue(2.0, lambda Q: np.sqrt(Q)), "Q")
    assert law.sf([1, 5, 15]) == close([0.871710798879, 0.0161849798647, 1.76528642012e-14])
    assert law.moment([1, 2]) == close([2.27721196609, 6.47003660972])
    assert law.quantile(0.99) == close(5.27540594458)


@settings(max_examples=8)
@given(batch=st.integers(1, 3), served=st.integers(1, 2), room=st.integers(4, 9))
def test_littles_law_with_batches_and_losses(batch, served, room):
    rules = [
        Step(lambda up: 0.4 + up, Q=+batch),
        Step(0.3, Q=-1),
        Step(lambda up: 2.0 * up, Q=-served),
        Step(0.5, up=-1),
        Step(1.5, up=+1),
    ]
    lattice = Lattice({"Q": room, "up": 2}, rules)
    result = ctmc.stationary(lattice)
    admitted = result.expectation(lambda Q, up: batch * (0.4 + up) * (Q + batch < room))
    assert ctmc.sojourn_time(lattice, "Q").mean() == close(result.mean("Q") / admitted)


def test_a_reward_counts_those_behind_but_does_not_enlarge_the_other_questions():
    law = ctmc.sojourn_time(queue(0.5, rewards={"Q": lambda Q: Q}), "Q")
    assert law.mean() == close(2) and law.states < 500
    assert law.reward("Q") == close(3 / 0.5)  # E[Q²] / λ


def test_littles_law_in_the_threshold_queue():
    model = ctmc.models.ThresholdQueue(lam=1.0, mu=1.0, r1=0.8, r2=2.0, K=3)
    assert ctmc.sojourn_time(model, "Q").mean() == close(model.exact().mean)


@pytest.mark.slow
def test_the_sojourn_in_the_observer_model():
    law = ctmc.sojourn_time(ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0), "Q")
    assert law.sf([1, 5]) == close([0.586756437091, 0.004312578040])


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: ctmc.passage_time(queue(0.5), 0), "Give `initial`"),
        (lambda: ctmc.passage_time(queue(0.5), "ful", initial=0), "no label"),
        (lambda: ctmc.passage_time(queue(0.5, room=3), "Q > 7", initial=0), "no state"),
        (lambda: ctmc.passage_time(queue(0.5), "exit() > 0", initial=0), "Cannot read"),
        (lambda: ctmc.passage_time(queue(0.5), 0, initial=1).quantile(99), "between 0 and 1"),
        (lambda: ctmc.sojourn_time(queue(0.5), "N"), "variable"),
        (lambda: ctmc.sojourn_time(queue(0.2, 0.3, discrete=True), "Q"), "continuous time"),
    ],
)
def test_a_bad_question_is_refused(ask, cause):
    with pytest.raises(ctmc.InputError, match=cause):
        ask()


@pytest.mark.parametrize("level", [40, 3000])
def test_a_mean_is_infinite_however_slight_the_chance_of_drifting_away(level):
    serve = Step(lambda Q: np.where(level <= Q, 0.4, 1.0), Q=-1)
    collapsing = Lattice({"Q": None}, [Step(0.5, Q=+1), serve])
    busy = ctmc.passage_time(collapsing, 0, initial=1)
    assert (busy.mean(), busy.mean(conditional=True)) == close((math.inf, 2))
    assert list(ctmc.hitting_times(collapsing, 0, within=2)) == [0, math.inf]


@pytest.mark.parametrize("room", [4, None])
def test_a_counter_that_drifts_away_does_not_keep_the_queue_from_its_target(room):
    rules = [Step(0.5, Q=+1), Step(1.0, Q=-1, served=+1)]
    counted = Lattice({"Q": room, "served": None}, rules)
    assert ctmc.passage_time(counted, "Q >= 3", initial=(0, 0)).mean() == close(22)
    assert ctmc.hitting_times(counted, "Q >= 3", within=2)[0, 0] == close(22)


def test_the_median_time_to_a_very_rare_level_is_that_of_an_exponential_law():
    overflow = ctmc.passage_time(queue(0.8), "Q >= 300", initial=0)
    assert overflow.quantile(0.5) == close(math.log(2) * 25 * 1.25**300)
