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
from ..session.session import Session
from ..text import counted
from .subscription import STALL_SECONDS, PastSwarm

TICK_SECONDS = 0.05
IDLE_SECONDS = 15.0  # three heartbeats of a receiver that is not our neighbour
ARRIVAL_SECONDS = STALL_SECONDS + 2  # for a peer in one version's swarm to turn up in the next
# For a while after a receiver has called too late for its version, each is left in force long enough to be joined.
MISSED_SECONDS, JOINING_SECONDS = 30.0, 2.0
OUTRUN_SECONDS = 60.0  # for which a receiver that was outrun is expected again
PATIENCE_SECONDS = 1.0  # before the wait for receivers is explained


class Stragglers:
    """Serves the earlier swarms that `adopt` is given, for as long as `run` finds receivers in them."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._earlier: dict[PastSwarm, float] = {}  # with when each last showed life
        self._expected: dict[bytes, float] = {}  # peers, and until when
        self._adopted = asyncio.Event()
        self.lost = asyncio.Event()  # an earlier version was closed because a file no longer held it
        self._outrun_at = self._missed_at = -math.inf
        session.handshaker.on_straggler = self._on_straggler

    def _on_straggler(self, peer: bytes, has_missed: bool) -> None:
        self._outrun_at = now = time.monotonic()
        if has_missed:
            self._missed_at = now
        self._expect([peer], now)

    def _expect(self, peers: Iterable[bytes], now: float) -> None:
        self._expected = {peer: until for peer, until in self._expected.items() if until > now}
        self._expected |= dict.fromkeys(peers, now + ARRIVAL_SECONDS)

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
        return self.lost.is_set() or any(each.lost for each in self._session.drivers)

    async def adopt(self, swarm: PastSwarm) -> None:
        self._earlier[swarm] = time.monotonic()
        self._adopted.set()
        await self._review()
        if len(self._earlier) >= MAX_KEPT_VERSIONS:  # with the newest
            idle = [each for each in self._earlier if not _draws(each)]
            await self._close(min(idle, key=self._earlier.__getitem__) if idle else swarm)

    async def run(self) -> NoReturn:
        try:
            while True:
                await self._adopted.wait()
                await asyncio.sleep(TICK_SECONDS)
                await self._review()
                if not self._earlier:
                    self._adopted.clear()
        finally:
            for swarm in list(self._earlier):
                await self._close(swarm)

    async def _review(self) -> None:
        now, expects = time.monotonic(), self._expects_outrun
        for swarm in list(self._earlier):
            driver = swarm.driver
            self._expect((each.peer for each in driver.peer.neighbours.values()), now)
            if swarm in self._earlier and (driver.peer.roster.take_news() or _draws(swarm)):
                self._earlier[swarm] = now
            awaited = _draws(swarm) or (expects and now - self._earlier.get(swarm, now) < IDLE_SECONDS)
            if driver.lost or not driver.peer.picker.all_hashed or not awaited:
                await self._close(swarm)

    async def _close(self, swarm: PastSwarm) -> None:
        if self._earlier.pop(swarm, None):
            if swarm.driver.lost:
                self.lost.set()
            await swarm.close()

    async def wait(self) -> None:
        """Until those that are connected have the newest version, or cannot get it, or have stopped moving."""
        session, limit = self._session, self._session.options.timeout or DEFAULT_TIMEOUT
        began = moved_at = time.monotonic()
        seen, said = (0, 0), False
        while (driver := session.driver) and not driver.lost and (awaited := self._awaited()):
            reported = sum(each.done_bytes for each in driver.peer.roster.reports.values())
            if seen != (seen := (sum(each.uploader.uploaded_bytes for each in session.drivers), reported)):
                moved_at = time.monotonic()
            who = f"{counted(len(awaited), 'receiver')} to finish version {session.version}"
            if time.monotonic() - moved_at > limit:
                session.emit(events.Warned(f"nothing moved for {limit:g} s; no longer waiting for {who}"))
                return
            if not said and time.monotonic() - began > PATIENCE_SECONDS:
                said = True
                session.emit(
                    events.Waiting(f"waiting for {who} before stopping; interrupt again to stop now")
                )
            await asyncio.sleep(TICK_SECONDS)

    def _awaited(self) -> set[bytes]:
        """Those further off can finish from our neighbours, unless these are relays."""
        assert self._session.driver
        peer, now = self._session.driver.peer, time.monotonic()
        reports, neighbours = peer.roster.reports, peer.neighbours.values()
        for each in neighbours:  # they have come, and if they now leave they are gone
            self._expected.pop(each.peer, None)
        awaited = {each for each, until in self._expected.items() if until > now}
        awaited |= {each.peer for each in neighbours if not each.is_relay}
        if any(each.is_relay for each in neighbours):
            awaited |= reports.keys()
        awaited -= {each.peer for each in neighbours if each.finished}
        size = peer.layout.plan.content_size or math.inf  # one that has it all may still wait for its hook
        return awaited - {
            each.peer
            for each in reports.values()
            if each.finished or each.position == GONE or each.done_bytes >= size
        }


def _draws(swarm: PastSwarm) -> bool:
    return any(each.draws for each in swarm.driver.peer.neighbours.values())
