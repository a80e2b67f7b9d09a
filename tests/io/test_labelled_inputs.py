"""Frames, dicts, graphs and Series are matched to states by label, and results are labelled."""

import subprocess
import sys
from collections import Counter
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy

import ctmc
from ctmc import Chain

NAMES = ["sun", "cloud", "rain"]
TYPED = [["0.7", "0.2", "0.1"], ["0.3", "0.5", "0.2"], ["0.1", "0.3", "0.6"]]
P = np.array(TYPED, float)
PI = np.array([14, 11, 9]) / 34
FRAME = pd.DataFrame(P, NAMES, NAMES)


def same_moves(chain, matrix=P):
    np.testing.assert_allclose(
        chain.generator().toarray(), matrix - np.eye(len(matrix)), atol=1e-15
    )


@pytest.mark.parametrize(
    "labels", [NAMES, [2, 0, 1], [0.5, 2.0, 1.0], [(0, "a"), (1, "a"), (0, "b")]], ids=str
)
@pytest.mark.parametrize("hold", [dict, pd.Series])
def test_values_beside_a_frame_go_by_label(labels, hold):
    sun, cloud, rain = labels
    cost = hold({rain: 10, sun: 0, cloud: 1})
    wet = hold({rain: True, cloud: False, sun: False})
    frame = pd.DataFrame(P, labels, labels).iloc[:, ::-1]
    chain = Chain.from_transition_matrix(
        frame, rewards={"c": cost}, variables={"c": cost}, labels={"wet": wet}
    )
    result = ctmc.stationary(chain)
    found = result.reward("c"), result.mean("c"), result.expectation(cost)
    assert found == pytest.approx([101 / 34] * 3)
    assert (result.prob("wet"), result.pmf(rain)) == pytest.approx([9 / 34] * 2)
    after = ctmc.transient(chain, hold({rain: 0.7, sun: 0.3}), steps=1)
    assert after.pmf(sun) == pytest.approx(0.28)
    times = chain.by_state(ctmc.hitting_times(chain, wet))
    assert times == pytest.approx({sun: 70 / 9, cloud: 20 / 3, rain: 0})
    assert result.to_frame()["probability"].to_dict() == pytest.approx(
        dict(zip(labels, PI, strict=True))
    )


def test_booleans_are_labels_and_not_a_mask():
    table = pd.DataFrame([[0.1, 0.9], [0.5, 0.5]], [False, True], [True, False])
    result = ctmc.stationary(Chain.from_transition_matrix(table), initial=True)
    assert result.pmf(False) == pytest.approx(5 / 6)
    assert result.expectation({True: 6}) == pytest.approx(1)


def test_names_beside_a_frame_give_the_order():
    chain = Chain.from_transition_matrix(FRAME.iloc[::-1], names=NAMES, rewards={"c": [0, 1, 10]})
    same_moves(chain)
    assert Chain.from_transition_matrix(pd.DataFrame(P), names=NAMES).space.name(2) == "rain"
    assert Chain.from_transition_matrix(pd.DataFrame(P, columns=NAMES)).space.name(2) == "rain"
    by_default = Chain.from_transition_matrix(FRAME, rewards={"c": pd.Series([0, 1, 10])})
    assert by_default.space.rewards["c"].tolist() == [0, 1, 10]


