"""Starts a process for each node, links them in the network's order, and times and checks every copy."""

import asyncio
import os
import re
import secrets
import tempfile
import time
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ....codec.design import DesignError, load_code
from ... import events
from ...errors import ShiftcastError
from ...options import LabOptions
from ...tasks import REPORT_SECONDS, background, blocking
from ...text import printable
from ..copies import choose_original, compare
from ..process import Process
from ..watchdog import watch
from .roles import Role, roles_of

_PLAIN_NAME = re.compile(r"\w([\w .-]{0,60}\w)?")


@dataclass(frozen=True)
class ReceiverResult:
    name: str
    seconds: float  # from the first packet until its copy was in place
    rate: float  # bytes a second
    link_multiple: float | None  # the rate over one link's limit
    verified: bool
    path: str | None  # its copy, if there is a folder to keep them in


async def launch(
    path: str | None, saved: str, folder: str | None, options: LabOptions, emit: events.Listener
) -> list[ReceiverResult]:
    """`options.upload_limit` is for each link. Raises ShiftcastError."""
    try:
        roles = roles_of(load_code(saved))
    except DesignError as error:
        raise ShiftcastError(str(error)) from None
    with tempfile.TemporaryDirectory(prefix="shiftcast-") as scratch:
        original = await asyncio.to_thread(choose_original, path, folder, Path(scratch))
        async with background() as tasks:
            run = _DesignedRun(roles, options, tasks, emit)
            await run.link(
                original,
                Path(scratch, "manifest"),
                Path(scratch, "copies") if folder is None else Path(folder),
            )
            await run.transfer()
        return await run.results(original, kept=folder is not None)


def folder_names(receivers: list[str]) -> dict[str, str]:
    """The receivers' own names, unless one would be unsafe as a folder or two could be confused."""
    if all(map(_PLAIN_NAME.fullmatch, receivers)) and len(set(map(str.casefold, receivers))) == len(
        receivers
    ):
        return {name: name for name in receivers}
    return {name: f"receiver-{number}" for number, name in enumerate(receivers, 1)}


class _DesignedRun:
    def __init__(
        self, roles: dict[str, Role], options: LabOptions, tasks: asyncio.TaskGroup, emit: events.Listener
    ) -> None:
        self._roles = roles
        self._options = replace(options, transport="tcp", http=None, http_token=None)
        self._emit = emit
        self._began = 0.0
        self._size = 0
        self._processes = {node: Process(printable(node), self._on_event) for node in roles}
        self._receivers = {node: self._processes[node] for node, role in roles.items() if role.decoder}
        self._running = [
            tasks.create_task(process.run(f"{__package__}.worker")) for process in self._processes.values()
        ]
        tasks.create_task(watch(list(self._processes.values()), self._unfinished, options.timeout, emit))

    def _unfinished(self) -> list[Process]:
        return [process for process in self._receivers.values() if not process.finished_at]

    async def link(self, original: Path, manifest: Path, folder: Path) -> None:
        """One node at a time: it dials those that feed it, which are listening by then."""
        shared = {
            "secret": secrets.token_hex(32),
            "manifest": os.fspath(manifest),
            "options": vars(self._options),
        }
        names = folder_names(list(self._receivers))
        addresses: dict[str, Any] = {}
        for node, role in self._roles.items():
            fields = asdict(role)
            for name in ("kernels", "decoder"):  # Python refuses to read very long decimal numbers
                fields[name] = [list(map(hex, row)) for row in fields[name]]
            job = {**shared, "role": fields, "addresses": dict(addresses)}
            if not role.inputs:
                job["path"] = os.fspath(original)
            if role.decoder:
                job["folder"] = os.fspath(folder / names[node])
            await self._processes[node].give(job)
            listening = await self._processes[node].wait_for("listening")
            addresses[node], self._size = listening["address"], listening["size"]
        for process in self._processes.values():
            await process.wait_for("linked")

    async def transfer(self) -> None:
        self._began = time.monotonic()
        for process in self._processes.values():
            await process.give({"start": True})
        await self._show_progress()
        for process in self._processes.values():
            process.dismiss()
        await asyncio.wait(self._running)

    async def results(self, original: Path, *, kept: bool) -> list[ReceiverResult]:
        results, limit = [], self._options.upload_limit
        for node, process in self._receivers.items():
            copy = process.latest["complete"]["path"]
            await blocking(partial(compare, original, Path(copy)))
            assert process.finished_at
            seconds = process.finished_at - self._began
            rate = self._size / seconds
            results.append(
                ReceiverResult(
                    node, seconds, rate, rate / limit if limit else None, True, copy if kept else None
                )
            )
        return results

    async def _show_progress(self) -> None:
        while True:
            done = {
                node: self._size if each.finished_at else each.done_bytes
                for node, each in self._receivers.items()
            }
            self._emit(events.SwarmProgress(sum(done.values()), self._size * len(done), done))
            if not self._unfinished():
                return
            await asyncio.sleep(REPORT_SECONDS)

    def _on_event(self, process: Process, event: dict[str, Any]) -> None:
        if event["event"] == "hashing":
            self._emit(events.Hashing(event["done_bytes"], event["total_bytes"]))
        elif event["event"] == "warning":
            self._emit(events.Warned(f"{process.name}: {event['message']}"))
