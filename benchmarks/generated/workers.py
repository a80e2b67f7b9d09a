"""Judge many seeds in worker processes, and replace any that takes too much time or memory."""

import multiprocessing
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path

from benchmarks.generated.cases import case, family
from benchmarks.generated.judge import Verdict, judge

_SECONDS = 30  # twice what counts as slow
_BYTES = 8e9
_THREADS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _serve(pipe: Connection) -> None:
    with suppress(EOFError, KeyboardInterrupt):
        while True:
            pipe.send(judge(case(pipe.recv())))


class _Worker:
    """A process that judges one seed at a time."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()

    def begin(self, seed: int) -> None:
        self.seed, self.began = seed, time.monotonic()
        self.pipe.send(seed)

    def verdict(self) -> Verdict | None:
        """The verdict on its seed, if there is one yet. Past a limit, the process is ended."""
        seconds = time.monotonic() - self.began
        if self.pipe.poll():
            with suppress(EOFError, ConnectionError):
                return self.pipe.recv()
            self.end()
            outcome, message = "crashed", f"The process exited with {self.process.exitcode}."
        elif seconds > _SECONDS:
            outcome, message = "slow", f"Ended after {_SECONDS} s."
        elif self._memory() > _BYTES:
            outcome, message = "slow", f"Ended at {_BYTES / 1e9:.0f} GB."
        else:
            return None
        self.end()
        return Verdict(self.seed, family(self.seed), outcome, seconds, message)

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()

    def _memory(self) -> int:
        """The resident bytes, or 0 on a system that does not tell."""
        with suppress(OSError):
            pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
            return int(pages) * os.sysconf("SC_PAGE_SIZE")
        return 0


def verdicts(seeds: Iterable[int], processes: int) -> Iterator[Verdict]:
    """The verdicts on these seeds, in the order in which they are reached."""
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    waiting, busy = iter(seeds), []
    try:
        for _, first in zip(range(processes), waiting, strict=False):
            busy.append(_Worker())
            busy[-1].begin(first)
        while busy:
            wait([worker.pipe for worker in busy], timeout=0.25)
            for worker in list(busy):
                if (verdict := worker.verdict()) is None:
                    continue
                busy.remove(worker)
                if (seed := next(waiting, None)) is None:
                    worker.end()
                else:
                    busy.append(worker if worker.process.is_alive() else _Worker())
                    busy[-1].begin(seed)
                yield verdict
    finally:
        for worker in busy:
            worker.end()
