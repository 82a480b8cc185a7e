"""A listener's thread: reads the group in batches, and answers beacons."""

import contextlib
import socket
import time
from collections.abc import Callable, Sequence
from random import Random

from ....overlay.multicast.listener import Wants
from ....overlay.wire.messages import Group
from ..addresses import parse_ip
from ..udp.drain import DATAGRAM_COST, open_drain
from .keys import OVERHEAD_BYTES
from .reception import Reception
from .sockets import Interface, open_answering, open_listener
from .worker import Worker

SLOT_BYTES, SLOTS = 64 << 10, 64  # the kernel may join a burst's datagrams
# A wake-up costs as much as dozens of datagrams, so the thread sleeps until its buffer is this full.
FILL_SHARE = 0.25
MIN_POLL_SECONDS, MAX_POLL_SECONDS = 0.001, 0.015
RATE_SECONDS = 0.01
WATCH_SECONDS = 0.05


class Receiver(Worker):
    """It ends when its listener gives up, or with Violation. Making one raises OSError."""

    def __init__(
        self,
        group: Group,
        interface: Interface,
        deliver: Callable[[int, memoryview], None],
        tell: Callable[[Sequence[int], str], None],  # what is left to multicast, and any trouble
    ) -> None:
        super().__init__(udp := open_listener(interface, parse_ip(group.address), group.port))
        self.wants = Wants()
        self._answering = open_answering(interface)
        self._source = interface.locate(group.source, group.source_port)
        self._deliver = deliver
        self._tell = tell
        self._drain = open_drain(udp, SLOT_BYTES, SLOTS)  # for its batches; this thread does the waiting
        self._reception = Reception(group, Random(), time.monotonic())
        self._datagram_bytes = group.piece_bytes + OVERHEAD_BYTES
        self._fill = FILL_SHARE * udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / DATAGRAM_COST
        self._status: tuple[Sequence[int], str] | None = None
        self._interval, self._count, self._counted_from = 0.0, 0, 0.0

    def close(self) -> None:
        super().close()
        self._drain.close()
        self._answering.close()

    def _step(self) -> bool:
        reception, listener = self._reception, self._reception.listener
        now, arrived = time.monotonic(), self._drain.take().datagrams
        datagrams = self._split(arrived)
        listener.want(self.wants)
        reception.take(datagrams, now)
        while reception.answers:
            with contextlib.suppress(OSError):
                self._answering.sendto(reception.answers.pop(0), self._source)
        while reception.assembled:
            self._loop.call_soon_threadsafe(self._deliver, *reception.assembled.pop(0))
        self._fit_interval(len(datagrams), now)
        if len(arrived) >= SLOTS:
            return not listener.has_given_up
        listener.watch(now)
        status = listener.deferred(now).edges, listener.trouble
        if status != self._status:
            self._status = status
            self._loop.call_soon_threadsafe(self._tell, *status)
        if len(datagrams) > 1 and self._interval >= MIN_POLL_SECONDS:
            time.sleep(max(0.0, now + self._interval - time.monotonic()))
        else:
            self._wait(WATCH_SECONDS)
        return not listener.has_given_up

    def _split(self, arrived: list[bytes]) -> list[bytes]:
        """Only the last of those that were joined can be shorter than a piece."""
        size = self._datagram_bytes
        if max(map(len, arrived), default=0) <= size:
            return arrived
        return [joined[start : start + size] for joined in arrived for start in range(0, len(joined), size)]

    def _fit_interval(self, count: int, now: float) -> None:
        """They shorten at once, and lengthen slowly."""
        self._count += count
        if (lasted := now - self._counted_from) >= RATE_SECONDS:
            fitting = lasted * self._fill / max(1, self._count)
            self._interval = min(fitting, 1.1 * self._interval + MIN_POLL_SECONDS / 4, MAX_POLL_SECONDS)
            self._count, self._counted_from = 0, now
