"""Refuse the invalid models that Storm builds without a word, and name the place."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ctmc.chains.matrix import CANCELLATION, ROUNDING
from ctmc.errors import InputError
from ctmc.io.contents import Contents
from ctmc.io.expressions import UnknownVariableError, evaluate, may_be_fraction
from ctmc.io.program import Command, Program

_ROUND = "Division gives a real number, so round it with floor or ceil"


def check_integers(path: Path, program: Program) -> None:
    """Require whole constants, bounds and initial values. Storm types 7/2 as an int."""
    for what, expression in program.fixed_integers.items():
        with suppress(UnknownVariableError):
            if may_be_fraction(expression) and (value := evaluate(expression, {})) % 1:
                real = ", or declare it as a double (in JANI, a real)" * ("constant" in what)
                raise InputError(f"{path}: {what} is {value:.16g}, but is an int. {_ROUND}{real}.")


def check_commands(path: Path, program: Program, contents: Contents) -> None:
    """Require whole updates, and probabilities that sum to 1, wherever a command is enabled.

    Storm's own check of the sums is exact, and so refuses 0.7 + 0.2 + 0.1.
    """
    for command in program.commands:
        with suppress(UnknownVariableError):
            _check_command(path, program, command, contents)
    if contents.kind == "dtmc":  # this covers the commands that could not be evaluated
        totals = contents.matrix @ np.ones(contents.size)
        if (off := ~(np.abs(totals - 1) <= ROUNDING)).any():
            state = int(off.argmax())
            raise InputError(
                f"{path}: the row of state {contents.describe(state)} sums to "
                f"{totals[state]:.10g}, but probabilities must sum to 1."
            )


def _check_command(path: Path, program: Program, command: Command, contents: Contents) -> None:
    states = contents.variables

    def refuse(wrong: Any, values: Any, fault: str) -> None:
        if np.any(wrong) and np.any(wrong := wrong & program.enabled(command, states)):
            state = int(np.argmax(wrong))
            value = np.broadcast_to(values, contents.size)[state]
            where = f"{command.place} in state {contents.describe(state)}"
            raise InputError(f"{path}: {where} {fault.format(value)}.")

    for branch in command.branches:
        for name, expression in branch.integers.items():
            if may_be_fraction(expression):
                values = evaluate(expression, states)
                wrong = (values % 1 != 0) & (evaluate(branch.weight, states) != 0)
                refuse(wrong, values, f"puts {{:.16g}} into the int {name}. {_ROUND}")
    if program.has_probabilities:
        total = 0.0
        for branch in command.branches:
            weight = evaluate(branch.weight, states)
            refuse(weight < -CANCELLATION, weight, "has the negative probability {:.10g}")
            total += weight
        wrong = ~(np.abs(total - 1) <= ROUNDING)
        refuse(wrong, total, "sums to {:.10g}, but its probabilities must sum to 1")
