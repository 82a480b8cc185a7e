"""Small asyncio tools: owned tasks with plain exceptions, and blocking work that can be cancelled."""

import asyncio
import contextlib
import functools
import os
import queue
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any, TypeVar, cast

T = TypeVar("T")
ProgressCallback = Callable[[int, int], None]
REPORT_SECONDS = 0.2  # between reports of progress: often enough for a bar to move smoothly
TICK_SECONDS = 0.5  # between checks for a stall, which is judged in whole seconds
BUSY_SHARE = 0.02  # of a core; worker threads that use more are at work, whatever they report

# Called at each tick for which a thread stands still, as on a dead file server, with the seconds so far and those
# that its work is allowed. No thread can be stopped, so only the process's owner can do anything about it.
on_stall: ContextVar[Callable[[float, float], None] | None] = ContextVar("on_stall", default=None)


class DiskCalls:
    """Counts those that have returned, in any thread. On a slow disk nothing else may show progress for minutes."""

    count = 0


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


async def despite_cancelling(task: asyncio.Task[T]) -> T:
    """Its result. If we are cancelled, that is raised only once the task has ended."""
    try:
        return await shared(task)
    except asyncio.CancelledError:
        while not task.done():
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.wait([task])
        raise


async def unless(interruption: Coroutine[Any, Any, object], work: Coroutine[Any, Any, T]) -> tuple[T] | None:
    """The result of `work`, or None if `interruption` ends first. `work` is then cancelled, and waited for."""
    async with background() as tasks:
        working, interrupting = tasks.create_task(work), tasks.create_task(interruption)
        await asyncio.wait([working, interrupting], return_when=asyncio.FIRST_COMPLETED)
    return None if working.cancelled() else (working.result(),)


async def blocking(
    work: Callable[[ProgressCallback], T], on_progress: ProgressCallback | None = None, allowance: float = 0.0
) -> T:
    """Run `work(report)` on a thread. On cancellation `report` raises, and the thread is waited for.

    It may take `allowance` seconds with no sign of life, as a flush does.
    """
    loop = asyncio.get_running_loop()
    cancelled, report_at = False, time.monotonic() + REPORT_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal report_at
        if cancelled:
            raise _Closing
        if (now := time.monotonic()) >= report_at:
            report_at = now + REPORT_SECONDS
            if on_progress:
                loop.call_soon_threadsafe(on_progress, done, total)

    future = loop.run_in_executor(None, work, report)
    with watching_threads(lambda: report_at, allowance):
        try:
            return await shared(future)
        except asyncio.CancelledError:
            cancelled = True
            with contextlib.suppress(Exception):
                await future
            raise


@contextlib.contextmanager
def abandonable_thread() -> Iterator[Callable[[Callable[[], Any]], asyncio.Future[Any]]]:
    """Gives a function that runs calls in turn, on a thread that no cancellation and no exit waits for."""
    calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()

    def run() -> None:
        for work, future in iter(calls.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)

    def submit(work: Callable[[], T]) -> asyncio.Future[T]:
        calls.put((work, future := Future[T]()))
        return asyncio.wrap_future(future)

    threading.Thread(target=run, name="shiftcast-abandonable", daemon=True).start()
    try:
        yield submit
    finally:
        calls.put(None)


async def abandonable(work: Callable[[], T]) -> T:
    with abandonable_thread() as submit:
        return cast(T, await submit(work))


@contextlib.contextmanager
def watching_threads(progress: Callable[[], object] = lambda: None, allowance: float = 0.0) -> Iterator[None]:
    """Around a wait for threads. They stand still while `progress()` stays, and they use no processor or disk."""
    if not (notify := on_stall.get()):
        yield
        return

    timer: asyncio.TimerHandle

    def signs() -> object:
        return progress(), DiskCalls.count

    def tick(still: float, before: object, worked: float) -> None:
        nonlocal timer
        still = still + TICK_SECONDS if before == signs() and not is_busy(worked, TICK_SECONDS) else 0.0
        timer = loop.call_later(TICK_SECONDS, tick, still, signs(), worker_seconds())
        if still:
            notify(still, allowance)

    loop = asyncio.get_running_loop()
    timer = loop.call_later(TICK_SECONDS, tick, 0.0, signs(), worker_seconds())
    try:
        yield
    finally:
        timer.cancel()


def worker_seconds() -> float:
    """The processor time of all threads but the caller."""
    return time.process_time() - time.thread_time()


def is_busy(worked: float, seconds: float) -> bool:
    """`worked` is what `worker_seconds` gave that long ago."""
    return worker_seconds() - worked > BUSY_SHARE * seconds


def call_from_thread(
    loop: asyncio.AbstractEventLoop, call: Callable[..., object], *arguments: object
) -> None:
    """It is dropped if the loop has closed."""
    with contextlib.suppress(RuntimeError):
        loop.call_soon_threadsafe(call, *arguments)


def work_in_bulk(name: str) -> None:
    """Name this thread for `top`, and tell the system that it need not run the moment that it is woken.

    Otherwise it would preempt the thread that woke it, which holds the GIL and has its data in the cache.
    """
    with contextlib.suppress(OSError), open("/proc/thread-self/comm", "w") as file:
        file.write(name)
    with contextlib.suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@functools.cache
def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
