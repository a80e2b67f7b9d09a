"""Find the line of a user's own code from which an error came."""

import sysconfig
import traceback
from pathlib import Path

import ctmc.errors


def user_line(error: BaseException) -> str | None:
    """The innermost line outside ctmc and other libraries, as `FILE, line N: SOURCE`; or None.

    The errors that caused this one are searched too, since a rule's error is passed on as an
    `InputError`.
    """
    if error.__cause__ is not None and (line := user_line(error.__cause__)):
        return line
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not _is_library(frame.filename):
            return f"{shown_path(frame.filename)}, line {frame.lineno}: {frame.line}"
    return None


def reason(error: Exception) -> str:
    """An error on one line. One that ctmc did not raise gets its type, and the line at fault."""
    ours = ctmc.errors.InputError | ctmc.errors.SolveError
    text = str(error) if isinstance(error, ours) else f"{type(error).__name__}: {error}"
    text = text.replace("\n  at ", ", at ")
    line = None if isinstance(error.__cause__ or error, ours) else user_line(error)
    return f"{text} ({line})" if line and line not in text else text


def shown_path(filename: str) -> str:
    """A file's path from the working folder, if it lies there."""
    path = Path(filename)
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _is_library(filename: str) -> bool:
    package = Path(ctmc.errors.__file__).parent
    homes = [package, Path(sysconfig.get_path("stdlib"))]
    if (package.parent / "models" / "observer").is_dir():  # a checkout keeps the models beside it
        homes.append(package.parent / "models")
    path = Path(filename)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return installed or not path.is_file() or any(map(path.is_relative_to, homes))
