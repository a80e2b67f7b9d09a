"""The errors that ctmc raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The model, chain, file or option is not valid. The command line exits with 2.

    >>> try:
    ...     ctmc.models.Observer(lam=3.0, mu=1.0, nu=1.0, max_speed=2)  # unstable
    ... except ctmc.InputError:
    ...     print("refused")
    refused
    """


class SolveError(RuntimeError):
    """No answer was reached at the accuracy asked for. The command line exits with 3.

    >>> try:
    ...     ctmc.fit_mixture([1.0, 0.3])  # too few values to show even one term
    ... except ctmc.SolveError:
    ...     print("no answer")
    no answer
    """


class InsufficientMemoryError(SolveError):
    """The job would not fit in memory. It is raised before anything is allocated."""


class Unsuitable(Exception):
    """The chain lacks the structure that a method needs. It never reaches users."""


def did_you_mean(name: object, choices: Iterable[str]) -> str:
    """A sentence that suggests the nearest choice, after a space; or nothing if none is near."""
    nearest = get_close_matches(str(name), list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
