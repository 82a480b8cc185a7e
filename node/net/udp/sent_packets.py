"""The datagrams whose fate is not known yet, kept as ranges so that the work is per burst."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from .fec import FecBlock
from .rate.pacing import Departure
from .rate.timing import Timing
from .wire import MAX_BITS, Ack

MAX_RANGES = 16384


@dataclass(slots=True)
class SentRange:
    """Datagrams with consecutive numbers."""

    last: int
    count: int
    sent_at: float  # of the last one
    pieces: tuple[FecBlock, Departure] | None = None
    stretch: tuple[int, int] | None = None  # of the control stream
    probe: int = 0  # the size of each, for probes
    copies: int = 1


class SentPackets:
    def __init__(self, timing: Timing) -> None:
        self.ranges: deque[SentRange] = deque()
        self.newest = 0
        self._timing = timing
        self._seen = 0  # bit i: datagram `newest - i` is reported
        self._given_up = 0  # bit i: it was taken for lost
        self._reorder_window = 0.0  # in round trips; it grows on a path that reorders, as in RACK (RFC 8985)

    def add(self, sent_range: SentRange) -> None:
        self.ranges.append(sent_range)
        if len(self.ranges) > MAX_RANGES and not self.ranges[0].pieces:
            self.ranges.popleft()

    def learn(self, ack: Ack) -> SentRange | None:
        """Returns the range of the newest datagram, if this is the first news of it."""
        ahead, mask = ack.newest - self.newest, (1 << 4 * MAX_BITS) - 1
        if ahead > 0:
            self.newest, shift = ack.newest, min(ahead, 4 * MAX_BITS)
            self._seen, self._given_up = self._seen << shift & mask, self._given_up << shift & mask
        if ahead > -MAX_BITS:
            self._seen |= ack.seen << self.newest - ack.newest
        if self._seen & self._given_up:
            self._given_up = 0
            self._reorder_window = min(self._reorder_window + 0.125, 1.0)
        if ahead > 0:
            for sent_range in self.ranges:
                if sent_range.last >= ack.newest:
                    return sent_range if sent_range.last - sent_range.count < ack.newest else None
        return None

    def settle(self, now: float) -> Iterator[tuple[SentRange, int]]:
        """Each range that is decided, with a bit for each of its datagrams that arrived."""
        ranges = self.ranges
        before = now - self._timing.round_trip * (1 + self._reorder_window) if self._reorder_window else now
        while ranges and (sent_range := ranges[0]).last <= self.newest:
            every, age = (1 << sent_range.count) - 1, self.newest - sent_range.last
            arrived = self._seen >> age & every
            if arrived != every:
                if sent_range.sent_at > before:
                    return
                if age < MAX_BITS:
                    self._given_up |= (arrived ^ every) << age
            yield ranges.popleft(), arrived
