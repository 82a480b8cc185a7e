"""A peer's paths share one rate, and take turns on it.

Most of them meet their only queue at the peer's uplink. Each is asked for a frame now and then, and could
learn little alone; together they are one steady flow. A path that sees more delay or loss than the rest has
a bottleneck of its own, and the same algorithm then holds it to a second rate.
"""

from collections import OrderedDict
from collections.abc import Callable
from math import inf
from typing import NamedTuple

from . import constants as c
from .cubic import Cubic
from .delivery_rate import Mark
from .fast import Fast, Reservation
from .tick import Tick
from .timing import Timing


class Departure(NamedTuple):
    """When a range of datagrams leaves, in bursts."""

    shared: Reservation
    own: Reservation
    datagrams: int
    weight: float  # of each, in datagrams of full size
    burst: int  # datagrams
    spacing: float  # seconds for each datagram

    @property
    def leaves_at(self) -> float:
        return self.own.leaves_at

    def time_of(self, index: int) -> float:
        return self.own.leaves_at + (index - index % self.burst) * self.spacing


class PacingSchedule:
    """Call `serve` again while any path is `waiting`."""

    def __init__(self) -> None:
        self.fast = Fast()
        self.tick = Tick()
        self.waiting: OrderedDict[PathShare, None] = OrderedDict()
        self.wide_at = -inf  # when a path with no bottleneck of its own was last heard from
        self._floors: dict[PathShare, float] = {}  # of the paths heard from in this round
        self._floor = 0.0
        self._shared_at = -inf

    def serve(self, now: float, ahead: float) -> None:
        """Schedule what is to leave in the next `ahead` seconds."""
        waiting, until = self.waiting, now + ahead
        while self.fast.send_at <= until and (flow := next((f for f in waiting if f.send_at <= until), None)):
            if not flow.on_turn(now, c.RANGE_SHARE * ahead):
                del waiting[flow]

    def is_shared(self, now: float) -> bool:
        """Several paths are in use. A lone path has no bottleneck but the uplink's."""
        return now - self._shared_at < c.WIDE_SECONDS

    def update(self, flow: "PathShare", now: float) -> None:
        """Each path may take what one TCP flow would, so the floor is their sum."""
        self._floors[flow] = flow.tcp_rate
        if len(self._floors) > 1:
            self._shared_at = now
        if self.fast.update(self._floor if self.is_shared(now) else flow.tcp_rate, now):
            self._floor = sum(self._floors.values())
            self._floors.clear()


