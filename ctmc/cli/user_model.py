"""`FILE.py:NAME`: a user's own model. This is the only place where ctmc runs a file."""

import inspect
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from ctmc.cli.parameters import Parameter, function_parameters
from ctmc.errors import InputError, SolveError, did_you_mean

_MODULE = "ctmc_user_model"  # not __main__, so that a script's main block is not run
_REDIRECTING = threading.RLock()  # a sweep builds models in one thread for each device


def is_user_model(text: str) -> bool:
    """Whether a command's target names a Python file."""
    return text.endswith(".py") or text.rpartition(":")[0].endswith(".py")


class UserModel:
    """A lattice or a chain in a user's file, or a function there that returns one.

    Calling it with the function's keywords gives the problem.
    """

    example = ""

    def __init__(self, text: str) -> None:
        from ctmc.solve import Problem

        path, _, attribute = text.rpartition(":")
        if text.endswith(".py") or not attribute:
            raise InputError(
                f"Name the model in the file, as in {text.rstrip(':')}:NAME. NAME is a lattice, a "
                "chain, or a function that returns one."
            )
        self.name, self._types = text, Problem
        self._found = _find(path, attribute, Problem)
        is_function = not isinstance(self._found, Problem)
        self.__signature__ = inspect.signature(self._found) if is_function else inspect.Signature()
        self.parameters: dict[str, Parameter] = {}
        self.help = f"A {type(self._found).__name__} with no parameters."
        if is_function:
            self.parameters = function_parameters(self._found)
            self.help = inspect.getdoc(self._found) or ""

    def __call__(self, /, **values: Any) -> Any:
        if isinstance(self._found, self._types):
            return self._found
        arguments = self.__signature__.bind_partial()
        arguments.arguments.update(values)  # by name, even if they are positional only
        arguments.apply_defaults()
        with _running():
            problem = self._found(*arguments.args, **arguments.kwargs)
        if not isinstance(problem, self._types):
            what = "nothing" if problem is None else f"a {type(problem).__name__}"
            raise InputError(
                f"{self.name} must return a Lattice, a Chain or a model, but returns {what}. For a "
                "matrix, return Chain.from_generator(Q) or Chain.from_transition_matrix(P)."
            )
        return problem


@contextmanager
def user_errors() -> Iterator[None]:
    """Report an error that came from the user's code by its line there, without a traceback."""
    from ctmc.studies.user_code import user_line

    try:
        yield
    except (Exception, SystemExit) as error:
        line = user_line(error)
        if line is None or line in str(error) or isinstance(error, MemoryError):
            raise
        ours = isinstance(error, InputError | SolveError)
        text = str(error) if ours else traceback.format_exception_only(error)[-1].strip()
        kind = SolveError if isinstance(error, SolveError) else InputError
        raise kind(f"{text}\n  at {line}") from None


@contextmanager
def _running() -> Iterator[None]:
    """What the user's code prints goes to standard error, where it cannot spoil JSON or CSV."""
    with _REDIRECTING, redirect_stdout(sys.stderr), user_errors():
        yield


def _find(path: str, name: str, types: Any) -> Any:
    names = vars(_run(path))
    if name not in names:
        own = [
            key
            for key, value in names.items()
            if isinstance(value, types)
            or (inspect.isfunction(value) and value.__module__ == _MODULE)
        ]
        hint = did_you_mean(name, own)
        raise InputError(
            f"{path} has no {name!r}.{hint} It defines: {', '.join(own) or 'no model'}."
        )
    if not (isinstance(names[name], types) or callable(names[name])):
        raise InputError(
            f"{name} in {path} is a {type(names[name]).__name__}. It must be a Lattice, a Chain, "
            "or a function that returns one. For a matrix, use Chain.from_generator."
        )
    return names[name]


def _run(path: str) -> ModuleType:
    file = Path(path).absolute()
    try:
        code = compile(file.read_bytes(), str(file), "exec", dont_inherit=True)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except SyntaxError as error:
        line = f"{path}, line {error.lineno}: {(error.text or '').strip()}"
        raise InputError(f"{type(error).__name__}: {error.msg}\n  at {line}") from None
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(file)
    if str(file.parent) not in sys.path:  # as for a script, its neighbours can be imported
        sys.path.insert(0, str(file.parent))
    with _running():
        exec(code, vars(module))
    return module
