"""The errors that ctmc raises."""


class InputError(ValueError):
    """The model, chain, file or option is not valid. The command line exits with 2."""


class SolveError(RuntimeError):
    """No answer was reached at the accuracy asked for. The command line exits with 3."""


class InsufficientMemoryError(SolveError):
    """The job would not fit in memory. It is raised before anything is allocated."""


class Unsuitable(Exception):
    """The chain lacks the structure that a method needs. It never reaches users."""
