"""The two ends of an edge. The head grants packets as it uses them, so a slow node holds back its inputs."""

import asyncio
from typing import TypeVar

from ....overlay.wire import messages as m
from ...errors import ShiftcastError
from ...net.limiter import BURST_SECONDS, Limiter
from ...net.link import Link

M = TypeVar("M")
WINDOW = 16  # packets that an edge may have under way or waiting at its head
_GRANT = WINDOW // 4
_NO_VECTOR = b"\0"  # both ends know the code
_NOT_DUE = "it sent a packet that was not due"


class BrokenLinkError(ShiftcastError):
    """Usually the mere sign of a failure at the other end."""


class _End:
    def __init__(self, link: Link, edge: int, neighbour: str) -> None:
        self._link = link
        self._edge = edge
        self._neighbour = neighbour
        self._inbox: asyncio.Queue[m.Message | None] = asyncio.Queue()  # None is the link's end
        link.attach(self._on_message, lambda: None, lambda *_: self._inbox.put_nowait(None))

    async def _receive(self, kind: type[M]) -> M:
        while not isinstance(message := await self._inbox.get(), kind):
            if message is None:
                raise BrokenLinkError(f"the link with {self._neighbour} broke: {self._link.closed.result()}")
        return message

    def _on_message(self, _: int, message: m.Message) -> None:
        if self._inbox.qsize() < WINDOW:
            self._inbox.put_nowait(message)
        else:
            self._link.abort(_NOT_DUE)


class InEdge(_End):
    """The head's end. Its first grant also tells the tail which edge this link is."""

    def __init__(self, link: Link, edge: int, neighbour: str, symbol_size: int) -> None:
        super().__init__(link, edge, neighbour)
        self._symbol_size = symbol_size
        self._taken = 0
        self._grant(WINDOW)

    async def take(self) -> bytes:
        data = await self._receive(m.Data)
        if (data.generation, len(data.payload)) != (self._taken, self._symbol_size):
            raise BrokenLinkError(f"the link with {self._neighbour} broke: {_NOT_DUE}")
        self._taken += 1
        if self._taken % _GRANT == 0:
            self._grant(_GRANT)
        return bytes(data.payload)

    def _grant(self, packets: int) -> None:
        self._link.send(m.SeedRequest(self._edge, (self._taken,), packets))
        self._link.flush()


class OutEdge(_End):
    """The tail's end, with a limit of its own. A packet leaves when its time on the link has passed."""

    def __init__(self, link: Link, grant: m.SeedRequest, neighbour: str, rate: float | None) -> None:
        super().__init__(link, grant.request_id, neighbour)
        self._granted = grant.packets
        self._limiter = Limiter(rate)

    async def send(self, generation: int, payload: bytes) -> None:
        while generation >= self._granted:
            self._granted += (await self._receive(m.SeedRequest)).packets
        if not generation:  # no opening burst, which would flatter the rate of a small file
            self._limiter.charge(round((self._limiter.rate or 0) * BURST_SECONDS))
        before = self._link.sent_bytes
        self._link.send(m.Data(self._edge, generation, _NO_VECTOR, payload))
        self._limiter.charge(self._link.sent_bytes - before)
        if wait := self._limiter.wait():
            await asyncio.sleep(wait)
        self._link.flush()
