"""A peer's part in a channel. Each version has a swarm of its own, which the peer joins when it leaves the last."""

import asyncio
import contextlib
import gc
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ...overlay.membership.view import Need
from ...overlay.wire import messages as m
from .. import events
from ..metadata.metainfo import Metainfo
from ..metadata.ticket import Ticket
from ..net.connector import Unreachable
from ..session.driver import Driver
from ..session.resume import read_fields, write_fields
from ..session.session import Session
from ..tasks import background, blocking, unless
from ..text import reason_for

T = TypeVar("T")

FEW_NEIGHBOURS = 3
CATCH_UP_SECONDS = 2.0
# Between calls to the sender: the shortest pause, the longest while out of touch, and the longest.
TICK_SECONDS, RETRY_SECONDS, CHECK_SECONDS = 0.5, 3.0, 30.0
SAVE_SECONDS = 5.0
# With no data for this long, a superseded version is given up: beside the source or a relay, and elsewhere.
SERVED_STALL_SECONDS, STALL_SECONDS = 20.0, 4.0
STALL_POLL_SECONDS, PAUSE_SECONDS = 0.1, 0.3  # after the latter, the source is asked
COLLECTING_SHARE = 1 / 50  # of the time, at most


@dataclass(eq=False)
class PastSwarm:
    """This peer's part in one version, after the tasks of that have ended."""

    session: Session
    mark: m.HaveVersion
    driver: Driver
    cleanup: contextlib.ExitStack

    async def close(self) -> None:
        self.session.handshaker.leave(self.mark)
        self.session.drivers.remove(self.driver)
        self.driver.stop()
        with self.cleanup:
            await self.driver.cache.close()
        self.session.earlier_traffic += self.driver.traffic


async def await_stall(session: Session, driver: Driver, stays: Callable[[], bool]) -> None:
    """For a version that is superseded: until nobody serves it, or this peer no longer `stays` for it."""
    peer, loop, call_at = driver.peer, asyncio.get_running_loop(), 0.0
    async with background() as tasks:
        while stays():
            starved = loop.time() - peer.fed_at
            served = any(each.is_source or each.is_relay for each in peer.neighbours.values())
            if starved > (SERVED_STALL_SECONDS if served else STALL_SECONDS):
                return
            if starved > PAUSE_SECONDS and not served:
                if session.handshaker.source_has_left:
                    return
                if loop.time() >= call_at:  # which brings a link to the source, or word that it has left
                    call_at = loop.time() + RETRY_SECONDS
                    tasks.create_task(_call(session, session.origins, Need.STARVING))
            await asyncio.sleep(STALL_POLL_SECONDS)


async def _call(session: Session, contacts: list[m.Contact], need: Need) -> bool:
    async def call(contact: m.Contact) -> bool:
        with contextlib.suppress(Unreachable):
            await session.handshaker.call(contact, need, m.encode(m.Statuses(())))
            return True
        return False

    if session.options.neighbours is not None:  # a fixed topology
        return False
    async with background() as tasks:
        return any([await each for each in [tasks.create_task(call(each)) for each in contacts]])


