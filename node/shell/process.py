"""Runs a shell command, and stops every process that it has started.

A shell passes no signal on, and a process group of its own would cost the command the terminal. So on Linux the
processes are looked up in /proc. Elsewhere only the shell is signalled, and the rest lose their output.
"""

import asyncio
import contextlib
import os
import shutil
import signal
import sys
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, Self

from .child import ChildProcess

CHUNK_BYTES = 1 << 20
GRACE_SECONDS = 2.0  # between asking the processes to end and killing them
POLL_SECONDS = 0.05  # nothing announces the end of a process that is not our own child


class ShellCommand(ChildProcess):
    def __init__(self) -> None:
        super().__init__(CHUNK_BYTES)
        # This variable is in the environment of its processes, and so gives away those whose parent has gone.
        self._mark = f"_SHIFTCAST_{os.urandom(8).hex()}"
        self._known: set[tuple[int, int]] = set()  # start time and number, which alone can be reused
        self._is_detached = False

    def run(self, command: str, variables: dict[str, str], **popen: Any) -> AbstractAsyncContextManager[Self]:
        """Under bash where there is one, since plain sh hides the failure of all but a pipeline's last stage."""
        from .pipelines import excusing_cut_stages

        bash = os.name == "posix" and shutil.which("bash")
        words = [bash, "-o", "pipefail", "-c", excusing_cut_stages(command)] if bash else command
        return self.running(words, env={**variables, self._mark: "1"}, stderr=None, **popen)

    def detach(self) -> None:
        """What the command has left running is to stay."""
        self._is_detached = True

    async def settle(self) -> None:
        """Give the processes a moment to end."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(GRACE_SECONDS):
                while self.status is None or self._find():
                    await asyncio.sleep(POLL_SECONDS)

    async def terminate(self) -> None:
        try:
            _signal(self._find(), signal.SIGTERM)
            if sys.platform != "linux" and self.status is None:
                self._process.terminate()
            await self.settle()
        finally:
            killed: set[int] = set()
            while left := [pid for pid in self._find() if pid not in killed]:  # one may have forked meanwhile
                _signal(left, signal.SIGKILL)
                killed.update(left)

    async def _stop(self) -> None:
        if pipe := self._process.get_pipe_transport(1):
            pipe.close()  # or a process that has last words to write would block
        if not self._is_detached:
            await self.terminate()

    def _find(self) -> list[int]:
        """Those that still run, the oldest first, so that no shell lives to see its child die and go on.

        A daemon that has left both its parent and our session is not one of them.
        """
        if sys.platform != "linux":
            return []
        children: dict[int, list[tuple[int, int]]] = {}
        found, session, mark = [], os.getsid(0), self._mark.encode()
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
                    or (each[1] == self._process.get_pid() and self.status is None)
                    or (int(its_session) == session and mark in (path / "environ").read_bytes())
                ):
                    found.append(each)
        for each in found:
            found += children.pop(each[1], ())
        self._known = set(found)
        return [pid for _, pid in sorted(self._known)]


def _signal(pids: list[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(OSError):
            os.kill(pid, number)
