"""How fast datagrams pass the bottleneck, timed by their arrival and so not by when their acks were read."""

from collections import deque
from typing import NamedTuple

from . import constants as c


class Mark(NamedTuple):
    """So many datagrams had passed the bottleneck by this time."""

    datagrams: float
    time: float


class DeliveryRate:
    """Time in which the link stood idle is left out, so a sender that pauses still learns the link's rate."""

    def __init__(self) -> None:
        self.latest = 0.0  # unknown
        self._last: Mark | None = None
        self._starts: deque[Mark] = deque(maxlen=c.MAX_MARKS)
        self._totals = deque([Mark(0, 0)], c.MAX_MARKS)  # of the stretches that were timed
        self._peaks = deque([0.0], c.PEAK_ROUNDS)

    @property
    def peak(self) -> float:
        return max(self.latest, *self._peaks)

    def resume(self, start: Mark) -> None:
        """Sending begins again after a pause."""
        self._starts.append(start)

    def add(self, mark: Mark) -> None:
        since, starts = self._last, self._starts
        if since and mark.datagrams <= since.datagrams:  # a path with a longer round trip reports late
            return
        while starts and starts[0].datagrams < mark.datagrams:
            start = starts.popleft()
            if not since or start.time > since.time:  # or else the queue bridged the pause
                since = start
        self._last = mark
        if since:
            count, time = self._totals[-1]
            self._totals.append(Mark(count + mark.datagrams - since.datagrams, time + mark.time - since.time))

    def measure(self, span: float, share: float) -> None:
        """Over the last `span` seconds, in which `share` of the datagrams found room in the queue."""
        totals = self._totals
        count, time = totals[-1]
        while (
            len(totals) > 1
            and totals[1].time <= time - span
            and totals[1].datagrams <= count - c.MIN_SAMPLE_DATAGRAMS
        ):
            totals.popleft()
        passed, took = count - totals[0].datagrams, time - totals[0].time
        if passed >= c.MIN_SAMPLE_DATAGRAMS and took > 0:
            self.latest = share * passed / took

    def note_peak(self) -> None:
        self._peaks[-1] = max(self._peaks[-1], self.latest)

    def age(self) -> None:
        """Call after each round."""
        self._peaks.append(0.0)

    def forget_peak(self) -> None:
        self._peaks = deque([0.0], c.PEAK_ROUNDS)
