"""Queues whose rates change far out: the answer is right, and says whether its error is bounded."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc
from benchmarks.generated import laws
from benchmarks.generated.laws import Transition
from ctmc import InputError, Lattice, SolveError, Step, stationary
from ctmc.truncation.lyapunov.drift import lyapunov_for
from ctmc.truncation.sets.domain import Domain
from ctmc.truncation.sets.invariants import Cosets


def queue(up, down, **keywords):
    return Lattice({"Q": None}, [Step(up, Q=1), Step(down, Q=-1)], **keywords)


def tandem(lam, first, second):
    rules = [Step(lam, A=1), Step(first, A=-1, Q=1), Step(second, Q=-1)]
    return Lattice({"A": None, "Q": None}, rules)


def slow_between(low, high, slow=0.2, fast=1.0):
    return lambda Q: np.where((low < Q) & (high >= Q), slow, fast)


def law_of(up, down, size):
    return np.exp(laws.birth_death(up, down, size)).astype(float)


def mean_of(law):
    return law @ np.arange(len(law))


def with_phases(phases, moves):
    rules = [Step(rate, **({"Q": dq} if dq else {"p": dp})) for rate, dq, dp in moves]
    return Lattice({"Q": None, "p": phases}, rules)


def mean_with_phases(phases, moves, size):
    logs = laws.eliminated([Transition(*move) for move in moves], phases, size)
    return mean_of(np.exp(logs).sum(1).astype(float))


def holds(result, name, value):
    low, high = result.intervals[name]
    return result.truncation_bound <= 1e-10 and low - 1e-12 * value <= value <= high + 1e-12 * value


@pytest.mark.parametrize(
    ("low", "high"), [(40, 600), (56, 600), (58, 600), (1000, 4500), (2900, 3000)]
)
def test_a_server_that_slows_down(low, high):
    result = stationary(queue(0.3, slow_between(low, high)), measures="mean[Q]")
    assert holds(result, "mean[Q]", mean_of(law_of(lambda n: 0.3, slow_between(low, high), 6000)))


def test_a_slow_stretch_in_the_second_of_two_queues():
    result = stationary(tandem(0.3, 1.0, slow_between(26, 600)), measures="mean[Q]")
    assert holds(result, "mean[Q]", mean_of(law_of(lambda n: 0.3, slow_between(26, 600), 2000)))


def test_a_cut_in_one_queue_does_not_shift_the_modes_of_the_other():
    serve = slow_between(40, 80, 0.1, 10.0)
    lattice, mean = tandem(1.0, 1 / 0.3, serve), mean_of(law_of(lambda n: 1.0, serve, 500))
    assert holds(stationary(lattice, measures="mean[Q]"), "mean[Q]", mean)
    fixed = stationary(lattice, truncation={"A": 25, "Q": 120})
    assert abs(fixed.mean("Q") - mean) > 1 and fixed.truncation_error > 0.1


@pytest.mark.parametrize("threshold", [50, 100, 250])
def test_an_overload_mode_that_starts_far_out(threshold):
    moves = [
        (lambda Q, p: 0.5 * (Q < 300), 1, 0),
        (lambda Q, p: np.where(p == 1, 0.25, 1.0), -1, 0),
        (lambda Q, p: 1.0 * (threshold <= Q), 0, 1),
        (lambda Q, p: 1.0 * (Q <= 10), 0, -1),
    ]
    result = stationary(with_phases(2, moves), measures="mean[Q]")
    assert holds(result, "mean[Q]", mean_with_phases(2, moves, 301))


@pytest.mark.parametrize("initial", [None, (0, 0)])
def test_a_phase_that_is_entered_far_out_and_never_left(initial):
    moves = [(0.5, 1, 0), (1.0, -1, 0), (lambda Q: 1.0 * (Q >= 100), 0, 1)]
    result = stationary(with_phases(2, moves), initial=initial)
    assert (result.mean("p"), result.mean("Q")) == pytest.approx((1, 1), rel=1e-10)


def test_phases_that_never_meet_need_a_start():
    lattice = with_phases(2, [(lambda p: 0.5 - 0.25 * p, 1, 0), (1.0, -1, 0), (0.0, 0, 1)])
    with pytest.raises(InputError, match="2 closed classes"):
        stationary(lattice)
    assert stationary(lattice, initial=(0, 1)).mean("Q") == pytest.approx(1 / 3, rel=1e-10)


@pytest.mark.slow
def test_a_surge_in_the_least_likely_of_many_phases():
    moves = [
        (lambda Q, p: np.where((p >= 56) & (Q >= 150) & (Q < 500), 24.0, 0.5), 1, 0),
        (lambda Q, p: 1.0, -1, 0),
        (lambda Q, p: 9900.0, 0, 1),
        (lambda Q, p: 1e4, 0, -1),
    ]
    result = stationary(with_phases(64, moves), measures="mean[Q]")
    assert holds(result, "mean[Q]", mean_with_phases(64, moves, 600))


def test_no_bound_is_given_for_a_queue_that_one_phase_of_thousands_overloads():
    surge = lambda Q, p: np.where((p == 1000) & (Q > 200), 15000.0, 0.5)  # noqa: E731
    rules = [Step(surge, Q=1), Step(1.0, Q=-1), Step(1e4, p=1), Step(1e4, p=-1)]
    lattice = Lattice({"Q": None, "p": 3000}, rules, lyapunov=lambda Q: 1.0 * Q)
    with pytest.raises(InputError, match=r"function fails|too small"):
        stationary(lattice, truncation=12, bound=True)


@pytest.mark.parametrize(("period", "swing", "load"), [(5, 1e4, 0.99), (13, 1e6, 0.999)])
def test_periodic_rates(period, swing, load):
    def up(Q):
        return load * np.where(
            Q % period == 0, 1 / swing, np.where(Q % period == period - 1, swing, 1)
        )

    result, law = stationary(queue(up, 1.0)), law_of(up, lambda n: 1.0, 200_000)
    pi = np.asarray(result.pi)
    error = np.abs(pi - law[: len(pi)]).sum() + law[len(pi) :].sum()
    assert error <= result.truncation_error + result.error + 1e-12 <= 2e-10


@pytest.mark.slow
def test_a_call_centre_with_redials_is_stable():
    waiting = lambda n: np.maximum(n - 200, 0)  # noqa: E731
    rules = [
        Step(210.0, n=1),
        Step(lambda n: np.minimum(n, 200) + 0.25 * waiting(n), n=-1),
        Step(lambda n: 0.75 * waiting(n), n=-1, o=1),
        Step(lambda o: 0.1 * o, o=-1, n=1),
    ]
    result = stationary(Lattice(dict.fromkeys("no"), rules), measures="mean[o]")
    assert holds(result, "mean[o]", 301.250534926523)  # by SuperLU on a box


@pytest.mark.slow
def test_a_rare_overflow_of_three_queues_needs_no_elimination():
    rules = [Step(1.0, A=1), Step(2.0, A=-1, B=1), Step(3.0, B=-1, C=1), Step(4.0, C=-1)]
    labels = {"over": lambda A, B, C: A + B + C >= 52}
    result = stationary(Lattice(dict.fromkeys("ABC"), rules, labels=labels), measures="prob[over]")
    k = np.arange(400)
    total = np.convolve(np.convolve(0.5 * 0.5**k, 2 / 3 * 3.0**-k), 0.75 * 0.25**k)
    assert holds(result, "prob[over]", total[52:400].sum()) and result.method == "bicgstab"


@pytest.mark.parametrize(
    "lattice",
    [
        queue(0.3, slow_between(56, np.inf)),
        queue(0.3, slow_between(3000, np.inf, 0.299)),
        queue(lambda Q: np.where(Q % 7, 1.1, 0.9), 1.0),
        tandem(0.3, 1.0, slow_between(500, np.inf)),
    ],
)
def test_a_drift_that_stays_positive_is_called_unstable(lattice):
    with pytest.raises(SolveError, match=r"unstable.* Q drifts upward"):
        stationary(lattice)


@pytest.mark.slow
def test_no_drift_at_all_is_refused_without_that_word():
    with pytest.raises(SolveError, match="Q does not settle") as refusal:
        stationary(queue(1.0, 1.0))
    assert "unstable" not in str(refusal.value)


def test_a_table_gives_an_estimate_that_has_seen_all_of_the_table():
    speeds = slow_between(56, 600)(np.arange(900))
    result = stationary(queue(0.3, lambda Q: speeds[Q]), measures="mean[Q]")
    assert result.mean("Q") == pytest.approx(598.4285714285714, rel=1e-10)
    assert result.truncation_bound is None and "an estimate" in str(result)
    with pytest.raises(InputError, match="No Lyapunov function"):
        stationary(queue(0.3, lambda Q: speeds[Q]), bound=True)
    with pytest.raises(InputError, match=r"cannot be evaluated from Q = 6\d\d"):
        stationary(queue(0.3, lambda Q: speeds[:605][Q]))


def test_a_function_that_fails_is_set_aside_unless_a_bound_is_asked_for():
    lattice = queue(0.3, slow_between(56, 600), lyapunov=lambda Q: 1.0 + 0 * Q)
    assert holds(stationary(lattice, measures="mean[Q]"), "mean[Q]", 598.4285714285714)
    with pytest.raises(InputError, match="function fails"):
        stationary(lattice, bound=True)


@pytest.mark.parametrize("options", [{"edge": 0}, {"truncation": 900, "bound": True}])
def test_a_box_gets_the_same_bound(options):
    result = stationary(queue(0.3, slow_between(56, 600)), measures="mean[Q]", **options)
    assert holds(result, "mean[Q]", 598.4285714285714)


@pytest.mark.parametrize(
    "lattice",
    [
        queue(0.3, slow_between(56, 600)),
        queue(0.3, slow_between(56, np.inf)),
        tandem(0.3, 1.0, slow_between(56, 600)),
    ],
)
def test_a_fixed_truncation_short_of_the_threshold_reports_a_large_error(lattice):
    assert stationary(lattice, truncation=50).truncation_error > 1


def test_a_harmless_change_far_out_leaves_a_fixed_truncation_its_small_error():
    result = stationary(queue(0.3, slow_between(2000, 2500)), truncation=40)
    assert 0.3**40 < result.truncation_error < 1e-18


def test_a_sweep_sees_a_threshold_that_begins_to_matter():
    def family(high):
        return queue(0.3, slow_between(56, high))

    highs = [60, 150, 222, 224, 600]
    swept = ctmc.sweep(family, {"high": highs}, measures="mean[Q]")
    means = [mean_of(law_of(lambda n: 0.3, slow_between(56, high), 2000)) for high in highs]
    np.testing.assert_allclose(swept["mean[Q]"], means, 1e-10)


@given(st.floats(0.1, 0.95), st.floats(1.05, 4), st.floats(-6, 6))
@settings(max_examples=8)
def test_a_function_that_is_found_has_a_negative_drift_on_a_whole_grid(load, ratio, unit):
    lam, first = load * 10**unit, 10**unit
    found = lyapunov_for(Domain(tandem(lam, first, lam * ratio)), None, strict=False)
    A, Q = points = np.indices((150, 150)).reshape(2, -1) * int(
        1 + found.candidate.radii.max() // 30
    )
    drift = lam * (found([A + 1, Q]) - found(points))
    drift += first * (A > 0) * (found([A - 1, Q + 1]) - found(points))
    drift += lam * ratio * (Q > 0) * (found([A, Q - 1]) - found(points))
    assert (drift[found.candidate.distance(points) > 3] < 0).all()


@given(
    st.lists(st.tuples(*[st.integers(-4, 4)] * 3).filter(any), min_size=1, max_size=4), st.data()
)
def test_states_that_the_steps_join_share_their_coset(changes, data):
    rules = [Step(1.0, A=a, B=b, C=c) for a, b, c in changes]
    cosets = Cosets(Lattice(dict.fromkeys("ABC"), rules))
    counts = data.draw(st.tuples(*[st.integers(-5, 5)] * len(changes)))
    state = np.array(data.draw(st.tuples(*[st.integers(0, 50)] * 3)))
    found = cosets.representative(np.column_stack([state, state + counts @ np.array(changes)]))
    assert (found[:, 0] == found[:, 1]).all()
    # A representative is in the coset too, so it stands for itself.
    assert (cosets.representative(found) == found).all()


def test_the_set_keeps_up_with_a_bent_switching_curve():
    def to_a(A, B):
        return np.where(A < 30, 2.1 * A, np.maximum(A, 63) + np.maximum(A - 190, 0)) <= B

    rules = [
        Step(lambda A, B: 2.85 * to_a(A, B), A=+1),
        Step(lambda A, B: 2.85 * ~to_a(A, B), B=+1),
        Step(1.0, A=-1).named("leave"),
        Step(2.0, B=-1).named("leave"),
    ]
    stages = []
    result = ctmc.stationary(Lattice({"A": None, "B": None}, rules), progress=stages.append)
    assert result.rate("leave") == pytest.approx(2.85, rel=1e-9)
    assert len({stage.states for stage in stages}) < 15
