"""A multicast source and its listeners in virtual time. Pieces are only counted: every one that arrives is useful."""

from math import inf
from random import Random

from shiftcast.overlay.multicast.listener import Listener, Wants
from shiftcast.overlay.multicast.schedule import Schedule
from shiftcast.overlay.ranges import Ranges
from shiftcast.overlay.wire.messages import ENDLESS

PIECES = 512  # of a generation
STEP_SECONDS = 0.01
QUEUE_SECONDS = 0.02


class Seat:
    """One receiver. It is `away` between two times, and its port passes `port` pieces a second."""

    def __init__(self, loss=0.0, port=inf, away=(0, 0), limit=ENDLESS, mute=False):
        self.loss, self.port, self.away, self.limit, self.mute = loss, port, away, limit, mute
        self.listener = None
        self.lacking = Ranges()
        self.blocks = {}
        self.opened = 0
        self.finished_at = inf
        self._credit = self._credited_at = 0.0

    def is_present(self, now):
        return not self.away[0] <= now < self.away[1] and not (self.listener and self.listener.has_given_up)

    def hear_pieces(self, cut, rng, now):
        (generation, shape, block), count = cut.label, len(cut.indices)
        if self.port < inf:
            self._credit = min(
                self._credit + (now - self._credited_at) * self.port, self.port * QUEUE_SECONDS
            )
            count, self._credited_at = min(count, int(self._credit)), now
            self._credit -= count
        count -= sum(rng.random() < self.loss for _ in range(count)) if self.loss else 0
        self.opened += count
        if self.listener and self.listener.accepts(generation):
            blocks = self.blocks.setdefault(generation, shape.blocks)
            blocks[block] = max(0, blocks[block] - count)
            if not any(blocks):
                self.lacking.remove(generation, generation + 1)
                self.listener.on_assembled(generation, now)
                self.finished_at = inf if self.lacking.edges else now

    def hear_beacon(self, beacon, rng, now):
        self.listener = self.listener or Listener(rng, now)
        self.listener.want(Wants(self.lacking.edges.copy(), self.limit))
        feedback = self.listener.on_beacon(
            beacon, self.opened, lambda each: bytes(self.blocks.get(each, ())), now
        )
        self.blocks = {each: blocks for each, blocks in self.blocks.items() if each in self.listener.active}
        return None if self.mute else feedback


class Room:
    """The source's own link carries `link` pieces a second, and holds it back rather than lose any."""

    def __init__(self, seats, generations=40, link=3300, seed=0):
        self.seats, self.generations, self.link = seats, generations, link
        self.schedule = Schedule(0)
        self.now = 0.0
        self.sent = 0
        self.answers = []  # to each beacon
        self._rng = Random(seed)
        for seat in seats:
            seat.lacking.add(0, generations)

    @property
    def copies(self):
        return self.sent / (self.generations * PIECES)

    @property
    def bound(self):
        return self.generations * PIECES / self.link

    def run(self, until):
        while self.now < until and any(seat.lacking.edges for seat in self.seats):
            self._step()
        return self

    def _step(self):
        schedule, now, rng = self.schedule, self.now, self._rng
        present = [seat for seat in self.seats if seat.is_present(now)]
        schedule.update(range(self.generations), sum(bool(seat.lacking.edges) for seat in self.seats), now)
        if now >= schedule.beacon_at:
            beacon = schedule.beacon(now)
            answers = [seat.hear_beacon(beacon, rng, now) for seat in present if rng.random() >= seat.loss]
            self.answers.append(list(filter(None, answers)))
            for feedback in self.answers[-1]:
                schedule.on_feedback(feedback, now)
        if schedule.can_begin:
            for generation in schedule.upcoming(1):
                schedule.begin(generation, PIECES, now)
        rate = min(self.link, schedule.rate.pace)
        cuts = schedule.take(max(1, int(rate * STEP_SECONDS)), now)
        for cut in cuts:
            self.sent += len(cut.indices)
            self.now += len(cut.indices) / rate
            for seat in present:
                seat.hear_pieces(cut, rng, self.now)
        self.now += 0 if cuts else STEP_SECONDS
