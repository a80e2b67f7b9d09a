"""Show how far a study has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax


@contextmanager
def progress_bar(
    title: str, total: int | None, shown: bool, done: int = 0
) -> Iterator[Callable[[], None]]:
    """Give a function that counts one step. The bar is on standard error, if that is a terminal."""
    if not (shown and sys.stderr.isatty() and jax.process_index() == 0):
        yield lambda: None
        return
    from rich import progress
    from rich.console import Console

    clock = progress.TimeElapsedColumn() if total is None else progress.TimeRemainingColumn()
    columns = (title, progress.BarColumn(), progress.MofNCompleteColumn(), clock)
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda: bar.advance(task)
