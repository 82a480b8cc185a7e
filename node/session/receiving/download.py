"""One version of some files on its way into a folder, in four stages: manifest, plan, fetch, commit."""

import asyncio
import os
from collections.abc import Container
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ... import events
from ...data.storage import Storage
from ...destination.destination import Destination, Prepared
from ...destination.installed import InstalledIndex
from ...destination.policy import Policy
from ...destination.store import StageStore
from ...destination.target import TypedTarget
from ...fs.durability import flush_seconds
from ...metadata.manifest import Manifest
from ...metadata.metainfo import Metainfo
from ...tasks import blocking
from ..session import Session
from . import resume
from .receiver import Received, fetch_manifest, patch_manifest
from .reporter import copy_id, give_up
from .stalls import watch
from .updating import update_from_old_files

COMMIT_NOTICE_SECONDS = 1.5  # before the wait for the disk is explained


class Target(NamedTuple):
    """Where to save, and what may be done there."""

    folder: Path
    policy: Policy
    typed: TypedTarget
    installed: InstalledIndex | None = None


class Fetched(NamedTuple):
    """Every generation is verified and staged. Nothing has its final name yet."""

    destination: Destination
    store: StageStore
    kept_bytes: int  # that were here before this run


class Download:
    """Call `fetch` and then `commit`, or `preview`. The session's cleanup closes it."""

    def __init__(
        self,
        session: Session,
        metainfo: Metainfo,
        target: Target,
        resumed: resume.Resumed | None = None,
        *,
        seeds: bool = True,
        patient: bool = False,
        muted: Container[str] = (),
    ) -> None:
        self.warnings: set[str] = set()  # of the destination; those that are `muted` are not emitted
        self._warn = session.warn_from_thread(muted, self.warnings)
        self._session = session
        self._target = target
        self._resumed = resumed
        self._seeds = seeds  # and so needs the manifest as the sender packed it
        self._storage = resumed.storage if resumed else Storage(metainfo)
        self._transfer = transfer = session.receive(metainfo, self._storage)
        transfer.report(0)
        self._watch = session.tasks.create_task(watch(session, transfer, patient=patient))
        self._progress = session.show_progress(lambda: transfer.verified_bytes, metainfo.plan.content_size)
        session.cleanup.callback(self.stop)

    async def preview(self) -> list[Path]:
        """Emit the plan, and raise what would stop it. It changes nothing, and returns the top-level paths."""
        session, destination = self._session, await self._open(await self._manifest())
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
        return self._paths(destination.manifest)

    async def fetch(self) -> Fetched:
        """The first three stages."""
        destination = await self._open(await self._manifest())
        prepared = await blocking(destination.prepare, self._session.emit_hashing)
        return await self._fetch(destination, prepared)

    async def _manifest(self) -> Manifest:
        transfer, storage = self._transfer, self._storage
        if not (resumed := self._resumed):
            patched = None if self._seeds else await patch_manifest(transfer, storage, self._target.folder)
            return patched or await fetch_manifest(transfer, storage)
        transfer.hold_back(0)  # or it would ask for the manifest that it has
        storage.adopt(resumed.manifest)
        await transfer.restore_hashes(resumed.batches)
        return resumed.manifest

    async def _open(self, manifest: Manifest) -> Destination:
        """Only a destination with nothing to compare can start on a draft: reusable files are found by digest."""
        session, (folder, policy, typed, installed) = self._session, self._target
        if manifest.is_one_file:
            typed.check_file(manifest.names[0], self._warn)
        elif len(manifest.names) == 1:
            typed.check_folder(manifest.names[0], self._warn)
        call = asyncio.get_running_loop().call_soon_threadsafe
        destination = await blocking(
            lambda _: Destination(
                manifest, folder, policy, self._warn, installed, lambda event: call(session.emit, event)
            )
        )
        session.cleanup.callback(destination.close)
        if manifest.is_draft and not await blocking(lambda _: destination.is_vacant()):
            session.emit(
                events.Waiting("waiting for the sender to finish hashing, to compare with what is here")
            )
            await self._transfer.until(lambda: not manifest.is_draft)
        return destination

    async def _fetch(self, destination: Destination, prepared: Prepared) -> Fetched:
        session, transfer, store = self._session, self._transfer, prepared.store
        manifest, skip = store.manifest, transfer.layout.manifest_generations
        found = [skip + each for each in filter(store.is_complete, range(manifest.generations))]
        self._storage.attach(store)
        copy = await blocking(lambda _: copy_id(session, self._target.folder))
        transfer.hold_back(skip)
        transfer.found([*range(skip), *found])
        transfer.report(copy=copy, done_bytes=transfer.verified_bytes)
        kept_bytes = max(0, transfer.verified_bytes - (manifest.size - manifest.content.covered))
        if prepared.update:
            await update_from_old_files(transfer, prepared.update, session.emit_hashing)
        else:
            await self._follow_draft(store)
            await blocking(lambda _: destination.save_digests())
        await transfer.until(lambda: transfer.verified_bytes == manifest.size)
        return Fetched(destination, store, kept_bytes)

    async def _follow_draft(self, store: StageStore) -> None:
        """Until the last hash. What an earlier run staged is checked as its hashes come, before it is asked for."""
        transfer, storage, skip = self._transfer, self._storage, self._transfer.layout.manifest_generations
        checked = 0 if store.has_progress() else store.manifest.generations
        while checked < store.manifest.generations:
            transfer.hold_back(skip + checked)
            await transfer.until(partial(storage.has_hash, checked))
            batch = range(checked, min(storage.hashed, checked + transfer.width))
            transfer.found(skip + each for each in await blocking(partial(store.check, batch)))
            checked = batch.stop
        transfer.hold_back()
        await transfer.until(lambda: not store.manifest.is_draft)

    async def save_resume_file(self) -> None:
        """After `fetch`. Raises OSError."""
        await self._transfer.settle_all()
        await blocking(lambda _: resume.save(self._target.folder, self._session.secret, self._storage))

    async def commit(self, fetched: Fetched) -> Received:
        """Give everything its final name. Cancelling waits for that."""
        destination, manifest = fetched.destination, fetched.destination.manifest
        waiting = events.Waiting("waiting for the disk to flush and place the files")
        notice = asyncio.get_running_loop().call_later(COMMIT_NOTICE_SECONDS, self._session.emit, waiting)
        try:
            allowance = flush_seconds(manifest.total_bytes, len(manifest.entries))
            removed = await blocking(lambda _: destination.commit(fetched.store), allowance=allowance)
        finally:
            notice.cancel()
        self._progress.cancel()
        total_bytes = manifest.content.covered  # without the gaps that a channel's content may have
        return Received(self._transfer, total_bytes, self._paths(manifest), fetched.kept_bytes, removed)

    def _paths(self, manifest: Manifest) -> list[Path]:
        return [self._target.folder / os.fsdecode(name) for name in manifest.names]

    def stop(self) -> None:
        """Ask for nothing more, and report nothing more."""
        self._transfer.hold_back(0)
        self._watch.cancel()
        self._progress.cancel()
