"""Solve the closed classes of a chain, in time that follows their states and not their number."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.pattern import Pattern
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble
from ctmc.chains.submatrix import restrict
from ctmc.results.result import Result
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.acceptance import solve_one_class
from ctmc.solvers.options import Options

# A solve of its own costs a class a few milliseconds, as does eliminating this many states.
_SMALL, _MANY = 200, 8
_ACCURATE = 1e-280  # the least entry that the underflow certificate covers


class Solved(NamedTuple):
    """The law on the states of a class, and the solve that found it: none for a single state."""

    values: Numbers
    result: Result | None = None


def solve_each(chain: Chain, members: list[Indices], options: Options) -> list[Solved]:
    """The stationary law of each of these closed classes."""
    sizes = np.array(list(map(len, members)))
    solved = dict.fromkeys(np.flatnonzero(sizes == 1).tolist(), Solved(np.ones(1)))
    small = np.flatnonzero((sizes > 1) & (sizes <= _SMALL)).tolist()
    if len(small) >= _MANY and options.method == "auto" and not is_traced(chain):
        together = _together(chain, [members[number] for number in small], options)
        solved |= {number: law for number, law in zip(small, together, strict=True) if law}
    if rest := [number for number in range(len(members)) if number not in solved]:
        blocks, first = restrict(chain, np.concatenate([members[number] for number in rest])), 0
        for number in rest:
            states = members[number]
            guess = None if options.start is None else options.start[states] + 1e-300
            within = replace(options, start=None if guess is None else guess / guess.sum())
            result = solve_one_class(_block(blocks, first, first := first + len(states)), within)
            solved[number] = Solved(result.values, result)
    return [solved[number] for number in range(len(members))]


def _together(chain: Chain, members: list[Indices], options: Options) -> list[Solved | None]:
    """Link the first states of the classes in a row, and solve that one chain.

    No net flow crosses a link, since it is the only way across. So each class keeps its law, up to
    a factor. A class that this factor takes too near underflow gets None.
    """
    blocks = restrict(chain, np.concatenate(members))
    firsts = np.cumsum([0, *map(len, members[:-1])])
    links = np.append(firsts[:-1], firsts[1:]), np.append(firsts[1:], firsts[:-1])
    added = *links, blocks.exit_rates()[links[0]]
    sources, targets, rates = map(np.append, blocks.transitions(), added)
    linked = assemble(blocks.space, sources, targets, rates, discrete=False)
    result = solve_one_class(linked, replace(options, start=None, entrywise=True))
    pi = np.asarray(result.values)
    trusted = (np.minimum.reduceat(pi, firsts) > _ACCURATE) & result.entrywise
    result = replace(result, error=2.0**-53 * (8 + _SMALL / 2))  # as for one such class
    return [
        Solved(part / part.sum(), result) if good else None
        for part, good in zip(np.split(pi, firsts[1:]), trusted, strict=True)
    ]


def _block(chain: Chain, first: int, end: int) -> Chain:
    """A range of states that no move leaves."""
    indptr = chain.pattern.indptr[first : end + 1]
    entries = slice(indptr[0], indptr[-1])
    pattern = Pattern(indptr - indptr[0], chain.pattern.indices[entries] - first)
    return Chain(pattern, chain.rates[entries], StateSpace((end - first,)), chain.discrete)
