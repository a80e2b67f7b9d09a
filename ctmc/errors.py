"""The errors that ctmc raises."""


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
