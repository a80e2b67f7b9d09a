"""Run kernels side by side. They release the GIL, so Python's own threads serve."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from ctmc.runtime.control_groups import cpu_quota

_BLAS_LOCK = threading.RLock()
_quota = cache(cpu_quota)


def thread_count() -> int:
    """The cores that this process may use and has a quota for, or `NUMBA_NUM_THREADS` if fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    given = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, round(min(cores or 1, _quota(), int(given) if given.isdecimal() else 16)))


def side_by_side(work: Callable[[Any], Any], items: Any, threads: int) -> list[Any]:
    """The result of `work` on each item."""
    if min(threads, len(items)) <= 1:
        return list(map(work, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread. Its own threads slow small products, and compete with ours."""
    with _BLAS_LOCK, _libraries().limit(limits=1, user_api="blas"):  # the setting is global
        yield


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