class PathShare:
    """One path's share of the uplink."""

    def __init__(self, uplink: PacingSchedule, on_turn: Callable[[float, float], bool]) -> None:
        self.timing = Timing()
        self.flight = 0  # datagrams
        self.narrow = False  # it has a bottleneck of its own
        self.on_turn = on_turn  # sends a range that lasts up to so many seconds, or returns False
        self._uplink, self._shared = uplink, uplink.fast
        self._own = Fast()
        self._cubic = Cubic()
        self._used = self._used_before = 0  # the most in flight, in this round and the last
        self._bad_rounds = 0
        self._differs = False  # its loss is not that of the other paths, whose samples are then no help
        self._narrow_at = -inf
        self.window = self._window()  # the most datagrams in flight; it matters only when acks stop coming

    @property
    def rate(self) -> float:
        return min(self._own.rate, self._shared.rate) if self.narrow else self._shared.rate

    @property
    def send_at(self) -> float:
        return self._own.send_at if self.narrow else -inf

    @property
    def burst(self) -> int:
        return min(self._own.burst, self._shared.burst) if self.narrow else self._shared.burst

    @property
    def spare(self) -> bool:
        """More datagrams would delay little, so extra repair saves round trips for nothing."""
        shared = self._shared
        return (
            not (self.narrow or shared.shallow)
            and shared.load < c.SPARE_SHARE
            and shared.queue < shared.target
        )

    @property
    def tcp_rate(self) -> float:
        return self._cubic.window / self._own.round

    @property
    def recent_loss(self) -> float:
        return self._own.loss.recent.share

    @property
    def random_loss(self) -> float:
        """The share to send repair for: its recent loss, less what overflowed a queue."""
        own, shared = self._own.loss, self._shared.loss
        if self.narrow:
            return own.random
        if not self._differs:
            return shared.random
        return min(max(0.0, own.recent.share - (shared.recent.share - shared.random)), c.MAX_RANDOM_LOSS)

    def room(self, seconds: float) -> int:
        """The most datagrams for its next range."""
        self.window = self._window()
        return max(0, min(max(round(self.rate * seconds), self.burst), self.window - self.flight))

    def enqueue(self, *, first: bool) -> None:
        self._uplink.waiting[self] = None
        if first:
            self._uplink.waiting.move_to_end(self, last=False)

    def end_turn(self) -> None:
        self._uplink.waiting.move_to_end(self)

    def withdraw(self) -> None:
        self.flight = 0
        self._uplink.waiting.pop(self, None)

    def reserve(self, count: int, size: int, now: float) -> Departure:
        """For `count` datagrams of `size` bytes."""
        weight = (size + c.HEADER_BYTES) / c.FULL_WIRE_BYTES
        self.flight += count
        self._used = max(self._used, self.flight)
        leaves_at = max(now, self._shared.send_at, self.send_at)
        shared = self._shared.reserve(count * weight, leaves_at, now)
        own = self._own.reserve(count * weight, leaves_at, now)
        if not self.narrow:
            own = Reservation(leaves_at, own.end, shared.draining)
        bursts = -(-count // self.burst)  # of equal size, which a short queue takes best
        return Departure(
            shared,
            own,
            count,
            weight,
            -(-count // bursts),
            weight / (self.rate * (c.DRAIN_GAIN if own.draining else 1)),
        )

    def on_probes(self, sent: int, lost: int) -> None:
        self._own.loss.add_probes(sent, lost)
        self._shared.loss.add_probes(sent, lost)

    def on_delay(self, departure: Departure, index: int, depth: float, now: float) -> None:
        """The datagram with this index in its range waited in queues for `depth`."""
        # So much is due to its burst's leaving at once. Taken for a standing queue, it would lower the rate.
        paced = (index % departure.burst + 1) * departure.spacing
        depth, queue = max(depth, paced), max(0.0, depth - paced)
        behind = (departure.datagrams - 1 - index) * departure.weight
        passed_at = departure.time_of(index) + depth
        if not self._is_apart(now):
            self._shared.on_delay(Mark(departure.shared.end - behind, passed_at), depth, queue, now)
        self._own.on_delay(
            Mark(departure.own.end - behind, passed_at), depth, max(0.0, queue - self._shared.queue), now
        )

    def on_settled(self, departure: Departure, sent: int, lost: int, now: float) -> None:
        self.flight -= sent
        used = max(self._used, self._used_before)
        if lost:
            self._cubic.on_loss(departure.leaves_at, used, now)
        else:
            self._cubic.on_arrived(sent, used, now)
        left_at = departure.time_of(sent - 1)
        self._own.on_settled(departure.own, left_at, sent, lost, now)
        if not self.narrow:
            self._uplink.wide_at = now
        if not self._is_apart(now):
            self._shared.on_settled(departure.shared, left_at, sent, lost, now)

    def update(self, now: float) -> None:
        """Call after each ack that reported pieces."""
        own, shared = self._own, self._shared
        self._uplink.update(self, now)
        if not own.update(self.tcp_rate, now):
            return
        self._used, self._used_before = self.flight, self._used
        self._differs = own.loss.recent.exceeds(shared.loss.recent) or shared.loss.recent.exceeds(
            own.loss.recent
        )
        overflows = own.overflowed and own.loss.last_round.exceeds(shared.loss.recent)
        stands_out = (overflows or own.queue > c.NARROW_QUEUE_SECONDS) and self._uplink.is_shared(now)
        self._bad_rounds = self._bad_rounds + 1 if stands_out else 0
        holds_back = self.narrow and own.rate < shared.rate and (own.busy or own.overflowed)
        if holds_back or self._bad_rounds >= c.NARROW_ROUNDS:
            self._narrow_at = now
        self.narrow = now - self._narrow_at < c.NARROW_SECONDS
        if not self.narrow:
            own.follow(shared)

    def _window(self) -> int:
        window = round(c.WINDOW_ROUNDS * self.rate * self._own.round)
        return min(max(window, c.MIN_WINDOW_DATAGRAMS), c.MAX_WINDOW_DATAGRAMS)

    def _is_apart(self, now: float) -> bool:
        """What it sees says nothing about the uplink, and others do. After a stall, every path may be narrow."""
        return self.narrow and now - self._uplink.wide_at < c.WIDE_SECONDS
