"""Reads a socket in batches, and empties it before its buffer overflows, whatever the loop is doing.

Most systems grant a buffer of 184 datagrams, which 100 Mbit/s fill in 22 ms. While datagrams are dense a
thread reads between the loop's turns.
"""

import socket
import struct
import sys
import time
from collections.abc import Callable
from functools import lru_cache
from math import inf
from typing import NamedTuple

from .thread import TimerThread
from .wire import LARGE_DATAGRAM_BYTES
from .writer import Where

try:
    from . import _drain
except ImportError:  # it is built on Linux, where there is a compiler
    NATIVE = False
else:
    NATIVE = True

DATAGRAM_COST = 2304  # bytes of the buffer that Linux charges for a datagram of full size
FILL_SHARE = 0.35  # of the buffer, at which it is emptied; the rest is for bursts and for waking late
POLL_SECONDS = 0.003  # of the thread in Python; it takes 700 Mbit/s to fill a stock buffer so soon
MAX_HELD = 8192  # datagrams; past it the buffer overflows, and senders slow down
SLOT_BYTES = LARGE_DATAGRAM_BYTES + 20  # a datagram that is too long must still look it
_ARRIVAL = struct.Struct("32sd")

Arrival = tuple[Where, float]  # a datagram's origin, and when it came on the monotonic clock


class ReceivedDatagrams(NamedTuple):
    datagrams: list[bytes]  # in order of arrival
    describe: Callable[[bytes], Arrival]  # one of them. Few are asked about, so it is worked out late


def open_drain(
    udp: socket.socket, slot_bytes: int = SLOT_BYTES, slots: int = MAX_HELD
) -> "NativeDrain | PortableDrain":
    """The socket must not block."""
    return (NativeDrain if NATIVE else PortableDrain)(udp, slot_bytes, slots)


class NativeDrain:
    """As PortableDrain, with a thread that does not wait for the interpreter's lock.

    It has the kernel's arrival times, so a busy processor does not pass for a queue.
    """

    def __init__(self, udp: socket.socket, slot_bytes: int, slots: int) -> None:
        fill = FILL_SHARE * udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / DATAGRAM_COST
        self._drain = drain = _drain.Drain(udp.fileno(), slot_bytes, slots, fill)
        self.start, self.stop, self.close = drain.start, drain.stop, drain.close

    def take(self) -> ReceivedDatagrams:
        datagrams, arrivals = self._drain.take()

        def describe(datagram: bytes) -> Arrival:
            raw, at = _ARRIVAL.unpack_from(arrivals, datagrams.index(datagram) * _ARRIVAL.size)
            return _origin_of(raw), at

        return ReceivedDatagrams(datagrams, describe)


@lru_cache(maxsize=256)
def _origin_of(raw: bytes) -> Where:
    port = int.from_bytes(raw[2:4])
    if int.from_bytes(raw[:2], sys.byteorder) == socket.AF_INET:
        return socket.inet_ntoa(raw[4:8]), port
    scope = int.from_bytes(raw[24:28], sys.byteorder)
    return socket.inet_ntop(socket.AF_INET6, raw[8:24]), port, 0, scope


class PortableDrain:
    def __init__(self, udp: socket.socket, slot_bytes: int, slots: int) -> None:
        self._socket, self._slot_bytes, self._slots = udp, slot_bytes, slots
        self._thread = TimerThread("shiftcast-udp-drain", self._step)  # its lock is for everything below
        self.close = self._thread.close
        self._held: list[bytes] = []
        self._arrivals: list[Arrival] = []
        self._dense = False

    def take(self) -> ReceivedDatagrams:
        """What has arrived, in order."""
        with self._thread.lock:
            self._read()
            datagrams, arrivals = self._held, self._arrivals
            self._held, self._arrivals = [], []
        return ReceivedDatagrams(datagrams, lambda datagram: arrivals[datagrams.index(datagram)])

    def start(self) -> None:
        """From now on the caller does not watch the socket, and calls `take` now and then."""
        with self._thread.lock:
            if not self._dense:
                self._thread.wake()
            self._dense = True

    def stop(self) -> bool:
        """True if nothing is held, so that the caller may rely on watching the socket."""
        with self._thread.lock:
            self._dense = False
            return not self._held

    def _step(self) -> float:
        if not self._dense:
            return inf
        self._read()
        return time.monotonic() + POLL_SECONDS

    def _read(self) -> None:
        for _ in range(self._slots - len(self._held)):
            try:
                datagram, origin = self._socket.recvfrom(self._slot_bytes)
            except BlockingIOError:
                break
            except OSError:  # some systems report an ICMP error here
                continue
            self._held.append(datagram)
            self._arrivals.append((origin, time.monotonic()))
