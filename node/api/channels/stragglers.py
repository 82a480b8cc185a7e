"""The receivers that a channel's sender does not leave behind: on a version that is superseded, or when it stops."""

import asyncio
import math
import time
from typing import NoReturn

from ....overlay.membership.roster import GONE
from ....overlay.messages import MAX_KEPT_VERSIONS
from ... import events
from ...options import DEFAULT_TIMEOUT
from ...session.session import Session
from ...session.subscription import Swarm
from ...text import counted

TICK_SECONDS = 0.05
IDLE_SECONDS = 15.0  # three heartbeats of a receiver that is not our neighbour
ARRIVAL_SECONDS = 3.0  # for a neighbour in one version's swarm to turn up in the next
OUTRUN_SECONDS = 60.0  # for which a receiver that was outrun is expected again
PATIENCE_SECONDS = 1.0  # before the wait for receivers is explained


class Stragglers:
    """Serves the earlier swarms that `adopt` is given, for as long as `run` finds receivers in them."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._earlier: dict[Swarm, float] = {}  # with when each last showed life
        self._expected: dict[bytes, float] = {}  # peers, and until when
        self._adopted = asyncio.Event()
        self._have_lost = False

    @property
    def are_outrun(self) -> bool:
        """Some receiver needs longer for a version than the version stays the newest."""
        return bool(self._earlier) or time.monotonic() - self._session.handshaker.outrun_at < OUTRUN_SECONDS

    @property
    def have_lost(self) -> bool:
        """Some receiver has asked for what a file no longer held."""
        return self._have_lost or any(each.lost for each in self._session.drivers)

    async def adopt(self, swarm: Swarm) -> None:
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
        now = time.monotonic()
        self._expected = {peer: until for peer, until in self._expected.items() if until > now}
        expects = now - self._session.handshaker.outrun_at < OUTRUN_SECONDS
        for swarm in list(self._earlier):
            driver = swarm.driver
            self._expected |= {each.peer: now + ARRIVAL_SECONDS for each in driver.peer.neighbours.values()}
            if swarm in self._earlier and (driver.peer.roster.take_news() or _draws(swarm)):
                self._earlier[swarm] = now
            awaited = _draws(swarm) or (expects and now - self._earlier.get(swarm, now) < IDLE_SECONDS)
            if driver.lost or not driver.peer.holdings.all_hashed or not awaited:
                await self._close(swarm)

    async def _close(self, swarm: Swarm) -> None:
        if self._earlier.pop(swarm, None):
            self._have_lost = self.have_lost
            await swarm.close()

    async def wait(self) -> None:
        """Until those that are connected have the newest version, or cannot get it, or have stopped moving."""
        session, limit = self._session, self._session.options.timeout or DEFAULT_TIMEOUT
        began = moved_at = time.monotonic()
        seen, said = (0, 0), False
        while (driver := session.driver) and not driver.lost and (awaited := self._awaited()):
            drivers = [driver, *(each.driver for each in self._earlier)]
            reported = sum(each.done_bytes for each in driver.peer.roster.reports.values())
            if seen != (seen := (sum(each.uploader.uploaded_bytes for each in drivers), reported)):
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


def _draws(swarm: Swarm) -> bool:
    return any(each.draws for each in swarm.driver.peer.neighbours.values())
