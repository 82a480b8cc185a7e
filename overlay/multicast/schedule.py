"""What the source multicasts next. It sends nothing but beacons until somebody answers one."""

from collections.abc import Iterator
from itertools import islice
from math import inf

from ..ranges import Ranges, pairs
from . import runs
from .beacon_rounds import MEMORY_SECONDS, BeaconRounds
from .listener_sample import SAMPLE, ListenerSample
from .outgoing_generation import Cut, OutgoingGeneration
from .rate import Rate
from .wire import MAX_ACTIVE, MAX_GENERATION, Beacon, Feedback, Shape

QUICK_BEACON_SECONDS, BEACON_SECONDS = 0.025, 0.1
BEACON_PIECES = 2000  # between two beacons, within those bounds, so that repair keeps up with the rate
HURRY_SECONDS = 0.3  # of quick beacons after a receiver appears, so that it hears one soon
NARROW_PIECES_PER_SECOND = 20_000  # 240 Mbit/s: past it, processors are scarcer than the link
MAX_ACTIVE_PIECES = 40_000  # under way, which the source and each listener hold in memory
# Receivers that are started together arrive a little apart. While they keep coming, and up to this many
# pieces, each is sent what it has missed.
OPENING_SECONDS, OPENING_PIECES = 1.0, 6000
STALL_SECONDS = 2.0  # with no room at most listeners; then the others turn to the swarm
UNHEARD_SECONDS = 2.0
REST_SECONDS = 30.0  # doubled each time

UNHEARD = "no receiver answers it"
TOO_SLOW = "most of it is lost, even at a low rate"


