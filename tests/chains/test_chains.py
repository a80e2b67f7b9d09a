import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import ctmc
from ctmc import Jump, Lattice, Step


def null_vector(chain):
    vector = linalg.null_space(chain.generator().toarray().T)[:, 0]
    return vector / vector.sum()


def test_an_unbounded_lattice_is_truncated_to_tol():
    queue = Lattice(
        {"Q": None},
        [Step(3.0, Q=+1), Step(lambda Q: 1.0 * Q, Q=-1)],
        labels={"busy": lambda Q: Q > 0},
        rewards={"square": lambda Q: Q**2},
    )
    result = ctmc.stationary(queue, measures=["pmf[60]", "mean[Q]"])
    assert result.measures["pmf[60]"] == pytest.approx(stats.poisson.pmf(60, 3), rel=1e-10, abs=0)
    assert result.prob("busy") == pytest.approx(1 - np.exp(-3), rel=1e-12)
    assert result.reward("square") == pytest.approx(12, rel=1e-12)


def test_an_unstable_lattice_is_an_error():
    with pytest.raises(ctmc.SolveError, match="unstable"):
        ctmc.stationary(Lattice({"Q": None}, [Step(1.0, Q=+1), Step(0.5, Q=-1)]))


def test_a_constraint_in_three_dimensions_gives_erlangs_loss_law():
    loads = {"a": 1.0, "b": 2.0, "c": 0.5}
    rules = [Step(load, **{name: +1}) for name, load in loads.items()]
    rules += [Step(lambda a: a, a=-1), Step(lambda b: b, b=-1), Step(lambda c: c, c=-1)]
    result = ctmc.stationary(
        Lattice(dict.fromkeys(loads, 5), rules, valid=lambda a, b, c: a + b + c <= 4)
    )
    poisson = stats.poisson(3.5)
    assert result.states == 35
    assert result.pi.shape == (5, 5, 5)
    assert result.pi[4, 1, 0] == 0
    full = result.expectation(lambda a, b, c: a + b + c == 4)
    assert full == pytest.approx(poisson.pmf(4) / poisson.cdf(4), rel=1e-12)
    assert result.pmf((0, 0, 0)) == pytest.approx(poisson.pmf(0) / poisson.cdf(4), rel=1e-12)
    assert result.measure("pmf[a=1,b=0,c=2]") == result.pi[1, 0, 2]


def test_discrete_time_stays_put_with_the_rest():
    walk = Lattice({"x": 3}, [Step(0.2, x=+1), Step(0.4, x=-1)], discrete=True)
    np.testing.assert_allclose(ctmc.stationary(walk).pi, np.array([4, 2, 1]) / 7)
    with pytest.raises(ctmc.InputError, match=r"\(x=1\) sum to 1.2"):
        Lattice({"x": 3}, [Step(0.6, x=+1), Step(0.6, x=-1)], discrete=True).chain()


def test_edge_rules():
    queue = Lattice({"Q": None}, [Step(1.0, Q=+1), Step(2.0, Q=-1)])
    redirected = queue.with_edge((0,)).chain(3).generator().toarray()
    assert redirected.tolist() == [[-1, 1, 0], [2, -3, 1], [1, 2, -3]]
    result = ctmc.stationary(queue, truncation=3, edge=(0,))
    np.testing.assert_allclose(result.pi @ redirected, 0, atol=1e-15)


def test_a_lattice_with_several_classes_needs_a_start():
    ruin = Lattice({"x": 5}, [Step(lambda x: x % 4 > 0, x=+1), Step(lambda x: x % 4 > 0, x=-1)])
    with pytest.raises(ctmc.InputError, match=r"\{\(x=0\)\}, \{\(x=4\)\}"):
        ctmc.stationary(ruin)
    np.testing.assert_allclose(ctmc.stationary(ruin, initial=(1,)).pi, [0.75, 0, 0, 0, 0.25])


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (Step(lambda Q: 2.0 - Q, Q=-1), r"Rule 2 has rate -1 in state \(Q=3\)"),
        (Step(lambda Q: 1.0 if Q else 0.0, Q=-1), "np.where"),
        (Step(lambda Q, R: 1.0, Q=-1), r"variables are \(Q\)"),
        (Step(1.0, R=-1), "Unknown variable 'R'"),
        (Jump(1.0, Q=lambda Q: Q / 2), "whole numbers"),
    ],
)
def test_bad_rules_are_named(rule, cause):
    with pytest.raises(ctmc.InputError, match=cause):
        Lattice({"Q": 5}, [Step(1.0, Q=+1), rule]).chain()


