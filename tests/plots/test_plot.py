"""`ctmc.plot` draws the numbers that it is given, on a new figure or on the user's axes."""

import io

import numpy as np
import pytest
from small_queue import Queue

import ctmc
from ctmc import Lattice, Step
from ctmc.chains.space import StateSpace
from ctmc.results.state_law import StateLaw

Figure = pytest.importorskip("matplotlib.figure").Figure
QUEUE = Queue(lam=1.0, mu=2.0)
LATTICE = Lattice({"Q": None}, [Step(1.0, Q=+1), Step(2.0, Q=-1)], repeats_from=0)


def machine(repair):
    return ctmc.Chain.from_generator([[-1, 1], [repair, -repair]], names=["$up_$", "a $\\b$"])


def svg(figure):
    text = io.StringIO()
    figure.savefig(text, format="svg")
    return text.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "x", "y"),
    [
        (lambda: ctmc.stationary(LATTICE), 3, 1 / 16),
        (LATTICE.exact, 3, 1 / 16),
        (lambda: ctmc.stationary(QUEUE), 3, 1 / 16),
        (lambda: ctmc.sweep(QUEUE, {"mu": [2, 3]}), 3, 1 / 2),
        (lambda: ctmc.optimize(QUEUE, "cost", {"mu": (2, 4, 1)}), 3, 7 / 2),
        (lambda: ctmc.truncation_study(QUEUE, [8, 64]), 8, 8 / 255),
        (lambda: ctmc.limit(machine, "repair=0", measures="pmf[$up_$]"), 1, 1 / 2),
    ],
)
def test_the_users_axes_get_the_numbers(make, x, y):
    item, own = make(), Figure()
    axes = own.add_subplot()
    assert ctmc.plot(item, ax=axes, title="mine") is own
    assert dict(axes.lines[0].get_xydata())[x] == pytest.approx(y)
    assert own.axes == [axes] and axes.get_title() == "mine"
    assert isinstance(ctmc.plot(item), Figure)


def test_a_notebook_gets_an_image():
    assert ctmc.plot(ctmc.fit(QUEUE))._repr_png_().startswith(b"\x89PNG")


def test_names_are_not_read_as_mathematics():
    assert "$up_$" in svg(ctmc.plot(ctmc.stationary(machine(3)), title="$\\cost$"))
    found = ctmc.sweep(machine, {"repair": [1, 2]}, measures="pmf[$up_$]")
    assert "pmf[$up_$]" in svg(ctmc.plot(found))


def test_a_lattice_of_two_variables_is_a_map_that_never_builds_pi(monkeypatch):
    rules = [Step(1.0, A=+1), Step(2.0, A=-1, B=+1), Step(4.0, B=-1)]
    result = ctmc.stationary(Lattice({"A": None, "B": None}, rules))
    monkeypatch.setattr(type(result.law), "pi", property(pytest.fail))
    cells = ctmc.plot(result).axes[0].collections[0].get_array()
    assert cells[1, 2] == pytest.approx(1 / 8 * 3 / 16)


def test_a_long_law_is_thinned():
    size = 10**6
    law = StateLaw(np.full(size, 1 / size), StateSpace((size,), {"Q": np.arange(size)}))
    x = ctmc.plot(law).axes[0].lines[0].get_xdata()
    assert len(x) < 10**4 and x[-1] > 0.99 * size


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ctmc.sweep(QUEUE, {"mu": [2]}, measures=["mean", "cost"]), "2 panels"),
        (lambda: ctmc.fit(QUEUE), "several panels"),
        (lambda: LATTICE, "Cannot plot a Lattice"),
    ],
)
def test_what_cannot_be_drawn_is_refused(make, message):
    with pytest.raises(ctmc.InputError, match=message):
        ctmc.plot(make(), ax=Figure().add_subplot())


def test_a_law_has_its_bulk_on_a_linear_axis_and_its_tail_beside_it():
    servers = Lattice({"N": None}, [Step(100.0, N=+1), Step(lambda N: 1.0 * N, N=-1)])
    result = ctmc.stationary(servers)
    bulk, tail = ctmc.plot(result).axes
    assert (bulk.get_yscale(), tail.get_yscale()) == ("linear", "log")
    assert tail.get_ylim()[0] > 1e-13 and bulk.get_xlim()[1] < 150
    assert [axes.get_yscale() for axes in ctmc.plot(result, scale="log").axes] == ["log"]
    with pytest.raises(ctmc.InputError, match="scale"):
        ctmc.plot(result, scale="square")


def test_whole_numbers_get_whole_ticks():
    for item in (
        ctmc.sweep(machine, {"repair": [1, 2]}, measures="pmf[$up_$]"),
        ctmc.stationary(LATTICE, truncation=2),
    ):
        assert not np.any(ctmc.plot(item).axes[0].get_xticks() % 1)


def test_an_optimum_over_two_parameters_is_a_map_clipped_near_it():
    def cost(_, a, b):
        return 1 + (a - 2) ** 2 + np.exp(b) - b

    found = ctmc.optimize(lambda a, b: machine(1.0), cost, {"a": (0, 5, 1), "b": (-2, 9, 1)})
    levels = ctmc.plot(found).axes[0].collections[0].levels
    assert levels[0] == pytest.approx(2) and levels[-1] < 100
