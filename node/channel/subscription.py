"""A peer's part in a channel. Each version has a swarm of its own, which the peer joins when it leaves the last."""

import asyncio
import contextlib
import gc
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

from ...overlay.membership.view import Need
from ...overlay.wire import messages as m
from .. import events
from ..fs.stored import read_fields, write_fields
from ..metadata.metainfo import Metainfo
from ..metadata.ticket import Ticket
from ..session.incoming import Incoming
from ..session.session import Session
from ..session.transfer import Transfer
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


class Subscription:
    """The file at `path` keeps the version that was last placed, and some peers to call after a restart."""

    def __init__(self, session: Session, key: bytes, path: Path | None = None) -> None:
        self.versions, self._router = session.open_channel(key)
        self.mark = m.HaveVersion()  # of the swarm that this peer is in
        self._session = session
        self._path = path
        self._current: m.SignedVersion | None = None
        self._fields: dict[str, Any] = {}
        self._saving = asyncio.Lock()
        self._warned = False
        self._collect_at = 0.0
        self._cleanup = session.cleanup.enter_context(contextlib.ExitStack())  # of the latest version
        self._past: dict[Transfer, tuple[m.HaveVersion, contextlib.ExitStack]] = {}

    async def load(self) -> None:
        path = self._path
        self._fields = await blocking(lambda _: read_fields(path)) if path else {}
        for name in ("version", "peers"):
            with contextlib.suppress(m.Violation, KeyError, TypeError):
                match m.decode(self._fields[name]):
                    case m.SignedVersion() as version:
                        self.versions.learn(version)
                    case m.Contacts(contacts):
                        self._session.begin_with(list(map(m.Contact._make, contacts)))

    async def join(self, ticket: Ticket, *, patient: bool, alone: bool) -> None:
        """Learn the newest version. A peer that may start `alone` is content with the one that it has saved."""
        session = self._session
        await self.load()
        if has_met_nobody := bool(alone and self.versions.newest):
            session.rejoin(ticket)
        else:
            await session.join(ticket, patient=patient)
        assert self.versions.newest
        if self.versions.newest.addresses != ticket.addresses or has_met_nobody:
            session.meet(self.versions.newest.addresses)  # whoever gave us the version may be behind
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(CATCH_UP_SECONDS):
                    await self._call(session.origins, Need.NONE)
        session.tasks.create_task(self._keep_in_touch())

    @contextlib.asynccontextmanager
    async def swarm(
        self, *, finishing: bool = False, leave: Callable[[], Awaitable[None]] | None = None
    ) -> AsyncIterator[Metainfo]:
        """Leave the last swarm, for the block to start the newest version's.

        Its tasks end with the block. Its transfer and its cleanup last until the next swarm, or the session's end.
        Whoever gives `leave` takes the last transfer over then, and calls `retire` for it later.
        """
        session, last = self._session, self._session.transfer
        contacts = session.known_contacts()
        if last and last in session.transfers and last not in self._past:
            contacts = [each for each in contacts if each.peer != last.layout.plan.source]
            self._past[last] = self.mark, self._cleanup.pop_all()
            await (leave() if leave else self.retire(last))
            session.restart_clock()
        self._collect_garbage()
        self._current, metainfo, before = self.versions.newest, self.versions.metainfo(), self.mark
        assert self._current
        self.enter(finishing=finishing)
        if metainfo.plan.source != session.identity:
            session.meet(self._current.addresses)
            contacts = [m.Contact(metainfo.plan.source, self._current.addresses), *contacts]
        session.begin_with(contacts)
        if self.mark.number != before.number:
            session.emit(events.NewVersion(self.mark.number))
        async with session.scope(self.mark.number, self._cleanup):
            yield metainfo

    def enter(self, *, finishing: bool) -> None:
        """The next transfer is the newest version's. If it is `finishing`, it gets links even once superseded."""
        self.mark = self.versions.mark
        self._router.enter(self.mark, keep=finishing)

    def stay_behind(self) -> None:
        """This peer enters no later version for now, so links for one are of no use."""
        self._router.stay_behind()

    def watch_stragglers(self, on_straggler: Callable[[bytes, bool], None]) -> None:
        """It is told of each peer that keeps a version, and whether that is one which we have left."""
        self._router.on_straggler = on_straggler

    async def retire(self, transfer: Transfer) -> None:
        mark, cleanup = self._past.pop(transfer)
        self._router.leave(mark)
        with cleanup:
            await self._session.retire(transfer)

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
        return await unless(self.given_up(stays), work)

    async def given_up(self, stays: Callable[[], bool]) -> None:
        """Until this version is superseded, and nobody serves it or this peer no longer `stays` for it."""
        await self.superseded()
        transfer, loop, call_at = self._session.transfer, asyncio.get_running_loop(), 0.0
        async with background() as tasks:
            while isinstance(transfer, Incoming) and stays():
                self.stay_behind()
                starved = loop.time() - transfer.fed_at
                served = any(each.is_source or each.is_relay for each in transfer.neighbours.values())
                if starved > (SERVED_STALL_SECONDS if served else STALL_SECONDS):
                    return
                if starved > PAUSE_SECONDS and not served:
                    if self._router.source_has_left:
                        return
                    if loop.time() >= call_at:  # which brings a link to the source, or word that it has left
                        call_at = loop.time() + RETRY_SECONDS
                        tasks.create_task(self._call(self._session.origins, Need.STARVING))
                await asyncio.sleep(STALL_POLL_SECONDS)

    async def _call(self, contacts: list[m.Contact], need: Need) -> bool:
        session = self._session
        if session.options.neighbours is not None:  # a fixed topology
            return False
        async with background() as tasks:
            return any(
                [await call for call in [tasks.create_task(session.call(each, need)) for each in contacts]]
            )

    async def save_version(self) -> None:
        """Before it is placed. From then on no earlier one is taken, even after a restart."""
        assert self._current
        await self._save(version=m.encode(self._current))

    async def save_peers(self) -> None:
        """Until cancelled."""
        while True:
            await asyncio.sleep(SAVE_SECONDS)
            await self._save()

    async def _save(self, **changes: bytes) -> None:
        async with self._saving:
            path, transfer, fields = self._path, self._session.transfer, self._fields | changes
            neighbours = sorted(each.contact for each in transfer.neighbours.values()) if transfer else []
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
                    self._session.warn(f"a restart will forget the version: {reason_for(error)}")

    async def _keep_in_touch(self) -> None:
        """Versions flood along links. These calls find a sender that has come back, and mend a split swarm."""
        session, pause, due = self._session, TICK_SECONDS, 0.0
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if not session.transfer or self.mark != self.versions.mark:
                continue
            neighbours = list(session.transfer.neighbours.values())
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
                reached = await self._call(calls, Need.FEW if few else Need.VISIT)
                pause = min(2 * pause, CHECK_SECONDS if reached and not few else RETRY_SECONDS)
                due = time.monotonic() + pause * random.uniform(0.5, 1)
