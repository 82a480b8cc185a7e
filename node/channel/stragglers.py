"""The receivers that a channel's sender does not leave behind: on a version that is superseded, or when it stops."""

import asyncio
import math
import time
from collections.abc import Iterable
from typing import NoReturn

from ...overlay.reports import GONE
from ...overlay.wire.messages import MAX_KEPT_VERSIONS
from .. import events
from ..options import DEFAULT_TIMEOUT
from ..session.outgoing import Outgoing
from ..session.session import Session
from ..text import counted
from .subscription import STALL_SECONDS, Subscription

TICK_SECONDS = 0.05
IDLE_SECONDS = 15.0  # three heartbeats of a receiver that is not our neighbour
ARRIVAL_SECONDS = STALL_SECONDS + 2  # for a peer in one version's swarm to turn up in the next
# For a while after a receiver has called too late for its version, each is left in force long enough to be joined.
MISSED_SECONDS, JOINING_SECONDS = 30.0, 2.0
OUTRUN_SECONDS = 60.0  # for which a receiver that was outrun is expected again
NOTICE_SECONDS = 1.0  # before the wait for receivers is explained


class Stragglers:
    """Serves the earlier transfers that `adopt` is given, for as long as `run` finds receivers in them."""

    def __init__(self, session: Session, subscription: Subscription) -> None:
        self._session = session
        self._subscription = subscription
        self._earlier: dict[Outgoing, float] = {}  # with when each last showed life
        self._expected: dict[bytes, float] = {}  # peers, and until when
        self._joined: set[bytes] = set()  # those of them that have joined since the last `adopt`
        self._adopted = asyncio.Event()
        self.lost = asyncio.Event()  # an earlier version was closed because a file no longer held it
        self._outrun_at = self._missed_at = -math.inf
        subscription.watch_stragglers(self._on_straggler)
        session.listeners.append(self._on_event)

    def _on_event(self, event: events.Event) -> None:
        if isinstance(event, events.Joined) and (peer := bytes.fromhex(event.peer)) in self._expected:
            self._joined.add(peer)

    def _on_straggler(self, peer: bytes, has_missed: bool) -> None:
        self._outrun_at = now = time.monotonic()
        if has_missed:
            self._missed_at = now
        self._expect([peer], now)

    def _expect(self, peers: Iterable[bytes], now: float) -> None:
        self._expected = {peer: until for peer, until in self._expected.items() if until > now}
        self._expected |= dict.fromkeys(peers, now + ARRIVAL_SECONDS)
        self._joined &= self._expected.keys()

    @property
    def joining_seconds(self) -> float:
        """The least for which a version should be the newest."""
        return JOINING_SECONDS if time.monotonic() - self._missed_at < MISSED_SECONDS else 0.0

    @property
    def are_outrun(self) -> bool:
        """Some receiver needs longer for a version than the version stays the newest."""
        return bool(self._earlier) or self._expects_outrun

    @property
    def _expects_outrun(self) -> bool:
        return time.monotonic() - self._outrun_at < OUTRUN_SECONDS

    @property
    def have_lost(self) -> bool:
        """Some receiver has asked for what a file no longer held."""
        return self.lost.is_set() or any(
            isinstance(each, Outgoing) and each.is_lacking for each in self._session.transfers
        )

    async def adopt(self, transfer: Outgoing) -> None:
        self._earlier[transfer] = time.monotonic()
        self._joined.clear()
        self._adopted.set()
        await self._review()
        if len(self._earlier) >= MAX_KEPT_VERSIONS:  # with the newest
            idle = [each for each in self._earlier if not _draws(each)]
            await self._close(min(idle, key=self._earlier.__getitem__) if idle else transfer)

    async def run(self) -> NoReturn:
        try:
            while True:
                await self._adopted.wait()
                await asyncio.sleep(TICK_SECONDS)
                await self._review()
                if not self._earlier:
                    self._adopted.clear()
        finally:
            for transfer in list(self._earlier):
                await self._close(transfer)

    async def _review(self) -> None:
        now, expects = time.monotonic(), self._expects_outrun
        for transfer in list(self._earlier):
            self._expect((each.peer for each in transfer.neighbours.values()), now)
            if transfer in self._earlier and (transfer.roster.take_news() or _draws(transfer)):
                self._earlier[transfer] = now
            awaited = _draws(transfer) or (expects and now - self._earlier.get(transfer, now) < IDLE_SECONDS)
            if transfer.is_lacking or not transfer.all_hashed or not awaited:
                await self._close(transfer)

    async def _close(self, transfer: Outgoing) -> None:
        if self._earlier.pop(transfer, None):
            if transfer.is_lacking:
                self.lost.set()
            await self._subscription.retire(transfer)

    async def wait(self) -> None:
        """Until those that are connected have the newest version, or cannot get it, or have stopped moving."""
        session, limit = self._session, self._session.options.timeout or DEFAULT_TIMEOUT
        began = moved_at = time.monotonic()
        seen, said, absent = (0, 0), False, 0
        while (
            isinstance(transfer := session.transfer, Outgoing)
            and not transfer.is_lacking
            and (awaited := self._awaited(transfer))
        ):
            absent = len((awaited & self._expected.keys()) - self._joined - transfer.roster.reports.keys())
            reported = sum(each.done_bytes for each in transfer.roster.reports.values())
            if seen != (seen := (session.traffic.uploaded_bytes, reported)):
                moved_at = time.monotonic()
            who = f"{counted(len(awaited), 'receiver')} to finish version {session.version}"
            if time.monotonic() - moved_at > limit:
                session.warn(f"nothing moved for {limit:g} s; no longer waiting for {who}")
                return
            if not said and time.monotonic() - began > NOTICE_SECONDS:
                said = True
                session.emit(
                    events.Waiting(f"waiting for {who} before stopping; interrupt again to stop now")
                )
            await asyncio.sleep(TICK_SECONDS)
        if said and absent:
            session.warn(
                f"no longer waiting for {counted(absent, 'receiver')} that did not come for version {session.version}"
            )

    def _awaited(self, transfer: Outgoing) -> set[bytes]:
        """Those further off can finish from our neighbours, unless these are relays."""
        now = time.monotonic()
        reports, neighbours = transfer.roster.reports, transfer.neighbours.values()
        # A follower's link alone is no arrival: one that stays on an earlier version makes it, and closes it.
        for each in neighbours:
            if each.is_relay or each.peer in reports or each.asked_at >= each.since:
                self._expected.pop(each.peer, None)  # if it now leaves, it is gone
        awaited = {each for each, until in self._expected.items() if until > now}
        awaited |= {each.peer for each in neighbours if not each.is_relay}
        if any(each.is_relay for each in neighbours):
            awaited |= reports.keys()
        awaited -= {each.peer for each in neighbours if each.finished}
        # One that has it all may still wait for its hook.
        size = transfer.layout.plan.content_size or math.inf
        return awaited - {
            each.peer
            for each in reports.values()
            if each.finished or each.position == GONE or each.done_bytes >= size
        }


def _draws(transfer: Outgoing) -> bool:
    return any(each.draws for each in transfer.neighbours.values())
