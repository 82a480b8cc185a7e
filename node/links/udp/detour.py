"""Joins a channel to its TLS connection, the peer's UDP socket and the loop's clock."""

import asyncio
import contextlib
import ipaddress
import socket
import struct
import sys
from collections.abc import Callable
from math import inf

from ....overlay.messages import Violation
from ..limiter import Limiter
from ..stream import FrameStream
from .channel import Channel
from .endpoint import Arrival, Endpoint, Where, arrival_time
from .window import MAX_TICK
from .wire import Buffer, Offer

LINGER_SECONDS = 1.5
CHECK_SECONDS = 0.2
KEEPALIVE_SECONDS = 60
_RETRANSMITS = struct.Struct("100xI")  # tcpi_total_retrans in Linux's struct tcp_info


class Detour:
    def __init__(
        self,
        stream: FrameStream,
        endpoint: Endpoint,
        limiter: Limiter,
        deliver: Callable[[Buffer], None],
        *,
        prefer_udp: bool,
    ) -> None:
        self.due = inf
        self.slack = MAX_TICK
        self._stream, self._endpoint, self._limiter = stream, endpoint, limiter
        self._loop = asyncio.get_running_loop()
        own = endpoint.admit(self)
        stream.closed.add_done_callback(lambda _: self._end(own))
        self.channel = Channel(own, deliver, endpoint.uplink, prefer_udp=prefer_udp)
        self.channel.path.congestion.on_turn = lambda: self.on_due(self._loop.time())
        self._tcp = stream.transport.get_extra_info("socket")
        self._remote: Where = stream.transport.get_extra_info("peername") or ("0.0.0.0", 0)
        self._source = endpoint.source(stream.transport.get_extra_info("sockname"))
        self._to: Where | None = None
        self._check_at = 0.0
        self._retransmits = self._charged = 0
        self._close_at = inf
        self._blocked = False
        with contextlib.suppress(OSError, AttributeError):  # a NAT forgets a connection that UDP leaves idle
            self._tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, KEEPALIVE_SECONDS)

    def on_frame(self, frame: Buffer) -> None:
        channel, now = self.channel, self._loop.time()
        known = channel.offer
        channel.handle_frame(frame, now)
        if channel.offer and not known:
            self._to = self._to or self._endpoint.locate(self._remote, channel.offer.port)
            if not _is_loopback(self._remote[0]):
                channel.suspect_loss(now)
            self.flush()

    def on_datagrams(self, arrivals: list[Arrival], now: float) -> None:
        path = self.channel.path
        try:
            if (newest := path.receive([arrival[0] for arrival in arrivals], now)) is not None:
                _, ancillary, _, self._to = arrivals[newest]
                path.arrived_at, self.due = arrival_time(ancillary, now), now
        except Violation as violation:
            self._stream.abort(str(violation))

    def flush(self) -> None:
        now = self._loop.time()
        if now >= self._check_at and not self.channel.on_udp:
            self._check_at = now + CHECK_SECONDS
            if self._struggles():
                self.channel.suspect_loss(now)
        if self.channel.at_rest and self._close_at == inf:
            self._write()
        else:
            self.on_due(now)
            self._endpoint.wake_at(self.due)

    def close(self) -> None:
        """UDP gets a moment to deliver what it has; the rest goes ahead of the connection's end."""
        self._close_at = min(self._close_at, self._loop.time() + LINGER_SECONDS)
        self.flush()

    def on_due(self, now: float) -> None:
        channel, stream = self.channel, self._stream
        self.due = inf
        if stream.closed.done():
            return
        if leaving := self._close_at < inf and (channel.drained or now >= self._close_at):
            channel.leave_udp()
        try:
            bursts = channel.poll(now)
        except Violation as violation:
            stream.abort(str(violation))
            return
        self._write()
        if bursts and self._to:
            for burst in bursts:
                self._endpoint.send(burst, self._to, self._source)
            if self._limiter.rate:  # frames were charged when queued; this is their repair and framing
                extra = sum(len(burst) * len(burst[0]) for burst in bursts) - channel.path.payload_bytes
                self._limiter.charge(extra + self._charged)
                self._charged = channel.path.payload_bytes
        if leaving:
            stream.close()
        self.due = min(channel.deadline, inf if leaving else self._close_at)
        self.slack = channel.path.congestion.tick if channel.on_udp else MAX_TICK
        blocked, self._blocked = self._blocked, not self.writable
        if blocked and not self._blocked:
            stream.on_writable()

    @property
    def writable(self) -> bool:
        return self.channel.writable if self.channel.path.data else self._stream.writable

    def _write(self) -> None:
        if frames := self.channel.stream_output:
            self.channel.stream_output = []
            self._stream.write(frames)

    def _end(self, own: Offer) -> None:
        self.channel.path.stop()
        self._endpoint.dismiss(own)

    def _struggles(self) -> bool:
        """TCP has sent something again since the last look; or, where the system does not tell, it is full."""
        if sys.platform == "linux":
            with contextlib.suppress(OSError, struct.error):
                info = self._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _RETRANSMITS.size)
                before, (self._retransmits,) = self._retransmits, _RETRANSMITS.unpack(info)
                return bool(self._retransmits > before)
        return not self._stream.writable


def _is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host.removeprefix("::ffff:") if "." in host else host).is_loopback
