"""Empties a socket before its buffer overflows, whatever the loop is doing.

Most systems grant a buffer of 184 datagrams, which 100 Mbit/s fill in 22 ms. While datagrams are dense a
thread reads between the loop's turns, as often as their rate requires.
"""

import socket
import struct
import threading
import time
from functools import partial

from .reader import MAX_READS, SLOT_BYTES, Arrival, ReceivedDatagrams, open_reader, origin_of

try:
    from . import _drain
except ImportError:  # it is built on Linux, where there is a compiler
    NATIVE = False
else:
    NATIVE = True

DATAGRAM_COST = 2304  # bytes of the buffer that Linux charges for a datagram of full size
FILL_SHARE = 0.35  # of the buffer, at which it is emptied; the rest is for bursts and for waking late
SHORTEST_NAP, LONGEST_NAP = 0.0005, 0.04
NAP_DOUBLING_SECONDS = 1.0
MAX_HELD = 8192  # datagrams; past it the buffer overflows, and senders slow down
_ARRIVAL = struct.Struct("32sd")


def open_drain(udp: socket.socket) -> "NativeDrain | PortableDrain":
    fill = FILL_SHARE * udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / DATAGRAM_COST
    return NativeDrain(udp, fill) if NATIVE else PortableDrain(udp, fill)


class NativeDrain:
    """As PortableDrain, with a thread that does not wait for the interpreter's lock."""

    def __init__(self, udp: socket.socket, fill: float) -> None:
        self._drain = drain = _drain.Drain(
            udp.fileno(), SLOT_BYTES, MAX_HELD, fill, SHORTEST_NAP, LONGEST_NAP, NAP_DOUBLING_SECONDS
        )
        self.start, self.stop, self.close = drain.start, drain.stop, drain.close

    def take(self) -> ReceivedDatagrams:
        datagrams, arrivals = self._drain.take()
        return ReceivedDatagrams(datagrams, partial(_describe, arrivals))


def _describe(arrivals: bytes, position: int) -> Arrival:
    raw, at = _ARRIVAL.unpack_from(arrivals, position * _ARRIVAL.size)
    return Arrival(origin_of(raw), at)


class PortableDrain:
    def __init__(self, udp: socket.socket, fill: float) -> None:
        """The thread aims to read `fill` datagrams at a time."""
        self._reader, self._fill = open_reader(udp), fill
        self._bell = threading.Condition()  # its lock is for everything below
        self._held = ReceivedDatagrams()
        self._nap, self._read_at = LONGEST_NAP, 0.0
        self._thread: threading.Thread | None = None
        self._dense = self._closed = False

    def take(self) -> ReceivedDatagrams:
        """What has arrived, in order."""
        with self._bell:
            if self._read():
                self._bell.notify()
            batch, self._held = self._held, ReceivedDatagrams()
        return batch

    def start(self) -> None:
        """From now on the caller does not watch the socket, and calls `take` now and then."""
        if not self._thread:
            self._thread = threading.Thread(target=self._keep_empty, name="shiftcast-udp-drain", daemon=True)
            self._thread.start()
        with self._bell:
            if not self._dense:
                self._bell.notify()
            self._dense = True

    def stop(self) -> bool:
        """True if nothing is held, so that the caller may rely on watching the socket."""
        with self._bell:
            self._dense = False
            return not self._held.datagrams

    def close(self) -> None:
        with self._bell:
            self._closed = True
            self._bell.notify()
        if self._thread:
            self._thread.join()

    def _keep_empty(self) -> None:
        with self._bell:
            while not self._closed:
                if not self._dense:
                    self._bell.wait()
                elif (rest := self._read_at + self._nap - time.monotonic()) > 0:
                    self._bell.wait(rest)
                else:
                    self._read()

    def _read(self) -> bool:
        """The nap shrinks at once to what the arrivals require, and grows back slowly. True if it shrank."""
        held = self._held.datagrams
        before, more = len(held), True
        while more and len(held) < MAX_HELD and (batch := self._reader.read()).datagrams:
            self._held.extend(batch)
            more = len(batch.datagrams) == MAX_READS
        now, count = time.monotonic(), len(held) - before
        lasted, self._read_at = now - self._read_at, now
        self._nap = min(self._nap * (1 + min(lasted / NAP_DOUBLING_SECONDS, 1)), LONGEST_NAP)
        if count > self._fill:
            self._nap = max(min(self._nap, lasted) * self._fill / count, SHORTEST_NAP)
        return count > self._fill
