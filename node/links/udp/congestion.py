"""When a path may send: it needs room in its own window, and its turn in that of the peer's uplink.

The queue that all paths see is the uplink's. A path answers only for the delay that it sees on top, so
it can send a whole frame at the uplink's rate however seldom it is asked for one.
"""

from collections.abc import Callable
from math import inf

from .window import MAX_WINDOW, MIN_TICK, MIN_WINDOW, Window, tick_for

UPLINK_QUEUE, PATH_QUEUE = 0.03, 0.08  # the queueing delays aimed at
BASE_SECONDS = 10.0


class Timing:
    """The round trip, and the queue on the way out alone: the way back has the other peer's uploads in it."""

    def __init__(self) -> None:
        self.round_trip = 0.1
        self.spread = 0.05
        self._bases = [inf, inf]
        self._turn_at = -inf

    def measure(self, round_trip: float, one_way: float, now: float) -> float:
        """`one_way` includes the offset between the clocks. Returns the queueing delay."""
        if self._turn_at == -inf:
            self.round_trip, self.spread = round_trip, round_trip / 4
        self.spread += (abs(round_trip - self.round_trip) - self.spread) / 4
        self.round_trip += (round_trip - self.round_trip) / 8
        if now >= self._turn_at:  # routes change and clocks drift
            self._bases, self._turn_at = [self._bases[1], inf], now + BASE_SECONDS
        self._bases[1] = min(self._bases[1], one_way)
        return one_way - min(self._bases)


class Cubic:
    """The window that TCP would have: tiny on a lossy path, and a fair share where TCP keeps a queue full."""

    def __init__(self) -> None:
        self.size = self._peak = 10.0
        self._lost_at = -inf

    def on_settled(self, sent: int, lost: int, sent_at: float, grow: bool, now: float) -> None:
        if lost and sent_at >= self._lost_at:
            self._lost_at, self._peak = now, self.size
            self.size = max(MIN_WINDOW, 0.8 * self.size)
        elif grow:
            cubic = 0.4 * (now - self._lost_at - (self._peak / 2) ** (1 / 3)) ** 3 + self._peak
            step = max(2.0, min(cubic - self.size, self.size / 2))  # a round
            self.size = min(self.size + step * (sent - lost) / self.size, MAX_WINDOW)


class Uplink:
    """What a peer's paths share. They take turns, a frame each. Call `serve` at its `deadline`."""

    def __init__(self) -> None:
        self.window = Window(32, UPLINK_QUEUE, 1.15)
        self.line: dict[Congestion, None] = {}
        self.active: set[Congestion] = set()  # those whose flight is counted in the window

    def deadline(self, now: float) -> float:
        return self.window.send_at if self.line and self.window.room(now) else inf

    def serve(self, now: float) -> None:
        while self.deadline(now) <= now:
            first, flight = next(iter(self.line)), self.window.flight
            first.on_turn()
            if self.window.flight == flight:
                self.line.pop(first, None)

    def recount(self) -> None:
        self.window.flight = sum(each.window.flight for each in self.active)
        self.window.floor = sum(each.window.floor - MIN_WINDOW for each in self.active)


class Congestion:
    def __init__(self, uplink: Uplink) -> None:
        self.timing = Timing()
        self.window = Window(96, PATH_QUEUE, 4.0)
        self.on_turn: Callable[[], None] = lambda: None  # must poll the path
        self._wary = False
        self._uplink, self._shared = uplink, uplink.window
        self._cubic = Cubic()
        self.window.floor = self._cubic.size

    @property
    def spare(self) -> bool:
        return self._shared.spare and self.window.queue < PATH_QUEUE / 3

    @property
    def tick(self) -> float:
        return MIN_TICK if self._wary and self.window.flight else tick_for(self.timing.round_trip)

    @property
    def random_loss(self) -> float:
        """The share to send repair for. At a short queue, recent loss says too little about it."""
        loss = self.window.loss
        return min(loss.random, loss.calm.share) if self._wary else loss.random

    def calm(self, now: float) -> tuple[bool, bool]:
        """Whether the path, and the uplink, are holding back."""
        shared = self._shared.is_calm(now)
        return self.window.is_calm(now) or shared, shared

    def allowance(self, now: float, *, urgent: bool) -> int:
        """Ask only with something to send. What is `urgent`, and little, need not wait its turn."""
        line = self._uplink.line
        if not (own := self.window.allowance(now)):
            line.pop(self, None)
            return 0
        shared = self._shared.allowance(now)
        if urgent and shared:
            return min(own, shared)
        line[self] = None
        return min(own, shared) if next(iter(line)) is self else 0

    def deadline(self, now: float) -> float:
        """With something to send. In the line, the uplink's deadline stands for it."""
        return self.window.send_at if self not in self._uplink.line and self.window.room(now) else inf

    def end_turn(self) -> None:
        self._uplink.line.pop(self, None)

    def withdraw(self) -> None:
        """A path that has gone silent must not hold up the others."""
        self._uplink.active.discard(self)
        self._uplink.recount()

    def on_sent(self, count: int, now: float) -> None:
        if self not in self._uplink.active:
            self._uplink.active.add(self)
            self._uplink.recount()
        self.window.on_sent(count, now)
        self._shared.on_sent(count, now)

    def on_timing(self, round_trip: float, one_way: float, now: float) -> None:
        queue, shared = self.timing.measure(round_trip, one_way, now), self._shared
        self.window.on_queue(max(0.0, queue - shared.queue), queue)
        if self.window.flight:
            shared.on_queue(queue, queue)

    def on_pieces(self, sent: int, lost: int, sent_at: float, calm: tuple[bool, bool], now: float) -> None:
        window, cubic = self.window, self._cubic
        # From sending to hearing, answer delays included: this is what turns a window into a rate.
        for each in (window, self._shared):
            each.round_trip += (min(now - sent_at, 3 * each.round_trip) - each.round_trip) / 8
        cubic.on_settled(sent, lost, sent_at, cubic.size < window.used + MIN_WINDOW, now)
        window.floor = cubic.size
        shared = self._shared
        shared.on_settled(sent, lost, sent_at, calm[1], now)
        window.excused = shared.is_pressed(now) and window.loss.recent.share < shared.loss.recent.share + 0.15
        window.on_settled(sent, lost, sent_at, calm[0], now)
        self._wary = window.is_wary(now) or shared.is_wary(now)
        if not window.flight:
            self._uplink.active.discard(self)
        self._uplink.recount()
