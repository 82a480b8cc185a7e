"""Starts the processes, strikes them with churn, and collects the results."""

import asyncio
import contextlib
import os
import random
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .... import codec  # noqa: F401 (it gives the notice of a missing C kernel, which the workers' would not reach)
from ....overlay.wire.messages import Address
from ... import events
from ...errors import ShiftcastError
from ...metadata.ticket import Ticket
from ...options import Options
from ...tasks import background, blocking
from ...text import parse_address, printable
from ..copies import choose_original, compare
from ..process import Process
from ..watchdog import watch
from .config import SwarmConfig

if TYPE_CHECKING:
    from .board import Board

StrPath = str | os.PathLike[str]
PROGRESS_SECONDS = 0.2
SILENT_SECONDS = 1.5  # a worker that runs reports at least once a second


@dataclass(frozen=True)
class PeerResult:
    """One process of a local swarm. The first is the source."""

    name: str
    seconds: float | None  # from the swarm's start until its copy was in place
    traffic: events.Traffic
    verified: bool
    killed: bool
    path: str | None  # its copy, if the swarm was given a folder to keep them in


async def swarm(
    path: StrPath | None = None,
    *,
    peers: int = 8,
    folder: StrPath | None = None,
    churn: float = 0,
    loss: float = 0,
    delay: float = 0,
    topology: str | None = None,
    sites: int = 1,
    coding: bool = True,
    options: Options | None = None,
    on_event: events.Listener | None = None,
) -> list[PeerResult]:
    """Send `path` to `peers` processes on loopback and compare every copy with it. Raises ShiftcastError."""
    setting = SwarmConfig.make(peers, churn, loss, delay, topology, options, sites, coding)
    return await launch(path, folder, setting, on_event or (lambda _: None), may_stay=False)


async def launch(
    path: StrPath | None,
    folder: StrPath | None,
    setting: SwarmConfig,
    emit: events.Listener,
    *,
    may_stay: bool = True,
) -> list[PeerResult]:
    """With --http on a terminal, the page stays up after the transfer, and Ctrl-C then is a good end."""
    if setting.options.http is None:
        return await _launch(path, folder, setting, emit, None)
    from .board import Board

    board = Board()
    async with board.site.serving(setting.options, emit):
        results = await _launch(path, folder, setting, emit, board)
        board.enter("complete")
        if may_stay and os.isatty(0) and sys.stderr.isatty():
            emit(events.Waiting("every copy is verified; the page stays up until Ctrl-C"))
            await _until_interrupted()
        else:
            await board.site.last_look()
    return results


async def _until_interrupted() -> None:
    with contextlib.suppress(asyncio.CancelledError):
        await asyncio.Event().wait()
    if task := asyncio.current_task():
        task.uncancel()


async def _launch(
    path: StrPath | None,
    folder: StrPath | None,
    setting: SwarmConfig,
    emit: events.Listener,
    board: "Board | None",
) -> list[PeerResult]:
    try:
        with tempfile.TemporaryDirectory(prefix="shiftcast-") as scratch:
            original = await asyncio.to_thread(choose_original, path, folder, Path(scratch))
            async with background() as tasks:
                run = _SwarmRun(setting, Path(scratch if folder is None else folder), tasks, emit, board)
                await run.transfer(original)
            return [await run.result(process, original, kept=folder is not None) for process in run.processes]
    except OSError as error:
        raise ShiftcastError(f"{printable(error.filename or 'the swarm')}: {error.strerror}") from error


