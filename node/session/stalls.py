"""Says what a receiver or a relay is waiting for, and gives up after its timeout."""

import asyncio
import math

from ...overlay.layout import Kind
from .. import events
from ..errors import ShiftcastError
from ..options import DEFAULT_TIMEOUT
from ..tasks import DiskCalls
from .driver import Driver
from .session import Session

WATCH_SECONDS = 0.25
STARVING_NOTICE_SECONDS, IDLE_NOTICE_SECONDS = 3.0, 10.0
MARGIN_SECONDS = 3.0  # so that the sender's own timeout, which knows the cause and may remove it, comes first
_DISK = "the disk to take what has arrived"


async def watch(session: Session, driver: Driver, *, patient: bool = False) -> None:
    """A peer starves while it lacks a supplier, and is idle while it has one and still gets no further.

    Without a timeout it may be idle for ever, and if it is `patient` also starve.
    """
    peer, given = driver.peer, session.options.timeout
    timeout = given or (math.inf if patient else DEFAULT_TIMEOUT)
    files, is_relay = peer.layout.plan.kind == Kind.FILES, session.handshaker.is_relay
    fed, progress, starved, idle, said = (peer.fed_at, 0), _progress(driver, ""), 0.0, 0.0, set()
    while not peer.finished:
        # Counted in ticks, so that time spent suspended is not held against the swarm.
        await asyncio.sleep(WATCH_SECONDS)
        starved, idle = starved + WATCH_SECONDS, idle + WATCH_SECONDS
        if fed != (fed := (peer.fed_at, driver.uploader.uploaded_bytes if is_relay else 0)):
            starved = 0.0
        awaited = "" if is_relay else _awaited(driver)
        if progress != (progress := _progress(driver, awaited)) or not awaited:
            idle = 0.0
        cause = "no neighbour has what is missing" if peer.neighbours else "the sender and all peers are gone"
        if starved >= max(timeout, 0 if files else 2):
            again = "run relay again" if is_relay else "progress is kept, so run get again"
            advice = f"{again} once a sender is up, with its new ticket if it has one"
            outcome = advice if files else "the stream was cut off before its end"
            return driver.fail(ShiftcastError(f"nothing arrived for {timeout:g} s: {cause}; {outcome}"))
        if starved == STARVING_NOTICE_SECONDS:
            limit = f"up to {timeout:g} s " if timeout < math.inf else ""
            session.emit(events.Waiting(f"waiting {limit}for data: {cause}"))
        if given and idle >= given + MARGIN_SECONDS:
            stalled = f"no progress for {given:g} s while waiting for {awaited}"
            return driver.fail(ShiftcastError(f"{stalled}; if that is only slow, raise --timeout"))
        if idle >= IDLE_NOTICE_SECONDS and starved < STARVING_NOTICE_SECONDS and awaited not in said:
            said.add(awaited)  # once only, since a producer may rest again and again
            session.emit(events.Waiting(f"waiting for {awaited}"))


def _progress(driver: Driver, awaited: str) -> tuple[int, ...]:
    """No heartbeat changes it."""
    peer, traffic, calls = driver.peer, driver.traffic, DiskCalls.count if awaited == _DISK else 0
    received = traffic.source_bytes + traffic.peer_bytes
    return received, driver.verified_bytes, peer.picker.hashed, peer.layout.end, calls


def _awaited(driver: Driver) -> str:
    """What holds this receiver up, where that is not the network. A live stream may rest as long as it likes."""
    peer, kind = driver.peer, driver.peer.layout.plan.kind
    if kind == Kind.FILES and any(each.full for each in peer.picker.open.values()):
        return _DISK
    if kind == Kind.FILES and not peer.picker.all_hashed:
        return "the sender to read more from its disk or origin"
    if kind == Kind.STREAM and not peer.layout.ended and peer.roster.own.position >= peer.layout.end:
        return "the sender's producer, or its other receivers"
    return ""
