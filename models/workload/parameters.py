"""Read and check the parameters that the workload models share."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ctmc.errors import InputError
from ctmc.models.distributions import Distribution
from ctmc.models.workload.modes import Phases
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace


def as_numbers(values: Any) -> Any:
    """A list of speeds or levels as a tuple of floats. Traced entries stay as they are."""
    if values is None or (is_traced(values) and getattr(values, "ndim", 0) == 1):
        return values
    listed = isinstance(values, list | tuple | range) or np.ndim(values) > 0
    try:
        return tuple(v if is_traced(v) else float(v) for v in (values if listed else [values]))
    except (TypeError, ValueError):
        raise InputError(f"Expected a list of numbers, but got {values!r}.") from None


def floats(values: Any) -> Numbers:
    """An array of float64, so that whole numbers share the compiled code."""
    return namespace(values).asarray(values, float)


def phases_of(work: Distribution) -> Phases:
    representation = work.phase_type()
    if representation is None:
        raise InputError(
            f"The work must be of phase type (exp, erlang, hyperexp or ph), but is {work}. The "
            "model adaptive-mg1 takes any work."
        )
    return Phases(*map(floats, representation))


def check_bands(speeds: Sequence[Any], levels: Sequence[Any], *, clearing: bool = False) -> None:
    """Require a speed for each band between rising levels. With `clearing` the last may be ∞."""
    if len(speeds) != len(levels) + 1:
        raise InputError(
            "speeds must have one more entry than levels, one for each band, but there are "
            f"{len(speeds)} speeds and {len(levels)} levels."
        )
    if not is_traced(speeds):
        cleared = clearing and len(speeds) > 1 and speeds[-1] == math.inf
        for number, speed in enumerate(speeds[:-1] if cleared else speeds, 1):
            checks.positive(f"Speed {number} of speeds", speed)
    if not is_traced(levels):
        for number, level in enumerate(levels, 1):
            checks.non_negative(f"Level {number} of levels", level)
        for lower, upper in pairwise(levels):
            if lower >= upper:
                raise InputError(f"levels must increase, but {lower:g} is followed by {upper:g}.")


def unused_speeds(speeds: Sequence[Any], levels: Sequence[Any], unused: int) -> tuple[str, ...]:
    """Notes on the first `unused` bands, never entered, and on levels between equal speeds."""
    if is_traced(speeds, levels):
        return ()
    never = (
        f"Speed {band + 1} of speeds has no effect: it is never chosen at a workload of at most "
        f"{levels[band]:g}."
        for band in range(unused)
    )
    twins = (
        f"The level {levels[band]:g} has no effect: the speed is the same on both sides of it."
        for band in range(unused, len(levels))
        if speeds[band] == speeds[band + 1]
    )
    return (*never, *twins)


def check_stable(lam: Scalar, work: Distribution, speed: Scalar, name: str) -> None:
    """Require that the speed at high workloads exceeds the inflow of work."""
    if not is_traced(lam, work, speed) and not (inflow := lam * work.mean) < speed:
        raise InputError(
            f"The queue is unstable: work arrives at the rate lam × mean work = {inflow:.12g}, "
            f"which must be below {name} = {speed:.12g}."
        )