class _SwarmRun:
    def __init__(
        self,
        setting: SwarmConfig,
        folder: Path,
        tasks: asyncio.TaskGroup,
        emit: events.Listener,
        board: "Board | None",
    ) -> None:
        self._board = board
        self._setting = setting
        self._folder = folder
        self._tasks = tasks
        self._emit = emit
        self._began = 0.0
        self._running: list[asyncio.Task[None]] = []
        self.processes: list[Process] = []
        # The replacements are started now too, so that each can join the moment its forerunner dies.
        for index in range(1 + setting.receivers + setting.kills):
            self.processes.append(Process(f"peer-{index}" if index else "source", self._on_event))
            self._running.append(tasks.create_task(self.processes[-1].run(f"{__package__}.worker")))
        self._source = self.processes[0]
        self._receivers = self.processes[1 : setting.receivers + 1]
        self._doomed = {
            each: random.uniform(0.05, 0.8) for each in random.sample(self._receivers, setting.kills)
        }
        self._reserves = self.processes[setting.receivers + 1 :]
        tasks.create_task(watch(self.processes, self._holding_up, setting.options.timeout, emit))

    def _unfinished(self) -> list[Process]:
        return [process for process in self._receivers if not process.finished_at]

    def _holding_up(self) -> list[Process]:
        """The silent ones, if any, since the others may only be waiting for them."""
        unfinished, now = self._unfinished(), time.monotonic()
        silent = [each for each in (self._source, *self._receivers) if now - each.heard_at > SILENT_SECONDS]
        return unfinished and (silent or unfinished)

    async def transfer(self, original: Path) -> None:
        options = replace(
            self._setting.worker_options,
            timeout=None,
            site=self._setting.site_of(0),
            neighbours=() if self._setting.edges else None,
        )
        await self._source.give(
            {"path": os.fspath(original), "coding": self._setting.coding, "options": vars(options)}
        )
        await self._source.wait_for("ticket")
        for process in self.processes:
            await process.wait_for("ready")
        self._began = time.monotonic()
        if self._board:
            self._board.enter("receiving")
        for process in list(self._receivers):
            await self._start(process)
        total = (await self._source.wait_for("progress"))["total_bytes"]
        while True:
            done = {process.name: process.done_bytes for process in self._receivers}
            self._emit(events.SwarmProgress(sum(done.values()), total * len(done), done))
            if not self._unfinished():
                break
            await asyncio.sleep(PROGRESS_SECONDS)
        if self._board:
            self._board.enter("verifying")
        for process in self.processes:
            process.dismiss()
        await asyncio.wait(self._running)

    async def result(self, process: Process, original: Path, *, kept: bool) -> PeerResult:
        if process not in self._receivers or not process.finished_at:
            return PeerResult(process.name, None, process.traffic, False, process.killed, None)
        copy = process.latest["complete"]["paths"][0]
        await blocking(partial(compare, original, Path(copy)))
        return PeerResult(
            process.name,
            process.finished_at - self._began,
            process.traffic,
            True,
            False,
            copy if kept else None,
        )

    async def _start(self, process: Process) -> None:
        ticket, options = Ticket.parse(self._source.latest["ticket"]["ticket"]), self._setting.worker_options
        index = self.processes.index(process)
        options = replace(options, site=self._setting.site_of(index))
        if edges := self._setting.edges:
            lower = tuple(
                [await self._address(self.processes[one]) for one, other in edges if other == index]
            )
            ticket, options = replace(ticket, addresses=lower[:1]), replace(options, neighbours=lower)
        folder = os.fspath(self._folder / process.name)
        await process.give({"ticket": str(ticket), "folder": folder, "options": vars(options)})

    async def _address(self, process: Process) -> Address:
        return parse_address((await process.wait_for("listening"))["addresses"][0])

    def _on_event(self, process: Process, event: dict[str, Any]) -> None:
        kind = event["event"]
        if self._board:
            self._board.note(process, event)
        if kind == "hashing" and process is self._source:
            self._emit(events.Hashing(event["done_bytes"], event["total_bytes"]))
        elif kind == "warning":
            self._emit(events.Warned(f"{process.name}: {event['message']}"))
        elif kind == "progress" and process in self._doomed and self._is_due(process, event["total_bytes"]):
            self._replace(process)

    def _is_due(self, process: Process, total_bytes: int) -> bool:
        return process.done_bytes >= self._doomed[process] * total_bytes

    def _replace(self, process: Process) -> None:
        del self._doomed[process]
        process.kill()
        if self._board:
            self._board.note_killed(process)
        replacement = self._reserves.pop(0)
        self._receivers.remove(process)
        self._receivers.append(replacement)
        self._emit(events.Killed(process.name, replacement.name))
        self._tasks.create_task(self._start(replacement))
