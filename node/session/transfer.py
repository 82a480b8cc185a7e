"""This peer's part in the swarm of one content, as the rest of the node sees it."""

import asyncio

from ...overlay.peer import Peer
from ...overlay.ranges import Ranges
from ...overlay.transfer.neighbour import Neighbour
from ...overlay.wire.schema import Buffer
from .. import events
from ..data.cache import Cache
from ..data.encoded import expanded
from ..tasks import shared, watching_threads
from .driver import Driver

LOAD_RETRY_SECONDS = 0.005


class Transfer:
    """Its attributes are there to be read. `Incoming` and `Outgoing` add the methods that steer it.

    `until(condition)` and `changed()` wait for it, and raise what `fail(error)` was given.
    After `stop()`, `close()` waits for the worker threads and frees the memory.
    """

    def __init__(self, peer: Peer, cache: Cache, driver: Driver) -> None:
        self.layout, self.storage, self.is_source = peer.layout, cache.storage, peer.is_source
        self.neighbours, self.links = peer.neighbours, driver.links
        self.roster, self.mesh = peer.roster, peer.mesh
        self.until, self.changed, self.fail = driver.until, driver.changed, driver.fail
        self.stop, self.close = driver.stop, cache.close
        self._peer, self._cache, self._driver = peer, cache, driver
        self._last_read: tuple[int, Buffer] = -1, b""  # small files share a generation

    @property
    def traffic(self) -> events.Traffic:
        return self._driver.traffic

    @property
    def finished(self) -> bool:
        return self._peer.finished

    @property
    def is_ready(self) -> bool:
        """It knows the content, and what it has of it."""
        return self._peer.picker.ready or self.is_source

    @property
    def drawn_on(self) -> bool:
        """Some neighbour may still want packets from us."""
        return self._peer.drawn_on

    @property
    def hashed(self) -> int:
        """How many generations have a known hash."""
        return self._peer.picker.hashed

    @property
    def all_hashed(self) -> bool:
        return self._peer.picker.all_hashed

    @property
    def completed(self) -> Ranges:
        return self._peer.picker.complete

    def ranks(self) -> list[tuple[int, int, int]]:
        """For each open generation: its number, its rank, and the rank that completes it."""
        if self.mesh:
            return self.mesh.ranks()
        return sorted(
            (generation, partial.held.rank, partial.code.generation_size)
            for generation, partial in self._peer.picker.open.items()
        )

    def site_name(self, neighbour: Neighbour | None = None) -> str:
        return self._peer.site.name(neighbour)

    def in_memory(self, generation: int) -> Buffer | None:
        """A complete generation as it travels, if it needs no read."""
        if self.mesh:
            return self.mesh.data(generation)
        return held.data if (held := self._cache.complete(generation)) else None

    async def read(self, generation: int) -> Buffer:
        """The content of a generation that is complete."""
        storage, length = self.storage, self.layout.length(generation)
        if self.layout.size(generation) == length:
            return await self.read_encoded(generation)
        if (last := self._last_read)[0] != generation:
            with watching_threads():
                if (data := self.in_memory(generation)) is None:
                    assert storage
                    content = await asyncio.to_thread(storage.read, generation)
                else:
                    content = await asyncio.to_thread(
                        expanded, data, length, storage.digest(generation) if storage else None
                    )
            last = self._last_read = generation, content
        return last[1]

    async def read_encoded(self, generation: int) -> Buffer:
        """A generation that is complete, as it travels."""
        if generation in self.layout.unsettled:
            self._peer.encodings.want([(generation, generation + self._peer.picker.width)])
            await self.until(lambda: generation not in self.layout.unsettled)
        while (data := self.in_memory(generation)) is None:
            if self._cache.can_load(generation):
                return (await shared(self._cache.load(generation))).data
            await asyncio.sleep(LOAD_RETRY_SECONDS)
        return data
