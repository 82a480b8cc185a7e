"""One remote shell's process: requests in, events out, and what it last complained of."""

import asyncio
import contextlib
import json
import os
import signal
import sys
from typing import Any, Self

import msgpack

from ..errors import ShiftcastError
from ..shell.child import ChildProcess
from . import diagnosis, protocol

MAX_LINE_BYTES = 4 << 20
KEPT_ERROR_BYTES = 32 << 10
EXIT_SECONDS = 5.0  # from the end of its input; after that it is killed
GRACE_SECONDS = 1.0  # for a process that is ending to print its last words and exit
REAP_SECONDS = 3.0  # for what was killed to be gone
POLL_SECONDS = 0.01  # nothing announces the end of a process group


class SshSession(ChildProcess):
    stderr: asyncio.StreamReader

    def __init__(self) -> None:
        super().__init__(MAX_LINE_BYTES)
        self.printed_bytes = 0  # on standard error
        self._errors = b""
        self._has_answered = self._is_ready = False

    def open(
        self, command: list[str], variables: dict[str, str]
    ) -> contextlib.AbstractAsyncContextManager[Self]:
        """Apart from our terminal, so that it cannot prompt."""
        return self.running(command, env=variables, start_new_session=True)

    def write(self, data: bytes) -> None:
        """If the process has gone, `receive` says so."""
        if not self.stdin.is_closing():
            self.stdin.write(data)

    def request(self, kind: str, **fields: object) -> None:
        self.write(msgpack.packb({"order": kind, **fields}, unicode_errors=protocol.UNICODE_ERRORS))

    async def drain(self) -> None:
        with contextlib.suppress(OSError):
            await self.stdin.drain()

    async def receive(self, timeout: float | None) -> dict[str, Any]:
        """The next event. The host's error, its silence and its end are raised as ShiftcastError."""
        try:
            async with asyncio.timeout(timeout):
                event = await self._read_event()
        except TimeoutError:
            raise ShiftcastError(f"nothing has been heard from it for {timeout:g} s") from None
        except ValueError:
            raise ShiftcastError(f"it printed a line of over {MAX_LINE_BYTES >> 20} MiB") from None
        if not event:
            raise diagnosis.explain_end(
                await self._ending(), self._printed, self._has_answered, self._is_ready
            )
        self._has_answered = True
        if event["event"] == "error" and isinstance(event.get("message"), str):
            await self._ending()
            raise self.failure(event["message"])
        self._is_ready |= event["event"] == "ready"
        return event

    async def read_lines(self) -> list[str]:
        """All that it prints, in place of events."""
        printed = await self.stdout.read()
        self._has_answered = True
        return os.fsdecode(printed).splitlines()

    def forget_printed(self) -> None:
        self._errors = b""

    def failure(self, message: str) -> ShiftcastError:
        return ShiftcastError(diagnosis.with_last_lines(message, self._printed))

    def pipe_data_received(self, fd: int, data: Any) -> None:
        if fd == 2:
            self.printed_bytes += len(data)
            self._errors = (self._errors + data)[-KEPT_ERROR_BYTES:]
        else:
            super().pipe_data_received(fd, data)

    @property
    def _printed(self) -> str:
        return self._errors.decode(errors="replace")

    async def _read_event(self) -> dict[str, Any] | None:
        """A login script may print around it, even on its line."""
        async for line in self.stdout:
            with contextlib.suppress(ValueError, RecursionError):
                text = line[line.index(b'{"event"') :].decode(errors="replace")
                if isinstance((event := json.JSONDecoder().raw_decode(text)[0])["event"], str):
                    return dict(event)
        return None

    async def _ending(self) -> int | None:
        """Waits a moment for the rest of its standard error, and for its exit status."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.stderr.read(), GRACE_SECONDS)
        return await self.wait(GRACE_SECONDS)

    async def _stop(self) -> None:
        """The end of its input is what stops everything on the host, so a killed push stops it too."""
        is_stuck = True
        try:
            self.stdin.close()
            if is_stuck := await self.wait(EXIT_SECONDS if self._has_answered else 0) is None:
                self._signal(signal.SIGTERM)
                await self.wait(GRACE_SECONDS)
        finally:
            if is_stuck or not self._has_answered:
                self._signal(getattr(signal, "SIGKILL", signal.SIGTERM))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(REAP_SECONDS):
                while is_stuck and self._signal(0):
                    await asyncio.sleep(POLL_SECONDS)

    def _signal(self, number: int) -> bool:
        """Whether any of its processes is left."""
        try:
            if sys.platform == "win32":
                self._process.kill()
            else:
                os.killpg(self._process.get_pid(), number)  # with the ssh of a jump host
        except OSError:
            return False
        return True
