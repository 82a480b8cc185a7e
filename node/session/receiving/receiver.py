"""What every receiver does, whatever becomes of the bytes: watch for a stall, confirm, and linger."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

from ....overlay.layout import Kind
from ....overlay.transfer.deltas import DeltaKind, Key
from ... import events
from ...data.storage import Storage
from ...destination.index import earlier_manifests
from ...errors import ShiftcastError
from ...metadata.manifest import Manifest
from ...metadata.packing import Unpacker
from ...metadata.ticket import Ticket
from ...tasks import blocking
from ..incoming import Incoming
from ..session import Session

VISIT_SECONDS = 5.0
LINGER_SECONDS = 30.0
LINGER_IDLE_SECONDS = 3.0
MANIFEST_LEAD_BYTES = 16 << 20


@dataclass(frozen=True)
class Received:
    """What a transfer has put in place."""

    transfer: Incoming
    total_bytes: int
    paths: Sequence[Path] = ()  # at the top level
    kept_bytes: int = 0  # of the total, that were here before this run
    removed_files: int = 0


async def fetch_manifest(transfer: Incoming, storage: Storage) -> Manifest:
    """Fetching stays just ahead of parsing, so little of a manifest past a limit is ever held."""
    layout = transfer.layout
    plan, unpacker = layout.plan, Unpacker()
    for generation in range(layout.manifest_generations):
        transfer.hold_back(generation + max(2, MANIFEST_LEAD_BYTES // plan.generation_bytes))
        await transfer.until(partial(transfer.completed.__contains__, generation))
        await asyncio.to_thread(unpacker.feed, storage.read(generation))
    transfer.hold_back()
    if not layout.manifest_generations:
        await asyncio.to_thread(unpacker.feed, storage.metainfo.manifest)
    return _adopt(storage, unpacker.finish())


async def patch_manifest(transfer: Incoming, storage: Storage, folder: Path) -> Manifest | None:
    """From the sender's patch, if the manifest that it was made against is that of an earlier download here."""
    if not transfer.layout.manifest_generations:
        return None
    transfer.hold_back(0)
    earlier = earlier_manifests(folder)
    if not (newest := await blocking(lambda _: next(earlier, None))):
        return None
    if not (patch := await transfer.fetch_delta(Key(int(DeltaKind.MANIFEST), 0))):
        return None

    def apply(_: object) -> Manifest | None:
        from ...delta.manifests import apply_patch

        encoded = apply_patch(patch, chain([newest], earlier))
        return Manifest.parse(encoded) if encoded else None

    return _adopt(storage, manifest) if (manifest := await blocking(apply)) else None


def _adopt(storage: Storage, manifest: Manifest) -> Manifest:
    plan = storage.metainfo.plan
    if (manifest.size, manifest.generation_bytes) != (plan.content_size, plan.generation_bytes):
        raise ShiftcastError("the manifest disagrees with the ticket; ask for a new ticket")
    storage.adopt(manifest)
    return manifest


async def conclude(session: Session, received: Received, *, quietly: bool = False) -> None:
    """Everything is verified and in place: say so here, and to the source."""
    transfer, total = received.transfer, received.total_bytes
    transfer.finish()
    session.emit(events.Progress(total, total, len(transfer.neighbours), transfer.traffic))
    if not quietly:
        paths = [str(path) for path in received.paths]
        session.emit_complete(total, paths, received.kept_bytes, received.removed_files)
    may_dial = session.options.neighbours is None
    if transfer.must_visit or (may_dial and not await transfer.source_answers()):
        await session.visit(transfer.roster.own, VISIT_SECONDS if transfer.layout.plan.receivers else 1.0)


async def linger(transfer: Incoming) -> None:
    """Stay while neighbours draw on us. Once the source may be gone, we could be their only hope."""
    plan = transfer.layout.plan
    needed = plan.leave_early or plan.kind != Kind.FILES
    idle_seconds = LINGER_IDLE_SECONDS * (3 if plan.leave_early else 1)
    began = moved_at = time.monotonic()
    uploaded = transfer.traffic.uploaded_bytes
    while transfer.drawn_on:
        await transfer.changed()
        now = time.monotonic()
        if uploaded != (uploaded := transfer.traffic.uploaded_bytes):
            moved_at = now
        if now - moved_at > idle_seconds or (not needed and now - began > LINGER_SECONDS):
            return


def offer_ticket(session: Session, ticket: Ticket) -> None:
    """A ticket that leads newcomers to this peer."""
    session.emit(events.TicketReady(str(replace(ticket, addresses=session.addresses))))
