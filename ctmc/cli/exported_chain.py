"""The finite chain that `ctmc export` writes for a model, a lattice or a chain."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import closed_classes
from ctmc.chains.points import Points
from ctmc.chains.sparse import Chain
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError
from ctmc.io.save import flat_chain
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.restriction import restrict_rules
from ctmc.modelling.model import Model
from ctmc.results.result import Result
from ctmc.solve import Problem, as_model, stationary

_GRID = (
    "This is the chain on the workload's finest grid: its variables number the nodes and phases, "
    "and are no amounts of work. For the workload's law, use solve --output."
)
_KEPT = "These are the states that hold the mass. For a whole box, give --truncation."
_NEGLIGIBLE = 1e-6  # the mass of a class that is closed only because moves were cut off


def exported_chain(
    problem: Problem, truncation: Truncation | None, tol: float | None, initial: str | None = None
) -> tuple[Chain, Truncation | None]:
    """The chain, with notes for the user, and its truncation. A solve finds one if need be."""
    finite = not (problem.unbounded if isinstance(problem, Lattice) else isinstance(problem, Model))
    notes = []
    if tol is not None and (finite or truncation is not None):
        notes.append("--tol has no effect, since no truncation had to be found.")
    if finite and truncation is not None:
        raise InputError("This chain is finite, so it takes no truncation.")
    if isinstance(problem, AbstractChain):
        chain = problem
    elif isinstance(problem, Lattice) and finite:
        chain = problem.chain()
    elif isinstance(problem, Lattice) and truncation is None:
        result = stationary(problem, tol=tol, initial=initial)
        chain, truncation = _solved_chain(problem, result), result.truncation
    else:
        model = as_model(problem)
        found: Any = stationary(model, tol=tol).truncation if truncation is None else truncation
        truncation = found = model.read_truncation(found)
        chain = model.chain(found)
        notes += [*model.notes(), *[_GRID] * model.measures_own_error]
    flat = flat_chain(chain)
    labels = dict(flat.space.labels)
    if initial is not None:
        labels["init"] = chain.space.distribution(initial, "--initial") > 0
    space = replace(flat.space, labels=labels)
    return replace(flat, space=space, notes=(*flat.notes, *notes)), truncation


def _solved_chain(lattice: Lattice, result: Result) -> AbstractChain:
    """The chain on the states of a result, which may be far fewer than those of their box."""
    if not isinstance(result.space, LatticeSubset):
        return lattice.chain(result.extents)
    points = solved = result.space.points
    while True:
        chain, blocked, _ = restrict_rules(lattice, points)
        # A class that only the truncation has closed would absorb all mass, so it is left out.
        owner = closed_classes(chain).of_state + 1  # 0 for a transient state
        mass = np.bincount(owner, np.asarray(result.values)[solved.find(points.columns)])
        trapped = np.isin(owner, owner[blocked.sources]) & (owner > 0) & (mass[owner] < _NEGLIGIBLE)
        if not trapped.any():
            assert isinstance(chain.space, LatticeSubset)
            return replace(chain, space=lattice.annotated(chain.space), notes=(_KEPT,))
        points = Points(points.at(~trapped))
