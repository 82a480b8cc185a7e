"""A transfer at a receiver or a relay."""

import asyncio
import contextlib
from collections.abc import Iterable, Sequence

from ...codec import Code, Encoder
from ...codec.span import unit_kernel
from ...overlay.peer import Peer
from ...overlay.transfer.deltas import Key
from ...overlay.transfer.picker import URGENT_GENERATIONS
from ...overlay.wire import messages as m
from ...overlay.wire.schema import Buffer
from ..data.cache import Cache
from ..errors import ShiftcastError
from .driver import Driver
from .transfer import Transfer

ANSWER_SECONDS = 1.0  # for the source's answer to a ping, beyond two round trips
SETTLE_SECONDS = 5.0


class Incoming(Transfer):
    """It asks for the manifest at once, and for content only after `found`."""

    def __init__(self, peer: Peer, cache: Cache, driver: Driver) -> None:
        super().__init__(peer, cache, driver)
        self._found_bytes = 0
        self._kept_from = self.layout.manifest_generations

    @property
    def verified_bytes(self) -> int:
        """Of the content, whether fetched or found."""
        return self._found_bytes + (self.mesh or self._driver).verified_bytes

    @property
    def fed_at(self) -> float:
        """When a packet last came, or we last had no use for one."""
        return self._peer.fed_at

    @property
    def width(self) -> int:
        """How many generations may be open at once."""
        return self._peer.picker.width

    @property
    def awaits_encodings(self) -> bool:
        """The source has yet to settle the next generation that is wanted."""
        return next(self._peer.picker.lacking(), -1) in self.layout.unsettled

    @property
    def must_visit(self) -> bool:
        """Our last report could be lost with a peer on its way, and the source counts on it."""
        return self._peer.must_visit

    def hold_back(self, generation: int = m.ENDLESS) -> None:
        """Open no generation from this one on, until the next call."""
        self._peer.hold_back(generation)
        self._driver.wake()

    def found(self, generations: Iterable[int] = ()) -> None:
        """These are in the storage already. One that is open meanwhile is counted when its packets are in."""
        fresh = [each for each in generations if not self._has_begun(each)]
        self._found_bytes += sum(
            self.layout.length(each) for each in fresh if each >= self.layout.manifest_generations
        )
        self._peer.handle_stored(fresh)
        self._driver.wake()

    def want_encodings(self, generations: Iterable[int], *, plain: bool = False) -> None:
        """Before they are due. Ask for them `plain` if enough of their packets are here."""
        self._peer.encodings.want(((each, each + 1) for each in generations), plain=plain)
        self._driver.wake()

    async def plain_code(self, generation: int) -> Code | None:
        """Once it has been settled. None if it is compressed, so that no packet of it is like the content."""
        await self.until(lambda: generation not in self.layout.unsettled)
        return None if generation in self.layout.encodings else self.layout.code(generation)

    async def settle_all(self) -> None:
        """A peer that may outlive the source can serve only the generations whose encodings it knows."""
        if self.layout.unsettled.edges:
            self._peer.encodings.want([(0, self.layout.end)], plain=True)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SETTLE_SECONDS):
                    await self.until(lambda: not (self.layout.unsettled.edges and self.roster.uplink))

    async def preload(self, generation: int, data: Buffer, known: Sequence[int]) -> None:
        """Open a generation with those of its source packets that are `known`, once there is room for it."""
        await self.until(lambda: self._peer.picker.has_room)
        if known and not self._has_begun(generation) and (code := self.layout.code(generation)):
            packets = Encoder(code, data).combine([unit_kernel(code, each) for each in known])
            self._peer.preload(generation, packets, asyncio.get_running_loop().time())
            self._driver.wake()

    def _has_begun(self, generation: int) -> bool:
        return generation in self._peer.picker.open or generation in self.completed

    async def restore_hashes(self, batches: Sequence[m.Hashes]) -> None:
        """Take in the signed batches that an earlier run saved."""
        for batch in batches:
            self._peer.publish_hashes(batch, asyncio.get_running_loop().time())
        self._driver.wake()
        await self.changed()

    async def fetch_delta(self, key: Key) -> bytes | None:
        """Empty if the source has none for this generation, and None if it makes none at all."""
        deltas = self._peer.deltas
        deltas.want(key, asyncio.get_running_loop().time())
        await self.until(lambda: key in deltas.arrived)
        return deltas.arrived.pop(key)

    def slide(self, position: int) -> None:
        """For a reader with no disk: hold a window, a little behind `position` for neighbours, and ahead."""
        while self._kept_from < position - self.width // 2:
            self._peer.drop(self._kept_from)
            self._kept_from += 1
        self._peer.set_window(position, position + self.width)
        self._driver.wake()

    def prioritise(self, generation: int) -> None:
        """A reader waits for this generation, and will want the next few."""
        ahead = self.completed.missing(generation, min(self.layout.end, generation + URGENT_GENERATIONS))
        if not self.finished and next(ahead, None) is not None:
            self._peer.prioritise(generation, asyncio.get_running_loop().time())
            self._driver.wake()

    def report(self, position: int | None = None, **changes: object) -> None:
        """Tell the source which generation we need next, or what else has changed in our `Report`."""
        self._peer.report(position, **changes)
        self._driver.wake()

    def finish(self) -> None:
        """Everything is verified and in place."""
        self._peer.handle_finished()
        self._driver.wake()

    async def source_answers(self) -> bool:
        """False if the source is a neighbour, and does not answer a ping. A link can be dead long before it closes.

        Call it in the turn of a report, so that the two travel in one record.
        """
        source = next((each for each in self.neighbours.values() if each.is_source), None)
        if not source or not (link := self.links.get(source.link)):
            return True
        token = int(asyncio.get_running_loop().time() * 1e6)
        link.send(m.Ping(token))
        with contextlib.suppress(TimeoutError, ShiftcastError):
            async with asyncio.timeout(ANSWER_SECONDS + 2 * (link.round_trip or 0)):
                await self.until(lambda: self._driver.echoed >= token or source.link not in self.links)
        return self._driver.echoed >= token