class Subscription:
    """The file at `path` keeps the version that was last placed, and some peers to call after a restart."""

    def __init__(self, session: Session, key: bytes, path: Path | None = None) -> None:
        self.versions = session.open_channel(key)
        self.mark = m.HaveVersion()  # of the swarm that this peer is in
        self._session = session
        self._path = path
        self._current: m.SignedVersion | None = None
        self._fields: dict[str, Any] = {}
        self._saving = asyncio.Lock()
        self._warned = False
        self._collect_at = 0.0
        self._cleanup = session.cleanup.enter_context(contextlib.ExitStack())

    async def recall(self) -> None:
        path = self._path
        self._fields = await blocking(lambda _: read_fields(path)) if path else {}
        for name in ("version", "peers"):
            with contextlib.suppress(m.Violation, KeyError, TypeError):
                match m.decode(self._fields[name]):
                    case m.SignedVersion() as version:
                        self.versions.learn(version)
                    case m.Contacts(contacts):
                        self._session.contacts = list(map(m.Contact._make, contacts))

    async def join(self, ticket: Ticket, *, patient: bool, alone: bool) -> None:
        """Learn the newest version. A peer that may start `alone` is content with the one that it recalls."""
        session = self._session
        await self.recall()
        if alone and self.versions.newest:
            session.rejoin(ticket, self.versions.metainfo())
        else:
            await session.join(ticket, patient=patient)
        assert self.versions.newest
        if self.versions.newest.addresses != ticket.addresses or not session.handshaker.has_metainfo.is_set():
            session.meet(self.versions.newest.addresses)  # whoever gave us the version may be behind
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(CATCH_UP_SECONDS):
                    await _call(session, session.origins, Need.NONE)
        session.tasks.create_task(self._keep_in_touch())

    @contextlib.asynccontextmanager
    async def swarm(
        self, *, finishing: bool = False, leave: Callable[[PastSwarm], Awaitable[None]] = PastSwarm.close
    ) -> AsyncIterator[Metainfo]:
        """Leave the last swarm, for the block to start the newest version's.

        Its tasks end with the block. Its driver and its cleanup last until the next swarm, or the session's end.
        A peer that is `finishing` gets links for this version even once it is superseded.
        """
        session = self._session
        await self._leave(leave)
        self._collect_garbage()
        self._current, mark, metainfo = self.versions.newest, self.versions.mark, self.versions.metainfo()
        assert self._current
        session.handshaker.enter(mark, keep=finishing)
        if metainfo.plan.source != session.handshaker.connector.identity.peer:
            session.meet(self._current.addresses)
            session.contacts = [m.Contact(metainfo.plan.source, self._current.addresses), *session.contacts]
        if mark.number != self.mark.number:
            session.emit(events.NewVersion(mark.number))
        self.mark, session.version = mark, mark.number
        lasting = session.tasks, session.cleanup
        try:
            async with background() as tasks:
                session.tasks, session.cleanup = tasks, self._cleanup
                yield metainfo
        finally:
            session.tasks, session.cleanup = lasting

    async def _leave(self, leave: Callable[[PastSwarm], Awaitable[None]]) -> None:
        session = self._session
        if (driver := session.driver) in session.drivers:
            source = driver.peer.layout.plan.source
            session.contacts = [each for each in session.known_contacts() if each.peer != source]
            await leave(PastSwarm(session, self.mark, driver, self._cleanup.pop_all()))
            session.began = time.monotonic()

    def _collect_garbage(self) -> None:
        """A swarm's objects are few, large and in cycles. Python counts objects, and would let many pile up."""
        if (began := time.monotonic()) >= self._collect_at:
            gc.collect()
            self._collect_at = began + (time.monotonic() - began) / COLLECTING_SHARE

    async def superseded(self) -> None:
        await self.versions.newer_than(self.mark)

    async def unless_superseded(
        self, work: Coroutine[Any, Any, T], stays: Callable[[], bool] = lambda: False
    ) -> tuple[T] | None:
        """While this peer `stays` and data comes, a newer version has to wait."""

        async def given_up() -> None:
            await self.superseded()
            if (driver := self._session.driver) and stays():
                self._session.handshaker.stay_behind()
                await await_stall(self._session, driver, stays)

        return await unless(given_up(), work)

    async def remember_version(self) -> None:
        """Before it is placed. From then on no earlier one is taken, even after a restart."""
        assert self._current
        await self._save(version=m.encode(self._current))

    async def remember_peers(self) -> None:
        """Until cancelled."""
        while True:
            await asyncio.sleep(SAVE_SECONDS)
            await self._save()

    async def _save(self, **changes: bytes) -> None:
        async with self._saving:
            path, driver, fields = self._path, self._session.driver, self._fields | changes
            neighbours = sorted(each.contact for each in driver.peer.neighbours.values()) if driver else []
            if neighbours:
                fields["peers"] = m.encode(m.Contacts(neighbours[: m.MAX_CONTACTS], False))
            if not path or fields == self._fields:
                return
            try:
                await blocking(lambda _: write_fields(path, fields))
                self._fields = fields
            except OSError as error:
                if changes and not self._warned:
                    self._warned = True
                    self._session.emit(
                        events.Warned(f"a restart will forget the version: {reason_for(error)}")
                    )

    async def _keep_in_touch(self) -> None:
        """Versions flood along links. These calls find a sender that has come back, and mend a split swarm."""
        session, pause, due = self._session, TICK_SECONDS, 0.0
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if not session.driver or self.mark != self.versions.mark:
                continue
            neighbours = list(session.driver.peer.neighbours.values())
            few = len(neighbours) < FEW_NEIGHBOURS
            if any(each.is_source for each in neighbours):
                pause, due = TICK_SECONDS, 0.0
            elif time.monotonic() >= due - few * max(0, pause - RETRY_SECONDS):
                linked = {each.contact.addresses for each in neighbours}
                calls = [each for each in session.origins if each.addresses not in linked]
                if few and (
                    others := [each for each in session.known_contacts() if each.addresses not in linked]
                ):
                    calls.append(random.choice(others))
                reached = await _call(session, calls, Need.FEW if few else Need.VISIT)
                pause = min(2 * pause, CHECK_SECONDS if reached and not few else RETRY_SECONDS)
                due = time.monotonic() + pause * random.uniform(0.5, 1)
