"""Turns the schedule into sealed datagrams, and feedback into the schedule. It has no socket or clock."""

from collections.abc import Callable
from concurrent.futures import Future

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ....overlay.multicast.schedule import Schedule
from ....overlay.wire.messages import Group
from ....overlay.wire.schema import Buffer
from .blocks import make_pieces
from .keys import KEY_LIMIT_PIECES, Keys

READ_AHEAD = 3  # generations

Load = Callable[[int], Future[Buffer]]  # gives no bytes for a generation that is gone


class Emission:
    def __init__(self, group: Group, signer: Ed25519PrivateKey, load: Load, now: float) -> None:
        self.schedule = Schedule(now)
        self.payload_bytes = 0
        self._piece_bytes = group.piece_bytes
        self._keys = Keys(group)
        self._sealer = self._keys.sealer()
        self._signer = signer
        self._load = load
        self._loads: dict[int, Future[Buffer]] = {}
        self._data: dict[int, Buffer] = {}

    @property
    def is_worn_out(self) -> bool:
        """It is time for a new key."""
        return self._sealer.next >= KEY_LIMIT_PIECES

    def on_datagram(self, datagram: bytes, now: float) -> None:
        if feedback := self._keys.open_feedback(datagram):
            self.schedule.on_feedback(feedback, now)

    def next(self, most: int, now: float) -> list[bytes]:
        """A beacon, or up to `most` pieces, or nothing. Call it when those before have been sent."""
        schedule = self.schedule
        if now >= schedule.beacon_at:
            beacon = schedule.beacon(now)
            self._data = {each: self._data[each] for each in schedule.outgoing}
            return [self._keys.seal_beacon(beacon, self._signer)]
        if schedule.can_begin:
            self._begin(now)
        pieces = []
        for cut in schedule.take(most, now):
            pieces += make_pieces(self._data[cut.label.generation], cut, self._piece_bytes)
        self.payload_bytes += len(pieces) * self._piece_bytes
        return self._sealer.seal(pieces)

    def _begin(self, now: float) -> None:
        upcoming = self.schedule.upcoming(READ_AHEAD)
        self._loads = {each: self._loads.get(each) or self._load(each) for each in upcoming}
        if upcoming and self._loads[upcoming[0]].done():
            data = self._data[upcoming[0]] = self._loads.pop(upcoming[0]).result()
            self.schedule.begin(upcoming[0], -(-len(data) // self._piece_bytes), now)
