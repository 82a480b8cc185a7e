"""Joins a link's path selector to its TLS connection, the peer's UDP socket and the loop's clock."""

import asyncio
from collections.abc import Callable
from math import inf

from ....overlay.wire.messages import Violation
from ..limiter import Limiter
from ..tcp.meter import TcpSample
from ..tcp.stream import FrameStream
from .drain import Arrival
from .endpoint import Endpoint
from .selector import PathSelector
from .wire import DATAGRAM_BYTES, Buffer, UdpOffer
from .writer import Burst, Where

LINGER_SECONDS = 1.5
CHECK_SECONDS = 0.2


class UdpTransport:
    def __init__(
        self,
        stream: FrameStream,
        endpoint: Endpoint,
        limiter: Limiter,
        deliver: Callable[[Buffer], None],
        sample_tcp: Callable[[], TcpSample | None],
        *,
        prefer_udp: bool,
    ) -> None:
        self.due = inf
        self._stream, self._endpoint, self._limiter = stream, endpoint, limiter
        self._loop = asyncio.get_running_loop()
        own = endpoint.admit(self)
        stream.closed.add_done_callback(lambda _: self._end(own))
        self.selector = PathSelector(
            own,
            deliver,
            self._transmit,
            endpoint.uplink,
            prefer_udp=prefer_udp,
            unfragmented=endpoint.unfragmented,
        )
        self._sample_tcp = sample_tcp
        self.received_bytes = 0  # at the least; acks are left out
        self._remote: Where = stream.transport.get_extra_info("peername") or ("0.0.0.0", 0)
        self._source = endpoint.source(stream.transport.get_extra_info("sockname"))
        self._to: Where | None = None
        self._check_at = 0.0
        self._charged = 0
        self._close_at = inf
        self._blocked = False

    def on_frame(self, frame: Buffer) -> None:
        selector, now = self.selector, self._loop.time()
        known = selector.offer
        selector.handle_frame(frame, now)
        if selector.offer and not known:
            self._to = self._to or self._endpoint.locate(self._remote, selector.offer.port)
            self.flush()

    def probe(self) -> None:
        """Look for loss now, before TCP has met any."""
        self.selector.suspect_loss(self._loop.time())
        self.flush()

    def on_datagrams(self, datagrams: list[bytes], describe: Callable[[bytes], Arrival], now: float) -> None:
        path = self.selector.path
        try:
            if (newest := path.receive(datagrams, now)) is not None:
                self.received_bytes += DATAGRAM_BYTES * (len(datagrams[-1]) > DATAGRAM_BYTES // 2)
                self._to, arrived_at = describe(datagrams[newest])
                path.arrived_at, self.due = min(arrived_at, now), now
        except Violation as violation:
            self._stream.abort(str(violation))

    def max_read_delay(self, now: float) -> float | None:
        return self.selector.path.max_read_delay(now)

    def flush(self) -> None:
        now = self._loop.time()
        if now >= self._check_at and not self.selector.on_udp:
            self._check_at = now + CHECK_SECONDS
            self._watch_tcp(now)
        self._write()
        if not self.selector.at_rest or self._close_at < inf:
            self.due, self._blocked = now, not self.writable
            self._endpoint.wake()

    def close(self) -> None:
        """UDP gets a moment to deliver what it has; the rest goes ahead of the connection's end."""
        self._close_at = min(self._close_at, self._loop.time() + LINGER_SECONDS)
        self.on_due(self._loop.time())
        self._endpoint.wake()

    def on_due(self, now: float) -> None:
        selector, stream = self.selector, self._stream
        self.due = inf
        if stream.closed.done():
            return
        if leaving := self._close_at < inf and (selector.drained or now >= self._close_at):
            selector.leave_udp()
        try:
            selector.poll(now)
        except Violation as violation:
            stream.abort(str(violation))
            return
        self._write()
        if leaving:
            stream.close()
        self.due = min(selector.deadline, inf if leaving else self._close_at)
        self._check_room()

    @property
    def writable(self) -> bool:
        return self.selector.writable if self.selector.path.data else self._stream.writable

    def _transmit(self, at: float, burst: Burst) -> None:
        path = self.selector.path
        if self._to:
            self._endpoint.writer.add(at, burst, self._to, self._source)
        if self._limiter.rate:  # frames were charged when queued; this is their repair and framing
            self._limiter.charge(len(burst) * len(burst[0]) - path.payload_bytes + self._charged)
            self._charged = path.payload_bytes
        self.due = min(self.due, path.deadline)
        if self._blocked:
            self._check_room()

    def _check_room(self) -> None:
        blocked, self._blocked = self._blocked, not self.writable
        if blocked and not self._blocked:
            self._stream.on_writable()

    def _write(self) -> None:
        if frames := self.selector.stream_output:
            self.selector.stream_output = []
            self._stream.write(frames)

    def _end(self, own: UdpOffer) -> None:
        self.selector.path.stop()
        self._endpoint.dismiss(own)

    def _watch_tcp(self, now: float) -> None:
        """Look at UDP if TCP has lost something; or, where the system does not tell, if it is full."""
        if (sample := self._sample_tcp()) and sample.rate:
            self.selector.tcp_rate = sample.rate
        if sample.losses > 0 if sample else not self._stream.writable:
            self.selector.suspect_loss(now)
