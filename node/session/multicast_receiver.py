"""A receiver's multicast: joins the group that the source announces, and hands the peer what comes of it."""

import asyncio
import contextlib
from collections.abc import Sequence
from math import inf

from ...overlay.multicast.listener import TELLING_SECONDS
from ...overlay.multicast.wire import VERSION
from ...overlay.peer import Peer
from ...overlay.wire.messages import Group, Violation
from ..errors import ShiftcastError
from ..net.addresses import parse_ip
from ..net.multicast import sockets
from ..net.multicast.blocks import PIECE_STEP
from ..net.multicast.receiver import Receiver
from ..text import reason_for
from .driver import Driver

REJOIN_SECONDS = 30.0  # doubled each time
SPOILED = "a member of the swarm has sent wrong data to the group"


class GroupMembership:
    def __init__(self, peer: Peer, driver: Driver) -> None:
        self._driver = driver
        self._peer = peer
        self._multicast = peer.multicast
        self._loop = asyncio.get_running_loop()
        self._receiver: Receiver | None = None

    async def run(self) -> None:
        """Until the peer is finished. A group that is given up is left, so that the switch stops sending it here."""
        pause = REJOIN_SECONDS
        with contextlib.suppress(ShiftcastError):  # the receiver's own work meets the driver's failure too
            while (group := self._multicast.group) and not self._peer.finished:
                try:
                    again = await self._listen(group)
                except OSError as error:
                    again = False
                    await self._warn_if_lasting(group, f"the group cannot be joined: {reason_for(error)}")
                if self._multicast.group is group or self._multicast.is_spoiled:
                    self._multicast.defer(())
                    await self._rest(group, pause if again else inf)
                    pause *= 2

    async def _warn_if_lasting(self, group: Group, cause: str) -> None:
        """The sender's first group is a guess, which it replaces once it sees where its receivers are."""
        if self._multicast.group is group:
            self._multicast.defer(())
            await self._rest(group, TELLING_SECONDS)
        if self._multicast.group is group:
            self._driver.warn_of_multicast(cause)

    async def _rest(self, group: Group, seconds: float) -> None:
        multicast, until = self._multicast, self._loop.time() + seconds
        await self._driver.until(
            lambda: not multicast.is_spoiled and (multicast.group is not group or self._loop.time() >= until)
        )

    async def _listen(self, group: Group) -> bool:
        """False if this group is not worth another try."""
        if group.version != VERSION:
            self._driver.warn_of_multicast("the sender has a newer format for it, so upgrade this shiftcast")
            return False
        receiver = self._receiver = Receiver(group, self._interface(group), self._deliver, self._on_status)
        multicast = self._multicast
        try:
            receiver.wants = multicast.wants
            receiver.start(self._driver.wake)
            while not (
                receiver.ended.done()
                or multicast.is_spoiled
                or multicast.group is not group
                or self._peer.finished
            ):
                await self._driver.changed()
                receiver.wants = multicast.wants
        finally:
            self._receiver = None
            receiver.close()
        if multicast.is_spoiled or isinstance(receiver.ended.exception(), Violation):
            self._driver.warn_of_multicast(SPOILED)
            return False
        receiver.ended.result()
        return True

    def _interface(self, group: Group) -> sockets.Interface:
        try:
            address, source = map(parse_ip, (group.address, group.source))
        except ValueError:
            raise OSError("its address is malformed") from None
        if not address.is_multicast or address.version != source.version or group.piece_bytes % PIECE_STEP:
            raise OSError("it is not a multicast group")
        if not self._driver.local_host:
            raise OSError("no link leads to the sender")
        return sockets.find_interface(parse_ip(self._driver.local_host), address.version)

    def _deliver(self, generation: int, data: memoryview) -> None:
        if self._receiver:
            self._multicast.take(generation, data, self._loop.time())
            self._driver.wake()

    def _on_status(self, deferred: Sequence[int], trouble: str) -> None:
        if self._receiver:
            self._multicast.defer(deferred)
            self._driver.wake()
        if trouble:
            self._driver.warn_of_multicast(trouble)
