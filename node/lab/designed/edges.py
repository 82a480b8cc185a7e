"""The two ends of an edge. The head grants packets as it uses them, so a slow node holds back its inputs."""

import asyncio
from collections import deque

from ....overlay.wire import messages as m
from ...errors import ShiftcastError
from ...net.limiter import BURST_SECONDS, Limiter
from ...net.link import Link

WINDOW = 16  # packets that an edge may have under way or waiting at its head
_GRANT = WINDOW // 4
_NO_KERNEL = b"\0"  # both ends know the code


class BrokenLinkError(ShiftcastError):
    """Usually the mere sign of a failure at the other end."""


class _End:
    def __init__(self, link: Link, edge: int, neighbour: str) -> None:
        self._link = link
        self._edge = edge
        self._neighbour = neighbour
        self._changed = asyncio.Event()
        link.closed.add_done_callback(lambda _: self._changed.set())

    async def _wait(self) -> None:
        if self._link.closed.done():
            raise BrokenLinkError(f"the link with {self._neighbour} broke: {self._link.closed.result()}")
        self._changed.clear()
        await self._changed.wait()


class InEdge(_End):
    """The head's end. Its first grant also tells the tail which edge this link is."""

    def __init__(self, link: Link, edge: int, neighbour: str, symbol_size: int) -> None:
        super().__init__(link, edge, neighbour)
        self._symbol_size = symbol_size
        self._payloads: deque[bytes] = deque()
        self._taken = 0
        link.attach(self._on_message, lambda: None)
        self._grant(WINDOW)

    async def take(self) -> bytes:
        while not self._payloads:
            await self._wait()
        self._taken += 1
        if self._taken % _GRANT == 0:
            self._grant(_GRANT)
        return self._payloads.popleft()

    def _grant(self, packets: int) -> None:
        self._link.send(m.SeedRequest(self._edge, (self._taken,), packets))
        self._link.flush()

    def _on_message(self, _: int, message: m.Message) -> None:
        if not isinstance(message, m.Data):
            return
        due = self._taken + len(self._payloads), self._symbol_size
        if (message.generation, len(message.payload)) != due or len(self._payloads) >= WINDOW:
            self._link.abort("it sent a packet that was not due")
        else:
            self._payloads.append(bytes(message.payload))
            self._changed.set()


class OutEdge(_End):
    """The tail's end, with a limit of its own. A packet leaves when its time on the link has passed."""

    def __init__(self, link: Link, grant: m.SeedRequest, neighbour: str, rate: float | None) -> None:
        super().__init__(link, grant.request_id, neighbour)
        self._granted = grant.packets
        self._limiter = Limiter(rate)
        link.attach(self._on_message, lambda: None)

    async def send(self, generation: int, payload: bytes) -> None:
        while generation >= self._granted:
            await self._wait()
        if not generation:  # no opening burst, which would flatter the rate of a small file
            self._limiter.charge(round((self._limiter.rate or 0) * BURST_SECONDS))
        before = self._link.sent_bytes
        self._link.send(m.Data(self._edge, generation, _NO_KERNEL, payload))
        self._limiter.charge(self._link.sent_bytes - before)
        if wait := self._limiter.wait():
            await asyncio.sleep(wait)
        self._link.flush()

    def _on_message(self, _: int, message: m.Message) -> None:
        if isinstance(message, m.SeedRequest):
            self._granted += message.packets
            self._changed.set()
