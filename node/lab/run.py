"""What every local run does: start the workers, show their progress, end a stall, and check the copies."""

import asyncio
import tempfile
import time
from abc import ABC, abstractmethod
from functools import partial
from pathlib import Path
from typing import Any

from .. import events
from ..errors import ShiftcastError
from ..options import DEFAULT_TIMEOUT
from ..tasks import REPORT_SECONDS, background, blocking
from ..text import StrPath, printable
from .copies import choose_original, compare
from .process import WorkerProcess

NOTICE_SECONDS = 5.0  # without progress, before the workers that are awaited are named
START_SECONDS = 300.0  # for the first to be ready: hundreds of interpreters may be starting at once
MAX_NAMED = 5


class LocalRun(ABC):
    """A process runs `module` for each of the `names`. The first is the source."""

    def __init__(
        self,
        module: str,
        names: list[str],
        receivers: list[str],
        timeout: float | None,
        emit: events.Listener,
    ) -> None:
        self.workers = {name: WorkerProcess(printable(name)) for name in names}
        self.total_bytes = 0
        self._source = self.workers[names[0]]
        self._receivers = {name: self.workers[name] for name in receivers}
        self._module, self._timeout, self._emit = module, timeout or DEFAULT_TIMEOUT, emit

    async def transfer(
        self, path: StrPath | None, folder: StrPath | None
    ) -> dict[str, tuple[float, str | None]]:
        """For each receiver, the seconds that it took, and its verified copy if there is a `folder` to keep it."""
        with tempfile.TemporaryDirectory(prefix="shiftcast-") as temporary:
            scratch = Path(temporary)
            original = await asyncio.to_thread(choose_original, path, folder, scratch)
            async with background() as self._tasks:
                for worker in self.workers.values():
                    self._tasks.create_task(worker.run(self._module, self._on_event))
                self._tasks.create_task(self._watch())
                await self._prepare(original, scratch / "copies" if folder is None else Path(folder), scratch)
                began = time.monotonic()
                self.total_bytes = await self._start()
                await self._show_progress()
            copies = {}
            for name, worker in self._receivers.items():
                copy = worker.latest["complete"]["paths"][0]
                await blocking(partial(compare, original, Path(copy)))
                assert worker.finished_at
                copies[name] = worker.finished_at - began, None if folder is None else copy
            return copies

    @abstractmethod
    async def _prepare(self, original: Path, folder: Path, scratch: Path) -> None:
        """All that comes before the clock starts. The copies go into `folder`."""

    @abstractmethod
    async def _start(self) -> int:
        """Set the receivers going, and return the content's size."""

    async def _show_progress(self) -> None:
        """Until every receiver has finished."""
        while True:
            size = self.total_bytes
            done = {
                name: size if each.finished_at else each.done_bytes for name, each in self._receivers.items()
            }
            self._emit(events.SwarmProgress(sum(done.values()), size * len(done), done))
            if not self._holding_up():
                return
            await asyncio.sleep(REPORT_SECONDS)

    def _holding_up(self) -> list[WorkerProcess]:
        return [each for each in self._receivers.values() if not each.finished_at]

    def _on_event(self, worker: WorkerProcess, event: dict[str, Any]) -> None:
        if event["event"] == "hashing" and worker is self._source:
            self._emit(events.Hashing(event["done_bytes"], event["total_bytes"]))
        elif event["event"] == "warning":
            self._emit(events.Warned(f"{worker.name}: {event['message']}"))

    async def _watch(self) -> None:
        """Raises ShiftcastError. Until the transfer begins, it names those whose next step is awaited."""
        workers, idle, said, before = self.workers.values(), 0.0, False, None
        while True:
            # Counted in ticks, so that time spent suspended is not held against the run.
            await asyncio.sleep(REPORT_SECONDS)
            idle += REPORT_SECONDS
            awaited = [each for each in workers if each.is_awaited] or self._holding_up()
            if before != (before := [each.progress for each in workers]) or not awaited:
                idle, said = 0.0, False
            limit = self._timeout if any(each.latest for each in workers) else START_SECONDS
            if idle > limit + REPORT_SECONDS:
                for each in awaited:
                    each.kill()  # asking would take as long again
                raise ShiftcastError(f"nothing moved for {limit:g} s while waiting for {_names(awaited)}")
            if idle > min(NOTICE_SECONDS, limit / 2) and not said:
                said = True
                self._emit(events.Waiting(f"waiting up to {limit:g} s for {_names(awaited)}"))


def _names(workers: list[WorkerProcess]) -> str:
    rest = f" and {len(workers) - MAX_NAMED} more" if len(workers) > MAX_NAMED else ""
    return ", ".join(each.name for each in workers[:MAX_NAMED]) + rest
