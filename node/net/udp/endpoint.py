"""A peer's one UDP socket, and the one timer that serves all its paths."""

import asyncio
import contextlib
import ipaddress
import os
import socket
import sys
import time
from collections.abc import Callable
from itertools import groupby
from math import inf
from operator import itemgetter
from typing import Protocol

from .drain import Arrival, open_drain
from .rate.pacing import PacingSchedule
from .wire import KEY_BYTES, TOKEN_BYTES, VERSION, UdpOffer
from .writer import EARLY_SECONDS, Ancillary, PacedWriter, Where

BUFFER_BYTES = 4 << 20
MIN_BUFFER_BYTES = 64 << 10  # a smaller one would lose bursts, and make every path look lossy
DENSE_DATAGRAMS = 8  # in a tick; with fewer, waking for each costs little and answers sooner
REVIEW_SECONDS = 0.2  # how often the ports are asked how long their datagrams may wait
# Linux's, which the socket module lacks.
_IP_PKTINFO, _IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE = 8, 10, 23, 3
_LINUX = sys.platform == "linux"
_token = itemgetter(slice(TOKEN_BYTES))


class Port(Protocol):
    """A link, as the endpoint sees it."""

    due: float

    def max_read_delay(self, now: float) -> float | None:
        """How long its datagrams may wait for others to share a tick. None if it has no opinion."""

    def on_datagrams(
        self, datagrams: list[bytes], describe: Callable[[bytes], Arrival], now: float
    ) -> None: ...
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


def _forbid_fragments(udp: socket.socket) -> bool:
    if not _LINUX:
        return False
    try:
        udp.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
        if udp.family == socket.AF_INET6:
            udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
    except OSError:
        return False
    return True


class Endpoint:
    """While many datagrams flow the socket is read on a tick; otherwise the loop sleeps on it."""

    def __init__(self, udp: socket.socket, loss: float = 0.0, delay: float = 0.0) -> None:
        self.socket = udp
        self.unfragmented = _forbid_fragments(udp)
        self.uplink = PacingSchedule()
        self._drain = open_drain(udp)
        self.writer = PacedWriter(udp, loss, delay)
        self._loop = asyncio.get_running_loop()
        self._ports: dict[bytes, Port] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._tick_at = self._transfers_until = -inf
        self._worked = 0.0  # this thread's processor time at the last tick
        self._was_due: float | None = None  # the tick that is being served
        self._watching = self._soon = False
        self._watch(True)

    @property
    def next_tick(self) -> float:
        """While the socket is read on a tick, other timers can wait for it and share the wake-up."""
        return -inf if self._watching else self._tick_at

    def admit(self, port: Port) -> UdpOffer:
        while (token := os.urandom(TOKEN_BYTES)) in self._ports:
            pass
        self._ports[token] = port
        return UdpOffer(VERSION, self.socket.getsockname()[1], token, os.urandom(KEY_BYTES))

    def dismiss(self, offer: UdpOffer) -> None:
        self._ports.pop(offer.token, None)
        self.wake()

    def close(self) -> None:
        self._watch(False)
        self._ports.clear()
        if self._timer:
            self._timer.cancel()
        self._drain.close()
        self.writer.close()
        self.socket.close()

    def locate(self, remote: Where, port: int) -> Where | None:
        """That port, at the other end of a TCP connection, in this socket's family. None if it cannot be."""
        if self.socket.family == socket.AF_INET and len(remote) > 2:
            return None
        if self.socket.family == socket.AF_INET6 and len(remote) == 2:
            return f"::ffff:{remote[0]}", port, 0, 0
        return remote[0], port, *remote[2:]

    def source(self, local: Where) -> Ancillary:
        """Makes a wildcard socket send from the TCP connection's address, the one that a NAT lets back in."""
        where = self.locate(local, 0)
        if not (_LINUX and where) or self.socket.getsockname()[0] not in ("0.0.0.0", "::"):
            return ()
        packed = ipaddress.ip_address(where[0]).packed
        if len(packed) == 4:
            return ((socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + packed + bytes(4)),)
        return ((socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, packed + bytes(4)),)

    def wake(self) -> None:
        """Serve the ports that are due, once the loop has dealt with what else is ready."""
        if not self._soon:
            self._soon = True
            self._loop.call_soon(self._serve)

    def _watch(self, wanted: bool) -> None:
        if wanted != self._watching:
            self._watching = wanted
            if wanted:
                self._loop.add_reader(self.socket, self._tick)
            else:
                self._loop.remove_reader(self.socket)

    def _on_timer(self, due: float) -> None:
        self._was_due = due
        self._tick()

    def _tick(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        datagrams, describe = self._drain.take()
        # After reading: an arrival stamped too early would pass for the shortest delay.
        now = self._loop.time()
        tokens: dict[bytes, list[bytes]] = {}
        for token, train in groupby(datagrams, _token):
            tokens.setdefault(token, []).extend(train)
        try:
            for token, own in tokens.items():
                if port := self._ports.get(token):
                    port.on_datagrams(own, describe, now)
        finally:
            self._choose_tick(len(datagrams), now)
            self.wake()  # the frames just delivered draw answers first, and what is due rides with those

    def _choose_tick(self, count: int, now: float) -> None:
        if now >= self._transfers_until:
            waits = [wait for port in self._ports.values() if (wait := port.max_read_delay(now)) is not None]
            self.uplink.tick.allow(min(waits, default=0))
            self._transfers_until = now + REVIEW_SECONDS if waits else -inf
        if count >= DENSE_DATAGRAMS or (now < self._transfers_until and (count or self.uplink.waiting)):
            self._drain.start()
            self._watch(False)
        else:
            self._watch(self._drain.stop())
        self._tick_at = now + self.uplink.tick.period

    def _serve(self) -> None:
        self._soon = False
        if self.socket.fileno() < 0:
            return
        now, ports = self._loop.time(), self._ports.values()
        if self._was_due is not None:
            before, self._worked = self._worked, time.thread_time()
            self.uplink.tick.on_served(now - self._was_due, self._worked - before)
            self._was_due = None
        try:
            for port in [port for port in ports if port.due <= now]:
                port.on_due(now)
            self.uplink.serve(now, self.uplink.tick.ahead)
            self.writer.flush()
        finally:
            due = min((port.due for port in ports), default=inf) if self._watching else -inf
            due = max(-inf if self.uplink.waiting else due, self._tick_at)
            if due < (self._timer.when() - EARLY_SECONDS if self._timer else inf):
                if self._timer:
                    self._timer.cancel()
                self._timer = self._loop.call_at(due, self._on_timer, max(due, now))
