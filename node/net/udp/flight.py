"""The datagrams whose fate is not known yet, kept as runs so that the work is per burst."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from .fec import FecBlock
from .rate.timing import Timing
from .rate.uplink import Slot
from .wire import MAX_BITS, Ack

MAX_RUNS = 16384


@dataclass(slots=True)
class Run:
    """Datagrams with consecutive numbers."""

    last: int
    count: int
    sent_at: float  # of the last one
    pieces: tuple[FecBlock, Slot] | None = None
    trails: Slot | None = None  # an ack that left with the last burst of these pieces
    stretch: tuple[int, int] | None = None  # of the control stream
    probe: int = 0  # the size of each, for probes
    copies: int = 1


class SentPackets:
    def __init__(self, timing: Timing) -> None:
        self.runs: deque[Run] = deque()
        self.newest = 0
        self._timing = timing
        self._seen = 0  # bit i: datagram `newest - i` is reported
        self._given_up = 0  # bit i: it was taken for lost
        self._patience = 0.0  # in round trips; it grows on a path that reorders

    def add(self, run: Run) -> None:
        self.runs.append(run)
        if len(self.runs) > MAX_RUNS and not self.runs[0].pieces:
            self.runs.popleft()

    def learn(self, ack: Ack) -> Run | None:
        """Returns the run of the newest datagram, if this is the first news of it."""
        ahead, mask = ack.newest - self.newest, (1 << 4 * MAX_BITS) - 1
        if ahead > 0:
            self.newest, shift = ack.newest, min(ahead, 4 * MAX_BITS)
            self._seen, self._given_up = self._seen << shift & mask, self._given_up << shift & mask
        if ahead > -MAX_BITS:
            self._seen |= ack.seen << self.newest - ack.newest
        if self._seen & self._given_up:
            self._given_up = 0
            self._patience = min(self._patience + 0.125, 1.0)
        if ahead > 0:
            for run in self.runs:
                if run.last >= ack.newest:
                    return run if run.last - run.count < ack.newest else None
        return None

    def settle(self, now: float) -> Iterator[tuple[Run, int]]:
        """Each run that is decided, with a bit for each of its datagrams that arrived."""
        runs = self.runs
        before = now - self._timing.round_trip * (1 + self._patience) if self._patience else now
        while runs and (run := runs[0]).last <= self.newest:
            every, age = (1 << run.count) - 1, self.newest - run.last
            arrived = self._seen >> age & every
            if arrived != every:
                if run.sent_at > before:
                    return
                if age < MAX_BITS:
                    self._given_up |= (arrived ^ every) << age
            yield runs.popleft(), arrived
