"""Ordinary chains and slips on which two truncations, or a careless reading, would agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctmc
from ctmc import Chain, InputError, Jump, Lattice, SolveError, Step, stationary

MM1 = [Step(1.0, Q=+1), Step(2.0, Q=-1)]


def queue(*rules, **options):
    return Lattice({"Q": None}, rules, **options)


def batch_mean(rates, mu):
    """The mean of an M/M/1 queue with batches, from {size: rate}."""
    load = sum(size * rate for size, rate in rates.items()) / mu
    return sum(rate * size * (size + 1) for size, rate in rates.items()) / (2 * mu * (1 - load))


@pytest.mark.parametrize("as_jump", [False, True])
@pytest.mark.parametrize("rates", [{100: 0.01}, {1: 1.0, 200: 0.001}, {1: 1.0, 300: 1e-9}])
def test_batches_longer_than_the_first_truncation(rates, as_jump):
    rules = [
        Jump(rate, Q=lambda Q, size=size: Q + size) if as_jump else Step(rate, Q=size)
        for size, rate in rates.items()
    ]
    result = stationary(queue(*rules, Step(2.0, Q=-1)), measures="mean[Q]")
    assert result.mean("Q") == pytest.approx(batch_mean(rates, 2.0), rel=1e-9)


def test_a_fixed_truncation_reports_the_batches_that_it_blocks():
    result = stationary(queue(*MM1, Step(0.001, Q=200)), truncation=64)
    assert result.truncation_error > 0.1


def test_a_second_well_beyond_the_first_truncation():
    def up(Q):
        return np.where(Q < 100, 1.0, 3.0)

    def down(Q):
        return np.where(Q < 400, 2.0, 6.0)

    k = np.arange(2000)
    logs = np.append(0, np.cumsum(np.log(up(k[:-1]) / down(k[1:]))))
    pi = np.exp(logs - logs.max())
    result = stationary(queue(Step(up, Q=+1), Step(down, Q=-1)))
    assert result.mean("Q") == pytest.approx(k @ pi / pi.sum(), rel=1e-9)


@pytest.mark.parametrize(
    "service", [lambda Q: np.where(Q < 200, 2, 0.5), lambda Q: 2 / (1 + (Q / 150) ** 2)]
)
def test_a_queue_that_is_unstable_far_out_is_refused(service):
    with pytest.raises(SolveError, match="unstable"):
        stationary(queue(MM1[0], Step(service, Q=-1)))


@pytest.mark.parametrize(
    "rules",
    [
        [MM1[0], Step(lambda Q: np.full(500, 2.0)[Q], Q=-1)],
        [Step(lambda Q: 1.0 * (Q < 300), Q=+1), Step(lambda Q: 2.0 * (Q <= 300), Q=-1)],
        [MM1[0], Step(lambda Q: np.where(Q // 50 == 4, 0.9, 2.0), Q=-1)],
    ],
)
def test_harmless_changes_far_out_are_not(rules):
    assert stationary(queue(*rules)).mean("Q") == pytest.approx(1, rel=1e-10)


@pytest.mark.slow
def test_a_population_that_may_escape_is_not_said_to_die_out():
    def population(births):
        return queue(Step(lambda Q: births * Q, Q=+1), Step(lambda Q: 1.0 * Q, Q=-1))

    assert stationary(population(0.5), initial=100).pmf(0) == 1
    assert stationary(population(2.0), initial=1, truncation=64).truncation_error >= 0.5


def test_what_is_asked_for_may_lie_beyond_the_first_truncation():
    far = {"far": lambda Q: Q >= 200}
    result = stationary(queue(*MM1, labels=far), measures="prob[far]")
    assert result.prob("far") == pytest.approx(0.5**200, rel=1e-9, abs=0)
    result = stationary(queue(*MM1, rewards=far), measures="reward[far]")
    assert result.reward("far") == pytest.approx(0.5**200, rel=1e-9, abs=0)
    shifted = stationary(queue(*MM1, valid=lambda Q: Q >= 100))
    assert (shifted.mean("Q"), shifted.pmf(101)) == pytest.approx((101, 0.25))


def test_a_constraint_may_bound_variables_that_have_no_bound():
    rules = [Step(1.0, A=+1, B=-1), Step(1.0, A=-1, B=+1)]
    closed = Lattice({"A": None, "B": None}, rules, valid=lambda A, B: A + B == 100)
    assert stationary(closed).mean("A") == pytest.approx(50)


def test_rates_that_repeat_raise_no_doubt():
    service = Step(lambda Q: np.where(Q % 5, 1.0, 2.0), Q=-1)
    assert stationary(queue(Step(1.1, Q=+1), service)).truncation < 2000


def test_means_in_three_dimensions_need_no_elimination():
    rules = [Step(1.0, A=1), Step(4.0, A=-1, B=1), Step(5.0, B=-1, C=1), Step(6.0, C=-1)]
    result = stationary(Lattice(dict.fromkeys("ABC"), rules), measures="mean[A]", truncation=24)
    assert result.mean("A") == pytest.approx(1 / 3, rel=1e-10)
    assert result.method == "bicgstab" and not result.entrywise


def test_a_number_means_the_state_of_that_name():
    walk = Chain.explore(2, lambda n: {n + 1: 0.5, n - 1: 0.5} if -3 < n < 3 else {}, discrete=True)
    for target in 3, [3], np.array([3]):
        np.testing.assert_allclose(ctmc.hitting_probabilities(walk, target), np.arange(7) / 6)
    assert stationary(walk, initial=0).pmf(-3) == pytest.approx(0.5)
    named = stationary(Chain.from_generator([[-1, 1], [3, -3]], names=[1, 2]))
    assert named.pmf(1) == named.measure("pmf[1]") == pytest.approx(0.75)
    with pytest.raises(InputError, match="no state '0'"):
        named.pmf(0)


def test_a_number_is_no_state_of_a_plane():
    result = stationary(Lattice({"Q": 3, "up": 2}, [*MM1, Jump(1.0, up=0), Jump(3.0, up=1)]))
    assert result.pmf(1, 1) == result.measure("pmf[1,1]") == pytest.approx(2 / 7 * 0.75)
    for number in 0, 1:
        with pytest.raises(InputError, match="each of Q, up"):
            result.pmf(number)


@pytest.mark.slow
def test_the_measures_of_a_batch_are_batches():
    def solve(mu):
        lattice = queue(MM1[0], Step(mu, Q=-1), labels={"idle": lambda Q: Q == 0})
        return stationary(lattice, truncation=64, measures="prob[idle]")

    batch = jax.vmap(solve)(jnp.array([2.0, 3.0]))
    np.testing.assert_allclose(batch.mean("Q"), [1, 0.5])
    np.testing.assert_allclose(batch.measures["prob[idle]"], [1 / 2, 2 / 3])
    assert batch.marginal("Q").shape == batch.pi.shape == (2, 64)


def test_a_data_frame_without_row_labels_is_an_array():
    class Frame(list):
        columns = ("a", "b")
        index = property()  # it has none

    assert stationary(Chain.from_generator(Frame([[-1, 1], [3, -3]]))).pmf(0) == pytest.approx(0.75)


def test_a_data_frame_is_read_by_its_labels():
    class Frame:
        index, columns = ("up", "down"), ("down", "up")

        def __getitem__(self, names):
            return np.array([[1, -1], [-3, 3]])[:, [self.columns.index(name) for name in names]]

    assert stationary(Chain.from_generator(Frame())).pmf("up") == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: Lattice({"up": 2}, [Jump(1.0, up=2)]), "run from 0 to 1"),
        (lambda: queue(*MM1, labels={"empty": [0]}), "must be a function"),
        (lambda: Chain.from_generator([[-1, 1], [1, -1]], labels={"up": [1, 0]}), "True and False"),
        (lambda: Chain.from_generator([[-1, 1], [1, -1]], states="ab"), "Unknown keyword"),
        (lambda: Chain.from_rates([0], [1], [1.0], states="ab"), "Unknown keyword"),
        (lambda: Chain.from_generator([[0.5, 0.5], [1, 0]]), "from_transition_matrix"),
        (lambda: queue(Step(lambda Q: 2**-Q, Q=1)).chain(9), r"2\.0\*\*-Q"),
        (lambda: queue(Step(lambda Q: 2**Q, Q=-1)).chain(1100), "overflow"),
        (lambda: stationary(queue(*MM1), measures=[len]), "Cannot read the measure"),
        (lambda: stationary(queue(*MM1)).pmf(150), "beyond the truncation"),
        (lambda: ctmc.transient(queue(*MM1).chain(5), time=1.0), "Give `initial`"),
        (lambda: ctmc.optimize(lambda mu: queue(*MM1), "mean[Q]", {"mu": [2, 3, 4]}), "a sweep"),
    ],
)
def test_slips_are_named(slip, message):
    with pytest.raises(InputError, match=message):
        slip()


def test_studies_and_results_print_their_numbers(capsys):
    swept = ctmc.sweep(lambda mu: queue(MM1[0], Step(mu, Q=-1)), {"mu": [5.0]}, measures="mean[Q]")
    assert repr(swept).splitlines()[-1].split()[:2] == ["5", "0.25"]
    assert "<td>0.25</td>" in swept._repr_html_()
    study = ctmc.truncation_study(queue(*MM1), [64, 80], measures="mean[Q]")
    assert study.table()[1]["mean[Q]"] == pytest.approx(1)
    assert "mean[Q]" in repr(study)
    assert "[0.75 0.25]" in repr(
        stationary(Chain.from_generator([[-1, 1], [3, -3]]), progress=True)
    )
    assert "Solving 2 states" in capsys.readouterr().err
