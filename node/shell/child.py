"""Starts a child process, and sees to it that no cancellation leaves the process behind."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from typing import Any, Self

from ..errors import ShiftcastError
from ..tasks import despite_cancelling, shared
from ..text import printable, reason_for


class ChildProcess(asyncio.subprocess.SubprocessStreamProtocol, ABC):
    """A subclass says how its kind of process is stopped. `limit` bounds a line or a buffer of its output."""

    stdin: asyncio.StreamWriter
    stdout: asyncio.StreamReader
    _process: asyncio.SubprocessTransport

    def __init__(self, limit: int) -> None:
        super().__init__(limit, asyncio.get_running_loop())
        self.status: int | None = None  # once it has exited
        self._exited = asyncio.Event()

    @contextlib.asynccontextmanager
    async def running(self, command: list[str] | str, **popen: Any) -> AsyncIterator[Self]:
        """A string is for the system's shell. A stream that `popen` does not mention is a pipe."""
        # A start is never cancelled: asyncio would kill the process alone, and then wait for its children.
        starting = asyncio.create_task(self._start(command, popen))
        try:
            await shared(starting)
            yield self
        finally:
            await despite_cancelling(asyncio.create_task(self._end(starting)))

    async def wait(self, timeout: float | None = None) -> int | None:
        """Its status. Unlike asyncio's, this does not also wait for pipes that other processes keep open."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._exited.wait(), timeout)
        return self.status

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._process = transport

    def process_exited(self) -> None:
        self.status = self._process.get_returncode()
        self._exited.set()
        super().process_exited()

    async def _start(self, command: list[str] | str, popen: dict[str, Any]) -> None:
        loop = asyncio.get_running_loop()
        try:
            if isinstance(command, str):
                await loop.subprocess_shell(lambda: self, command, **popen)
            else:
                await loop.subprocess_exec(lambda: self, *command, **popen)
        except OSError as error:  # receivers may see this, so it does not quote a user's command
            program = "the shell" if isinstance(command, str) else printable(command[0])
            raise ShiftcastError(f"cannot run {program}: {reason_for(error)}") from error

    async def _end(self, starting: asyncio.Task[None]) -> None:
        await asyncio.wait([starting])
        if not starting.exception():
            with contextlib.closing(self._process):
                await self._stop()

    @abstractmethod
    async def _stop(self) -> None:
        """Called when the block of `running` ends, for whatever reason."""