@pytest.mark.parametrize(
    ("matrix", "annotations", "cause"),
    [
        (FRAME, {"names": ["sun", "cloud", "snow"]}, "no states: 'rain'"),
        (FRAME, {"names": [*NAMES, "snow"]}, "leaves out states: 'snow'"),
        (FRAME, {"rewards": {"c": {"rian": 1}}}, "Reward c .* 'rian'"),
        (FRAME, {"rewards": {"c": pd.Series({"rain": 1, "sun": 2})}}, "leaves out.*'cloud'"),
        (FRAME, {"rewards": {"c": pd.Series([1, 2, 3], [2, 0, 1])}}, "no states: 2, 0, 1"),
        (FRAME, {"variables": {"c": {"rain": 1, "sun": 2}}}, "leaves out.*'cloud'"),
        (FRAME, {"labels": {"wet": pd.Series(True, ["sun", "sun", "rain"])}}, "two values.*sun"),
        (P, {"rewards": {"c": pd.Series(1, NAMES)}}, "give the chain `names`"),
        (pd.DataFrame(P, NAMES, list("xyz")), {}, "'sun'.*'x'"),
        (pd.DataFrame(P, columns=[1, 2, 3]), {}, "Label both"),
        (FRAME.mask(FRAME == 0.5), {}, "cloud sums to 0.5.*Missing values"),
        (FRAME.astype(object).mask(FRAME == 0.5, "half"), {}, "'cloud' to state 'cloud'.*'half'"),
        ((10 * FRAME).round(), {}, "from_counts"),
        ({"a": [0.5, 0.5]}, {}, "dict"),
        (nx.path_graph(3), {}, "graph.*from_counts"),
        ([[sympy.Symbol("p"), 1], [0, 1]], {}, "must be a number, but is p"),
        ([[1, Fraction(1, 10**400)], [1, 0]], {}, "too small"),
        ([[1, -1e-9], [1, 0]], {}, "at least 0"),
    ],
)
def test_what_does_not_match_is_named(matrix, annotations, cause):
    with pytest.raises(ctmc.InputError, match=cause):
        Chain.from_transition_matrix(matrix, **annotations)


@pytest.mark.parametrize(
    "matrix",
    [
        [list(map(Fraction, row)) for row in TYPED],
        [list(map(Decimal, row)) for row in TYPED],
        sympy.Matrix([list(map(sympy.Rational, row)) for row in TYPED]),
        FRAME.astype(object),
        FRAME.convert_dtypes(),
        FRAME.map("{:.0%}".format),
        FRAME.reset_index(),
        FRAME.stack(),
        FRAME.stack().reset_index(),
        [(*pair, value) for pair, value in FRAME.stack().items()],
        nx.to_dict_of_dicts(nx.from_pandas_adjacency(FRAME, nx.DiGraph)),
        FRAME.rename_axis(index="from", columns="to").stack().swaplevel().loc[NAMES],
        100 * P,
    ],
    ids=lambda matrix: type(matrix).__name__,
)
def test_numbers_of_every_kind(matrix):
    same_moves(Chain.from_transition_matrix(matrix))


def test_the_sign_of_per_cent_is_noted():
    signed = FRAME.map("{:.0%}".format)
    for table in signed, signed.stack(), signed.stack().reset_index():
        assert "per cent" in " ".join(Chain.from_transition_matrix(table).notes)


def test_exact_numbers_as_rates_rewards_and_tolerances():
    rates = [Fraction(1), Decimal(3)]
    chain = Chain.from_rates(["up", "down"], ["down", "up"], rates, rewards={"c": rates})
    result = ctmc.stationary(chain.uniformised(Decimal(4)), tol=Fraction(1, 10**9))
    assert (result.reward("c"), result.expectation(rates)) == pytest.approx([1.5, 1.5])


def test_exact_numbers_in_rules_models_and_steps():
    rules = [ctmc.Step(Decimal("0.5"), Q=+1), ctmc.Step(lambda Q: Fraction(1, 4) * Q, Q=-1)]
    assert ctmc.stationary(ctmc.Lattice({"Q": None}, rules)).mean("Q") == pytest.approx(2)
    model = ctmc.models.ThresholdQueue(Fraction(1, 2), Decimal(1), sympy.Integer(1), 1, K=3)
    assert ctmc.stationary(model).mean == pytest.approx(1)
    law = ctmc.transient(Chain.from_transition_matrix(FRAME), "sun", steps=sympy.Integer(1))
    assert law.pmf("cloud") == pytest.approx(0.2)


