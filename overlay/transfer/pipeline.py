"""The requests in flight on one link, and how many there should be."""

from dataclasses import dataclass, field

from ..layout import Plan
from ..wire.messages import Violation

SLACK_SECONDS = 0.025  # of queue to keep at the other end, so that its uplink never idles
BATCH_SLACK_SECONDS = 0.12  # while it asks in batches, which it does not near the end
CLEAN_MARGIN, LOSSY_MARGIN = 1 / 3, 1.3  # round trips of delay that is not queueing
BULK_LOSSY_MARGIN = 2.3  # a window that refills by halves is a quarter empty on average
# In flight beyond what the paths themselves hold. More on several links would leave nothing fresh in the window,
# and the source would repeat itself.
LONE_QUEUE_BYTES, ALL_QUEUES_BYTES = 24 << 20, 12 << 20
MAX_PACKETS = 512
SOURCE_PACKETS = 2  # the least in flight: the source's uplink must never idle
# Of the content, to ask the source for before its rate is known: TCP's slow start should not wait for ours.
# That is for each FIRST_ROUND_TRIP of the path, since a longer one holds more, and is slower to show it.
FIRST_SHARE, FIRST_BYTES, FIRST_ROUND_TRIP, MAX_FIRST_GAIN = 0.01, 4 << 20, 0.05, 4


@dataclass(slots=True, eq=False)
class PendingRequest:
    generations: tuple[int, ...]  # one, or the candidates of a seed request
    packets: int  # still to come
    size: int
    vouched: bool  # the neighbour claims to have verified what it will send
    proven: bool  # asked while on parole
    kernels: list[bytes] = field(default_factory=list)  # still to come; a seed request names none
    super_seed: bool = False
    number: int = 0
    asked_at: float = 0.0
    position: int = 0  # bytes in flight up to and including this request's last arrival


class Pipeline:
    """Keeps in flight the link's delivery rate times (round trip + slack), plus one packet.

    More would only queue at the neighbour, with requests that others could answer sooner.
    """

    def __init__(self, plan: Plan, now: float, *, to_source: bool) -> None:
        self._refills, self._lossy_margin = (2, BULK_LOSSY_MARGIN) if plan.is_bulk else (4, LOSSY_MARGIN)
        self._least = plan.symbol_size * (SOURCE_PACKETS if to_source else 1)
        self.requests: dict[int, PendingRequest] = {}
        self.in_flight = 0
        self._first_bytes = min(plan.content_size * FIRST_SHARE, FIRST_BYTES) if to_source else 0
        self.window = max(self._least, self._first_bytes)
        self.batch = 1  # the fewest packets to ask for at once
        self.queue_bytes = ALL_QUEUES_BYTES
        self.round_trip: float | None = None
        self.latency: float | None = None
        self.rate = 0.0  # bytes a second
        self.is_lossy = False
        self._moved_at = now
        self._numbered = 0

    @property
    def path_bytes(self) -> float:
        """The bandwidth-delay product."""
        return self.rate * (self.round_trip or 0)

    @property
    def is_queued(self) -> bool:
        """Requests spend longer in the other end's queue than on the path."""
        return (self.latency or 0) > 2 * (self.round_trip or 0)

    def room(self, size: int) -> int:
        """Packets of `size` bytes to ask for now. A wide window refills in batches, before its queue is gone."""
        window = min(max(round(self.window / size), self.batch), MAX_PACKETS)
        room = window - round(self.in_flight / size)
        queued = window - round(self.path_bytes / size)
        return room if room >= max(self.batch, queued // self._refills) else 0

    def waited(self, now: float) -> float:
        """Seconds for which requests have been pending with nothing coming."""
        return now - self._moved_at if self.requests else 0.0

    def note_progress(self, now: float) -> None:
        self._moved_at = now

    def push(self, request: PendingRequest, now: float) -> int:
        if not self.requests:
            self._moved_at = now
        self._numbered += 1
        request.number, request.asked_at, request.position = self._numbered, now, self.in_flight
        self.requests[request.number] = request
        self.in_flight += request.packets * request.size
        return request.number

    def pending(self, number: int, packets: int) -> PendingRequest:
        """The request that these packets answer."""
        if not (request := self.requests.get(number)) or packets > request.packets:
            raise Violation("it answered a request that was not made")
        return request

    def measure(self, round_trip: float) -> None:
        if self.round_trip is None and not self._numbered:
            self.window = max(
                self.window, self._first_bytes * min(round_trip / FIRST_ROUND_TRIP, MAX_FIRST_GAIN)
            )
        self.round_trip = round_trip if self.round_trip is None else min(self.round_trip, round_trip)

    def deliver(self, request: PendingRequest, now: float, share: float) -> None:
        """`share` is the packets to keep waiting at the other end, and so our weight against its other askers."""
        took = max(now - request.asked_at, 1e-6)
        self.measure(took)
        self.latency = took if self.latency is None else self.latency + (took - self.latency) / 8
        self._moved_at = now
        request.position += request.size
        base = self.round_trip or took
        slack = BATCH_SLACK_SECONDS if self.batch > 1 else SLACK_SECONDS
        allowed = base + max(slack, base * (self._lossy_margin if self.is_lossy else CLEAN_MARGIN))
        target = request.position * allowed / took + share * request.size
        self.rate += (request.position / took - self.rate) / 8
        target = min(target, self.queue_bytes + 2 * self.path_bytes, MAX_PACKETS * request.size)
        window = self.window
        if target > window:
            self.window = window + min(target - window, request.size)
        elif 2 * request.position > window:  # a half-empty pipeline says nothing against its window
            self.window = max(self._least, window - (window - target) * request.size / window)
        self.settle(request, 1)

    def settle(self, request: PendingRequest, packets: int) -> None:
        request.packets -= packets
        self.in_flight -= packets * request.size
        if not request.packets:
            del self.requests[request.number]
