"""Starts the processes, strikes them with churn, and collects the results."""

import asyncio
import contextlib
import os
import random
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .... import codec  # noqa: F401 (it gives the notice of a missing C backend, which the workers' would not reach)
from ... import events
from ...errors import ShiftcastError
from ...metadata.ticket import Ticket
from ...options import Options
from ...text import StrPath, parse_address, printable
from ..process import WorkerProcess
from ..run import LocalRun
from .config import SwarmConfig

if TYPE_CHECKING:
    from .board import Board

SILENT_SECONDS = 1.5  # a worker that runs reports at least once a second
KILL_SHARES = 0.05, 0.8  # of the content: churn strikes a receiver when it has a share between these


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
    config = SwarmConfig(peers, churn, loss, delay, topology, options, sites, coding)
    return await launch(path, folder, config, on_event or (lambda _: None), may_stay=False)


async def launch(
    path: StrPath | None,
    folder: StrPath | None,
    config: SwarmConfig,
    emit: events.Listener,
    *,
    may_stay: bool = True,
) -> list[PeerResult]:
    """With --http on a terminal, the page stays up after the transfer, and Ctrl-C then is a good end."""
    if config.options.http is None:
        return await _SwarmRun(config, emit, None).results(path, folder)
    from .board import Board

    board = Board()
    async with board.site.serving(config.options, emit):
        results = await _SwarmRun(config, emit, board).results(path, folder)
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


class _SwarmRun(LocalRun):
    def __init__(self, config: SwarmConfig, emit: events.Listener, board: "Board | None") -> None:
        # The replacements are started with the rest, so that each can join the moment its forerunner dies.
        peers = [f"peer-{index + 1}" for index in range(config.receivers + config.kills)]
        receivers, self._reserves = peers[: config.receivers], peers[config.receivers :]
        super().__init__(f"{__package__}.worker", ["source", *peers], receivers, config.options.timeout, emit)
        self._config, self._board = config, board
        self._doomed = {name: random.uniform(*KILL_SHARES) for name in random.sample(receivers, config.kills)}
        self._folder = Path()

    async def results(self, path: StrPath | None, folder: StrPath | None) -> list[PeerResult]:
        try:
            copies = await self.transfer(path, folder)
        except OSError as error:
            raise ShiftcastError(f"{printable(error.filename or 'the swarm')}: {error.strerror}") from error
        results = []
        for name, worker in self.workers.items():
            seconds, copy = copies.get(name, (None, None))
            results.append(PeerResult(name, seconds, worker.traffic, name in copies, worker.killed, copy))
        return results

    async def _prepare(self, original: Path, folder: Path, scratch: Path) -> None:
        config, self._folder = self._config, folder
        options = replace(config.options_of(0), timeout=None, neighbours=() if config.edges else None)
        await self._source.give({"path": original, "coding": config.coding, "options": options})
        await self._source.wait_for("ticket")
        for worker in self.workers.values():
            await worker.wait_for("ready")

    async def _start(self) -> int:
        if self._board:
            self._board.enter("receiving")
        for name in list(self._receivers):
            await self._join(name)
        return int((await self._source.wait_for("progress"))["total_bytes"])

    async def _show_progress(self) -> None:
        await super()._show_progress()
        if self._board:
            self._board.enter("verifying")

    def _holding_up(self) -> list[WorkerProcess]:
        """The silent ones, if any, since the others may only be waiting for them."""
        unfinished, now = super()._holding_up(), time.monotonic()
        active = self._source, *self._receivers.values()
        return unfinished and (
            [each for each in active if now - each.heard_at > SILENT_SECONDS] or unfinished
        )

    async def _join(self, name: str) -> None:
        workers, index = list(self.workers.values()), list(self.workers).index(name)
        ticket, options = (
            Ticket.parse(self._source.latest["ticket"]["ticket"]),
            self._config.options_of(index),
        )
        if edges := self._config.edges:
            heard = [await workers[one].wait_for("listening") for one, other in edges if other == index]
            lower = tuple(parse_address(each["addresses"][0]) for each in heard)
            ticket, options = replace(ticket, addresses=lower[:1]), replace(options, neighbours=lower)
        await workers[index].give({"ticket": str(ticket), "folder": self._folder / name, "options": options})

    def _on_event(self, worker: WorkerProcess, event: dict[str, Any]) -> None:
        super()._on_event(worker, event)
        if self._board:
            self._board.note(worker, event)
        share = self._doomed.get(worker.name)
        if share and event["event"] == "progress" and worker.done_bytes >= share * event["total_bytes"]:
            self._replace(worker)

    def _replace(self, worker: WorkerProcess) -> None:
        del self._doomed[worker.name], self._receivers[worker.name]
        worker.kill()
        if self._board:
            self._board.note_killed(worker)
        name = self._reserves.pop(0)
        self._receivers[name] = self.workers[name]
        self._emit(events.Killed(worker.name, name))
        self._tasks.create_task(self._join(name))
