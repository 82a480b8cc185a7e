"""The launcher's handle on one worker process."""

import asyncio
import contextlib
import json
import sys
import time
from collections.abc import Callable
from typing import Any

from .. import events
from ..errors import ShiftcastError
from ..text import printable

STOP_SECONDS = 10.0


class Process:
    def __init__(self, name: str, on_event: Callable[["Process", dict[str, Any]], None]) -> None:
        self.name = name
        self.latest: dict[str, dict[str, Any]] = {}  # by kind of event
        self.traffic = events.Traffic()
        self.done_bytes = 0
        self.finished_at: float | None = None
        self.heard_at = time.monotonic()
        self.killed = False
        self.is_awaited = False
        self._on_event = on_event
        self._changed = asyncio.Event()
        self._stopping = False
        self._child: asyncio.subprocess.Process | None = None

    @property
    def progress(self) -> object:
        """It changes when the worker gets further, and not when it only repeats itself."""
        received = self.traffic.source_bytes + self.traffic.peer_bytes
        return len(self.latest), self.latest.get("hashing"), self.done_bytes, received

    async def run(self, module: str) -> None:
        """Start it and follow its events. Raises ShiftcastError if it ends unbidden."""
        pipe = asyncio.subprocess.PIPE
        child = self._child = await asyncio.create_subprocess_exec(
            sys.executable,
            "-P",
            "-m",
            module,
            stdin=pipe,
            stdout=pipe,
            stderr=asyncio.subprocess.STDOUT,
            limit=1 << 22,
        )
        assert child.stdout
        stray = b""
        try:
            async for line in child.stdout:
                if line.startswith(b"{") and line.endswith(b"\n"):
                    self._note(json.loads(line))
                else:
                    stray = line.strip()
        finally:
            expected = self._stopping
            self.dismiss()
            timer = asyncio.get_running_loop().call_later(STOP_SECONDS, self.kill)
            await child.stdout.read()
            await child.wait()
            timer.cancel()
        if not expected:
            cause = (
                self.latest.get("error", {}).get("message") or printable(stray) or f"exit {child.returncode}"
            )
            cause = cause.replace("pass --overwrite to replace it, or ", "")  # a flag that swarm lacks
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
        assert self._child and self._child.stdin
        self._child.stdin.write(json.dumps(job).encode() + b"\n")

    def dismiss(self) -> None:
        """Ask it to leave. `run` returns when it has."""
        self._stopping = True
        if self._child and self._child.stdin:
            self._child.stdin.close()

    def kill(self) -> None:
        self._stopping = self.killed = True
        if self._child:
            with contextlib.suppress(ProcessLookupError):
                self._child.kill()

    def _note(self, event: dict[str, Any]) -> None:
        self.latest[event["event"]], self.heard_at = event, time.monotonic()
        if "traffic" in event:
            self.traffic = events.Traffic(**event["traffic"])
        if event["event"] == "progress":
            self.done_bytes = event["done_bytes"]
        elif event["event"] == "complete":
            self.finished_at = time.monotonic()
        self._changed.set()
        self._on_event(self, event)
