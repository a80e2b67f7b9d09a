"""A lattice of which the start reaches only a small, finite part, as in a closed network."""

import math
from dataclasses import replace

import numpy as np

from ctmc.chains.points import Points
from ctmc.chains.subset import LatticeSubset
from ctmc.dynamics.explorer import RuleExplorer
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.restriction import annotated, restrict_rules
from ctmc.lattices.start import find_start
from ctmc.lattices.transitions import Traced
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.results.subset_law import SubsetLaw
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.reducible import solve_chain
from ctmc.truncation.sets.invariants import implied_sizes, invariants

_LARGE_BOX = 10**6  # a smaller one is built in a fraction of a second
_FEW_STATES = 200_000  # of more, those that hold the mass are found sooner than all are solved


def solve_reachable(lattice: Lattice, request: Request) -> Result | None:
    """The law on all states that `initial` leads to, or None if another way serves better."""
    box = math.prod(size or math.inf for _, size in lattice.variables)
    plain = (
        request.options.method == "auto"
        and request.options.start is None
        and not request.options.devices
    )
    if not plain or request.initial is None or is_traced(lattice, request.initial):
        return None
    if box < _LARGE_BOX or (lattice.valid is None and not len(invariants(lattice))):
        return None
    most = _FEW_STATES if lattice.unbounded else box / 4
    try:
        start, explorer = find_start(lattice, request.initial), RuleExplorer(lattice)
        if None in implied_sizes(lattice, start):
            return None
        points, before = Points(start.columns), 0
        while len(points) > before:
            if len(points) > most:
                return None
            before, points = len(points), explorer.widened(points, 256, most)
    except Traced:
        return None
    (restriction := restrict_rules(lattice, points)).check()
    initial = np.bincount(points.find(start.columns), start.probabilities, len(points))
    result = solve_chain(restriction.chain, request.options, initial)
    space = restriction.chain.space
    assert isinstance(space, LatticeSubset)
    law = SubsetLaw(result.values, annotated(lattice, space))
    return replace(result, law=law, truncation=space.truncation if lattice.unbounded else None)
