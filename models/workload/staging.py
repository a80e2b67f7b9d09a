"""One source for NumPy and for JAX.

A grid has a few thousand cells. NumPy lays it out in milliseconds, where compiling would take
seconds for every new number of speeds or phases. So only a traced model is compiled.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from ctmc.runtime.tracing import is_traced

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def jit_if_traced(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Compile a function if an argument is traced. Keyword arguments are static."""

    @wraps(function)
    def run(*arguments: _Arguments.args, **static: _Arguments.kwargs) -> _Value:
        compiled: Any = jax.jit(function, static_argnames=tuple(static))
        return (compiled if is_traced(arguments) else function)(*arguments, **static)

    return run


def repeat(times: int, step: Callable[[Any, _Value], _Value], state: _Value) -> _Value:
    """Apply `step(done, state)` so many times: as one compiled loop if the state is traced."""
    if is_traced(state):
        return jax.lax.fori_loop(0, times, step, state)
    for done in range(times):
        state = step(done, state)
    return state
