"""The source's thread: paces datagrams out, and reads feedback.

The socket's buffer holds only some milliseconds of data. So the sender's own link sets the pace when it is the
narrowest, without loss, and the peer's other traffic does not wait long behind it.
"""

import contextlib
import errno
import socket
import struct
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from ..limiter import Limiter
from ..udp.writer import UDP_SEGMENT, Where, can_offload
from .emission import Emission
from .worker import Worker

QUEUE_SECONDS, LEAST_QUEUE_BYTES = 0.018, 16 << 10  # in the socket's buffer
BURST_SECONDS, MOST_BURST = 0.002, 44  # datagrams: just under the 64 KiB that one call may send
BATCH_SECONDS, MOST_BATCH = 0.01, 4 * MOST_BURST  # sealed at once
CATCH_UP_SECONDS = 0.005
RETRY_SECONDS = 0.002
TOP_UP_SECONDS = 0.003  # the system reports room only when the buffer is half empty
IDLE_SECONDS = 1.0
FRAME_BYTES = 1500
MAX_READS = 256
_NO_OFFLOAD = (errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EOPNOTSUPP, errno.EMSGSIZE)


class Supply(NamedTuple):
    """What the loop tells the thread."""

    available: range = range(0)
    receivers: int = 0


class TransmitterStatus(NamedTuple):
    """What the thread tells the loop."""

    payload_bytes: int = 0
    priority_rate: float = 0.0  # bytes a second, while multicast should have the uplink to itself
    is_heard: bool = False
    trouble: str = ""


class Transmitter(Worker):
    """It ends when its key is worn out."""

    def __init__(
        self,
        udp: socket.socket,
        to: Where,
        emission: Emission,
        limiter: Limiter,
        tell: Callable[[TransmitterStatus], None],
    ) -> None:
        super().__init__(udp)
        self._to = to
        self._emission = emission
        self._limiter = limiter
        self._tell = tell
        self._supply = Supply()
        self._status = TransmitterStatus()
        self._offload = can_offload(udp)
        self._queue: list[bytes] = []
        self._send_at = 0.0

    @property
    def payload_bytes(self) -> int:
        return self._emission.payload_bytes

    def supply(self, supply: Supply) -> None:
        if supply != self._supply:
            self._supply = supply
            self.wake()

    def _step(self) -> bool:
        now, schedule = time.monotonic(), self._emission.schedule
        if not self._queue:
            self._refill(now)
        full = False
        if not self._queue:
            pause = min(schedule.beacon_at - now, IDLE_SECONDS)
        elif (pause := max(self._send_at - now, self._limiter.wait())) <= 0:
            full = not self._send(now)
        if self._wait(TOP_UP_SECONDS if full else max(0.0, pause), for_room=full):
            self._read()
        return not self._emission.is_worn_out

    def _refill(self, now: float) -> None:
        emission, schedule = self._emission, self._emission.schedule
        schedule.update(*self._supply, now)
        is_beacon = now >= schedule.beacon_at
        self._queue = emission.next(self._pieces_in(BATCH_SECONDS, MOST_BATCH), now)
        if not is_beacon:
            return
        rate = schedule.rate.expected * FRAME_BYTES
        status = TransmitterStatus(
            emission.payload_bytes, rate * schedule.has_priority, schedule.is_heard, schedule.trouble
        )
        if status != self._status:
            self._status = status
            self._loop.call_soon_threadsafe(self._tell, status)
        wanted = max(LEAST_QUEUE_BYTES, int(rate * QUEUE_SECONDS))
        asked = wanted // 2 if sys.platform == "linux" else wanted  # Linux doubles it
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, asked)

    def _pieces_in(self, seconds: float, most: int) -> int:
        rate = self._emission.schedule.rate.expected
        return max(
            1, min(int(min(rate, (self._limiter.rate or rate * FRAME_BYTES) / FRAME_BYTES) * seconds), most)
        )

    def _send(self, now: float) -> bool:
        """One burst. False if the socket's buffer is full. One that fails in any other way is lost."""
        burst = self._queue[: self._pieces_in(BURST_SECONDS, MOST_BURST) if self._offload else 1]
        try:
            if len(burst) > 1:
                segment = socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", len(burst[0]))
                self._socket.sendmsg(burst, [segment], 0, self._to)
            else:
                self._socket.sendto(burst[0], self._to)
        except BlockingIOError:
            return False
        except OSError as error:
            if error.errno == errno.ENOBUFS:  # the interface's queue is shorter than ours
                self._send_at = now + RETRY_SECONDS
                return True
            if len(burst) > 1 and error.errno in _NO_OFFLOAD:
                self._offload = False
                return True
        del self._queue[: len(burst)]
        self._limiter.charge(len(burst) * len(burst[0]))
        pace = self._emission.schedule.rate.pace
        self._send_at = max(self._send_at, now - CATCH_UP_SECONDS) + len(burst) / pace
        return True

    def _read(self) -> None:
        for count in range(MAX_READS):
            try:
                datagram = self._socket.recv(FRAME_BYTES)
            except OSError:
                if not count and sys.platform == "linux":  # it was an error that made the socket readable
                    with contextlib.suppress(OSError):
                        self._socket.recvmsg(0, 0, socket.MSG_ERRQUEUE)
                return
            self._emission.on_datagram(datagram, time.monotonic())
