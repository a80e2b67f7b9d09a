"""The only code that imports Numba. It loads when a kernel is first needed.

Kernels are plain loops over arrays that the caller allocates: array expressions and slices take
Numba several times longer to compile. Indices are cast to unsigned in inner loops, which spares
the test for a negative index and lets them vectorise.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


class _Cache(FunctionCache):  # type: ignore[misc]
    """The cache that `cache=True` would install, except that a fault only costs a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a file that was cut off can make its unpickling raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # the disk is full, or a damaged index could not be replaced
            super().save_overload(*arguments)


def kernel(function: _Function, **changes: Any) -> _Function:
    """Compile a function on first use, once for all shapes, and keep the code on disk."""
    compiled = numba.njit(**_OPTIONS | changes)(function)
    with suppress(OSError, RuntimeError):  # if no folder can be written to, each process compiles
        compiled._cache = _Cache(function)
    return compiled


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call. Its code is kept with theirs."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait. Code that is read from the cache raises no event."""

    spoken = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__
        if module.startswith(__name__) and not self.spoken:
            self.spoken = True
            print("ctmc is compiling its CPU kernels, which takes a few seconds.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
