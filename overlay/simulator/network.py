"""A virtual clock, and reliable connections through shared bottlenecks."""

import gc
from collections import deque
from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from itertools import count
from math import ceil, inf
from random import Random
from typing import Any

from ..wire.messages import Data, Message, Push

SEGMENT_BYTES = 1448
HEADER_BYTES = 52  # of IP and TCP, on each segment
WRITE_BYTES = 26  # of TLS and framing, on each write
ACK_SHARE = HEADER_BYTES / 2 / (SEGMENT_BYTES + HEADER_BYTES)  # one for every second segment
PIECE_BYTES, PIECE_HEADER_BYTES = 1200, 60  # of a datagram
LONE_HEADER_BYTES = 78  # of a datagram that carries only control messages or an acknowledgement
REPAIR_SHARE = 3.0  # repair pieces that go with a push, over those that it can expect to lose
PROCESSING_SECONDS = 0.01  # at most, for each push


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()

    def at(self, time: float, call: Callable[..., None], *arguments: Any) -> None:
        heappush(self._events, (time, next(self._order), call, arguments))

    def run(self, until: float, done: Callable[[], bool]) -> None:
        events, collecting = self._events, gc.isenabled()
        gc.disable()  # it would walk a large swarm over and over, and find next to nothing
        try:
            while events and events[0][0] <= until and not done():
                time, _, call, arguments = heappop(events)
                if time > self.now:
                    self.now = time
                call(*arguments)
        finally:
            if collecting:
                gc.enable()


class Bottleneck:
    """An uplink, a downlink or a site's exit. The flows with a packet in it share its rate equally.

    Control messages go ahead of the packets, and take their time from them.
    """

    def __init__(self, clock: Clock, rate: float) -> None:
        self.carried_bytes = 0.0
        self._clock = clock
        self._rate = rate
        self._served = 0.0  # bytes that a flow would have had, had it been there all along
        self._served_at = 0.0  # in the future while control messages hold the line
        self._order = count()
        self._passing: list[tuple[float, int, Callable[[], None]]] = []  # by `_served` at their end
        self._due = inf

    def charge(self, size: float) -> float:
        """Pass a control message or a datagram, behind the earlier ones. Returns the seconds that it takes."""
        self._serve()
        self.carried_bytes += size
        self._served_at += size / self._rate
        return self._served_at - self._clock.now

    def admit(self, size: float, passed: Callable[[], None]) -> None:
        self._serve()
        self.carried_bytes += size
        heappush(self._passing, (self._served + size, next(self._order), passed))
        self._arm()

    def _serve(self) -> None:
        if (elapsed := self._clock.now - self._served_at) > 0:
            self._served += elapsed * self._rate / (len(self._passing) or 1)
            self._served_at = self._clock.now

    def _arm(self) -> None:
        if self._passing:
            due = self._served_at + (self._passing[0][0] - self._served) * len(self._passing) / self._rate
            if due < self._due:
                self._due = due
                self._clock.at(due, self._check, due)

    def _check(self, due: float) -> None:
        if due == self._due:
            self._serve()
            while self._passing and self._passing[0][0] - self._served < 0.5:
                heappop(self._passing)[2]()
            self._due = inf
            self._arm()


class Flow:
    """One direction of a connection. A packet is in all its bottlenecks at once, and leaves with the slowest.

    A control message waits for the packet that is under way. Each loss is sent again, a round trip later.
    `deliver` gets the messages, and None at the end. `back` are the bottlenecks of the acknowledgements.
    """

    def __init__(
        self,
        clock: Clock,
        path: Sequence[Bottleneck],
        back: Sequence[Bottleneck],
        delay: float,
        loss: float,
        rng: Random,
        deliver: Callable[[list[Message] | None], None],
    ) -> None:
        self.delay = delay
        self._clock = clock
        self._path = path
        self._back = back
        self._loss = loss
        self._rng = rng
        self._deliver = deliver
        self._packets: deque[Data] = deque()
        self._behind: list[Message] = []
        self._inside = 0
        self._arrives_at = 0.0
        self.on_idle: Callable[[], None] = lambda: None

    @property
    def is_idle(self) -> bool:
        return not self._packets

    def send(self, messages: list[Message], size: int) -> None:
        on_wire, wait = self._on_wire(size), 0.0
        for bottleneck in self._path:
            wait += bottleneck.charge(on_wire)
        if self._packets:
            self._behind += messages
        else:
            self._arrive(messages, size, wait)

    def upload(self, data: Data) -> None:
        self._packets.append(data)
        if len(self._packets) == 1:
            self._begin()

    def halt(self) -> None:
        """Packets that have not left are lost."""
        self._packets.clear()

    def close(self) -> None:
        if self._behind:
            self._arrive(self._behind, 0, 0)
        self._arrive(None, 0, 0)

    def _begin(self) -> None:
        data = self._packets[0]
        on_wire = self._on_wire(len(data.kernel) + len(data.payload) + len(data.proof))
        self._inside = len(self._path)
        for bottleneck in self._path:
            bottleneck.admit(on_wire, self._passed)
        for bottleneck in self._back:
            bottleneck.charge(on_wire * ACK_SHARE)

    def _passed(self) -> None:
        self._inside -= 1
        if self._packets and not self._inside:
            data = self._packets.popleft()
            behind, self._behind = self._behind, []
            self._arrive([data, *behind], len(data.payload), 0)
            if self._packets:
                self._begin()
            else:
                self.on_idle()

    def _on_wire(self, size: int) -> float:
        size += WRITE_BYTES
        return (size + HEADER_BYTES * -(-size // SEGMENT_BYTES)) / (1 - self._loss)

    def _arrive(self, messages: list[Message] | None, size: int, wait: float) -> None:
        if self._loss and self._rng.random() > (1 - self._loss) ** -(-size // SEGMENT_BYTES):
            wait += 2 * self.delay
        self._arrives_at = max(self._arrives_at, self._clock.now + wait + self.delay)
        self._clock.at(self._arrives_at, self._deliver, messages)


class DatagramFlow(Flow):
    """The UDP transport, as a live stream uses it. Control messages overtake pushes, and are never lost."""

    _halted_at = inf

    def send(self, messages: list[Message], size: int) -> None:
        self._charge((2 if self._loss else 1) * (LONE_HEADER_BYTES + size))
        self._clock.at(self._clock.now + self.delay, self._deliver, messages)

    def push(self, push: Push, size: float) -> None:
        """A lossy link adds repair pieces, and tops them up a round trip later if too few arrive."""
        loss, rng = self._loss, self._rng
        missing = ceil(size / PIECE_BYTES)
        piece, late = size / missing + PIECE_HEADER_BYTES, rng.uniform(0, PROCESSING_SECONDS)
        while missing > 0:
            sent = missing + ceil(REPAIR_SHARE * loss * missing)
            left_at = self._charge(sent * piece + LONE_HEADER_BYTES)  # with one acknowledgement of ours
            missing -= sum([rng.random() >= loss for _ in range(sent)]) if loss else sent
            late += 4 * self.delay * (missing > 0)
        self._clock.at(left_at + late + self.delay, self._land, push, left_at)

    def halt(self) -> None:
        self._halted_at = self._clock.now

    def _charge(self, size: float) -> float:
        """Returns when the bytes have passed every bottleneck."""
        return self._clock.now + max([each.charge(size) for each in self._path])

    def _land(self, push: Push, left_at: float) -> None:
        if left_at < self._halted_at:
            self._deliver([push])
