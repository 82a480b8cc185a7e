"""Says what a receiver or a relay is waiting for, and gives up after its timeout."""

import asyncio
import math

from ....overlay.layout import Kind
from ... import events
from ...errors import ShiftcastError
from ...options import DEFAULT_TIMEOUT
from ...tasks import DiskCalls
from ..incoming import Incoming
from ..session import Session

WATCH_SECONDS = 0.25
STARVING_NOTICE_SECONDS = 3.0  # before it says that nobody supplies it
IDLE_NOTICE_SECONDS = 10.0  # before it names a slow disk, origin or producer, whose short pauses are normal
MARGIN_SECONDS = 3.0  # so that the sender's own timeout, which knows the cause and may remove it, comes first
_DISK = "the disk to take what has arrived"


async def watch(session: Session, transfer: Incoming, *, patient: bool = False) -> None:
    """A peer starves while it lacks a supplier, and is idle while it has one and still gets no further.

    Without a timeout it may be idle for ever, and if it is `patient` also starve.
    """
    given = session.options.timeout
    timeout = given or (math.inf if patient else DEFAULT_TIMEOUT)
    files, is_relay = transfer.layout.plan.kind == Kind.FILES, session.is_relay
    fed, progress, starved, idle, said = (transfer.fed_at, 0), _progress(transfer, ""), 0.0, 0.0, set()
    while not transfer.finished:
        # Counted in ticks, so that time spent suspended is not held against the swarm.
        await asyncio.sleep(WATCH_SECONDS)
        starved, idle = starved + WATCH_SECONDS, idle + WATCH_SECONDS
        if fed != (fed := (transfer.fed_at, transfer.traffic.uploaded_bytes if is_relay else 0)):
            starved = 0.0
        awaited = "" if is_relay else _awaited(transfer)
        if progress != (progress := _progress(transfer, awaited)) or not awaited:
            idle = 0.0
        cause = (
            "no neighbour has what is missing" if transfer.neighbours else "the sender and all peers are gone"
        )
        if starved >= max(timeout, 0 if files else 2):
            again = "run relay again" if is_relay else "progress is kept, so run get again"
            advice = f"{again} once a sender is up, with its new ticket if it has one"
            outcome = advice if files else "the stream was cut off before its end"
            return transfer.fail(ShiftcastError(f"nothing arrived for {timeout:g} s: {cause}; {outcome}"))
        if starved == STARVING_NOTICE_SECONDS:
            limit = f"up to {timeout:g} s " if timeout < math.inf else ""
            session.emit(events.Waiting(f"waiting {limit}for data: {cause}"))
        if given and idle >= given + MARGIN_SECONDS:
            stalled = f"no progress for {given:g} s while waiting for {awaited}"
            return transfer.fail(ShiftcastError(f"{stalled}; if that is only slow, raise --timeout"))
        if idle >= IDLE_NOTICE_SECONDS and starved < STARVING_NOTICE_SECONDS and awaited not in said:
            said.add(awaited)  # once only, since a producer may rest again and again
            session.emit(events.Waiting(f"waiting for {awaited}"))


def _progress(transfer: Incoming, awaited: str) -> tuple[int, ...]:
    """No heartbeat changes it."""
    traffic, calls = transfer.traffic, DiskCalls.count if awaited == _DISK else 0
    received = traffic.source_bytes + traffic.peer_bytes
    return received, transfer.verified_bytes, transfer.hashed, transfer.layout.end, calls


def _awaited(transfer: Incoming) -> str:
    """What holds this receiver up, where that is not the network. A live stream may rest as long as it likes."""
    kind = transfer.layout.plan.kind
    if kind == Kind.FILES and any(rank == full for _, rank, full in transfer.ranks()):
        return _DISK
    if kind == Kind.FILES and (not transfer.all_hashed or transfer.awaits_encodings):
        return "the sender to read more from its disk or origin"
    if (
        kind == Kind.STREAM
        and not transfer.layout.ended
        and transfer.roster.own.position >= transfer.layout.end
    ):
        return "the sender's producer, or its other receivers"
    return ""
