"""The derivative of each measure in each continuous parameter of a model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.model import Model
from ctmc.result import Result
from ctmc.stationary_law import stationary


def sensitivities(
    model: Model, result: Result, tol: float | None = None, device: str | None = None
) -> dict[str, dict[str, float]]:
    """For each measure of `result`, its derivatives by parameter, at the result's truncation.

    An entry of a list is named like `speeds[1]`, and a distribution's parameter like `work.rate`.
    """
    paths, structure = jax.tree.flatten_with_path(model)
    leaves = [leaf for _, leaf in paths]
    free = [n for n, leaf in enumerate(leaves) if _is_continuous(leaf)]

    def measures(values: list[Any]) -> jax.Array:
        varied = dict(enumerate(leaves)) | dict(zip(free, values, strict=True))
        traced = jax.tree.unflatten(structure, varied.values())
        law = stationary(traced, truncation=result.truncation, tol=tol, device=device).law
        return jnp.stack([law.measure(name) for name in result.asked])

    try:
        slopes = jax.jit(jax.jacrev(measures))([jnp.asarray(leaves[n]) for n in free])
    except jax.errors.JAXTypeError:
        raise InputError(
            "With these settings the chain is not differentiable: derivatives need phase-type or "
            "deterministic distributions. Compare nearby values with `ctmc sweep` instead."
        ) from None
    table: dict[str, dict[str, float]] = {name: {} for name in result.asked}
    for n, slope in zip(free, slopes, strict=True):
        parameter = jax.tree_util.keystr(paths[n][0]).removeprefix(".")
        for (row, *entry), value in np.ndenumerate(np.asarray(slope)):
            name = parameter + (f"[{','.join(map(str, entry))}]" if entry else "")
            if not math.isfinite(value):
                raise SolveError(f"The derivative of {result.asked[row]} in {name} is not finite.")
            table[result.asked[row]][name] = float(value)
    return table


def _is_continuous(leaf: Any) -> bool:
    numbers = isinstance(leaf, float | np.ndarray | jax.Array)
    return numbers and np.asarray(leaf).dtype.kind == "f" and bool(np.isfinite(leaf).all())
