"""Give the small measures of a finite chain their digits, where an iteration has not.

Dividing the rates out of a state by a weight multiplies its probability by that weight. So an
iteration that is accurate in norm on the slowed chain is accurate where the weights are large.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import closed_classes
from ctmc.chains.product import ProductChain
from ctmc.chains.sparse import Chain
from ctmc.results.law import Measure
from ctmc.results.resolution import relative_error
from ctmc.results.result import Result
from ctmc.results.state_law import ANNOTATED, lay_out, reward_on
from ctmc.results.subset_law import law_on
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.acceptance import solve_one_class
from ctmc.solvers.options import Options
from ctmc.solvers.reducible import solve_chain

_MOST_SOLVES = 7  # each gains about the digits of tol, and no iteration resolves weights of 1e60


def slowed(chain: Chain, weights: Any) -> Chain:
    """The chain whose stationary law is π × `weights`, normalised."""
    return replace(chain, rates=chain.rates / weights.repeat(np.diff(chain.pattern.indptr)))


def solve_for_measures(
    chain: AbstractChain, options: Options, initial: Any, measures: Sequence[Measure]
) -> Result:
    """`solve_chain`, and again if one of the measures has fewer than half the digits of `tol`."""
    result, enough = solve_chain(chain, options, initial), options.tol**0.5
    if is_traced(result) or result.entrywise:
        return result
    rare = [m for m in measures if relative_error(result.law, m, float(result.error)) > enough]
    if not rare:
        return result
    if not isinstance(chain, ProductChain):
        is_weighable = all(measure.name in ANNOTATED for measure in rare)
        if is_weighable and closed_classes(sparse := chain.sparse()).irreducible:
            result, is_resolved = _reweighted(sparse, options, result, rare)
            if is_resolved:
                return result
        if (result := solve_chain(chain, replace(options, entrywise=True), initial)).entrywise:
            return result
    names = ", ".join(measure.text for measure in rare)
    note = f"The law is accurate only in norm, which leaves few digits or none in {names}."
    return replace(result, notes=(*result.notes, note))


def _reweighted(
    chain: Chain, options: Options, result: Result, rare: list[Measure]
) -> tuple[Result, bool]:
    sizes = np.abs(np.nan_to_num([reward_on(chain.space, m) for m in rare], posinf=0, neginf=0))
    pi, errors = result.kept()[1], float(result.error) * sizes.max(axis=1)
    for _ in range(_MOST_SOLVES):
        scales = np.maximum(sizes @ pi, errors)
        weights = 1 + (sizes / scales[:, None]).sum(axis=0)
        guess = pi * weights / (pi @ weights)
        found = solve_one_class(slowed(chain, weights), replace(options, start=guess))
        pi = found.kept()[1] / weights
        error = float(found.error) / pi.sum()
        pi, errors = pi / pi.sum(), error * scales
        law = law_on(lay_out(jax.device_put(pi), chain.space), chain.space)
        result = replace(found, law=law, error=error, notes=result.notes)
        if found.entrywise or (errors <= options.tol**0.5 * (sizes @ pi)).all():
            return result, True
    return result, False
