"""A receiver's side: what to answer, which generations not to ask the swarm for, and when to give multicast up."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from math import inf
from random import Random
from typing import NamedTuple

from ..ranges import Ranges, pairs
from ..wire.messages import ENDLESS
from . import runs
from .wire import LISTENER_BYTES, MAX_ACTIVE, MAX_DEFICIT_BYTES, PER_MILLE, Beacon, Feedback

SILENCE_SECONDS = 0.5  # without a beacon; then the swarm is asked for everything
FIRST_SILENCE_SECONDS = 0.3
TELLING_SECONDS = 1.5
ANSWER_SECONDS = 0.3  # for the source to hear of a want and say that it is coming
HANDOVER_SECONDS = 1.0  # for `Wants` to leave out a generation that has been assembled
LOST_BEACONS = 20  # after so many it starts afresh, as a late listener
LOSS_DECAY = 0.95  # a beacon
LOSS_PRIOR = 1000  # pieces that count as arrived, so that one early burst does not pass for a bad link
MOST_MISSES, MISSING_SECONDS = 3, 2.0
_DEFICIT_OVERHEAD = 9

NEVER_ARRIVED = "it does not arrive here"
STOPPED = "it has stopped arriving"
TOO_LOSSY = "too much of it is lost on the way here"


class Wants(NamedTuple):
    """What the peer lacks, as edges. It has no place for generations from `limit` on, and none at all if `busy`."""

    edges: Sequence[int] = ()
    limit: int = ENDLESS
    busy: bool = False


class Listener:
    """It must be given only beacons that the source has signed: any member can make the other datagrams."""

    def __init__(self, rng: Random, now: float) -> None:
        self.serial = 0
        self.active = Ranges()
        self.trouble = ""
        self.has_given_up = False
        self._rng = rng
        self._name = rng.randbytes(LISTENER_BYTES)
        self._wants, self._wanted = Wants(), Ranges()
        self._assembled: dict[int, float] = {}
        self._told: deque[tuple[float, Sequence[int]]] = deque([(-inf, ())])
        self._deferred = runs.union((0, ENDLESS))
        self._expecting = True
        self._heard_at = now
        self._since = ENDLESS
        self._counts = 0, 0  # pieces sent and pieces opened, at the last beacon
        self._lost = self._expected = 0.0
        self._deficits: dict[int, bytes] = {}
        self._misses, self._missing_since = 0, now

    def want(self, wants: Wants) -> None:
        if wants != self._wants:
            self._wants = wants
            self._rebuild()

    def accepts(self, generation: int) -> bool:
        return generation in self._wanted and generation < self._wants.limit

    def deferred(self, now: float) -> Ranges:
        """The generations to leave to multicast."""
        timeout = SILENCE_SECONDS if self.serial else FIRST_SILENCE_SECONDS
        return self._deferred if now - self._heard_at < timeout else Ranges()

    def watch(self, now: float) -> None:
        """Call after taking in all that has arrived."""
        if now - self._heard_at > TELLING_SECONDS and self._expecting and self._wanted.edges:
            self.trouble = self.trouble or (STOPPED if self.serial else NEVER_ARRIVED)

    def on_assembled(self, generation: int, now: float) -> None:
        self._assembled[generation] = now
        self._wanted.remove(generation, generation + 1)
        self._misses = max(0, self._misses - 1)

    def on_beacon(
        self, beacon: Beacon, opened: int, deficit: Callable[[int], bytes], now: float
    ) -> Feedback | None:
        """It must be newer than `serial`. `opened` counts the pieces that came before it."""
        if beacon.serial - self.serial > LOST_BEACONS or not self._wanted.edges:
            self._since = ENDLESS
        loss = self._measure(beacon, opened)
        self.serial, self._heard_at, self._expecting = beacon.serial, now, bool(beacon.coming)
        self._since = min(self._since, beacon.serial)
        self._assembled = {each: at for each, at in self._assembled.items() if now - at < HANDOVER_SECONDS}
        self._rebuild()
        self.active = runs.union(beacon.active)
        self._count_misses(now)
        active = (
            each for start, stop in pairs(self.active.edges) for each in range(start, stop)[:MAX_ACTIVE]
        )
        before, self._deficits = (
            self._deficits,
            {each: deficit(each) for each in active if self.accepts(each)},
        )
        wants = runs.outline(self._wanted)
        self._defer(wants, beacon.coming, now)
        sampled = not self._rng.randrange(beacon.one_in)
        stuck = any(before.get(each) == ranks for each, ranks in self._deficits.items())
        if self.has_given_up or not (sampled or (stuck and not self._rng.randrange(beacon.stuck_one_in))):
            return None
        usual = _per_mille(self._lost, max(self._expected, LOSS_PRIOR))
        limit = 0 if self._wants.busy else self._wants.limit
        return Feedback(
            self._name, beacon.serial, sampled, self._since, loss, usual, limit, wants, self._report()
        )

    def _rebuild(self) -> None:
        self._wanted = runs.without(self._wants.edges, Ranges(self._assembled).edges)

    def _measure(self, beacon: Beacon, opened: int) -> int:
        (sent_before, opened_before), self._counts = self._counts, (beacon.sent, opened)
        if not self.serial or beacon.serial - self.serial > LOST_BEACONS:
            return 0
        expected = beacon.sent - sent_before
        lost = expected - (opened - opened_before)
        if expected > 0:
            self._lost, self._expected = (
                self._lost * LOSS_DECAY + lost,
                self._expected * LOSS_DECAY + expected,
            )
        return _per_mille(lost, expected)

    def _count_misses(self, now: float) -> None:
        """A listener that completes fewer generations than it misses only fills its link with useless pieces."""
        missed = sum(each not in self.active and self.accepts(each) for each in self._deficits)
        if not self._misses:
            self._missing_since = now
        self._misses += missed
        if missed and self._misses >= MOST_MISSES and now - self._missing_since > MISSING_SECONDS:
            self.has_given_up, self.trouble = True, self.trouble or TOO_LOSSY

    def _defer(self, wants: Sequence[int], coming: Sequence[int], now: float) -> None:
        """The swarm gets what the source has had time to hear of, and yet does not mean to send."""
        told = self._told
        told.append((now, wants))
        while told[1][0] <= now - ANSWER_SECONDS:
            told.popleft()
        self._deferred = runs.union(runs.without((0, ENDLESS), told[0][1]).edges, coming)

    def _report(self) -> list[tuple[int, bytes]]:
        report, room = [], MAX_DEFICIT_BYTES
        for generation, ranks in islice(self._deficits.items(), MAX_ACTIVE):
            if (room := room - len(ranks) - _DEFICIT_OVERHEAD) < 0:
                break
            report.append((generation, ranks))
        return report


def _per_mille(part: float, whole: float) -> int:
    return min(max(round(PER_MILLE * part / whole), 0), PER_MILLE) if whole > 0 else 0
