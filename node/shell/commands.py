"""The user's own shell commands: the producer of `send --command`, and the hook of `get --on-complete`."""

import asyncio
import contextlib
import os
import signal
from collections.abc import AsyncGenerator, Iterator, Sequence
from pathlib import Path
from subprocess import DEVNULL

from .. import events
from ..errors import ShiftcastError
from ..text import printable
from .process import CHUNK_BYTES, ShellCommand

EXIT_CHECK_SECONDS = 0.5  # while its output is silent, between checks for a command that has failed
_BROKEN_PIPE = 141  # as a shell reports SIGPIPE
_STDERR = 2


def check_command(command: str | None) -> str | None:
    if command is not None and (not isinstance(command, str) or not command.strip() or "\0" in command):
        raise ValueError("a command is one string for the shell, and not an empty one")
    return command


async def output_of(command: str) -> AsyncGenerator[bytes, None]:
    """What the command writes. Its failure is raised in place of the end. None of its processes is left."""
    async with ShellCommand().run(command, dict(os.environ), stdin=None) as shell:
        stopped = False
        while not shell.stdout.at_eof():
            if shell.status and not stopped:  # what it has left behind may hold the output open
                stopped = True
                await shell.terminate()
            chunk = b""
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(EXIT_CHECK_SECONDS):
                    chunk = await shell.stdout.read(CHUNK_BYTES)
            if chunk:
                yield chunk
            elif stopped:
                break
        if how := _failure(await shell.wait()):
            raise ShiftcastError(f"the command {how}")  # receivers see this, so it does not quote the command
        await shell.settle()  # as in `tee >(gzip >copy.gz)`, some may still be at work


class HookCutShort(events.Warned):
    """The files are in place, but the work is not done."""


@contextlib.contextmanager
def hook_due(command: str | None, emit: events.Listener) -> Iterator[None]:
    """Encloses the time from when the files are in place to the hook's end."""
    try:
        yield
    except asyncio.CancelledError:
        if command:
            emit(HookCutShort("the --on-complete command was cut short; the same get runs it again"))
        raise


async def run_hook(command: str, paths: Sequence[Path], version: int = 1) -> None:
    """Raises ShiftcastError if it fails. Its output goes to standard error, as standard output is for events."""
    path = os.path.abspath(paths[0] if len(paths) == 1 else paths[0].parent)
    variables = {**os.environ, "SHIFTCAST_PATH": path, "SHIFTCAST_VERSION": str(version)}
    variables.pop("SHIFTCAST_ON_COMPLETE", None)  # or a hook that runs `get` would run itself
    async with ShellCommand().run(command, variables, stdin=DEVNULL, stdout=_STDERR) as shell:
        how = _failure(await shell.wait())
        shell.detach()  # what it leaves running, such as a server, is meant to stay
    if how:
        raise ShiftcastError(f"the --on-complete command {how}; {printable(path)} is whole and in place")


def _failure(status: int | None) -> str:
    if not status:
        return ""
    if status == _BROKEN_PIPE:
        return f"exited with status {status}, as a part of it died of a broken pipe"
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
