"""The commands and integers of a model that Storm has parsed, alike for PRISM and JANI."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ctmc.io.expressions import States, evaluate
from ctmc.io.jani_source import CONSTANT


class Branch(NamedTuple):
    """One outcome of a command."""

    weight: Any
    integers: dict[str, Any]  # what it assigns to them


class Command(NamedTuple):
    """A command of PRISM, or an edge of JANI."""

    place: str
    module: str
    action: int | None
    guard: Any
    branches: list[Branch]


@dataclass
class Program:
    """What the checks need of a model, with Storm's expressions."""

    commands: list[Command]
    has_probabilities: bool  # as the weights of its branches, rather than rates
    fixed_integers: dict[str, Any]  # constants, bounds and initial values, by a description
    unbounded: list[str]

    def enabled(self, command: Command, states: States) -> Any:
        """Where the guard holds, and every module that shares the action is ready too."""
        ready = {command.module: evaluate(command.guard, states)}
        for other in self.commands if command.action is not None else ():
            if other.action == command.action and other.module != command.module:
                ready[other.module] = ready.get(other.module, False) | evaluate(other.guard, states)
        return reduce(np.logical_and, ready.values())


def prism_program(model: Any) -> Program:
    """The parts of a PRISM model whose constants all have values."""
    commands = [
        Command(
            f"the command `{_printed(command)}` of module {module.name}",
            module.name,
            command.action_index if command.is_labeled else None,
            command.guard_expression,
            [Branch(u.probability_expression, _integers(u.assignments)) for u in command.updates],
        )
        for module in model.modules
        for command in module.commands
    ]
    fixed = {f"the constant {c.name}": c.definition for c in model.constants if c.type.is_integer}
    local = (variable for module in model.modules for variable in module.integer_variables)
    unbounded = []
    for variable in (*model.global_integer_variables, *local):
        bounds = variable.lower_bound_expression, variable.upper_bound_expression
        fixed |= _declared(variable.name, bounds, variable.initial_value_expression)
        unbounded += [variable.name] * (not all(map(_is_given, bounds)))
    return Program(commands, model.model_type.name == "DTMC", fixed, unbounded)


def jani_program(model: Any) -> Program:
    """The parts of a JANI model whose constants all have values."""
    fixed, unbounded = {}, []
    local = (variable for automaton in model.automata for variable in automaton.variables)
    for variable in (*model.global_variables, *local):
        if variable.name.startswith(CONSTANT):
            fixed[f"the constant {variable.name.removeprefix(CONSTANT)}"] = variable.init_expression
        elif variable.expression_variable.has_integer_type() and not variable.is_transient:
            name, form = variable.expression_variable.name, variable.type
            bounds = (form.lower_bound, form.upper_bound) if form.is_bounded_type else (None, None)
            fixed |= _declared(name, bounds, variable.init_expression)
            unbounded += [name] * (not all(map(_is_given, bounds)))
    return Program(list(_edges(model)), True, fixed, unbounded)


def _printed(command: Any) -> str:
    """Storm prints the action of a CTMC's command in angle brackets."""
    return re.sub(r"^<(\w*)>", r"[\1]", str(command))


def _edges(model: Any) -> Iterator[Command]:
    for automaton in model.automata:
        for edge in automaton.edges:
            guard, location = edge.guard, automaton.location_variable.get_expression()
            if len(automaton.locations) > 1:
                here = model.expression_manager.integer(edge.source_location_index)
                guard = type(guard).And(guard, type(guard).Eq(location, here))
            yield Command(
                f"the edge of automaton {automaton.name} with the guard `{edge.guard}`",
                automaton.name,
                None if edge.has_silent_action() else edge.action_index,
                guard,
                [Branch(d.probability, _integers(d.assignments)) for d in edge.destinations],
            )


def _integers(assignments: Any) -> dict[str, Any]:
    targets = ((getattr(a.variable, "expression_variable", a.variable), a) for a in assignments)
    return {target.name: a.expression for target, a in targets if target.has_integer_type()}


def _declared(name: str, bounds: tuple[Any, Any], initial: Any) -> dict[str, Any]:
    parts = {"lower bound": bounds[0], "upper bound": bounds[1], "initial value": initial}
    return {f"the {part} of {name}": value for part, value in parts.items() if _is_given(value)}


def _is_given(expression: Any) -> bool:
    """A part that is left out is an empty expression, which crashes on all but printing."""
    return expression is not None and "notinitialized" not in str(expression)
