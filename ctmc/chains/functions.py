"""Call a user's function of the state."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ctmc.errors import InputError


def call_by_name(function: Callable[..., Any], variables: Mapping[str, Any]) -> Any:
    """Call a function of the state with the variables that it names, or with all in order."""
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return function(**variables)
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return function(*variables.values())
    needed = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    if all(name in variables for name in needed):
        return function(**{p.name: variables[p.name] for p in parameters if p.name in variables})
    # Other names are read by position, unless one of them shows that another order is meant.
    if len(needed) == len(variables) and all(
        name.lower() == variable.lower() or name.lower() not in map(str.lower, variables)
        for name, variable in zip(needed, variables, strict=True)
    ):
        return function(*variables.values())
    raise InputError(
        f"A function of the state takes ({', '.join(needed)}), but the variables are "
        f"({', '.join(variables)}). Name its arguments after them."
    )