class Schedule:
    """`trouble` says why multicast is not in use, once that has happened."""

    def __init__(self, now: float) -> None:
        self.outgoing: dict[int, OutgoingGeneration] = {}
        self.trouble = ""
        self._sample = ListenerSample()
        self._rounds = BeaconRounds(now)
        self._available = range(0)
        self._receivers = 0
        self._sent = Ranges()
        self._fresh, self._again = Ranges(), Ranges()  # wanted: never sent, and missed by many
        self._limit = self._cursor = self._wanting = 0
        self._idle = True
        self._hurry_until = self._rest_until = -inf
        self._rest = REST_SECONDS
        self._opening = -inf, 0  # until when, and until how many pieces
        self._flowing_at = self._heard_at = now
        self._expecting = True

    @property
    def rate(self) -> Rate:
        return self._rounds.rate

    @property
    def has_priority(self) -> bool:
        """Most receivers wait for what it is sending, so the uplink is best spent on it."""
        carried = len(self._sample.wanting) * self._sample.one_in
        fresh = any(each.fresh and each.owes for each in self.outgoing.values())
        return fresh and 2 * carried > self._receivers

    @property
    def is_heard(self) -> bool:
        return bool(self._sample.members)

    @property
    def beacon_at(self) -> float:
        rounds = self._rounds
        if not (self._receivers or self.outgoing):
            return inf
        quick = rounds.began < self._hurry_until or (rounds.has_sent if self._idle else self.rate.is_starting)
        seconds = 0 if quick else BEACON_SECONDS if self._idle else BEACON_PIECES / self.rate.achieved
        return rounds.began + min(max(seconds, QUICK_BEACON_SECONDS), BEACON_SECONDS)

    def update(self, available: range, receivers: int, now: float) -> None:
        """The generations that the source can send, and how many receivers it knows to be at work."""
        if receivers > self._receivers and not self.outgoing:
            self._hurry_until = now + HURRY_SECONDS
        if not self._receivers:
            self._heard_at = now
        self._available, self._receivers = available, receivers

    def on_feedback(self, feedback: Feedback, now: float) -> None:
        rounds, sample = self._rounds, self._sample
        if not rounds.oldest <= feedback.serial <= rounds.serial or not sample.add(feedback):
            return
        rounds.on_feedback(feedback)
        rounds.judge(min(len(sample.members), SAMPLE), now)
        if not sample.keeps_up(feedback):
            return
        for generation, ranks in feedback.deficits:
            sending = self.outgoing.get(generation)
            if sending and (feedback.since <= sending.begun or self._is_opening(now)):
                for block, pieces in sending.shortfall(feedback.serial, ranks).items():
                    sending.owe(block, pieces)

    def beacon(self, now: float) -> Beacon:
        """At `beacon_at`, once all that was taken has been sent."""
        rounds, sample = self._rounds, self._sample
        rounds.forget(now)
        sample.review(rounds.oldest)
        rounds.judge(min(len(sample.members), SAMPLE), now)
        self._watch(now)
        self._retire(now)
        coming = self._plan(now)
        rounds.end(now)
        for sending in self.outgoing.values():
            sending.mark(rounds.serial, rounds.oldest)
        active = Ranges(self.outgoing).edges
        return Beacon(
            rounds.serial, rounds.sent, sample.one_in, sample.stuck_one_in, active, runs.outline(coming)
        )

    def upcoming(self, count: int) -> list[int]:
        """The next generations to `begin`."""
        return list(islice(self._candidates(self._limit), count))

    @property
    def can_begin(self) -> bool:
        outgoing = self.outgoing.values()
        room = len(outgoing) < MAX_ACTIVE and sum(each.shape.pieces for each in outgoing) < MAX_ACTIVE_PIECES
        return room and not any(each.owes for each in outgoing)

    def begin(self, generation: int, pieces: int, now: float) -> None:
        """With no pieces, it is passed over."""
        if pieces:
            shape = Shape(pieces, self.rate.achieved > NARROW_PIECES_PER_SECOND)
            self.outgoing[generation] = OutgoingGeneration(
                generation, shape, self._rounds.serial, now, fresh=generation not in self._sent
            )
        self._sent.add(generation, generation + 1)
        for wanted in (self._fresh, self._again):
            wanted.remove(generation, generation + 1)
        self._cursor = generation + 1

    def take(self, most: int, now: float) -> list[Cut]:
        """Up to `most` pieces, the oldest generation's first. Call it when those before have been sent."""
        cuts, count = [], 0
        for sending in self.outgoing.values():
            while sending.owes and count < most:
                cuts.append(sending.take(most - count, self._rounds.serial, now))
                count += len(cuts[-1].indices)
        self._rounds.on_sent(count, now)
        self._idle = not count
        return cuts

    def _is_opening(self, now: float) -> bool:
        return now < self._opening[0] and self._rounds.sent < self._opening[1]

    def _candidates(self, limit: int) -> Iterator[int]:
        first, stop = self._available.start, min(self._available.stop, limit, MAX_GENERATION)
        cursor = min(max(first, self._cursor), stop)
        for wanted, low, high in (
            (self._fresh, first, stop),
            (self._again, cursor, stop),
            (self._again, first, cursor),
        ):
            for start, end in pairs(wanted.edges):
                yield from range(max(start, low), min(end, high))

    def _watch(self, now: float) -> None:
        if self.is_heard:
            self._heard_at = now
        elif self._expecting and self._receivers and now - self._heard_at > UNHEARD_SECONDS:
            self.trouble = self.trouble or UNHEARD
        if self.rate.is_useless:
            self.trouble = self.trouble or TOO_SLOW
            self._rest_until, self._rest = now + self._rest, 2 * self._rest
            self._rounds.rate = Rate()
        if not self.is_heard or now < self._rest_until:
            self.outgoing.clear()

    def _retire(self, now: float) -> None:
        sample = self._sample
        for generation, sending in list(self.outgoing.items()):
            if sending.owes or self._is_opening(now):
                continue
            everywhere = sample.one_in == 1 and not any(generation in each.wants for each in sample.wanting)
            if everywhere or (
                now - sending.moved_at > MEMORY_SECONDS and self._rounds.oldest > sending.moved
            ):
                del self.outgoing[generation]

    def _plan(self, now: float) -> Ranges:
        """Returns what listeners should wait for."""
        sample, active = self._sample, Ranges(self.outgoing).edges
        wants = [each.wants for each in sample.wanting] if now >= self._rest_until else []
        if not wants:
            self._opening = inf, self._rounds.sent + OPENING_PIECES
        elif self._opening[0] == inf or (len(wants) > self._wanting and self._is_opening(now)):
            self._opening = now + OPENING_SECONDS, self._opening[1]
        self._wanting = len(wants)
        gone = 0, self._available.start
        self._fresh = runs.without(runs.common(wants, 1).edges, self._sent.edges, gone)
        many = runs.common(wants, max(2, sample.quorum))
        self._again = runs.without(many.edges, self._fresh.edges, active, gone)
        self._limit = sample.limit
        if self.is_heard:
            self._expecting = bool(self._fresh.edges)
        if self.upcoming(1) or next(self._candidates(MAX_GENERATION), None) is None:
            self._flowing_at = now
        if now - self._flowing_at > STALL_SECONDS:  # most have no room, and the rest must not wait for them
            return runs.union(active)
        return runs.union(active, self._fresh.edges, self._again.edges)
