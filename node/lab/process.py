"""The launcher's handle on one worker process."""

import asyncio
import contextlib
import json
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from .. import events
from ..errors import ShiftcastError
from ..shell.child import ChildProcess
from ..text import printable

STOP_SECONDS = 10.0  # from the end of its input; after that it is killed
MAX_LINE_BYTES = 4 << 20

OnEvent = Callable[["WorkerProcess", dict[str, Any]], None]


class WorkerProcess(ChildProcess):
    def __init__(self, name: str) -> None:
        super().__init__(MAX_LINE_BYTES)
        self.name = name
        self.latest: dict[str, dict[str, Any]] = {}  # by kind of event
        self.traffic = events.Traffic()
        self.done_bytes = 0
        self.finished_at: float | None = None
        self.heard_at = time.monotonic()
        self.killed = self.is_awaited = False
        self._changed = asyncio.Event()

    @property
    def progress(self) -> object:
        """It changes when the worker gets further, and not when it only repeats itself."""
        received = self.traffic.source_bytes + self.traffic.peer_bytes
        return len(self.latest), self.latest.get("hashing"), self.done_bytes, received

    async def run(self, module: str, on_event: OnEvent) -> None:
        """Follow its events until cancelled, which asks it to leave. Raises ShiftcastError if it ends unbidden."""
        async with self.running([sys.executable, "-P", "-m", module], stderr=subprocess.STDOUT):
            stray = await self._follow(on_event)
        if not self.killed:
            cause = self.latest.get("error", {}).get("message") or printable(stray) or f"exit {self.status}"
            raise ShiftcastError(f"{self.name}: {cause}")

    async def wait_for(self, kind: str) -> dict[str, Any]:
        while kind not in self.latest:
            self.is_awaited = True
            self._changed.clear()
            await self._changed.wait()
        self.is_awaited = False
        return self.latest[kind]

    async def give(self, job: dict[str, Any]) -> None:
        await self.wait_for("ready")
        self.stdin.write(pickle.dumps(job))

    def kill(self) -> None:
        self.killed = True
        with contextlib.suppress(ProcessLookupError):
            self._process.kill()

    async def _stop(self) -> None:
        self.stdin.close()
        timer = asyncio.get_running_loop().call_later(STOP_SECONDS, self._process.close)
        await self._follow(lambda *_: None)  # its last event has its final traffic
        await self.wait()
        timer.cancel()

    async def _follow(self, on_event: OnEvent) -> bytes:
        """Until its output ends. Returns the last line that was no event, such as the end of a traceback."""
        stray = b""
        async for line in self.stdout:
            if line.startswith(b"{") and line.endswith(b"\n"):
                self._note(event := json.loads(line))
                on_event(self, event)
            else:
                stray = line.strip()
        return stray

    def _note(self, event: dict[str, Any]) -> None:
        self.latest[event["event"]], self.heard_at = event, time.monotonic()
        if "traffic" in event:
            self.traffic = events.Traffic(**event["traffic"])
        if event["event"] == "progress":
            self.done_bytes = event["done_bytes"]
        elif event["event"] == "complete":
            self.finished_at = time.monotonic()
        self._changed.set()
