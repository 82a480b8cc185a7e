"""What every receiver does, whatever becomes of the bytes: watch for a stall, confirm, and linger."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ...overlay.layout import Kind
from .. import events
from ..data.storage import Storage
from ..errors import ShiftcastError
from ..metadata.manifest import Manifest
from ..metadata.packing import Unpacker
from ..metadata.ticket import Ticket
from .confirmation import is_confirmed
from .driver import Driver
from .session import Session

VISIT_SECONDS = 5.0
LINGER_SECONDS = 30.0
LINGER_IDLE_SECONDS = 3.0
MANIFEST_LEAD_BYTES = 16 << 20


async def fetch_manifest(driver: Driver, storage: Storage) -> Manifest:
    """Fetching stays just ahead of parsing, so little of a manifest past a limit is ever held."""
    peer, layout = driver.peer, driver.peer.layout
    plan, unpacker = layout.plan, Unpacker()
    for generation in range(layout.manifest_generations):
        peer.hold_back(generation + max(2, MANIFEST_LEAD_BYTES // plan.generation_bytes))
        await driver.until(partial(peer.picker.whole.__contains__, generation))
        await asyncio.to_thread(unpacker.feed, storage.read(generation))
    peer.hold_back()
    if not layout.manifest_generations:
        await asyncio.to_thread(unpacker.feed, storage.metainfo.manifest)
    manifest = unpacker.finish()
    if (manifest.size, manifest.generation_bytes) != (plan.content_size, plan.generation_bytes):
        raise ShiftcastError("the manifest disagrees with the ticket; ask for a new ticket")
    storage.adopt(manifest)
    return manifest


async def conclude(
    session: Session,
    driver: Driver,
    total_bytes: int,
    paths: Sequence[str] = (),
    *,
    removed_files: int = 0,
    quietly: bool = False,
) -> None:
    """Everything is verified and in place: say so here, and to the source."""
    peer = driver.peer
    peer.handle_finished()
    driver.wake()
    session.emit(events.Progress(total_bytes, total_bytes, len(peer.neighbours), driver.traffic))
    if not quietly:
        session.emit_complete(total_bytes, paths, removed_files)
    if peer.must_visit or not await is_confirmed(session, driver):
        await session.visit(peer.roster.own, VISIT_SECONDS if peer.layout.plan.receivers else 1.0)


async def linger(driver: Driver) -> None:
    """Stay while neighbours draw on us. Once the source may be gone, we could be their only hope."""
    plan = driver.peer.layout.plan
    needed = plan.leave_early or plan.kind != Kind.FILES
    began = moved_at = time.monotonic()
    uploaded = driver.uploader.uploaded_bytes

    def done() -> bool:
        nonlocal moved_at, uploaded
        now = time.monotonic()
        if uploaded != (uploaded := driver.uploader.uploaded_bytes):
            moved_at = now
        idle = now - moved_at > LINGER_IDLE_SECONDS * (3 if plan.leave_early else 1)
        return not driver.peer.drawn_on or idle or (not needed and now - began > LINGER_SECONDS)

    await driver.until(done)


def offer_ticket(session: Session, ticket: Ticket) -> None:
    """A ticket that leads newcomers to this peer."""
    session.emit(events.TicketReady(str(replace(ticket, addresses=session.handshaker.addresses))))
