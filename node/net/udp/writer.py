"""Puts bursts of datagrams on the socket, each at its time."""

import contextlib
import heapq
import random
import socket
import struct
import sys
import time
from functools import lru_cache
from math import inf
from typing import Any

from .thread import TimerThread

try:
    from ._pacer import Pacer
except ImportError:  # it is built on Linux, where there is a compiler
    NATIVE = False
else:
    NATIVE = True

OFFLOAD_BYTES = 15_000  # a shaper passes so much at once; a longer burst costs it a timer for each datagram
EARLY_SECONDS = 0.001  # not worth a sleep
RETRY_SECONDS = 0.003  # after finding the send buffer full
STALE_SECONDS = 0.25  # a burst that has found no room for so long is dropped
UDP_SEGMENT = 103  # Linux's, which the socket module lacks

Burst = list[bytes]  # datagrams of one size
Where = tuple[Any, ...]
Ancillary = tuple[tuple[int, int, bytes], ...]


def can_offload(udp: socket.socket) -> bool:
    """An old kernel would ignore the request to cut a burst, and send one huge datagram."""
    with contextlib.suppress(OSError):
        return sys.platform == "linux" and udp.getsockopt(socket.IPPROTO_UDP, UDP_SEGMENT) == 0
    return False


class PacedWriter:
    """A thread keeps the pace, so the loop may be busy or asleep. `loss` and `delay` imitate a bad link."""

    def __init__(self, udp: socket.socket, loss: float, delay: float) -> None:
        self.socket = udp
        self._loss, self._delay = loss, delay
        self._pacer = (
            Pacer(udp.fileno(), OFFLOAD_BYTES * can_offload(udp), EARLY_SECONDS, RETRY_SECONDS, STALE_SECONDS)
            if NATIVE
            else _PortablePacer(udp)
        )
        self.flush, self.close = self._pacer.flush, self._pacer.close

    def add(self, at: float, burst: Burst, to: Where, source: Ancillary) -> None:
        """Call `flush` afterwards."""
        if self._loss:
            burst = [each for each in burst if random.random() >= self._loss]
        if isinstance(self._pacer, _PortablePacer):
            self._pacer.add(at + self._delay, burst, to, source)
        else:
            self._pacer.add(at + self._delay, burst, *_pack(to, source))


@lru_cache(maxsize=256)
def _pack(to: Where, source: Ancillary) -> tuple[bytes, bytes]:
    """A struct sockaddr, and control messages."""
    host, port, *rest = to
    if rest:
        packed = socket.inet_pton(socket.AF_INET6, host.partition("%")[0])
        address = struct.pack("H2s4x16sI", socket.AF_INET6, port.to_bytes(2), packed, rest[1])
    else:
        address = struct.pack("H2s4s8x", socket.AF_INET, port.to_bytes(2), socket.inet_aton(host))
    messages = (
        struct.pack(f"Nii0N{len(data)}s0N", socket.CMSG_LEN(len(data)), level, kind, data)
        for level, kind, data in source
    )
    return address, b"".join(messages)


class _PortablePacer:
    """As _pacer.c, but without segmentation offload, and its thread waits for the interpreter's lock."""

    def __init__(self, udp: socket.socket) -> None:
        self._socket = udp
        self._waiting: list[tuple[float, int, bytes, Where, Ancillary]] = []
        self._order = 0
        self._thread = TimerThread("shiftcast-udp", self._send_due)
        self.close = self._thread.close

    def add(self, at: float, burst: Burst, to: Where, source: Ancillary) -> None:
        with self._thread.lock:
            for order, datagram in enumerate(burst, self._order):
                heapq.heappush(self._waiting, (at, order, datagram, to, source))
        self._order += len(burst)

    def flush(self) -> None:
        with self._thread.lock:
            if self._send_due() < inf:
                self._thread.wake()

    def _send_due(self) -> float:
        """Returns when the next datagram is due."""
        waiting = self._waiting
        while waiting and waiting[0][0] <= (now := time.monotonic()) + EARLY_SECONDS:
            at, _, datagram, to, source = waiting[0]
            try:
                self._socket.sendmsg([datagram], source, socket.MSG_DONTWAIT, to)
            except BlockingIOError:
                if now < at + STALE_SECONDS:
                    return now + RETRY_SECONDS
            except OSError:
                pass  # it is lost, and the path deals with that
            heapq.heappop(waiting)
        return waiting[0][0] if waiting else inf
