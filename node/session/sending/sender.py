"""What every sender does, whatever it sends: give out the ticket, count receivers, and say why it stops."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from typing import Any

from ....overlay.layout import Kind
from ....overlay.wire.messages import MAX_ADDRESSES, Address, Contact
from ... import events
from ...data.storage import Storage
from ...errors import ShiftcastError
from ...metadata.metainfo import MAX_RECEIVERS, Publisher
from ...metadata.ticket import Ticket
from ...options import Multicast
from ...tasks import shared
from ...text import StrPath, counted, parse_address
from ..outgoing import Outgoing
from ..session import Session

Publish = Callable[[StrPath | Sequence[StrPath] | None], Awaitable[int]]


class Sender:
    """A running source. Made by `send` and `send_stream`."""

    def __init__(self, ticket: str, work: asyncio.Task[None], publish: Publish | None = None) -> None:
        self.ticket = ticket
        self._work = work
        self._publish = publish

    async def publish(self, paths: StrPath | Sequence[StrPath] | None = None) -> int:
        """Make these paths, or else the last ones as they are now, the channel's next version. Returns its number.

        Unchanged files make no new version. After a ShiftcastError the last one is still in force.
        """
        if not self._publish:
            raise ShiftcastError("this ticket names one version only; pass channel= to send")
        return await self._publish(paths)

    async def wait(self) -> None:
        """Until the job is done; for ever, if neither `receivers` nor `leave_early` sets an end."""
        await shared(self._work)


def listed(paths: StrPath | Sequence[StrPath]) -> list[StrPath]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def invite(session: Session, wanted: int, ticket: str, flags: str = "") -> None:
    awaited = counted(wanted, "receiver") if wanted else "receivers"
    session.emit(events.Waiting(f"waiting for {awaited}", f"shiftcast get {ticket}{flags}"))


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


def ticket_addresses(session: Session, relays: list[Contact]) -> tuple[Address, ...]:
    return (*(contact.addresses[0] for contact in relays), *session.addresses)[:MAX_ADDRESSES]


@contextlib.asynccontextmanager
async def publishing(
    session: Session,
    publisher: Publisher,
    storage: Storage | None,
    relays: list[Contact],
    work: Callable[[Outgoing], Coroutine[Any, Any, None]],
    multicast: Multicast | None = None,
) -> AsyncIterator[Sender]:
    """Start the source's transfer and its `work`. If that fails, the receivers are told why."""

    async def run() -> None:
        try:
            await work(transfer)
        except ShiftcastError as error:
            transfer.abort(str(error))
            raise

    transfer = session.publish(publisher, storage, relays, multicast)
    ticket = str(Ticket(session.secret, publisher.metainfo.info_hash, ticket_addresses(session, relays)))
    session.restart_clock()
    session.emit(events.TicketReady(ticket))
    plan = publisher.metainfo.plan
    invite(session, plan.receivers, ticket, "" if plan.kind == Kind.FILES else " -o -")
    task = session.tasks.create_task(run())
    try:
        yield Sender(ticket, task)
    finally:
        if plan.kind != Kind.FILES and not transfer.layout.ended and not task.done():
            transfer.abort("it was stopped before the end of the stream")
        task.cancel()
