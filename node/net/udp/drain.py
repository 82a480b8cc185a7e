"""Empties a socket before its buffer overflows, whatever the loop is doing.

Most systems grant a buffer of 184 datagrams, which 100 Mbit/s fill in 22 ms. While datagrams are dense a
thread reads between the loop's turns, as often as their rate requires.
"""

import socket
import struct
import time
from functools import partial
from math import inf

from .reader import MAX_READS, SLOT_BYTES, Arrival, ReceivedDatagrams, open_reader, origin_of
from .thread import TimerThread

try:
    from . import _drain
except ImportError:  # it is built on Linux, where there is a compiler
    NATIVE = False
else:
    NATIVE = True

DATAGRAM_COST = 2304  # bytes of the buffer that Linux charges for a datagram of full size
FILL_SHARE = 0.35  # of the buffer, at which it is emptied; the rest is for bursts and for waking late
MIN_POLL_SECONDS, MAX_POLL_SECONDS = 0.0005, 0.04
POLL_DOUBLING_SECONDS = 1.0
MAX_HELD = 8192  # datagrams; past it the buffer overflows, and senders slow down
_ARRIVAL = struct.Struct("32sd")


def open_drain(udp: socket.socket) -> "NativeDrain | PortableDrain":
    fill = FILL_SHARE * udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / DATAGRAM_COST
    return NativeDrain(udp, fill) if NATIVE else PortableDrain(udp, fill)


class NativeDrain:
    """As PortableDrain, with a thread that does not wait for the interpreter's lock."""

    def __init__(self, udp: socket.socket, fill: float) -> None:
        self._drain = drain = _drain.Drain(
            udp.fileno(),
            SLOT_BYTES,
            MAX_HELD,
            fill,
            MIN_POLL_SECONDS,
            MAX_POLL_SECONDS,
            POLL_DOUBLING_SECONDS,
        )
        self.start, self.stop, self.close = drain.start, drain.stop, drain.close

    def take(self) -> ReceivedDatagrams:
        datagrams, arrivals = self._drain.take()
        return ReceivedDatagrams(datagrams, partial(_describe, arrivals))


def _describe(arrivals: bytes, position: int) -> Arrival:
    raw, at = _ARRIVAL.unpack_from(arrivals, position * _ARRIVAL.size)
    return Arrival(origin_of(raw), at)


def _describe_among(reads: list[tuple[int, ReceivedDatagrams]], position: int) -> Arrival:
    return next(read.describe(position - start) for start, read in reversed(reads) if start <= position)


class PortableDrain:
    def __init__(self, udp: socket.socket, fill: float) -> None:
        """The thread aims to read `fill` datagrams at a time."""
        self._reader, self._fill = open_reader(udp), fill
        self._thread = TimerThread("shiftcast-udp-drain", self._step)  # its lock is for everything below
        self.close = self._thread.close
        self._held: list[bytes] = []
        self._reads: list[tuple[int, ReceivedDatagrams]] = []  # each with its first position in `_held`
        self._interval, self._read_at = MAX_POLL_SECONDS, 0.0
        self._dense = False

    def take(self) -> ReceivedDatagrams:
        """What has arrived, in order."""
        with self._thread.lock:
            if self._read() and self._dense:
                self._thread.wake()
            batch = ReceivedDatagrams(self._held, partial(_describe_among, self._reads))
            self._held, self._reads = [], []
        return batch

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
        if self._dense and time.monotonic() >= self._read_at + self._interval:
            self._read()
        return self._read_at + self._interval if self._dense else inf

    def _read(self) -> bool:
        """The poll interval shrinks at once to what the arrivals require, and grows back slowly. True if it shrank."""
        held = self._held
        before, more = len(held), True
        while more and len(held) < MAX_HELD and (batch := self._reader.read()).datagrams:
            self._reads.append((len(held), batch))
            held += batch.datagrams
            more = len(batch.datagrams) == MAX_READS
        now, count = time.monotonic(), len(held) - before
        lasted, self._read_at = now - self._read_at, now
        self._interval = min(self._interval * (1 + min(lasted / POLL_DOUBLING_SECONDS, 1)), MAX_POLL_SECONDS)
        if count > self._fill:
            self._interval = max(min(self._interval, lasted) * self._fill / count, MIN_POLL_SECONDS)
        return count > self._fill
