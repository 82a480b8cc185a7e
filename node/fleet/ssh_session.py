"""One remote shell's process: bytes in, JSON lines out, and what it last complained of."""

import asyncio
import contextlib
import json
import os
import signal
import sys
from collections.abc import AsyncIterator, Callable
from subprocess import PIPE
from typing import Any

from ..errors import ShiftcastError
from ..tasks import despite_cancelling, shared
from ..text import printable, reason_for

MAX_LINE_BYTES = 4 << 20
KEPT_ERROR_BYTES = 32 << 10
SHOWN_LINES = 20
EXIT_SECONDS = 5.0  # from the end of its input; after that it is killed
REAP_SECONDS = 3.0  # for what was killed to be gone
POLL_SECONDS = 0.01
_CHATTER = ("Warning: Permanently added", "srun: Job step", "srun: Step created", "srun: error: task")


class SshSession:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin and process.stdout and process.stderr
        self.has_answered = False
        self.printed_bytes = 0  # on standard error
        self._process, self._input, self._output = process, process.stdin, process.stdout
        self._errors = b""
        self._listener = asyncio.create_task(self._keep_errors(process.stderr))

    def write(self, data: bytes) -> None:
        """If the process has gone, `receive` says so."""
        if not self._input.is_closing():
            self._input.write(data)

    async def drain(self) -> None:
        with contextlib.suppress(OSError):
            await self._input.drain()

    async def receive(self) -> dict[str, Any] | None:
        """The next event, or None at the end. A login script may print around it, even on its line."""
        while True:
            try:
                line = await self._output.readline()
            except ValueError:
                raise ShiftcastError(f"it printed a line of over {MAX_LINE_BYTES >> 20} MiB") from None
            if not line:
                return None
            with contextlib.suppress(ValueError, RecursionError):
                text = line[line.index(b'{"event"') :].decode(errors="replace")
                if isinstance((event := json.JSONDecoder().raw_decode(text)[0])["event"], str):
                    self.has_answered = True
                    return dict(event)

    async def read_lines(self) -> list[str]:
        """All that it prints, in place of events."""
        printed = await self._output.read()
        self.has_answered = True
        return os.fsdecode(printed).splitlines()

    def forget_printed(self) -> None:
        self._errors = b""

    def printed(self, before: str = "") -> str:
        """The end of its standard error, or of what came `before` that text, as lines to follow a message."""
        text = self._errors.decode(errors="replace")
        lines = (text.rsplit(before, 1)[0] if before else text).rstrip().splitlines()
        return "".join(f"\n    | {printable(line.expandtabs(), 300)}" for line in lines[-SHOWN_LINES:])

    async def last_words(self) -> tuple[int | None, list[str]]:
        """Once it is ending: its exit status, and the last lines of its standard error."""
        await asyncio.wait([self._listener], timeout=1.0)
        await _until(self._has_exited, 1.0)
        lines = [line.strip() for line in self._errors.decode(errors="replace").splitlines()]
        kept = dict.fromkeys(line for line in lines if line and not line.startswith(_CHATTER))
        return self._process.returncode, [printable(line, 300) for line in kept]

    async def close(self) -> None:
        """The end of its input is what stops everything on the host, so a killed push stops it too."""
        is_stuck = True
        try:
            self._input.close()
            await _until(self._has_exited, EXIT_SECONDS if self.has_answered else 0)
            if is_stuck := not self._has_exited():
                self._signal(signal.SIGTERM)
                await _until(self._has_exited, 1.0)
        finally:
            if is_stuck or not self.has_answered:
                self._signal(getattr(signal, "SIGKILL", signal.SIGTERM))
            if is_stuck:
                await _until(lambda: not self._signal(0), REAP_SECONDS)
            self._listener.cancel()
            self._process._transport.close()  # type: ignore[attr-defined]  # asyncio has no public way

    def _signal(self, number: int) -> bool:
        """Whether any of its processes is left."""
        try:
            if sys.platform == "win32":
                self._process.kill()
            else:
                os.killpg(self._process.pid, number)  # with the ssh of a jump host
        except OSError:
            return False
        return True

    def _has_exited(self) -> bool:
        """Not `wait`, which also waits for pipes that ssh's connection master keeps open."""
        return self._process.returncode is not None

    async def _keep_errors(self, stream: asyncio.StreamReader) -> None:
        while chunk := await stream.read(1 << 16):
            self.printed_bytes += len(chunk)
            self._errors = (self._errors + chunk)[-KEPT_ERROR_BYTES:]


@contextlib.asynccontextmanager
async def open_login(command: list[str], environment: dict[str, str]) -> AsyncIterator[SshSession]:
    """In a session of its own, which has no terminal to prompt on."""
    # A start is never cancelled: asyncio would kill the process alone, and then wait for its children.
    starting = asyncio.create_task(_start(command, environment))
    try:
        yield await shared(starting)
    finally:
        await despite_cancelling(asyncio.create_task(_end(starting)))


async def _start(command: list[str], environment: dict[str, str]) -> SshSession:
    try:
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=PIPE,
            stdout=PIPE,
            stderr=PIPE,
            env=environment,
            limit=MAX_LINE_BYTES,
            start_new_session=True,
        )
    except OSError as error:
        raise ShiftcastError(f"cannot run {printable(command[0])}: {reason_for(error)}") from error
    return SshSession(process)


async def _end(starting: asyncio.Task[SshSession]) -> None:
    with contextlib.suppress(ShiftcastError):
        await (await starting).close()


async def _until(condition: Callable[[], bool], seconds: float) -> None:
    for _ in range(round(seconds / POLL_SECONDS)):
        if condition():
            return
        await asyncio.sleep(POLL_SECONDS)
