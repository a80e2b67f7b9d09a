"""Solve a finite chain of any kind, reducible or not."""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.classes import Classes, closed_classes, reachable
from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict
from ctmc.errors import InputError, InsufficientMemoryError, Unsuitable
from ctmc.results.class_law import ClassLaw
from ctmc.results.result import Result
from ctmc.results.state_law import StateLaw, lay_out
from ctmc.results.subset_law import law_on
from ctmc.runtime.tracing import is_traced, namespace
from ctmc.solvers.acceptance import EliminationFailed, solve_one_class
from ctmc.solvers.classes import Solved, solve_each
from ctmc.solvers.linear import analyse, for_derivatives
from ctmc.solvers.options import Options

_DENSE_ENTRIES = 10**7  # the laws of all classes hold their zeros up to this many numbers


def solve_chain(chain: AbstractChain, options: Options, initial: Any = None) -> Result:
    """The stationary law, or with several closed classes the long-run law from `initial`."""
    if options.start is not None and not is_traced(options.start):
        options = replace(options, start=_guess(chain, options.start))
    if is_traced(initial):
        options = for_derivatives(options, initial)
    elif initial is not None:
        initial = chain.space.distribution(initial)
    failures = ""
    if not isinstance(chain, Chain) and (initial is None or not is_traced(chain)):
        # Structured methods notice several classes themselves, which saves building a matrix.
        try:
            return solve_one_class(chain, options, checked=False)
        except EliminationFailed as failure:
            failures = str(failure)
    try:
        sparse = chain.sparse()
    except Unsuitable:  # a bare product has no pattern to analyse
        return solve_one_class(chain, options)
    except InsufficientMemoryError as error:
        raise InsufficientMemoryError(f"{failures} {error}".strip()) from None
    classes = closed_classes(sparse)
    by_name = options.method != "auto" and chain is not sparse  # it may need the structure
    if classes.irreducible or (classes.number == 1 and by_name):
        result = solve_one_class(chain if by_name else sparse, options)
    else:
        result = _solve_reducible(sparse, classes, options, initial)
    return replace(result, notes=(*sparse.notes, *result.notes))


def solve_classes(chain: AbstractChain, options: Options) -> list[Result]:
    """The stationary law of each closed class, as a law on all states."""
    sparse = chain.sparse()
    members = closed_classes(sparse).members()
    solved = zip(members, solve_each(sparse, members, options), strict=True)
    if len(members) * chain.size <= _DENSE_ENTRIES or is_traced(sparse):
        return [_mixture(sparse, [states], [part], np.ones(1)) for states, part in solved]
    return [
        _summary(ClassLaw(np.asarray(part.values), sparse.space, states), [part], True)
        for states, part in solved
    ]


def _guess(chain: AbstractChain, start: Any) -> Any:
    values = np.asarray(start, float)
    total = values.sum()
    return chain.space.distribution(values / total if total > 0 else values, "start")


def _solve_reducible(chain: Chain, classes: Classes, options: Options, initial: Any) -> Result:
    members, start = classes.members(), "the start given"
    if initial is None and np.any(chain.space.labels.get("init", False)):
        initial, start = chain.space.distribution("init"), "the label init"
    if classes.number == 1:
        result = _mixture(chain, members, solve_each(chain, members, options), np.ones(1))
        note = f"Transient states, with probability 0: {chain.size - len(members[0]):,}."
    elif initial is None:
        raise InputError(
            f"The chain has {classes.number:,} closed classes, so its long-run law depends on the "
            f"start: {classes.describe(chain.space)}. Give `initial`, or get one law for each "
            "class from ctmc.stationary_by_class."
        )
    else:
        reached, weights, entrywise = _absorption(chain, classes, options, initial)
        members = [members[number] for number in reached]
        result = _mixture(chain, members, solve_each(chain, members, options), weights)
        result = replace(result, entrywise=result.entrywise & entrywise)
        note = f"There are {classes.number:,} closed classes; this is the law from {start}."
    return replace(result, notes=(note, *result.notes))


def _absorption(
    chain: Chain, classes: Classes, options: Options, initial: Any
) -> tuple[Indices, Any, bool]:
    """The classes that the start leads to, their probabilities, and whether those are entrywise."""
    if is_traced(initial):
        initial, live = initial.reshape(-1), np.ones(chain.size, bool)
    else:
        live = reachable(chain, np.flatnonzero(initial))
    closed = classes.of_state >= 0
    reached = np.unique(classes.of_state[live & closed])
    if len(reached) == 1:
        return reached, np.ones(1), True
    weights = _add_up(classes.of_state[closed], initial[closed], classes.number)
    transient = np.flatnonzero(live & ~closed)
    entrywise = True
    if len(transient):
        sources, targets, rates = chain.transitions()
        exits = np.flatnonzero(live[sources] & ~closed[sources] & closed[targets])
        origins = np.searchsorted(transient, sources[exits])
        killing = _add_up(origins, rates[exits], len(transient))
        inner = restrict(chain, transient)
        M = analyse(inner, options).factorize(inner, killing)
        leaving = M.solve_left(initial[transient], weights=killing).x
        entrywise = M.is_direct  # a distribution has one sign, even if it is traced
        ends, shares = classes.of_state[targets[exits]], rates[exits] / killing[origins]
        weights = weights + _add_up(ends, leaving[origins] * shares, classes.number)
    return reached, weights[reached] / weights.sum(), entrywise


def _mixture(chain: Chain, members: list[Indices], solved: list[Solved], weights: Any) -> Result:
    """The law that gives each closed class its weight."""
    laws = [part.values for part in solved]
    xp = namespace(laws, weights)
    scale = xp.repeat(weights, np.array([len(states) for states in members]))
    pi = _add_up(np.concatenate(members), xp.concatenate(laws) * scale, chain.size)
    law = law_on(lay_out(jax.device_put(pi), chain.space), chain.space)
    return _summary(law, solved, xp.isfinite(pi).all())


def _summary(law: StateLaw, solved: list[Solved], converged: Any) -> Result:
    """A result with the worst diagnostics of the solves behind it."""
    parts = list({id(part.result): part.result for part in solved if part.result}.values())
    maximum: Any = jnp.maximum if is_traced(converged) else max
    return Result(
        law,
        method="+".join(dict.fromkeys(part.method for part in parts)) or "absorption",
        backend="+".join(dict.fromkeys(part.backend for part in parts)) or "numpy",
        device=parts[0].device if parts else "cpu",
        states=law.space.size,
        residual=reduce(maximum, (part.residual for part in parts), 0.0),
        error=reduce(maximum, (part.error for part in parts), 0.0),
        iterations=sum(part.iterations for part in parts),
        entrywise=reduce(lambda a, b: a & b, (part.entrywise for part in parts), True),
        converged=converged,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _add_up(bins: Indices, values: Any, size: int) -> Any:
    if is_traced(values):
        return jnp.zeros(size).at[bins].add(values)
    return np.bincount(bins, values, size).astype(float)
