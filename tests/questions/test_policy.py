"""Optimal policies, against linear programmes, closed forms and independent values."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import ctmc
from ctmc import Jump, Lattice, Step
from ctmc.cli.main import run


def close(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def speeds(lam=2.0, top=20.0, cost=lambda Q, s: Q + s**2):
    rules = [Step(lam, Q=+1), Step(lambda s: s, Q=-1)]
    return Lattice({"Q": None}, rules, actions={"s": (0.0, top)}, rewards={"cost": cost})


def test_the_best_speeds():
    policy = ctmc.optimal_policy(speeds(), minimize="reward[cost]")
    assert policy.value == close(7.50442521704)
    assert policy.lower <= policy.value <= policy.upper < policy.lower + 1e-8
    found = [policy.action(Q)["s"] for Q in (0, 1, 2)]
    assert found == pytest.approx([0, 1.87610630426, 2.50605002048], abs=1e-6)
    assert policy.to_frame().loc[2, "s"] == found[2]
    assert ctmc.stationary(policy.lattice).reward("cost") == close(policy.value)
    # Far beyond the mass, Bellman's equation still links each speed to the next.
    here, above = (policy.action(Q)["s"] for Q in (200, 201))
    assert 200 - here**2 + 4 * above == pytest.approx(policy.value, abs=1e-4)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), discrete=st.booleans())
def test_a_finite_process_agrees_with_its_linear_programme(seed, discrete):
    """Most rates are 0, so that many policies have several closed classes."""
    random, size = np.random.default_rng(seed), 7
    ends, cost = random.integers(size, size=(2, size, 3)), random.normal(size=(size, 3))
    rates = random.random((2, size, 3)) * (random.random((2, size, 3)) < 0.4) / 2
    ends[0, :, 2], rates[0, :, 2] = (np.arange(size) + 1) % size, 0.1
    rules = [
        Jump(lambda X, a, k=k: rates[k, X, a], X=lambda X, a, k=k: ends[k, X, a]) for k in (0, 1)
    ]
    more = {"discrete": discrete, "rewards": {"r": lambda X, a: cost[X, a]}}
    policy = ctmc.optimal_policy(
        Lattice({"X": size}, rules, actions={"a": [0, 1, 2]}, **more), maximize="reward[r]"
    )
    flows = (rates[..., None] * (np.eye(size)[ends] - np.eye(size)[:, None])).sum(0)
    balance = np.vstack([flows.reshape(-1, size).T, np.ones(3 * size)])
    best = -optimize.linprog(-cost.ravel(), A_eq=balance, b_eq=np.eye(size + 1)[-1]).fun
    assert (policy.lower, policy.value, policy.upper) == close((best, best, best))


@pytest.mark.parametrize(("lam", "prize"), [(0.9, 12.0), (3.0, 50.0), (0.5, 201.0)])
def test_admission_follows_naors_threshold_even_where_the_queue_never_gets(lam, prize):
    def profit(limit):
        pi = lam ** np.arange(limit + 1.0)
        return (prize * lam * pi[:-1].sum() - pi @ np.arange(limit + 1)) / pi.sum()

    rules = [Step(lambda admit: lam * admit, Q=+1), Step(1.0, Q=-1)]
    rewards = {"profit": lambda Q, admit: prize * lam * admit - Q}
    lattice = Lattice({"Q": None}, rules, actions={"admit": [1, 0]}, rewards=rewards)
    policy = ctmc.optimal_policy(lattice, maximize="reward[profit]")
    n = np.arange(1, 300)
    limit = int((np.cumsum((1 - lam**n) / (1 - lam)) <= prize).sum())
    assert policy.value == close(profit(limit))
    assert [policy.action(Q) for Q in (limit - 1, limit, limit + 9)] == [
        {"admit": a} for a in (1, 0, 0)
    ]


def test_a_cheap_queue_does_not_idle_at_the_edge():
    policy = ctmc.optimal_policy(speeds(1.0, cost=lambda Q, s: 1e-3 * Q + s**2), "reward[cost]")

    def overshoots(average):  # Bellman's equation, as a recursion in the marginal cost 2s
        margin = average
        for Q in range(1, 10**4):
            margin = average - 1e-3 * Q + max(margin, 0) ** 2 / 4
            if not 0 < margin < 1e3:
                break
        return margin

    assert policy.value == close(optimize.bisect(overshoots, 1, 2, xtol=1e-13))


def test_a_better_way_to_serve_far_beyond_the_mass_is_found():
    def cost(Q, fast):
        return 1e-3 * Q + fast * np.where(Q >= 500, 1.0, 10.0)

    rules = [Step(1.0, Q=+1), Step(lambda fast: 2.0 * fast, Q=-1)]
    lattice = Lattice({"Q": None}, rules, actions={"fast": [0, 1]}, rewards={"cost": cost})
    policy = ctmc.optimal_policy(lattice, "reward[cost]")
    assert policy.value == close(0.5 + 0.5)
    assert (policy.action(499), policy.action(500)) == ({"fast": 0}, {"fast": 1})


def test_the_c_mu_rule_with_words_as_choices(tmp_path):
    rules = [
        Step(0.3, A=+1),
        Step(0.2, B=+1),
        Step(lambda serve: 1.0 * (serve == "A"), A=-1),
        Step(lambda serve: 1.0 * (serve == "B"), B=-1),
    ]
    rewards = {"cost": lambda A, B: A + 3 * B}
    lattice = Lattice({"A": None, "B": None}, rules, actions={"serve": ["A", "B"]}, rewards=rewards)
    policy = ctmc.optimal_policy(lattice, "reward[cost]")
    assert policy.value == close(3 * 0.25 + 0.75)
    assert [policy.action(state)["serve"] for state in ((9, 1), (1, 0))] == ["B", "A"]
    assert ctmc.plot(policy).axes[0].get_xlabel() == "A"


def test_two_intervals_and_a_forbidden_action():
    rules = [Step(lambda a: a, X=+1), Step(lambda b: b, X=-1)]

    def cost(X, a, b):
        return np.where(a + b > 3, np.inf, (a - b - 1 + X) ** 2 + (a + 2 * b - 2.5) ** 2 + 1)

    lattice = Lattice({"X": 2}, rules, actions={"a": (0, 4), "b": (0, 4)}, rewards={"cost": cost})
    policy = ctmc.optimal_policy(lattice, "reward[cost]")
    assert policy.value == close(1) and policy.action(0) == pytest.approx(
        {"a": 1.5, "b": 0.5}, abs=1e-6
    )


def test_a_conserved_sum_needs_a_start():
    rules = [
        Step(lambda up: 1.0 * up, up=-1, down=+1),
        Step(lambda r: r, up=+1, down=-1).named("fix"),
    ]
    lattice = Lattice({"up": 4, "down": 4}, rules, actions={"r": [1.0, 2.0]})
    with pytest.raises(ctmc.InputError, match="Give `initial`"):
        ctmc.optimal_policy(lattice, maximize="rate[fix]")
    assert ctmc.optimal_policy(lattice, maximize="rate[fix]", initial=(1, 0)).value == close(2 / 3)


STOPPING = Lattice({"off": 2}, [Step(lambda stop: 1.0 * stop, off=+1)], actions={"stop": [0, 1]})


@pytest.mark.parametrize(
    ("lattice", "goal", "error", "cause"),
    [
        (speeds(top=1.5), "reward[cost]", ctmc.SolveError, "No policy was found that is stable"),
        (speeds(cost=lambda s: s**2), "reward[cost]", ctmc.SolveError, "grows without bound"),
        (
            speeds(cost=lambda Q, s: np.minimum(Q, 3) + s**2),
            "reward[cost]",
            ctmc.SolveError,
            "grows",
        ),
        (
            speeds(cost=lambda Q, s: Q + np.log(s - 1)),
            "reward[cost]",
            ctmc.InputError,
            "with s = 0",
        ),
        (speeds(), "var[Q]", ctmc.InputError, "needs the mean"),
        (speeds(), "reward[cots]", ctmc.InputError, "Did you mean"),
        (STOPPING, "mean[off]", ctmc.InputError, "depends on the start"),
        (Lattice({"Q": 2}, [Step(1.0, Q=1)]), "mean[Q]", ctmc.InputError, "lattice with actions"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(lattice, goal, error, cause):
    with pytest.raises(error, match=cause):
        ctmc.optimal_policy(lattice, goal)


def test_actions_are_checked_and_must_be_chosen():
    for actions in {"s": (0, np.inf)}, {"s": (0, 1, 2)}, {"s": []}, {"Q": [0, 1]}, {"s": 3}:
        with pytest.raises(ctmc.InputError, match="action"):
            Lattice({"Q": None}, [Step(1.0, Q=+1)], actions=actions)
    for ask in ctmc.stationary, lambda lattice: ctmc.transient(lattice, 0, time=1):
        with pytest.raises(ctmc.InputError, match="optimal_policy"):
            ask(speeds())


def test_the_command(tmp_path, capsys):
    words = f"policy {__file__}:speeds --minimize reward[cost] --json --plot {tmp_path}/policy.png"
    assert run(words.split()) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["value"] == close(7.50442521704) and record["points"][1]["s"] == pytest.approx(
        1.8761063
    )


def test_an_action_that_is_needed_only_past_a_far_threshold_is_found():
    serve = Step(lambda Q, s: s * np.where(Q >= 300, 0.4, 1.0), Q=-1)
    more = {"actions": {"s": [1.0, 2.0]}, "rewards": {"cost": lambda Q, s: Q + 1000 * (s - 1)}}
    policy = ctmc.optimal_policy(
        Lattice({"Q": None}, [Step(0.5, Q=+1), serve], **more), "reward[cost]"
    )
    assert policy.value == close(1.0)
    assert (policy.action(10), policy.action(310)) == ({"s": 1.0}, {"s": 2.0})
