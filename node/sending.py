"""`send`: be the source of some files."""

import asyncio
import contextlib
import math
import os
import secrets
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from typing import Any

from ..overlay.demand import held_together
from ..overlay.layout import Kind, Plan, shape_for
from ..overlay.messages import MAX_ADDRESSES, Contact
from . import events
from .addresses import parse_address
from .content.packing import pack
from .content.source import Source, scan
from .driver import Driver
from .errors import ShiftcastError
from .head import INLINE_MANIFEST_BYTES, MAX_RECEIVERS, Publisher
from .options import Options
from .shelf import FileShelf
from .station import Station, open_station
from .tasks import blocking
from .ticket import Ticket

StrPath = str | os.PathLike[str]
MAX_REMEMBERED = 1 << 16
PATROL_SECONDS = 0.25


class Sender:
    """A running source. Made by `send` and `send_stream`."""

    def __init__(self, ticket: str, work: asyncio.Task[None]) -> None:
        self.ticket = ticket
        self._work = work

    async def wait(self) -> None:
        """Until the job is done; for ever, if neither `receivers` nor `leave_early` sets an end."""
        await asyncio.shield(self._work)


class Confirmations:
    """The receivers that have said they are finished: neighbours, and all those in the roster."""

    def __init__(self, station: Station, driver: Driver) -> None:
        self._station = station
        self._finishers = driver.peer.roster.finishers
        self._peers: set[bytes] = set()

    def count(self) -> int:
        while self._finishers:
            if (peer := self._finishers.pop()) not in self._peers and len(self._peers) < MAX_REMEMBERED:
                self._peers.add(peer)
                self._station.emit(events.Confirmed(peer.hex(), len(self._peers)))
        return len(self._peers)


def check_receivers(receivers: int | None) -> int:
    if receivers is not None and not 1 <= receivers <= MAX_RECEIVERS:
        raise ValueError(f"receivers must be from 1 to {MAX_RECEIVERS}")
    return receivers or 0


def relay_contacts(via: Sequence[str]) -> list[Contact]:
    if isinstance(via, str) or len(via) >= MAX_ADDRESSES:
        raise ValueError(f"via takes a list of at most {MAX_ADDRESSES - 1} addresses")
    contacts = [Contact(b"", (parse_address(address, None),)) for address in via]
    if not all(contact.addresses[0][1] for contact in contacts):
        raise ValueError("a relay's port cannot be 0")
    return contacts


@contextlib.asynccontextmanager
async def publishing(
    station: Station,
    secret: bytes,
    publisher: Publisher,
    shelf: FileShelf | None,
    relays: list[Contact],
    work: Callable[[Driver], Coroutine[Any, Any, None]],
) -> AsyncIterator[Sender]:
    """Start the source's driver and its `work`. If that fails, the receivers are told why."""

    async def run() -> None:
        try:
            await work(driver)
        except ShiftcastError as error:
            driver.peer.publish(publisher.abort(str(error)), asyncio.get_running_loop().time())
            raise

    driver = station.start(publisher.head, shelf, pinned=relays)
    driver.uploader.sign = publisher.prove
    addresses = (*(contact.addresses[0] for contact in relays), *station.switchboard.addresses)
    ticket = str(Ticket(secret, publisher.head.pin, addresses[:MAX_ADDRESSES]))
    station.began = time.monotonic()
    station.emit(events.TicketReady(ticket))
    task = station.tasks.create_task(run())
    try:
        yield Sender(ticket, task)
    finally:
        if publisher.head.plan.kind != Kind.FILES and not driver.peer.layout.ended and not task.done():
            driver.peer.publish(
                publisher.abort("it was stopped before the end of the stream"),
                asyncio.get_running_loop().time(),
            )
        task.cancel()


@contextlib.asynccontextmanager
async def send(
    paths: StrPath | Sequence[StrPath],
    *,
    receivers: int | None = None,
    leave_early: bool = False,
    exclude: Sequence[str] = (),
    via: Sequence[str] = (),
    options: Options | None = None,
    on_event: events.Listener | None = None,
) -> AsyncIterator[Sender]:
    """Hash the files and folders, and serve them until the block ends.

    A failure, such as a file that changes, ends the block with ShiftcastError.
    """
    wanted, relays, secret = check_receivers(receivers), relay_contacts(via), secrets.token_bytes(16)
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    patterns = [exclude] if isinstance(exclude, str) else exclude
    async with open_station(secret, options, on_event) as station:
        limit, warn = station.options.upload_limit, station.warn_from_thread()

        def shape(size: int, entries: int) -> tuple[int, int]:
            return shape_for(size + 64 * entries, limit)

        def generation_bytes(size: int, entries: int) -> int:
            return math.prod(shape(size, entries))

        source = await blocking(
            lambda report: scan(
                listed, exclude=patterns, generation_bytes=generation_bytes, progress=report, warn=warn
            ),
            station.emit_hashing,
        )
        station.cleanup.callback(source.close)
        manifest = await asyncio.to_thread(pack, source.manifest)
        generation_size, _ = shape(source.manifest.size, len(source.manifest.entries))
        plan = Plan(
            Kind.FILES,
            station.switchboard.connector.identity.peer,
            source.manifest.generation_bytes // generation_size,
            len(manifest) if len(manifest) > INLINE_MANIFEST_BYTES else 0,
            source.manifest.size,
            wanted,
            frugal=bool(leave_early),
            generation_size=generation_size,
        )
        publisher = Publisher(plan, manifest)
        shelf = FileShelf(publisher.head, manifest)
        shelf.manifest, shelf.disk = source.manifest, source
        async with publishing(
            station, secret, publisher, shelf, relays, lambda driver: _serve(station, driver, source)
        ) as sender:
            yield sender


async def _patrol(driver: Driver, source: Source) -> None:
    pause = PATROL_SECONDS
    try:
        while True:
            await asyncio.sleep(pause)
            began = time.monotonic()
            await blocking(source.patrol)
            pause = max(PATROL_SECONDS, 10 * (time.monotonic() - began))  # the transfer comes first
    except ShiftcastError as error:
        driver.fail(error)


async def _serve(station: Station, driver: Driver, source: Source) -> None:
    peer, plan = driver.peer, driver.peer.layout.plan
    confirmations, timeout = Confirmations(station, driver), station.options.timeout
    station.show_progress(lambda: min(driver.uploader.uploaded_bytes, plan.content_size), plan.content_size)
    awaited = (
        f"{plan.receivers} receivers"
        if plan.receivers > 1
        else "a receiver"
        if plan.receivers
        else "receivers"
    )
    station.emit(events.Waiting(f"waiting for {awaited} to run: shiftcast get TICKET"))
    seen, moved_at, check_at = (0, 0), time.monotonic(), 0.0

    def done() -> bool:
        nonlocal seen, moved_at, check_at
        now, confirmed = time.monotonic(), confirmations.count()
        if seen != (seen := (confirmed, driver.uploader.uploaded_bytes)):
            moved_at = now
        if plan.frugal and now >= check_at and len(peer.roster.reports) >= plan.receivers:
            check_at = now + 0.02
            if confirmed or held_together(peer.layout, peer.neighbours.values()):
                return True
        if timeout and now - moved_at > timeout:
            if confirmed < max(1, plan.receivers):
                raise ShiftcastError(
                    f"nothing moved for {timeout:g} s, and {confirmed} of {awaited} had finished"
                )
            return True
        return 0 < plan.receivers <= confirmed

    patrol = station.tasks.create_task(_patrol(driver, source))
    try:
        await driver.until(done)
    finally:
        patrol.cancel()
    station.emit_complete(plan.content_size)
