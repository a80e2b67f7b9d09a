"""A principal submatrix of a sparse chain, or the chain with an absorbing state added."""

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.pattern import Pattern
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import Numbers, is_traced, namespace


def restrict(chain: Chain, states: Indices) -> Chain:
    """The chain on some of its states, in the order given, without the moves that leave them."""
    traced = is_traced(chain.rates)
    entries = np.arange(len(chain.rates)) if traced else np.asarray(chain.rates)
    rows = chain.pattern.matrix(entries)[states][:, states]
    rows.sort_indices()
    rates = chain.rates[rows.data] if traced else rows.data
    space = StateSpace((len(states),))
    return Chain(Pattern(rows.indptr, rows.indices), rates, space, chain.discrete)


def with_sink(chain: Chain, killing: Numbers) -> Chain:
    """The chain with one more state, which absorbs, and is entered at the rates `killing`."""
    size, indptr = chain.size, chain.pattern.indptr
    killed = np.ones(size, bool) if is_traced(killing) else np.asarray(killing) > 0
    ends = indptr[1:][killed]
    starts = np.concatenate([[0], indptr[1:] + np.cumsum(killed), [indptr[-1] + len(ends)]])
    pattern = Pattern(starts.astype(indptr.dtype), np.insert(chain.pattern.indices, ends, size))
    rates = namespace(chain.rates, killing).insert(chain.rates, ends, killing[killed])
    return Chain(pattern, rates, StateSpace((size + 1,)), chain.discrete)
