"""Runs a shell command, and stops every process that it has started.

A shell passes no signal on, and a process group of its own would cost the command the terminal. So on Linux the
processes are looked up in /proc. Elsewhere only the shell is signalled, and the rest lose their output.
"""

import asyncio
import contextlib
import os
import secrets
import shutil
import signal
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from ..errors import ShiftcastError
from ..tasks import despite_cancelling
from .pipelines import excusing_cut_stages

GRACE_SECONDS = 2.0  # between asking the processes to end and killing them
POLL_SECONDS = 0.05


class ProcessTree:
    """`mark` is in the environment of its processes, and so gives away those whose parent has gone."""

    def __init__(self, process: asyncio.subprocess.Process, mark: str) -> None:
        self.process = process
        self.transport = process._transport  # type: ignore[attr-defined]  # asyncio has no public way to close it
        self._mark = mark.encode()
        self._known: set[tuple[int, int]] = set()  # start time and number, which alone can be reused

    def close_output(self) -> None:
        """Before `stop`, or a process that has last words to write would block."""
        if pipe := self.transport.get_pipe_transport(1):
            pipe.close()

    async def settle(self) -> None:
        """Give the processes a moment to end."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(GRACE_SECONDS):
                while self.process.returncode is None or self._find():
                    await asyncio.sleep(POLL_SECONDS)

    async def stop(self) -> None:
        try:
            _signal(self._find(), signal.SIGTERM)
            if sys.platform != "linux" and self.process.returncode is None:
                self.process.terminate()
            await self.settle()
        finally:
            killed: set[int] = set()
            while left := [pid for pid in self._find() if pid not in killed]:  # one may have forked meanwhile
                _signal(left, signal.SIGKILL)
                killed.update(left)

    def _find(self) -> list[int]:
        """Those that still run, the oldest first, so that no shell lives to see its child die and go on.

        A daemon that has left both its parent and our session is not one of them.
        """
        if sys.platform != "linux":
            return []
        children: dict[int, list[tuple[int, int]]] = {}
        found, session = [], os.getsid(0)
        for path in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError, ValueError, IndexError):
                state, parent, _, its_session, *rest = (
                    (path / "stat").read_bytes().rpartition(b")")[2].split()
                )
                if state == b"Z":
                    continue
                each = int(rest[15]), int(path.name)
                children.setdefault(int(parent), []).append(each)
                if (
                    each in self._known
                    or (each[1] == self.process.pid and self.process.returncode is None)
                    or (int(its_session) == session and self._mark in (path / "environ").read_bytes())
                ):
                    found.append(each)
        for each in found:
            found += children.pop(each[1], ())
        self._known = set(found)
        return [pid for _, pid in sorted(self._known)]


@contextlib.asynccontextmanager
async def running(command: str, variables: dict[str, str], **settings: Any) -> AsyncIterator[ProcessTree]:
    """If the block fails or is cancelled, the command is stopped."""
    starting = asyncio.create_task(_start(command, variables, **settings))
    try:
        # Cancelled halfway, asyncio would wait for ever for the command's pipe.
        yield await despite_cancelling(starting)
    except BaseException:
        if not starting.exception():
            starting.result().close_output()
            await starting.result().stop()
        raise
    finally:
        if not starting.exception():
            starting.result().transport.close()


async def _start(command: str, variables: dict[str, str], **settings: Any) -> ProcessTree:
    """Under bash where there is one, since plain sh hides the failure of all but a pipeline's last stage."""
    mark = f"_SHIFTCAST_{secrets.token_hex(8)}"
    settings["env"] = {**variables, mark: "1"}
    try:
        if os.name == "posix" and (bash := shutil.which("bash")):
            script = excusing_cut_stages(command)
            process = await asyncio.create_subprocess_exec(bash, "-o", "pipefail", "-c", script, **settings)
        else:
            process = await asyncio.create_subprocess_shell(command, **settings)
    except OSError as error:
        raise ShiftcastError(f"cannot start a shell for the command: {error.strerror}") from error
    return ProcessTree(process, mark)


def _signal(pids: list[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(OSError):
            os.kill(pid, number)
