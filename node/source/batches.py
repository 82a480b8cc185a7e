"""Runs batches of calls to the disk: one after another while it answers at once, and on threads while it does not."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

try:
    from . import _batch as native
except ImportError:  # Windows, or no compiler
    native = None  # type: ignore[assignment]

__all__ = ["DiskBatches", "native"]

THREADS = 16  # they wait for the disk, so the number of cores does not matter
_WAITS_IN_A_ROW = 3  # fewer are the scheduler's doing
_WAIT_FACTOR = 3  # a batch has waited if it took so many times its processor time

Batch = TypeVar("Batch")
Result = TypeVar("Result")


def _clock() -> float:
    """It stands still while this thread waits for the GIL, which more threads would only make worse."""
    return time.perf_counter() - (native.gil_seconds() if native else 0.0)


class DiskBatches:
    """On a warm cache threads would only fight over the GIL. They start when needed, and end with this object."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(THREADS, "shiftcast-disk")
        self._waits = 0

    @property
    def is_waiting(self) -> bool:
        return self._waits >= _WAITS_IN_A_ROW

    def map(self, work: Callable[[Batch], Result], batches: Sequence[Batch]) -> Iterator[Result]:
        """In order. The first batch always runs on the caller's thread, which shows when the disk is quick again."""
        ahead: deque[Future[Result]] = deque()
        for position, batch in enumerate(batches, 1):
            begun = ahead.popleft() if ahead else None
            if self.is_waiting:
                later = batches[position + len(ahead) : position + 2 * THREADS]
                ahead.extend(self._threads.submit(work, each) for each in later)
            yield begun.result() if begun else self._timed(work, batch)

    def _timed(self, work: Callable[[Batch], Result], batch: Batch) -> Result:
        began, worked = _clock(), time.thread_time()
        result = work(batch)
        has_waited = _clock() - began > _WAIT_FACTOR * (time.thread_time() - worked)
        self._waits = self._waits + 1 if has_waited else 0
        return result
