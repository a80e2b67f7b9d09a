"""Read the arguments that the questions share."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.conditions import is_condition
from ctmc.chains.points import Points
from ctmc.chains.sparse import Chain
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError, Unsuitable, did_you_mean
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.start import Start, coordinates, find_start
from ctmc.lattices.transitions import is_state
from ctmc.modelling.model import Model
from ctmc.modelling.protocols import HasLattice
from ctmc.results.law import EnumerableLaw, Measure
from ctmc.results.result import Result
from ctmc.results.state_law import lay_out
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, is_traced


def as_chain_or_lattice(problem: Any) -> AbstractChain | Lattice:
    """A built-in model stands for its lattice, which starts empty."""
    checks.usable_jax()
    if isinstance(problem, HasLattice) and isinstance(problem, Model):
        return problem.lattice()
    if isinstance(problem, Model):
        raise InputError(
            f"The chain of the model {problem.name} does not follow it in time. The models "
            "observer and threshold-queue do, as does a lattice of your own."
        )
    if not isinstance(problem, AbstractChain | Lattice):
        raise InputError(
            f"This needs a chain or a lattice, not {type(problem).__name__}. For a matrix, use "
            "Chain.from_generator."
        )
    if isinstance(problem, Lattice):
        problem.require_no_actions("This question")
    return problem


def finite_chain(problem: AbstractChain | Lattice) -> Chain:
    """A chain, or a lattice with bounds, as a sparse matrix that knows the moves that were cut."""
    chain = problem.chain() if isinstance(problem, Lattice) else problem
    try:
        sparse = chain.sparse()
    except Unsuitable:
        raise InputError("This needs the chain's transitions, not just its product.") from None
    return replace(sparse, crossing=_crossing(chain, sparse)) if sparse.space.cut_axes else sparse


def start_on_lattice(lattice: Lattice, initial: Any) -> Start:
    """The states that `initial` puts mass on."""
    _require_start(initial, dict(lattice.labels))
    if not isinstance(initial, Result):
        return find_start(lattice, initial, whole=True)
    columns, probabilities = _listed(initial, list(dict(lattice.variables)))
    if not is_state(lattice, columns).all():
        raise InputError("initial has mass on points that are no states of this lattice.")
    return Start(columns, probabilities)


def start_on_chain(chain: Chain, initial: Any) -> Numbers:
    """The law of `initial`, with one value for each state."""
    space = chain.space
    _require_start(initial, space.labels)
    if is_traced(initial) and not isinstance(initial, Result):
        return (
            space.per_state(initial, "initial") if space.box != space.shape else initial.reshape(-1)
        )
    if not isinstance(initial, Result):
        return space.distribution(initial)
    if not (space.variables and initial.extents):
        return space.distribution(_enumerable(initial).kept()[1])
    columns, probabilities = _listed(initial, list(space.variables))
    points = Points(own := [space.flatten(values) for values in space.variables.values()])
    found = points.find(columns)
    if (beyond := probabilities[found < 0].sum()) > 1e-10:
        raise InputError(f"initial has a mass of {beyond:.2g} outside the states of this chain.")
    law = np.bincount(found[found >= 0], probabilities[found >= 0], len(points))[points.find(own)]
    return law / law.sum()


def in_box(space: Any, values: Numbers) -> Numbers:
    """One value for each state, laid out as users see the states."""
    if not isinstance(space, LatticeSubset):
        return jax.device_put(lay_out(values, space))
    advice = (
        "For one value for each valid state, pass Chain.from_generator(chain.generator()), with "
        "chain.space.select(target) as any target."
    )
    return space.in_box(values, "The answer", advice)


def named_mean(problem: AbstractChain | Lattice, name: Any, *, rules: bool) -> Measure:
    """The mean of the reward, label, condition or variable of this name, or a rule's rate."""
    source = problem if isinstance(problem, Lattice) else problem.space
    moves = source.rule_names if isinstance(source, Lattice) else source.moves
    tables: dict[str, Any] = {"reward": dict(source.rewards), "prob": dict(source.labels)}
    tables |= {"mean": dict(source.variables), "rate": moves if rules else ()}
    if not isinstance(name, str):
        raise InputError(f"A reward is a name or a function of the state, not {name!r}.")
    for kind, known in tables.items():
        if name in known or (kind == "prob" and is_condition(name)):
            return Measure(kind, (name,), f"{kind}[{name}]")
    hint = did_you_mean(name, [known for table in tables.values() for known in table])
    raise InputError(f"{name} is no reward, label or variable{', and no rule' * rules}.{hint}")


def _require_start(initial: Any, labels: Any) -> None:
    if isinstance(initial, str) and initial == "init" and "init" not in labels:
        raise InputError("Give `initial`, the state or law to start from: no state is `init`.")


def _enumerable(result: Result) -> EnumerableLaw:
    if not isinstance(result.law, EnumerableLaw) or is_traced(result):
        raise InputError("initial is a result that does not list its states.")
    return result.law


def _listed(result: Result, names: list[str]) -> tuple[list[Any], Any]:
    columns, probabilities = _enumerable(result).kept()
    if set(columns) != set(names):
        raise InputError(
            f"initial is a law of ({', '.join(columns)}), but the variables are "
            f"({', '.join(names)})."
        )
    held = probabilities > 0
    return [np.asarray(columns[name])[held] for name in names], probabilities[held]


def _crossing(problem: Any, chain: Chain) -> Numbers:
    """For each state, the rate of the moves that a truncation has blocked."""
    if (known := getattr(problem, "crossing", None)) is not None:
        return known
    # The rules are gone, so the last values are taken to have lost a move at the fastest rate.
    space = chain.space
    columns = coordinates(space, np.arange(space.size))
    on_edge = np.any([columns[axis] == space.box[axis] - 1 for axis in space.cut_axes], axis=0)
    return on_edge * chain.exit_rates().max()
