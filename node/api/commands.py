"""The user's own shell commands: the producer of `send --command`, and the hook of `get --on-complete`."""

import asyncio
import contextlib
import os
import shutil
import signal
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

from .. import events
from ..errors import ShiftcastError
from ..text import printable
from .pipelines import excusing_cut_stages

CHUNK_BYTES = 1 << 20
GRACE_SECONDS = 2.0  # between asking a command to end and killing it
_BROKEN_PIPE = 141  # as a shell reports SIGPIPE
_STDERR = 2


def check_command(command: str | None) -> str | None:
    if command is not None and (not isinstance(command, str) or not command.strip() or "\0" in command):
        raise ValueError("a command is one string for the shell, and not an empty one")
    return command


async def output_of(command: str) -> AsyncGenerator[bytes, None]:
    """What the command writes. Its failure is raised in place of the end."""
    async with _running(command, stdout=PIPE, limit=CHUNK_BYTES) as process:
        assert process.stdout
        while chunk := await process.stdout.read(CHUNK_BYTES):
            yield chunk
        if how := await _failure(process):
            raise ShiftcastError(f"the command {how}")  # receivers see this, so it does not quote the command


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
    async with _running(command, stdin=DEVNULL, stdout=_STDERR, env=variables) as process:
        if how := await _failure(process):
            raise ShiftcastError(f"the --on-complete command {how}; {printable(path)} is whole and in place")


@contextlib.asynccontextmanager
async def _running(command: str, **settings: Any) -> AsyncIterator[asyncio.subprocess.Process]:
    """Under bash where there is one, since plain sh hides the failure of all but a pipeline's last stage."""
    try:
        if os.name == "posix" and (bash := shutil.which("bash")):
            script = excusing_cut_stages(command)
            process = await asyncio.create_subprocess_exec(bash, "-o", "pipefail", "-c", script, **settings)
        else:
            process = await asyncio.create_subprocess_shell(command, **settings)
    except OSError as error:
        raise ShiftcastError(f"cannot start a shell for the command: {error.strerror}") from error
    try:
        yield process
    finally:
        try:
            with contextlib.suppress(ProcessLookupError, TimeoutError):
                stages = _descendants(process.pid) if process.returncode is None else []
                process.terminate()
                for stage in stages:
                    with contextlib.suppress(OSError):
                        os.kill(stage, signal.SIGTERM)
                if pipe := process._transport.get_pipe_transport(1):  # type: ignore[attr-defined]
                    pipe.close()  # which ends the stages of a pipeline too
                await asyncio.wait_for(process.wait(), GRACE_SECONDS)
        finally:
            process._transport.close()  # type: ignore[attr-defined]  # asyncio has no public way


def _descendants(ancestor: int) -> list[int]:
    """On Linux. A shell passes no signal on, and a process group of its own would cost it the terminal."""
    children: dict[int, list[int]] = {}
    for path in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, ValueError, IndexError):
            parent = int((path / "stat").read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(path.name))
    found = [ancestor]
    for each in found:
        found += children.pop(each, ())
    return found[1:]


async def _failure(process: asyncio.subprocess.Process) -> str:
    if not (status := await process.wait()):
        return ""
    if status == _BROKEN_PIPE:
        return f"exited with status {status}, as a part of it died of a broken pipe"
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
