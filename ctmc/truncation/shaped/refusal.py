"""Tell from the stages so far that growing the set will not reach the tolerance, and why."""

import math
from typing import NamedTuple

import numpy as np

from ctmc.errors import InsufficientMemoryError, SolveError
from ctmc.lattices.start import MOST_STATES
from ctmc.runtime.memory import format_bytes, free_host_memory
from ctmc.truncation import look_ahead
from ctmc.truncation.shaped.faces import heading
from ctmc.truncation.shaped.seed import Axes
from ctmc.truncation.shaped.stage import Stage
from ctmc.truncation.shaped.tails import End, Tails

# A refusal waits until the set is this large; or, for instability, a variable reaches this far.
_LARGE, _FAR = 200_000, 4096
_BYTES_A_STATE = 330  # the peak of a stage on a thin set, measured on queues with two phases


class _Record(NamedTuple):
    end: End
    reach: int
    states: int

    @property
    def is_level(self) -> bool:
        return self.end.length > 1e6 * self.reach


class History:
    """The upper ends of the unbounded variables, at each stage."""

    def __init__(self, axes: Axes, tol: float) -> None:
        self.axes, self.tol = axes, tol
        self.records: list[_Record] = []

    def refuse_if_hopeless(self, stage: Stage, tails: Tails, error: float) -> None:
        """Add a stage that has this `error`, and raise if no later one can meet the tolerance."""
        axes, points = self.axes, stage.points
        outward = [end for end in tails.ends if end.sign > 0 and not axes.sizes[end.axis]]
        outward.sort(key=lambda end: (end.error, end.length))
        for end in outward:
            now = _Record(end, points.ends[end.axis], len(points))
            past = [r for r in self.records if r.end.axis == end.axis and 2 * r.reach <= now.reach]
            self.records.append(now)
            if end.error > self.tol and past:
                if stage.escape or (now.is_level and past[-1].is_level):
                    self._refuse_if_unstable(stage, now)
                if end is outward[-1] and end.length < math.inf and now.states >= _LARGE:
                    self._refuse_if_too_long(stage, now, past[-1], error)

    def reached(self, stage: Stage | None, error: float) -> str:
        """The first sentence of a refusal."""
        if stage is None:
            return ""
        where = f"On {len(stage.points):,} states, with {stage.bounds()},"
        if error <= self.tol:
            return f"{where} the law could not be checked against a larger set."
        return f"{where} the error is {min(error, 2):.1e}, above tol = {self.tol:g}."

    @property
    def worst(self) -> str:
        """The variable that lost most in the last stage."""
        return self.axes.names[self.records[-1].end.axis] if self.records else "The law"

    def _refuse_if_unstable(self, stage: Stage, now: _Record) -> None:
        axes, axis = self.axes, now.end.axis
        if now.reach < _FAR and now.states < _LARGE / 4:
            return
        direction = np.zeros(len(axes.names))
        direction[axes.free] = heading(axes, stage, axis, 1)
        profile = stage.profile(axis)
        if not (stage.escape or look_ahead.leaves_origin(profile.marginal)):
            return
        if not look_ahead.drifts_away(axes.lattice, profile, direction):
            return
        if stage.escape:
            raise SolveError(
                f"From this start, {axes.names[axis]} grows for ever with a probability of about "
                f"{stage.escape:.3g}, so the chain is unstable and has no long-run law."
            )
        raise SolveError(look_ahead.unstable(axes.names[axis], now.reach))

    def _refuse_if_too_long(self, stage: Stage, now: _Record, past: _Record, error: float) -> None:
        end, name = now.end, self.axes.names[now.end.axis]
        if end.length < 0.9 * past.end.length or (now.is_level and not stage.result.entrywise):
            return
        # A geometric tail keeps its length of decay, and a heavy one has it grow with the distance.
        heavy = end.length / now.reach > 0.7 * past.end.length / past.reach and not now.is_level
        excess, growth = (
            math.log(min(end.error, 1e300) / self.tol),
            math.log(now.reach / past.reach),
        )
        stretch = 1 + end.length * min(excess, 10 - math.log(self.tol)) / now.reach
        if heavy:
            power = math.log(min(past.end.error, 1e300) / min(end.error, 1e300)) / growth
            stretch = math.exp(min(excess / max(power, 1e-3), 60))
        dimensions = np.clip(math.log(now.states / past.states) / growth, 1, len(self.axes.free))
        needed = now.states * stretch**dimensions
        # Each digit of a heavy tail costs many times the last, so less is risked on one.
        if needed <= min(free_host_memory() / _BYTES_A_STATE, MOST_STATES if heavy else math.inf):
            return
        advice = "Fix the truncation and read truncation_error"
        advice += f", or use tol={10.0 ** math.ceil(math.log10(error)):g}." if error < 1e-2 else "."
        if heavy:
            raise SolveError(
                f"{self.reached(stage, error)} {name} does not settle: its tail is heavy, so the "
                f"error shrinks too slowly, or a measure is infinite. {advice}"
            )
        raise InsufficientMemoryError(
            f"{self.reached(stage, error)} The tail of {name} is so long that about {needed:.0e} "
            f"states are needed, or {format_bytes(needed * _BYTES_A_STATE)} of memory. {advice}"
        )
