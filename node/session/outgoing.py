"""A transfer at its source."""

import asyncio

from ...overlay.peer import Peer
from ...overlay.wire import messages as m
from ..data.cache import Cache
from ..data.packets import split_generation
from ..metadata.metainfo import Publisher
from .driver import Driver
from .transfer import Transfer

LEAST_COMPRESSED_BYTES = 4096  # a stream's shorter generation is a packet either way


class Outgoing(Transfer):
    """What it publishes, it signs first."""

    def __init__(self, peer: Peer, cache: Cache, driver: Driver, publisher: Publisher) -> None:
        super().__init__(peer, cache, driver)
        self._publisher = publisher
        self._given_up = False

    @property
    def is_accused(self) -> bool:
        """A neighbour has banned us, so a file may have changed with no trace."""
        return self._peer.is_accused

    @property
    def is_lacking(self) -> bool:
        """Some of the content can no longer be served."""
        return self._given_up or self._driver.has_lost

    @property
    def sent_bytes(self) -> int:
        """Of the content, as if none of it had been compressed."""
        return self.traffic.uploaded_bytes + self.traffic.saved_bytes

    def dependants(self, now: float) -> list[m.Report]:
        """The receivers that could not finish without us."""
        return self._peer.dependants(now)

    async def append(self, data: bytes, keep_from: int) -> None:
        """Publish a stream's next generation, and let those before `keep_from` go. An empty one ends the stream."""
        generation, levels, length = self.layout.end, self._driver.levels, 0
        is_worthwhile = levels and len(data) >= LEAST_COMPRESSED_BYTES and not levels.is_outrun
        if levels and is_worthwhile and (made := await asyncio.to_thread(levels.encode, data)):
            data, length = made[1], len(data)
            self._driver.saved_bytes += length - len(data)
        signed_hash = self._publisher.signed_hash(generation, data, keep_from, length)
        self._peer.publish(signed_hash, asyncio.get_running_loop().time(), data=data if self.mesh else b"")
        if not self.mesh and (code := self.layout.code(generation)):
            self._cache.put(generation, split_generation(code, data))
        self._driver.wake()

    def publish_hashes(self, batch: m.Hashes) -> None:
        self._driver.publish_batch(batch)

    def abort(self, reason: str) -> None:
        """Tell every receiver to give up."""
        self._given_up = True
        self._peer.publish(self._publisher.abort(reason), asyncio.get_running_loop().time())
        self._driver.wake()
