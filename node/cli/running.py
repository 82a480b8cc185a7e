"""Runs a command's coroutine, and turns how it ends into an exit code."""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, NoReturn

from .. import events
from ..errors import ShiftcastError
from ..tasks import TICK_SECONDS, despite_cancelling, on_stall, watching_threads
from ..text import printable, reason_for
from .display.console import Console
from .startup import end_imports
from .terminal import INTERRUPTED, has_terminal

READER_GONE = 141
TERMINATED = 143
STALL_SECONDS = 5.0  # of a thread, before it is named, or a signal goes on without it
LEAST_DISK_SECONDS = 10.0  # however short --timeout is, since a busy disk can take seconds over one call
WANTED_DESCRIPTORS = 10_240  # the most that macOS grants, and plenty for links and files


def _raise_descriptor_limit() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = WANTED_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, WANTED_DESCRIPTORS)
        if 0 <= soft < wanted:
            with contextlib.suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


async def until_signal(work: Awaitable[None], console: Console) -> asyncio.CancelledError | None:
    """Lets a command end in good order at the first signal. It should then raise what this returns."""
    try:
        await work
    except asyncio.CancelledError as stop:
        if not console.was_signalled or not (task := asyncio.current_task()):
            raise
        task.uncancel()
        return stop
    return None


def _exit_at_once(console: Console, code: int) -> NoReturn:
    console.close(timeout=1.0)
    os._exit(code)


def run(
    work: Callable[[], Coroutine[Any, Any, None]],
    console: Console,
    timeout: float | None = None,
    *,
    is_loaded: bool = True,
) -> None:
    """Unless all `is_loaded`, the work itself calls `end_imports`."""
    had_terminal, exit_code = has_terminal(), TERMINATED

    def on_hung_disk(seconds: float, allowance: float) -> None:
        """The process ends as if it were killed, which loses nothing."""
        if console.was_signalled and seconds >= STALL_SECONDS:
            console.fail("the disk does not answer; ending without it")
            _exit_at_once(console, exit_code)
        elif timeout and seconds >= max(timeout, LEAST_DISK_SECONDS) + allowance:
            console.fail(f"the disk has not answered for {seconds:g} s; if it is only slow, raise --timeout")
            _exit_at_once(console, 1)
        elif 0 <= seconds - STALL_SECONDS - allowance < TICK_SECONDS:
            console(events.Waiting(f"waiting for the disk, which has not answered for {seconds:g} s"))

    def stop(task: asyncio.Task[Any]) -> None:
        console.was_signalled = True
        task.cancel()

    def on_hangup(task: asyncio.Task[Any]) -> None:
        """The loss of the terminal ends nothing. A SIGHUP that somebody sends is a request to stop."""
        if not had_terminal or has_terminal():
            stop(task)

    async def main() -> None:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task
        if callable(interrupt := signal.getsignal(signal.SIGINT)):  # asyncio's, which cancels the task

            def on_interrupt(*arguments: Any) -> None:
                nonlocal exit_code
                console.was_signalled, exit_code = True, INTERRUPTED
                interrupt(*arguments)

            signal.signal(signal.SIGINT, on_interrupt)
        with contextlib.suppress(NotImplementedError):  # Windows
            loop.add_signal_handler(signal.SIGTERM, stop, task)
            if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
                loop.add_signal_handler(signal.SIGHUP, on_hangup, task)
        on_stall.set(on_hung_disk)
        try:
            await work()
        finally:
            if console.was_signalled:
                with watching_threads():
                    # `timeout` signals twice, and asyncio logs an error if this wait is cancelled.
                    await despite_cancelling(asyncio.create_task(loop.shutdown_default_executor()))

    _raise_descriptor_limit()
    if is_loaded:
        end_imports()
    with console:
        try:
            asyncio.run(main())
        except asyncio.CancelledError:
            console.interrupted()
            sys.exit(0 if console.settled else TERMINATED)
        except BrokenPipeError:
            sys.exit(READER_GONE)
        except ShiftcastError as error:
            console.fail(str(error))
            sys.exit(1)
        except OSError as error:
            console.fail(reason_for(error) + (f": {printable(error.filename)}" if error.filename else ""))
            sys.exit(1)
