"""A peer's one UDP socket, and the one timer that serves all its paths."""

import asyncio
import contextlib
import errno
import ipaddress
import random
import secrets
import socket
import struct
import sys
import time
from collections import defaultdict
from math import inf
from typing import Any, Protocol

from .congestion import Uplink
from .path import Burst
from .window import TICK
from .wire import DATAGRAM_BYTES, KEY_BYTES, TOKEN_BYTES, VERSION, Offer

BUFFER_BYTES = 4 << 20
MIN_BUFFER_BYTES = 64 << 10  # a smaller one would lose bursts, and make every path look lossy
READS_PER_TICK = 512
MAX_SEGMENTS = 48
_TIMEVAL = struct.Struct("ll")
_UDP_SEGMENT, _IP_PKTINFO, _SO_TIMESTAMP = 103, 8, 29  # Linux's, which the socket module lacks
_LINUX = sys.platform == "linux"
_NO_OFFLOAD = (errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EOPNOTSUPP, errno.EMSGSIZE)

Where = tuple[Any, ...]
Ancillary = list[tuple[int, int, bytes]]
Arrival = tuple[bytes, Ancillary, int, Where]


class Port(Protocol):
    """A link, as the endpoint sees it."""

    due: float
    slack: float  # how long its datagrams and its deadline may wait

    def on_datagrams(self, arrivals: list[Arrival], now: float) -> None: ...
    def on_due(self, now: float) -> None: ...


def open_beside(listener: socket.socket) -> socket.socket | None:
    """On the listener's address, and on its port if that is free. None where UDP is of no use."""
    if not hasattr(socket.socket, "recvmsg"):
        return None
    host, port, *rest = listener.getsockname()
    with contextlib.suppress(OSError), contextlib.ExitStack() as undo:
        udp = undo.enter_context(socket.socket(listener.family, socket.SOCK_DGRAM))
        if listener.family == socket.AF_INET6:
            only = listener.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, only)
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with contextlib.suppress(OSError):
                udp.setsockopt(socket.SOL_SOCKET, option, BUFFER_BYTES)
        try:
            udp.bind((host, port, *rest))
        except OSError:
            udp.bind((host, 0, *rest))
        udp.setblocking(False)
        if udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) >= MIN_BUFFER_BYTES:
            undo.pop_all()
            return udp
    return None


def arrival_time(ancillary: Ancillary, now: float) -> float:
    """By the kernel's stamp, so that a busy processor does not pass for a queue in the network."""
    if not ancillary or len(ancillary[0][2]) != _TIMEVAL.size:
        return now
    seconds, micros = _TIMEVAL.unpack(ancillary[0][2])
    age: float = time.time() - seconds - micros / 1e6
    return min(now, time.monotonic() - age) if 0 <= age < 1 else now  # the wall clock can be set


