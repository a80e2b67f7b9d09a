"""Small chains that break common solvers, each standing for a kind of fault."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import ctmc

GENERAL = [
    "auto",
    "gth",
    "levels",
    "dissection",
    "gauss-seidel",
    "bicgstab",
    "gmres",
    "multilevel",
    "power",
]
P, Q = ctmc.Chain.from_transition_matrix, ctmc.Chain.from_generator


def birth_death(n, a):
    rates = sparse.diags_array([np.full(n - 1, a), np.ones(n - 1)], offsets=[1, -1])
    return Q(rates - sparse.diags_array(rates.sum(axis=1)))


def check(chain, expected, **options):
    result = ctmc.stationary(chain, **options)
    np.testing.assert_allclose(result.pi, expected, rtol=1e-10, atol=0)
    assert options.get("method", "auto") in ("auto", result.method)
    return result


def check_in_norm(chain, expected, method):
    """The method itself must answer: a refusal fails, and so does a fallback."""
    result = ctmc.stationary(chain, method=method)
    assert method in ("auto", result.method)
    assert np.abs(result.pi - np.asarray(expected)).sum() <= 1e-10


def test_tiny_probabilities_are_positive_and_accurate():
    assert check(birth_death(40, 0.1), 0.9 * 0.1 ** np.arange(40)).entrywise


def test_several_closed_classes():
    chain = P([[0.5, 0.5, 0, 0], [0.25, 0.75, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    with pytest.raises(ctmc.InputError, match=r"2 closed classes.*\{0, 1\}, \{2, 3\}"):
        ctmc.stationary(chain)
    laws = [result.pi for result in ctmc.stationary_by_class(chain)]
    np.testing.assert_allclose(laws, [[1 / 3, 2 / 3, 0, 0], [0, 0, 0.5, 0.5]], rtol=1e-14)


def test_transient_periodic_and_absorbing_states():
    chain = P([[0, 0.25, 0, 0.75], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    check(chain, [0, 1 / 8, 1 / 8, 3 / 4], initial=0)
    check(chain, [0, 1 / 8, 1 / 8, 3 / 4], initial=[1, 0, 0, 0])
    check(chain, [0, 0, 0, 1], initial=3)


def test_a_start_spread_over_classes():
    chain = P([[1, 0, 0], [0, 0.5, 0.5], [0, 0.25, 0.75]])
    check(chain, [1 / 3, 2 / 9, 4 / 9], initial=np.full(3, 1 / 3))


@pytest.mark.slow
@pytest.mark.parametrize("method", GENERAL)
def test_periodic_and_oscillating_chains(method):
    check(P([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]), [0.25, 0.5, 0.25], method=method)
    check(Q([[-1, 1], [3, -3]]), [0.75, 0.25], method=method)


@pytest.mark.parametrize("method", GENERAL)
def test_false_convergence(method):
    check_in_norm(P([[1 - 1e-8, 1e-8], [3e-8, 1 - 3e-8]]), [0.75, 0.25], method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gmres"])
def test_where_restarted_gmres_stalls(method):
    expected = 0.05 * 0.95 ** np.arange(200) / (1 - 0.95**200)
    check_in_norm(birth_death(200, 0.95), expected, method)


def test_rounded_rows_are_rescaled_with_a_note():
    rounded = P([[0.33333] * 3, [0.5, 0.5, 0], [0, 0.5, 0.5]])
    assert "rescaled" in check(rounded, [1 / 3, 4 / 9, 2 / 9]).notes[0]
    assert ctmc.stationary(P([[0.7, 0.2, 0.1]] * 3)).notes == ()


def test_float32_input():
    matrix = np.array([[1 - 1e-9, 1e-9], [2e-9, 1 - 2e-9]], np.float32)
    check(P(matrix), [2 / 3, 1 / 3])


def test_stiff_rates():
    chain = ctmc.Chain.from_rates([0, 1, 2, 3, 1, 3], [1, 0, 3, 2, 2, 0], [1] * 4 + [1e-17, 2e-17])
    check(chain, [1 / 3, 1 / 3, 1 / 6, 1 / 6])


def test_rare_absorption():
    matrix = [[0, 1 - 1e-20, 1e-20, 0], [1 - 3e-20, 0, 0, 3e-20], [0, 0, 1, 0], [0, 0, 0, 1]]
    check(P(matrix), [0, 0, 0.25, 0.75], initial=0)


def test_a_long_chain_is_not_made_dense():
    result = ctmc.stationary(birth_death(200_000, 0.999))
    assert result.pi[0] == pytest.approx(0.001, rel=1e-10)
    assert result.method == "levels"


def test_a_deterministic_cycle():
    check(P(np.roll(np.eye(200), 1, axis=1)), np.full(200, 1 / 200))


def test_zero_exit_rate():
    check(Q([[-2, 2, 0], [1, -4, 3], [0, 0, 0]]), [0, 0, 1])
    check(Q([[0.0]]), [1])


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        jnp.array,
        sparse.coo_matrix,
        sparse.csc_array,
        sparse.dia_array,
        sparse.dok_array,
        sparse.lil_matrix,
        sparse.bsr_array,
    ],
)
def test_any_kind_of_matrix_is_read_and_left_alone(form):
    matrix = form(np.array([[-1.0, 1.0], [3.0, -3.0]]))
    check(Q(matrix), [0.75, 0.25])
    assert matrix.diagonal().tolist() == [-1, -3]


@pytest.mark.parametrize(
    ("build", "matrix", "cause"),
    [
        (P, [[0.9, 0.3], [0.1, 0.7]], "looks transposed"),
        (P, [[1 - 1e-8, 3e-8], [1e-8, 1 - 3e-8]], "looks transposed"),
        (Q, [[-1, 3], [1, -3]], "looks transposed"),
        (Q, [[-1, 1, 0], [3, -3, 0]], r"square.*\(2, 3\)"),
        (Q, [[-1, 1], [3]], "square"),
        (Q, [[1, -1], [3, -3]], "from state 0 to state 1 is -1"),
        (Q, [[-1, 1], [np.nan, -3]], "from state 1 to state 0 is nan"),
        (Q, [[-1, 1], [3, -2]], "row of state 1 sums to 1, not 0"),
        (P, [[0.5, 0.5], [0.5, 0.4]], "row of state 1 sums to 0.9, not 1"),
        (P, [[-1, 1], [3, -3]], "from_generator"),
        (Q, [[-1j, 1j], [3, -3]], "real numbers"),
    ],
)
def test_a_bad_matrix_is_refused_naming_the_state(build, matrix, cause):
    with pytest.raises(ctmc.InputError, match=cause):
        build(matrix)


@pytest.mark.slow
def test_many_closed_classes_take_memory_for_their_own_states_only():
    matrix = sparse.kron(sparse.eye_array(4000), np.array([[0.9, 0.1], [0.3, 0.7]]))
    chain = P(matrix)
    ctmc.stationary_by_class(chain)  # so that no import or compilation is measured
    tracemalloc.start()
    try:
        laws = ctmc.stationary_by_class(chain)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * 4000 * chain.size / 10  # a tenth of one whole vector for each class
    assert len(laws) == 4000 and laws[0].values.size == 2
    assert (laws[-1].pmf(7998), laws[-1].pmf(0)) == (pytest.approx(0.75), 0)
    assert laws[1].pi[:4].tolist() == pytest.approx([0, 0, 0.75, 0.25])