def test_a_complement_may_round_below_zero():
    rest = 1 - 0.9 - 0.1
    matrix = np.array([[0.9, 0.1, rest], [0.2, 0.3, 0.5], [0.5, 0, 0.5]])
    sources, targets = matrix.nonzero()
    same_moves(Chain.from_transition_matrix(matrix), matrix)
    same_moves(Chain.from_generator(matrix - np.eye(3)), matrix)
    same_moves(Chain.from_rates(sources, targets, matrix[sources, targets], discrete=True), matrix)
    same_moves(Chain.explore(0, lambda state: enumerate(matrix[state]), discrete=True), matrix)
    assert Chain.from_transition_matrix(matrix).space.distribution(matrix[0])[2] == 0
    with pytest.raises(ctmc.InputError, match="at least 0"):
        Chain.from_rates([0, 1], [1, 0], [-1e-17, 1e-17])


@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize("normalize", [False, "index"])
def test_a_crosstab_of_journeys_is_a_chain_on_the_union(margins, normalize):
    journeys = ["arrive home cart exit", "arrive cart home exit", "arrive home exit"]
    moves = pd.DataFrame([move for walk in journeys for move in pairwise(walk.split())])
    table = pd.crosstab(moves[0], moves[1], margins=margins, normalize=normalize)
    chain = (Chain.from_transition_matrix if normalize else Chain.from_counts)(table)
    assert "first exit) are absorbing" in " ".join(chain.notes)
    steps = chain.by_state(ctmc.hitting_times(chain, "exit"))
    assert steps == pytest.approx({"arrive": 8 / 3, "home": 1.6, "cart": 1.8, "exit": 0})


def test_counts_in_other_forms():
    days = list(pairwise("sssrs"))
    expected = np.array([[2 / 3, 1 / 3], [1, 0]])
    for counts in Counter(days), nx.MultiDiGraph(days), pd.DataFrame(days, columns=["from", "to"]):
        same_moves(Chain.from_counts(counts), expected)
    same_moves(Chain.from_counts([[2, 1], [1, 0]]), expected)
    traced = jax.jit(lambda counts: Chain.from_counts(counts).rates)(np.array([[2.0, 1], [1, 0]]))
    np.testing.assert_allclose(traced, [1 / 3, 1])
    same_moves(Chain.from_counts(nx.path_graph(3)), np.array([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]))
    with pytest.raises(ctmc.InputError, match="from_counts"):
        Chain.from_generator(nx.DiGraph([(0, 1, {"count": 2}), (1, 0, {"count": 1})]))


def test_a_lattice_takes_and_gives_labels_by_its_variables():
    rules = [ctmc.Step(1.0, a=+1), ctmc.Step(3.0, a=-1), ctmc.Step(1.0, b=+1), ctmc.Step(1.0, b=-1)]
    result = ctmc.stationary(ctmc.Lattice({"a": 2, "b": 2}, rules))
    law = result.to_frame()["probability"]
    assert law.loc[0, 1] == pytest.approx(3 / 8)
    turned = pd.Series([0, 8, 0, 0], law.index).swaplevel().sort_index()
    for values in turned, turned.unstack(), {(0, 1): 8}:
        assert result.expectation(values) == pytest.approx(3)


@pytest.mark.slow
def test_the_law_of_a_model_as_a_frame():
    model = ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0)
    result = ctmc.stationary(model, method="control-instants", truncation=20)
    assert result.to_frame().loc[(2, 1), "probability"] == pytest.approx(result.pmf(2, 1))


def test_names_come_out_as_typed_in_csv(tmp_path):
    names = ["1,0", 'q:100:2 "x"', "$0_$10 [café]"]
    ctmc.save(tmp_path / "law.csv", ctmc.stationary(Chain.from_transition_matrix(P, names=names)))
    assert pd.read_csv(tmp_path / "law.csv")["state"].tolist() == names


@pytest.mark.slow
def test_a_matrix_needs_none_of_the_optional_packages():
    script = (
        "import sys, ctmc; ctmc.stationary(ctmc.Chain.from_generator({0: {1: 1}, 1: {0: 3}})); "
        "ctmc.load; print({'pandas', 'networkx', 'sympy', 'openpyxl', 'stormpy'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
