"""One neighbour's messages. Control messages keep their order; Data may arrive out of turn."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable, Sequence
from itertools import count
from typing import Literal

from ...overlay.wire import messages as m
from ...overlay.wire.schema import Buffer
from .addresses import parse_ip
from .framing import LENGTH_BYTES
from .limiter import Limiter
from .tcp.info import tcp_info
from .tcp.meter import TcpMeter, TcpSample
from .tcp.pool import ConnectionPool, Job
from .tcp.stream import FrameStream
from .udp.endpoint import Endpoint
from .udp.transport import UdpTransport

MAX_EARLY_BYTES = 4 << 20
TRICKLE_BYTES = 1024
_FRAME_COST = 4  # at most this many bytes on the wire for each byte of a small frame
_PACKET_HEADER_BYTES = 32
_numbers = count()


class Link:
    """Data goes by UDP where the path loses packets, else by data connections if it has any, else over TLS."""

    def __init__(
        self,
        stream: FrameStream,
        peer: bytes,
        limiter: Limiter,
        endpoint: Endpoint | None = None,
        *,
        prefer_udp: bool = False,
    ) -> None:
        self.number = next(_numbers)
        self.peer = peer
        self.closed = stream.closed  # gives the reason
        self.is_tunnelled = False  # so what TCP knows is of the first hop alone
        self.sent_bytes = self.received_bytes = 0
        self.pool = ConnectionPool(stream.export, self.take_packets, self._on_job_done, stream.abort)
        self.widen: Callable[[int], None] | None = None  # the dialler's, once it may
        self.local_host = stream.local_host
        self._stream = stream
        self._limiter = limiter
        self._unsent: list[bytes] = []
        self._early: deque[m.Message] = deque()
        self._early_bytes = 0
        self._arrived = asyncio.Event()
        self._on_message: Callable[[int, m.Message], None] | None = None
        self._on_closed: Callable[[int, str], None] | None = None
        self._sent_packets = self._received_packets = 0
        self._unanswered_detaches = 0  # while there is one, what arrives is for a version that we have left
        self.closed.add_done_callback(lambda _: self._end())
        self._closing = False
        self._round_trip = 0.0
        self._unexplained_from = 0
        self._loss_meter, self._rate_meter = TcpMeter(), TcpMeter()
        self._udp = endpoint and UdpTransport(
            stream, endpoint, limiter, self._on_frame, self._sample_tcp, prefer_udp=prefer_udp
        )
        stream.start(self._udp.on_frame if self._udp else self._on_frame)

    @property
    def transport(self) -> Literal["tcp", "udp"]:
        """The way that this end's messages take now."""
        return "udp" if self._udp and self._udp.selector.on_udp else "tcp"

    @property
    def round_trip(self) -> float | None:
        return None if self.is_tunnelled else self._stream.round_trip

    @property
    def totals(self) -> tuple[int, int]:
        """The bytes sent and received, with those that never passed the loop."""
        sent, received = self.pool.bypassed_bytes
        return self.sent_bytes + sent, self.received_bytes + received

    @property
    def is_loopback(self) -> bool:
        return bool(self.local_host) and parse_ip(self.local_host).is_loopback

    @property
    def is_pooled(self) -> bool:
        """Threads carry out `upload`."""
        return bool(self.pool.connections) and self.transport == "tcp"

    @property
    def writable(self) -> bool:
        """False while more Data would only queue here."""
        return (self.pool if self.is_pooled else self._udp or self._stream).writable

    @property
    def takes_messages(self) -> bool:
        """False while more of what `send` takes would only queue here."""
        return (self._udp or self._stream).writable

    def probe(self) -> None:
        if self._udp:
            self._udp.probe()

    def take_tcp_sample(self) -> TcpSample | None:
        """What it has sent since the last call."""
        return self._rate_meter.sample(self._sockets)

    def take_trickle(self) -> bool:
        """Whether bytes have come since the last call that no whole message explains: a slow packet's."""
        arrived = self._stream.received_bytes + (self._udp.received_bytes if self._udp else 0)
        for connection in self.pool.connections:
            arrived += (tcp_info(connection.socket) or connection).received_bytes
        unexplained = arrived - _FRAME_COST * self.received_bytes
        trickled = unexplained - self._unexplained_from >= TRICKLE_BYTES
        if trickled or unexplained < self._unexplained_from:
            self._unexplained_from = unexplained
        return trickled

    async def receive(self) -> m.Message:
        """The next message, during the handshake."""
        while not self._early:
            if self.closed.done():
                raise ConnectionError(self.closed.result())
            self._arrived.clear()
            await self._arrived.wait()
        return self._early.popleft()

    def attach(
        self,
        on_message: Callable[[int, m.Message], None],
        on_writable: Callable[[], None],
        on_closed: Callable[[int, str], None] | None = None,
    ) -> None:
        self._on_message, self._stream.on_writable, self._on_closed = on_message, on_writable, on_closed
        self._early_bytes = 0
        if self.closed.done():
            asyncio.get_running_loop().call_soon(self._end)
        while self._early and self._on_message is on_message:  # one of them may detach the link
            on_message(self.number, self._early.popleft())

    def detach(self) -> None:
        """Leave a channel's version, or answer the other end that has. A handshake may follow."""
        self._on_message, self._stream.on_writable, self._on_closed = None, lambda: None, None
        self._unanswered_detaches += 1
        self.pool.bypass(None, None)
        self.send(m.Detach(self._sent_packets + self.pool.bypassed_out))
        self.flush()

    def send(self, message: m.Message) -> None:
        """Queue until `flush`, so that one turn's messages share a TLS record and a segment."""
        if not self._closing:
            self._unsent.append(frame := m.encode(message))
            self._charge(LENGTH_BYTES + len(frame))

    def upload(self, job: Job, packets: int, size: int) -> None:
        """Send the job's `packets` of `size` bytes each. They are made on a thread if the link is pooled."""
        self._sent_packets += packets
        if self.is_pooled and not self._closing:
            self.pool.submit(job)
            self._charge(packets * (size + _PACKET_HEADER_BYTES))
            self.sample()
            if self._udp:
                self._udp.flush()  # it looks for losses
            return
        for batch in job:
            for data in batch:
                self.send(data)
        self.flush()

    def flush(self) -> None:
        if not (frames := self._unsent):
            return
        self._unsent = []
        if self._udp:
            for frame in frames:
                self._udp.selector.send(frame)
            self._udp.flush()
        else:
            self._stream.write(frames)

    def close(self) -> None:
        self.flush()
        self._closing = True
        self.pool.close()
        (self._udp or self._stream).close()

    def abort(self, reason: str) -> None:
        self._stream.abort(reason)

    def _end(self) -> None:
        self.pool.close()
        self._arrived.set()
        if self._on_closed:
            self._on_closed(self.number, self.closed.result())

    def _charge(self, size: int) -> None:
        self.sent_bytes += size
        self._limiter.charge(size)

    def sample(self) -> None:
        self._round_trip = self._round_trip or self.round_trip or self._stream.handshake_seconds
        if (wanted := self.pool.sample(self._round_trip)) and self.widen:
            self.widen(wanted)

    @property
    def _sockets(self) -> list[socket.socket]:
        return [self._stream.socket, *(each.socket for each in self.pool.connections)]

    def _sample_tcp(self) -> TcpSample | None:
        """A live stream sends no Data. It needs UDP for its short delay, whatever TCP's rate."""
        sample = self._loss_meter.sample(self._sockets)
        return (
            sample._replace(rate=0)
            if sample and not (self._sent_packets or self.pool.bypassed_out)
            else sample
        )

    def _on_job_done(self) -> None:
        self._stream.on_writable()

    def take_packets(self, packets: Sequence[m.Data]) -> None:
        try:
            for data in packets:
                self._take(data, len(data.payload) + _PACKET_HEADER_BYTES)
        except m.Violation as violation:
            self.abort(str(violation))
        self.sample()

    def _on_frame(self, frame: Buffer) -> None:
        if not self._closing:
            self._take(m.decode(frame), LENGTH_BYTES + len(frame))

    def _take(self, message: m.Message | None, size: int) -> None:
        self.received_bytes += size
        if message is None or self._closing or self.closed.done():
            return
        if type(message) is m.Data:
            self._received_packets += 1
        is_stale = self._unanswered_detaches > 0
        if type(message) is m.Detach:
            self._unanswered_detaches -= 1
            # The next version would take a late packet for its own.
            if message.packets != self._received_packets + self.pool.bypassed_in:
                self.close()
        if is_stale:
            return
        if self._on_message:
            self._on_message(self.number, message)
            return
        self._early_bytes += size
        if self._early_bytes > MAX_EARLY_BYTES:
            raise m.Violation("it sent too much before the handshake was over")
        self._early.append(message)
        self._arrived.set()
