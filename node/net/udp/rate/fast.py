"""FAST TCP, as a paced rate. It follows queueing delay, so random loss does not slow it.

The paper's rule for the window is  w <- min(2w, (1 - gamma) w + gamma (w baseRTT / RTT + alpha)).
With the throughput x = w / RTT and the queueing delay q = RTT - baseRTT, that is

    rate <- min(2x, x + gamma (alpha - x q) / RTT)

which settles with alpha datagrams in the queue. Each addition to the paper has its reason beside it.
"""

from collections import deque
from math import inf
from typing import NamedTuple

from . import constants as c
from .delivery_rate import DeliveryRate, Mark
from .loss import Loss


class Reservation(NamedTuple):
    """The place of a range of datagrams in one sender's schedule."""

    leaves_at: float
    end: float  # datagrams reserved so far, with these
    draining: bool


class Fast:
    """Time is reserved ahead, so the rate does not depend on how promptly the process wakes."""

    def __init__(self) -> None:
        self.rate = c.FIRST_RATE
        self.send_at = -inf  # the earliest time for the next range
        self.round = c.FIRST_ROUND_SECONDS
        self.queue = 0.0  # the delay that stands
        self.load = 0.0  # the share of the last round that was spent sending
        self.overflowed = False  # in the last round
        self.loss = Loss()
        self.throughput = DeliveryRate()
        self._scale = 1.0  # of alpha and the bursts; less for a queue that they would keep overflowing
        # Of alpha. It doubles with each round that finds the queue empty, or a fast link would take long to fill.
        self._boost = inf  # during the start
        self._depth = 0.0  # the longest delay lately
        self._after_overflow = 0.0  # the rate
        self._reserved = 0.0
        self._sending = 0.0  # seconds of this round
        self._delays: deque[tuple[float, float]] = deque()  # when each was heard of, and its length
        self._update_at = self._round_at = self._heard_of = self._overflow_at = -inf
        self._empty_at = self._filled_at = self._busy_until = -inf

    @property
    def target(self) -> float:
        """The queueing delay at which the rate settles."""
        return self._scale * (c.ALPHA_SECONDS + c.ALPHA_DATAGRAMS / self.rate)

    @property
    def busy(self) -> bool:
        """The rate is the limit, and not the application."""
        return self.load > c.BUSY_SHARE

    @property
    def shallow(self) -> bool:
        """The queue has overflowed at little delay."""
        return self._scale < 1

    @property
    def burst(self) -> int:
        """The most datagrams that may leave at once."""
        seconds = self._scale * c.ALPHA_SECONDS
        return min(max(c.MIN_BURST_DATAGRAMS, round(self.rate * seconds)), c.MAX_BURST_DATAGRAMS)

    @property
    def _most_boost(self) -> float:
        return max(self._scale * c.PROBE_SHARE, c.SHALLOW_PROBE_SHARE) * self.round / (c.GAMMA * self.target)

    def follow(self, other: "Fast") -> None:
        """Only measure, and send as `other` says."""
        self.rate, self._overflow_at = other.rate, other._overflow_at
        self._boost = 1.0

    def reserve(self, count: float, leaves_at: float, now: float) -> Reservation:
        """`leaves_at` is `send_at` or later, unless this sender only measures."""
        if not self._reserved:
            self._round_at = self._empty_at = now
        if leaves_at - self._busy_until > self.queue:  # the link has run dry
            self.throughput.resume(Mark(self._reserved, leaves_at))
        draining = self._boost < inf and leaves_at % c.DRAIN_PERIOD_SECONDS < c.DRAIN_SECONDS
        # After overflows too, since the cause may be that the random loss has risen.
        draining |= self.shallow and leaves_at < self._overflow_at + c.DRAIN_SECONDS
        seconds = count / (self.rate * (c.DRAIN_GAIN if draining else 1))
        self.send_at = min(max(now, self.send_at), leaves_at) + seconds
        self._busy_until = max(self._busy_until, leaves_at + seconds)
        self._sending += seconds
        self._reserved += count
        if not self.throughput.latest and self._reserved % c.FIRST_DATAGRAMS < count:
            self.send_at += c.FIRST_PAUSE_SECONDS
            self.load = 1.0
        return Reservation(leaves_at, self._reserved, draining)

    def on_delay(self, passed: Mark, depth: float, queue: float, now: float) -> None:
        """A datagram waited for `depth` at the bottleneck, of which `queue` was not behind its own burst."""
        self.throughput.add(passed)
        self._delays.append((now, queue))
        self._depth = max(self._depth, depth)

    def on_settled(self, reservation: Reservation, left_at: float, sent: int, lost: int, now: float) -> None:
        """The range's last datagram left at `left_at`."""
        took = max(now - left_at, c.MIN_ROUND_SECONDS)
        if self._heard_of == -inf:
            self.round = took
        # The cap keeps one stall of this process from passing for a long path.
        self.round += (min(took, c.MAX_GAIN * self.round) - self.round) * c.ROUND_GAIN
        self._heard_of = max(self._heard_of, left_at)
        self.loss.add(
            sent, lost, draining=reservation.draining, answered=reservation.leaves_at < self._overflow_at
        )

    def update(self, floor: float, now: float) -> bool:
        """Call after each report. `floor` is the rate that TCP would have. True if a round has ended."""
        if now < self._update_at or not self._delays:
            return False
        self._update_at = now + c.UPDATE_SECONDS
        known = self.throughput.latest
        self._measure(now)
        if ended := self._heard_of >= self._round_at and now - self._round_at >= c.MIN_ROUND_SECONDS:
            self._end_round(now)
        if self.throughput.latest:
            self.rate = min(max(self._next_rate(now), floor, c.MIN_RATE), c.MAX_RATE)
            if not known:
                self.send_at = min(self.send_at, now)
        return ended

    def _measure(self, now: float) -> None:
        delays = self._delays
        while len(delays) > 1 and delays[0][0] < now - self.round / 2:
            delays.popleft()
        self.queue = sorted(delay for _, delay in delays)[int(len(delays) * c.QUEUE_QUANTILE)]
        if self.queue < c.EMPTY_SHARE * self.target:
            self._empty_at = now
        else:
            self._filled_at = now
            if self.busy or self.queue > self.target:
                self._boost = 1.0
        # A shorter span lets the start double sooner. What overflowed did not pass, and must not count.
        self.throughput.measure(self.round / 2 if self._boost == inf else self.round, self.loss.room)
        if self.queue < self.target:  # a longer queue may have dropped what the sample counts
            self.throughput.note_peak()

    def _end_round(self, now: float) -> None:
        lasted = now - self._round_at
        self.load = self._sending / lasted
        self.overflowed = self.loss.end_round(starting=self._boost == inf)
        if self.overflowed:
            self._on_overflow(now)
        else:
            self._scale = min(self._scale * 2 ** (min(lasted, 1) / c.SCALE_DOUBLING_SECONDS), 1.0)
            if self.busy and self._filled_at < self._round_at - self.round:
                self._boost = min(2 * self._boost, max(self._boost, self._most_boost))
        self.throughput.age()
        self._depth /= 2 ** (min(lasted, 1) / c.DEPTH_HALVING_SECONDS)
        self._round_at, self._sending = now, 0.0

    def _on_overflow(self, now: float) -> None:
        """One overflow may be a stall somewhere, so it costs one round. Another soon after lowers the aim."""
        if self._boost == inf or now - self._overflow_at < c.PERSISTENT_ROUNDS * self.round:
            self.throughput.forget_peak()  # the link may have shrunk
            fitting = c.SHALLOW_SHARE * self._depth / (self.target / self._scale)
            self._scale = max(min(self._scale, fitting), c.MIN_SCALE)
        self._after_overflow = min(self.rate, c.OVERFLOW_GAIN * self.throughput.latest)
        self._boost, self._overflow_at = 1.0, max(now, self.send_at)

    def _next_rate(self, now: float) -> float:
        if self.overflowed:
            return self._after_overflow
        # Only under a queue that has stood is the link sure to have been busy. Otherwise a stalled
        # process would pass for a narrow link.
        stood = now - self._empty_at > self.round
        throughput = self.throughput.latest if stood else self.throughput.peak
        lag = self.round + max(0.0, self.send_at - now)  # a new rate begins after what is already reserved
        gain = 1 + c.GAMMA * (self._boost * self.target - self.queue) / lag
        rate = throughput * min(max(gain, c.MIN_GAIN), c.MAX_GAIN)
        return rate if self._empty_at < now else max(rate, self.rate)  # an empty queue is no reason to slow