class Endpoint:
    """While datagrams flow the socket is read on a tick; otherwise the loop sleeps on it."""

    def __init__(self, udp: socket.socket, loss: float = 0.0, delay: float = 0.0) -> None:
        self.socket = udp
        self.uplink = Uplink()
        self._loss, self._delay = loss, delay
        self._loop = asyncio.get_running_loop()
        self._ports: dict[bytes, Port] = {}
        self._offload = False
        with contextlib.suppress(
            OSError
        ):  # an old kernel would ignore the request and send one huge datagram
            self._offload = _LINUX and udp.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT) == 0
        if _LINUX:
            with contextlib.suppress(OSError):
                udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._period = TICK
        self._served_at = -inf
        self._watching = False
        self._watch(True)

    def admit(self, port: Port) -> Offer:
        while (token := secrets.token_bytes(TOKEN_BYTES)) in self._ports:
            pass
        self._ports[token] = port
        return Offer(VERSION, self.socket.getsockname()[1], token, secrets.token_bytes(KEY_BYTES))

    def dismiss(self, offer: Offer) -> None:
        self._ports.pop(offer.token, None)
        self.wake_at(inf)

    def close(self) -> None:
        self._watch(False)
        self._ports.clear()
        if self._timer:
            self._timer.cancel()
        self._timer_at = -inf
        self.socket.close()

    def locate(self, remote: Where, port: int) -> Where:
        """That port, at the other end of a TCP connection, in this socket's family."""
        if self.socket.family == socket.AF_INET6 and len(remote) == 2:
            return f"::ffff:{remote[0]}", port, 0, 0
        return remote[0], port, *remote[2:]

    def source(self, local: Where) -> Ancillary:
        """Makes a wildcard socket send from the TCP connection's address, the one that a NAT lets back in."""
        if not _LINUX or self.socket.getsockname()[0] not in ("0.0.0.0", "::"):
            return []
        packed = ipaddress.ip_address(self.locate(local, 0)[0]).packed
        if len(packed) == 4:
            return [(socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + packed + bytes(4))]
        return [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, packed + bytes(4))]

    def send(self, burst: Burst, to: Where, source: Ancillary) -> None:
        if self._loss:
            burst = [datagram for datagram in burst if random.random() >= self._loss]
        if self._delay:
            self._loop.call_later(self._delay, self._put, burst, to, source)
        else:
            self._put(burst, to, source)

    def wake_at(self, due: float) -> None:
        """While ticking, the next tick is soon enough."""
        if self._timer and not self._watching:
            return
        due = max(min(due, self.uplink.deadline(self._loop.time())), self._served_at + self._period / 2)
        if due < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_at = self._loop.call_at(due, self._tick), due

    def _put(self, burst: Burst, to: Where, source: Ancillary) -> None:
        """A datagram that cannot be sent is a lost one, and the path deals with that."""
        for start in range(0, len(burst), MAX_SEGMENTS):
            part = burst[start : start + MAX_SEGMENTS]
            offloaded = self._offload and len(part) > 1
            if offloaded:
                segment = socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", len(part[0]))
                if self._try(part, [*source, segment], to) not in _NO_OFFLOAD:
                    continue
            errors = [self._try([datagram], source, to) for datagram in part]
            if offloaded and not any(errors):
                self._offload = False

    def _try(self, parts: Burst, ancillary: Ancillary, to: Where) -> int | None:
        try:
            if ancillary:
                self.socket.sendmsg(parts, ancillary, 0, to)
            else:
                self.socket.sendto(parts[0], to)
        except OSError as error:
            return error.errno or errno.EIO
        return None

    def _watch(self, wanted: bool) -> None:
        if wanted != self._watching:
            self._watching = wanted
            if wanted:
                self._loop.add_reader(self.socket, self._tick)
            else:
                self._loop.remove_reader(self.socket)

    def _tick(self) -> None:
        if self._timer_at == -inf:  # the socket and the timer fired together
            return
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_at = None, -inf
        arrivals = self._read()
        now = (
            self._loop.time()
        )  # after reading: an arrival stamped too early would pass for the shortest delay
        try:
            for port, datagrams in arrivals.items():
                port.on_datagrams(datagrams, now)
        finally:
            count = sum(map(len, arrivals.values()))
            self._watch(count < 2 and (self._watching or not count))
            self._period = 0 if count >= READS_PER_TICK // 2 else TICK / 4 if count >= 96 else self._slack()
            # The frames just delivered draw answers first, and what is due rides with those.
            self._loop.call_soon(self._serve, now)

    def _slack(self) -> float:
        return min((port.slack for port in self._ports.values()), default=TICK)

    def _serve(self, began: float) -> None:
        if self.socket.fileno() < 0:
            return
        try:
            now = self._loop.time()
            for port in [port for port in self._ports.values() if port.due <= now]:
                port.on_due(self._loop.time())
            self.uplink.serve(self._loop.time())
        finally:
            self._timer_at, self._served_at = inf, began
            if self._watching:
                self.wake_at(min((port.due for port in self._ports.values()), default=inf))
            else:
                self._timer_at = began + self._period
                self._timer = self._loop.call_at(self._timer_at, self._tick)

    def _read(self) -> dict[Port, list[Arrival]]:
        receive, ports = self.socket.recvmsg, self._ports
        arrivals: dict[Port, list[Arrival]] = defaultdict(list)
        for _ in range(READS_PER_TICK):
            try:
                arrival = receive(DATAGRAM_BYTES + 1, 32)
            except BlockingIOError:
                break
            except OSError:  # some systems report an ICMP error here
                continue
            if port := ports.get(arrival[0][:TOKEN_BYTES]):
                arrivals[port].append(arrival)
        return arrivals
