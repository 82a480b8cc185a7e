"""One version of some files on its way into a folder: fetched first, then placed."""

import asyncio
import os
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

from ... import events
from ...data.storage import Storage
from ...destination.destination import Destination
from ...destination.drift import Drift
from ...destination.installed import InstalledIndex
from ...destination.policy import Policy
from ...destination.target import TypedTarget
from ...fs.durability import flush_seconds
from ...metadata.manifest import Manifest
from ...metadata.metainfo import Metainfo
from ...tasks import blocking
from ..session import Session
from . import early
from .receiver import Received, fetch_manifest
from .reporter import copy_id, give_up
from .resume import Resumed, restore
from .stalls import watch
from .updating import preload, update_from_old_files

PLACING_PATIENCE = 1.5  # seconds before the wait for the disk is explained


@dataclass(frozen=True)
class Target:
    """Where to save, and what may be done there."""

    folder: Path
    policy: Policy
    typed: TypedTarget
    installed: InstalledIndex | None = None


class Download:
    """Call `fetch` and `place`, or `preview`, and once no worker thread is left, `close`."""

    def __init__(
        self,
        session: Session,
        metainfo: Metainfo,
        target: Target,
        resumed: Resumed | None = None,
        *,
        patient: bool = False,
        muted: Container[str] = (),
    ) -> None:
        self.warnings: set[str] = set()  # of the destination; those that are `muted` are not emitted
        self._muted = muted
        self._session = session
        self._target = target
        self._resumed = resumed
        self._storage = Storage(metainfo, resumed.packed_manifest if resumed else b"")
        self._destination: Destination | None = None
        self._kept_bytes = 0
        self.transfer = session.receive(metainfo, self._storage)
        self.transfer.report(0)
        self._watch = session.tasks.create_task(watch(session, self.transfer, patient=patient))
        self._progress = session.show_progress(
            lambda: self.transfer.verified_bytes, metainfo.plan.content_size
        )

    @property
    def manifest(self) -> Manifest:
        assert self._storage.manifest
        return self._storage.manifest

    @property
    def total_bytes(self) -> int:
        """Without the gaps that a channel's content may have."""
        return self.manifest.content.covered

    async def preview(self) -> list[Path]:
        """Emit the plan, and raise what would stop it. It changes nothing, and returns the top-level paths."""
        session, destination = self._session, await self._open()
        await early.await_end(self.transfer, destination, session.emit)
        plan = await blocking(destination.preview, session.emit_hashing)
        self.stop()
        give_up(session, "it was a dry run")
        counts = dict.fromkeys(("add", "replace", "chmod", "remove"), 0)
        for action, path in await blocking(lambda _: list(plan.changes())):
            counts[action] += 1
            session.emit(events.Planned(action, os.fsdecode(path)))
        await blocking(lambda _: plan.check())
        if remark := await blocking(lambda _: plan.remark()):
            session.warn(remark)
        session.emit(events.Previewed(counts))
        return [self._target.folder / os.fsdecode(name) for name in self.manifest.names]

    async def fetch(self) -> Manifest:
        """Until every generation is verified and staged. Nothing has its final name yet."""
        session, transfer, storage, resumed = self._session, self.transfer, self._storage, self._resumed
        layout, destination = transfer.layout, await self._open()
        manifest = destination.manifest
        await early.await_end(transfer, destination, session.emit)
        found = [
            layout.manifest_generations + each
            for each in await blocking(destination.prepare, session.emit_hashing)
        ]
        storage.disk = destination
        copy = await blocking(lambda _: copy_id(session, self._target.folder))
        transfer.hold_back(layout.manifest_generations)
        transfer.found([*range(layout.manifest_generations if resumed else 0), *found])
        transfer.report(copy=copy, done_bytes=transfer.verified_bytes)
        self._kept_bytes = max(0, transfer.verified_bytes - (manifest.size - self.total_bytes))
        update = destination.update
        if destination.began_early:
            await early.recover(transfer, storage, destination)
        else:
            await update_from_old_files(transfer, update, session.emit_hashing)
            await preload(transfer, update)
        await transfer.until(lambda: transfer.verified_bytes == manifest.size)
        return manifest

    async def _open(self) -> Destination:
        session, target, loop = self._session, self._target, asyncio.get_running_loop()
        transfer, storage, resumed = self.transfer, self._storage, self._resumed
        manifest = await (
            restore(transfer, storage, resumed) if resumed else fetch_manifest(transfer, storage)
        )

        warn = session.warn_from_thread(self._muted, self.warnings)
        if manifest.is_one_file:
            target.typed.check_file(manifest.names[0], warn)
        elif len(manifest.names) == 1:
            target.typed.check_folder(manifest.names[0], warn)

        def say_waiting(message: str) -> None:
            loop.call_soon_threadsafe(session.emit, events.Waiting(message))

        self._destination = await blocking(
            lambda _: Destination(
                manifest,
                target.folder,
                target.policy,
                installed=target.installed,
                warn=warn,
                say_waiting=say_waiting,
            )
        )
        return self._destination

    async def place(self) -> Received:
        """Give everything its final name. Cancelling waits for that."""
        destination = self._destination
        assert destination
        waiting = events.Waiting("waiting for the disk to flush and place the files")
        explanation = asyncio.get_running_loop().call_later(PLACING_PATIENCE, self._session.emit, waiting)
        try:
            allowance = flush_seconds(self.manifest.total_bytes, len(self.manifest.entries))
            paths = await blocking(lambda _: destination.finish(), allowance=allowance)
        finally:
            explanation.cancel()
        self._progress.cancel()
        return Received(self.transfer, self.total_bytes, paths, self._kept_bytes, destination.removed_files)

    def drift(self) -> Drift:
        """Once it is placed."""
        assert self._destination
        return self._destination.drift()

    def stop(self) -> None:
        """Ask for nothing more, and report nothing more."""
        self.transfer.hold_back(0)
        self._watch.cancel()
        self._progress.cancel()

    def close(self) -> None:
        self.stop()
        if self._destination:
            self._destination.close()
