"""One neighbour's messages. Control messages keep their order; Data may arrive out of turn."""

import asyncio
from collections import deque
from collections.abc import Callable
from itertools import count

from ...overlay import messages as m
from .limiter import Limiter
from .stream import Buffer, FrameStream

MAX_EARLY_BYTES = 4 << 20
_numbers = count()


class Link:
    def __init__(self, stream: FrameStream, peer: bytes, limiter: Limiter) -> None:
        self.number = next(_numbers)
        self.peer = peer
        self.closed = stream.closed  # gives the reason
        self.sent_bytes = self.received_bytes = 0
        self._stream = stream
        self._limiter = limiter
        self._unsent: list[Buffer] = []
        self._early: deque[m.Message] = deque()
        self._arrived = asyncio.Event()
        self._on_message: Callable[[int, m.Message], None] | None = None
        self.closed.add_done_callback(lambda _: self._arrived.set())
        stream.start(self._on_frame)

    @property
    def writable(self) -> bool:
        """False while more Data would only queue here."""
        return self._stream.writable

    async def receive(self) -> m.Message:
        """The next message, during the greeting."""
        while not self._early:
            if self.closed.done():
                raise ConnectionError(self.closed.result())
            self._arrived.clear()
            await self._arrived.wait()
        return self._early.popleft()

    def attach(self, on_message: Callable[[int, m.Message], None], on_writable: Callable[[], None]) -> None:
        self._on_message, self._stream.on_writable = on_message, on_writable
        while self._early:
            on_message(self.number, self._early.popleft())

    def send(self, message: m.Message) -> None:
        """Queue until `flush`, so that one turn's messages share a TLS record and a segment."""
        frame = m.encode(message)
        self._unsent += len(frame).to_bytes(4), frame
        self.sent_bytes += 4 + len(frame)
        self._limiter.charge(4 + len(frame))

    def flush(self) -> None:
        if self._unsent:
            self._stream.write([b"".join(self._unsent)])
            self._unsent.clear()

    def close(self) -> None:
        self.flush()
        self._stream.close()

    def abort(self, reason: str) -> None:
        self._stream.abort(reason)

    def _on_frame(self, frame: Buffer) -> None:
        self.received_bytes += 4 + len(frame)
        if (message := m.decode(frame)) is None:
            return
        if self._on_message:
            self._on_message(self.number, message)
        elif self.received_bytes > MAX_EARLY_BYTES:
            raise m.Violation("it sent too much before the greeting was over")
        else:
            self._early.append(message)
            self._arrived.set()