@pytest.mark.slow
@given(st.integers(0, 2**32), st.booleans())
def test_the_line_solvers_agree_with_the_matrix(seed, turned):
    random = np.random.default_rng(seed)
    up, down, jump = random.uniform(0.1, 2, (3, 12, 9))
    landing = random.integers(0, 9, 12)
    rules = [
        Step(lambda i, j: up[i, j], i=+1),
        Step(lambda i, j: down[i, j], i=-1),
        Jump(lambda i, j: jump[i, j], j=lambda i: landing[i]),
    ]
    chain = Lattice({"j": 9, "i": 12} if turned else {"i": 12, "j": 9}, rules).chain()
    expected = null_vector(chain)
    for method in ("lines", "lines-direct"):
        result = ctmc.stationary(chain, method=method)
        assert np.abs(np.ravel(result.pi) - expected).sum() <= result.error + 1e-13
        assert result.residual < 1e-12
    x = random.random(chain.size)
    np.testing.assert_allclose(chain.flow(x), x @ chain.generator(), atol=1e-13)
    np.testing.assert_allclose(chain.outflow(), -chain.generator().diagonal())


@pytest.mark.slow
def test_nearly_decomposable_lines_are_not_trusted_to_gmres():
    def down(Q):
        return np.where(Q == 150, 1e-13, 1.0)

    def up(Q):
        return np.where(Q == 149, 3e-13, 1.0)

    rules = [Step(up, Q=+1), Step(down, Q=-1), Jump(0.01, S=lambda Q: Q)]
    chain = Lattice({"Q": 300, "S": 300}, rules)
    result = ctmc.stationary(chain)
    assert result.expectation(lambda Q: Q < 150) == pytest.approx(0.25, rel=1e-10)
    assert "lines stalled" in result.notes[0]


def test_jump_and_uniformised_chains():
    chain = ctmc.Chain.from_generator([[-1, 1, 0], [2, -3, 1], [4, 0, -4]])
    pi = np.asarray(ctmc.stationary(chain).pi)
    visits = pi * [1, 3, 4]
    np.testing.assert_allclose(ctmc.stationary(chain.jump_chain()).pi, visits / visits.sum())
    np.testing.assert_allclose(ctmc.stationary(chain.uniformised(5.0)).pi, pi)
    assert chain.uniformised().generator().diagonal().min() == -1
    with pytest.raises(ctmc.InputError, match="at least the fastest, 4"):
        chain.uniformised(2.0)


def test_names_labels_rewards_and_variables():
    chain = ctmc.Chain.from_generator(
        [[-1, 1], [3, -3]],
        names=["up", "down"],
        labels={"broken": ["down"]},
        rewards={"income": [10, -2]},
        variables={"failed": [0, 1]},
    )
    asked = {"pmf[up]": 0.75, "prob[broken]": 0.25, "reward[income]": 7, "mean[failed]": 0.25}
    assert ctmc.stationary(chain, measures=list(asked)).measures == pytest.approx(asked)
    with pytest.raises(ctmc.InputError, match="Did you mean 'broken'"):
        ctmc.stationary(chain, measures=["prob[brokn]"])


@given(st.integers(0, 2**32))
def test_a_reducible_chain_gives_the_limit_of_its_powers(seed):
    random = np.random.default_rng(seed)
    matrix = random.random((7, 7)) * (random.random((7, 7)) < 0.2) + 0.5 * np.eye(7)
    matrix /= matrix.sum(axis=1, keepdims=True)
    initial = random.dirichlet(np.ones(7))
    result = ctmc.stationary(ctmc.Chain.from_transition_matrix(matrix), initial=initial)
    limit = initial @ np.linalg.matrix_power(matrix, 2**18)
    np.testing.assert_allclose(result.pi, limit, atol=1e-9)


def test_progress_is_reported():
    seen = []
    ctmc.stationary(ctmc.Chain.from_generator([[-1, 1], [3, -3]]), progress=seen.append)
    assert [(report.method, report.states) for report in seen] == [("gth", 2)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 0}, "tol must be positive"),
        ({"tol": 1e-20}, "at least 1e-15"),
        ({"method": "gauss"}, "Unknown method"),
        ({"method": "lines"}, "does not suit"),
        ({"truncation": 10}, "finite"),
        ({"start": [1, 2, 3]}, "start has shape"),
        ({"initial": [0.5, 0.2]}, "sum to 1"),
        ({"device": "gpu:9"}, r"cuda12|no gpu:9"),
        ({"devices": 999}, "999 devices were asked for"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ctmc.InputError, match=cause):
        ctmc.stationary(ctmc.Chain.from_generator([[-1, 1], [3, -3]]), **options)


def test_float32_mode_is_refused():
    chain = ctmc.Chain.from_generator([[-1, 1], [3, -3]])
    with jax.enable_x64(False), pytest.raises(ctmc.InputError, match="float64"):
        ctmc.stationary(chain)


def test_a_result_prints_its_measures_and_diagnostics():
    chain = ctmc.Chain.from_generator([[-1, 1], [3, -3]], names=["<a>", "b"])
    result = ctmc.stationary(chain, measures=["pmf[<a>]"])
    assert "0.75" in repr(result) and "gth on cpu" in repr(result)
    assert "pmf[&lt;a&gt;]" in result._repr_html_()
