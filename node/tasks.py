"""Small asyncio tools: owned tasks with plain exceptions, and blocking work that can be cancelled."""

import asyncio
import contextlib
import functools
import os
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")
ProgressCallback = Callable[[int, int], None]
REPORT_SECONDS = 0.2


class _Closing(Exception):
    pass


@contextlib.asynccontextmanager
async def background() -> AsyncIterator[asyncio.TaskGroup]:
    """A task group whose tasks are cancelled when the block ends, and whose first error is raised bare.

    A cancellation of the owner wins over any error, unless the block itself has dealt with it.
    """
    owner = asyncio.current_task()
    assert owner
    requests = owner.cancelling()
    try:
        async with asyncio.TaskGroup() as tasks:
            try:
                yield tasks
                raise _Closing
            except Exception:
                requests = owner.cancelling()
                raise
    except BaseExceptionGroup as group:
        errors = [error for error in group.exceptions if not isinstance(error, _Closing)]
    if owner.cancelling() > requests:  # a group that has errors swallows its owner's cancellation
        await asyncio.sleep(0)  # from Python 3.13 it is delivered again, here
        raise asyncio.CancelledError
    if errors:
        raise errors[0]


def spawn(tasks: asyncio.TaskGroup, work: Coroutine[Any, Any, None]) -> None:
    """For callbacks, which can fire while a failure is taking the group down."""
    try:
        tasks.create_task(work)
    except RuntimeError:
        work.close()


async def shared(future: asyncio.Future[T]) -> T:
    """Its result, without cancelling it if we are cancelled. From Python 3.14, `shield` would log its later error."""
    try:
        await asyncio.wait([future])
    except asyncio.CancelledError:
        future.add_done_callback(lambda done: done.cancelled() or done.exception())
        raise
    return future.result()


async def unless(interruption: Coroutine[Any, Any, object], work: Coroutine[Any, Any, T]) -> tuple[T] | None:
    """The result of `work`, or None if `interruption` ends first. `work` is then cancelled, and waited for."""
    async with background() as tasks:
        working, interrupting = tasks.create_task(work), tasks.create_task(interruption)
        await asyncio.wait([working, interrupting], return_when=asyncio.FIRST_COMPLETED)
    return None if working.cancelled() else (working.result(),)


async def blocking(work: Callable[[ProgressCallback], T], on_progress: ProgressCallback | None = None) -> T:
    """Run `work(report)` on a thread. On cancellation `report` raises, and the thread is waited for."""
    loop = asyncio.get_running_loop()
    cancelled, report_at = False, time.monotonic() + REPORT_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal report_at
        if cancelled:
            raise _Closing
        if on_progress and (now := time.monotonic()) >= report_at:
            report_at = now + REPORT_SECONDS
            loop.call_soon_threadsafe(on_progress, done, total)

    future = loop.run_in_executor(None, work, report)
    try:
        return await shared(future)
    except asyncio.CancelledError:
        cancelled = True
        with contextlib.suppress(Exception):
            await future
        raise


@functools.cache
def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
