"""A congestion window that follows the queueing delay and ignores random loss, with its pacing.

It is no estimate of a rate and grows only while it is the limit, so idle spells neither shrink nor inflate it.
"""

from math import inf

from .loss import Loss, Tally

MIN_TICK, TICK, MAX_TICK = 0.002, 0.005, 0.025  # steps of pacing; a longer one saves CPU
MIN_WINDOW, MAX_WINDOW = 4.0, 6000.0  # datagrams
LONGEST_BURST = 0.03  # seconds of lateness that are made up at once
CALM_PERIOD = 2.0  # on the clock's multiples, so that all of a peer's windows hold back together
SHALLOW_QUEUE = 0.03
WARY_SECONDS = 8.0


def tick_for(round_trip: float) -> float:
    return min(max(TICK, round_trip / 4), MAX_TICK)


class Window:
    def __init__(self, size: float, target: float, gain: float) -> None:
        self.size = size
        self.floor = 0.0  # what TCP would have; the size counts only where it is larger
        self.flight = 0
        self.round_trip = 0.1
        self.send_at = -inf
        self.tick = TICK
        self.loss = Loss()
        self.rising = True
        self.excused = False  # its loss is the uplink's doing
        self.limited = False  # in this round
        self.spare = True  # in the last round, more datagrams would have delayed nothing
        self.queue = 0.0  # the least queueing delay of the last round
        self._target, self._gain = target, gain
        self._size_before = size
        self._congested_at = self._shallow_at = self._round_at = self._calm_until = self._next_calm = -inf
        self._calm_size, self._late_until = inf, -inf
        self._used = self._used_before = self._empty_rounds = self._long_waits = 0
        self._least, self._deepest = inf, 0.0
        self._calm, self._busy = Tally(), Tally()

    @property
    def used(self) -> int:
        return max(self._used, self._used_before)

    def is_calm(self, now: float) -> bool:
        return now < self._calm_until

    def is_wary(self, now: float) -> bool:
        """It has overflowed a queue that is too short to show as delay."""
        return now - self._shallow_at < WARY_SECONDS

    def is_pressed(self, now: float) -> bool:
        return now - self._congested_at < 3 * self.round_trip or self._deepest > SHALLOW_QUEUE

    def room(self, now: float) -> int:
        return max(0, round(self._size(now) - self.flight))

    def allowance(self, now: float) -> int:
        """Datagrams that may leave at once. Ask only with something to send."""
        if now >= self._next_calm:
            self._hold_back(now)
        early = now < self.send_at
        self.limited |= self.flight >= self._size(now) * (0.4 if early else 0.7)
        if not (room := self.room(now)):
            self._late_until = -inf
        elif early:
            self._late_until = self.send_at + 3 * self.tick
            return 0
        if now > self._late_until:  # a late tick is made up for; a pause is not, or it would end in a burst
            self.send_at = max(self.send_at, now - self.tick / 4)
        self.send_at = max(self.send_at, now - LONGEST_BURST)
        return min(room, max(2, round(self._rate(now) * (now - self.send_at + self.tick / 2))))

    def on_sent(self, count: int, now: float) -> None:
        self.flight += count
        self._used = max(self._used, self.flight)
        self.send_at += count / self._rate(now)

    def on_queue(self, queue: float, depth: float) -> None:
        """`queue` is the part that this window answers for, of the `depth` that a datagram met."""
        self._least, self._deepest = min(self._least, queue), max(self._deepest, depth)
        self._long_waits = self._long_waits + 1 if queue > 1.5 * self._target else 0
        if self.rising and self.limited and self._long_waits >= 3:
            self.rising = False
            self.size = self._size_before = max(MIN_WINDOW, min(self.size, self.used))

    def on_settled(self, sent: int, lost: int, sent_at: float, calm: bool, now: float) -> None:
        self.flight -= sent
        if self.rising and 1.7 * self.used > self.size:
            self.size = min(self.size + sent - lost, MAX_WINDOW)
        self.loss.recent.add(sent, lost, 500)
        if sent_at >= self._congested_at:
            (self._calm if calm else self._busy).add(sent, lost)
        if sent_at >= self._round_at and now - self._round_at >= 2 * TICK:
            self._end_round(now)

    def _end_round(self, now: float) -> None:
        size = self.size
        room = self.loss.judge(self._calm, self._busy, rising=self.rising and not self.excused)
        if room is not None and not self.excused:
            self._back_off(room, now)
            size = self.size
        elif not self.rising and self._least < inf and (self._least > self._target or not self._calm.sent):
            self._follow_delay(now)
        self.rising &= not (self.limited and self._target < self._least < inf)
        wary = self.is_wary(now)
        if self._least < inf:
            self.queue = self._least
        self.spare = self.queue < self._target / 3 and not wary and not self.limited
        self.tick = MIN_TICK if wary else tick_for(self.round_trip)
        self._size_before, self._round_at, self._least, self.limited = size, now, inf, False
        self._deepest *= 0.75
        self._used, self._used_before = self.flight, self._used
        self._calm, self._busy = Tally(), Tally()

    def _back_off(self, room: float, now: float) -> None:
        least = 0.4 if self.rising or self._deepest < SHALLOW_QUEUE else 0.75  # one burst says little
        self.size = max(MIN_WINDOW, min(self.size, max(self.used, self.size / 2)) * max(least, 0.9 * room))
        self.rising, self._congested_at, self._empty_rounds = False, now, 0
        self._calm_until, self._calm_size = now + self.round_trip, inf
        if self._deepest < SHALLOW_QUEUE:
            self._shallow_at = now

    def _follow_delay(self, now: float) -> None:
        size, queue = self.size, self._least
        # This round's delay was made by the window of the round before.
        change = (self._target - queue) / max(self.round_trip, self._target)
        step = (
            self._size_before * (1 + max(change, -0.5)) - size
        ) / 2 + 1  # the 1 evens out a queue's shares
        self._empty_rounds = self._empty_rounds + 1 if queue < self._target / 4 and self.limited else 0
        if self._empty_rounds:
            step = max(step, size * min(0.06 * self._empty_rounds, 0.3))
        if self.is_wary(now):
            step = min(step, 0.5 + size * max(0.0, self.loss.calm.share - 0.02) / 3)
        if step < 0 or self.limited:
            self.size = min(max(size + step, MIN_WINDOW), MAX_WINDOW)

    def _hold_back(self, now: float) -> None:
        """One round trip at a lower rate shows the loss and the delay that are not of our making."""
        self._next_calm = now - now % CALM_PERIOD + CALM_PERIOD
        if not self.rising and not self.is_calm(now):
            self._calm_size = max(MIN_WINDOW, 0.75 * min(self._size(now), max(self.used, 16)))
            self._calm_until = now + min(max(self.round_trip, 0.05), CALM_PERIOD / 4)

    def _size(self, now: float) -> float:
        size = max(self.size, self.floor)
        return min(size, self._calm_size) if now < self._calm_until else size

    def _rate(self, now: float) -> float:
        gain = 1.0 if self.is_wary(now) or self.is_calm(now) else max(self._gain, 1.5 * self.rising)
        return gain * self._size(now) / max(self.round_trip, TICK)
