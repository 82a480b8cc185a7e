"""On fast links, asks for whole generations ahead of time. See docs/internals/standing.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf

from ..wire import messages as m
from .announcer import Announcer
from .blame import Blame
from .component import Component, PeerContext
from .neighbour import Neighbour
from .picker import PiecePicker
from .standing_queue import StandingQueue

# A generation moves on only once it is whole, so it must be a small part of the content.
LEAST_GENERATIONS = 50
FAST_SECONDS = 0.2  # a link that brings a generation's bytes in this time is asked for whole ones
MAX_ROUND_TRIP = 0.02  # on a longer link, one TCP connection is slow to carry a generation
# The least that a parent is waited for: when nothing else comes either, and while other parents keep us busy.
LATE_SECONDS, BUSY_LATE_SECONDS = 1.0, 4.0
RETRY_SECONDS, MAX_RETRY_SECONDS = 2.0, 32.0  # before a link that was slow is tried again; it doubles
SHARE_GENERATIONS = 16
HORIZON_GENERATIONS = 128  # of those that are missing. Only the ones that are on their way take memory
AHEAD_GENERATIONS = 2  # that a link still owes when it is asked for more
PATIENCE_SECONDS = 0.02  # for better offers to come, or for void ones to be withdrawn
ORPHAN_SECONDS = 0.4  # for any offer of what the source has dealt to another, before it is asked to repeat it


@dataclass(slots=True, eq=False)
class _Parent:
    neighbour: Neighbour
    is_proven: bool = False  # it has sent a generation since it was last slow
    owed: dict[int, int] = field(default_factory=dict)  # generation -> packets, in the order asked
    cancelled: dict[int, int] = field(default_factory=dict)  # the same, of those that we do not count on
    shares: list[tuple[m.Coming, float]] = field(default_factory=list)  # on offer, and since when
    pulled: int = 1  # complete generations to ask for at once
    moved_at: float = 0.0
    interval: float = 0.0  # between its generations
    retry_at: float = 0.0
    retry_seconds: float = 0.0

    @property
    def low_water(self) -> int:
        """It is asked for more when it owes no more than this."""
        return max(AHEAD_GENERATIONS, self.pulled // 2)


class StandingRequester(Component):
    """A generation that it asks for is open, with the link as its `parent`. Clearing that cancels the request.

    `on_change` is called when named requests may have more to do.
    """

    def __init__(
        self,
        context: PeerContext,
        picker: PiecePicker,
        blame: Blame,
        announcer: Announcer,
        queue: StandingQueue,
        on_change: Callable[[], None],
    ) -> None:
        self.handlers = {
            m.Coming: self._on_coming,
            m.NotComing: self._on_not_coming,
            m.Dealt: self._on_dealt,
            m.Unserved: self._on_unserved,
        }
        self.is_dirty = False
        self.pressing: frozenset[int] = frozenset()  # we need not hear at once that any other is complete
        self.wanted: frozenset[int] = frozenset()  # of those, the ones that a neighbour may yet ask for
        self._context, self._picker, self._blame = context, picker, blame
        self._announcer, self._queue, self._on_change = announcer, queue, on_change
        layout = context.layout
        large = layout.plan.is_bulk and layout.end >= LEAST_GENERATIONS
        self._is_able = large and not (context.is_source or context.is_relay)
        self._parents: dict[Neighbour, _Parent] = {}
        self._candidates: list[int] | None = None  # named in a WantShare that awaits its answer
        self._has_lost = False
        self._lost_at: dict[int, float] = {}  # those that have failed once
        self._orphans: dict[int, float] = {}  # seeded, on offer from nobody, and since when

    @property
    def is_active(self) -> bool:
        return bool(self.pressing)

    @property
    def suffices(self) -> bool:
        """Everything comes in shares, or may yet: the links are short, and no parent has let us down."""
        parents = self._parents.values()
        hopeful = not self._context.counters.packets and all(map(self._is_near, self._parents))
        return (
            bool(parents)
            and not (self._has_lost or self._picker.deferred.edges)
            and (hopeful or any(each.owed or each.is_proven for each in parents))
        )

    def join(self, neighbour: Neighbour, now: float) -> None:
        if self._is_able and neighbour.knows_standing:
            self._parents[neighbour] = _Parent(neighbour)
            self.is_dirty = True
        for parent in self._parents.values() if neighbour.knows_standing else ():
            if parent.owed:
                self._context.send(neighbour, m.Coming(list(parent.owed), m.MAX_DEPTH))

    def leave(self, neighbour: Neighbour, now: float) -> None:
        if parent := self._parents.pop(neighbour, None):
            self._lose(parent, list(parent.owed), now)
            self._candidates = None if neighbour.is_source else self._candidates
            self.is_dirty = True

    def tick(self, now: float) -> None:
        self.is_dirty = True

    def poll(self, now: float) -> None:
        if not (self._parents or self.pressing) or not (self.is_dirty or now >= self.deadline):
            return
        self.is_dirty, self.deadline = False, inf
        picker = self._picker
        allowed = not (picker.is_paced or picker.deferred.edges or self._blame.on_parole)
        for parent in self._parents.values():
            self._review(parent, now, allowed=allowed)
        fast = [each for each in self._parents.values() if each.neighbour.is_standing]
        untouched = picker.untouched(HORIZON_GENERATIONS) if fast else set()
        for generation, at in self._lost_at.items():
            if now < at + PATIENCE_SECONDS:
                untouched.discard(generation)
                self.deadline = min(self.deadline, at + PATIENCE_SECONDS)
        while untouched and (offer := self._best_offer(fast, untouched, now)):
            parent, share = offer
            taken = untouched.intersection(share.generations, parent.neighbour.coming)
            self._request(parent, sorted(taken), now, hops=share.hops + 1)
            untouched -= taken
        for parent in sorted(fast, key=lambda each: (each.neighbour.is_source, len(each.owed))):
            if untouched and len(parent.owed) <= parent.low_water:
                self._request(parent, taken_whole := self._choose(parent, sorted(untouched), now), now)
                untouched.difference_update(taken_whole)
        self._foresee(has_more=bool(untouched) or picker.lacks_more_than(HORIZON_GENERATIONS))

    def check(self, neighbour: Neighbour, generation: int, packets: int) -> None:
        """Raises Violation unless it owes us so many packets of that generation."""
        parent = self._parents.get(neighbour)
        if not parent or parent.owed.get(generation, parent.cancelled.get(generation, 0)) < packets:
            raise m.Violation("it sent a packet that was not asked for")

    def take_packets(self, neighbour: Neighbour, generation: int, packets: int, now: float) -> None:
        """They have passed `check`, and have been added to their generation if they were of use."""
        parent, partial = self._parents[neighbour], self._picker.open.get(generation)
        if parent.owed.get(generation) == packets and partial and not partial.full:  # and no more will come
            self._slow_down(parent, now)
        owed = parent.owed if generation in parent.owed else parent.cancelled
        owed[generation] -= packets
        if owed[generation]:
            return
        del owed[generation]
        self.is_dirty = True
        if owed is parent.owed:
            parent.interval += (now - parent.moved_at - parent.interval) / 4
            parent.is_proven, parent.moved_at = True, now
            parent.pulled = min(parent.pulled + 1, SHARE_GENERATIONS)

    def _on_coming(self, neighbour: Neighbour, coming: m.Coming, now: float) -> None:
        neighbour.learn_coming(coming.generations)
        if parent := self._parents.get(neighbour):
            live = [each for each in parent.shares if not neighbour.coming.isdisjoint(each[0].generations)]
            parent.shares = [*live[-HORIZON_GENERATIONS:], (coming, now)]
            self.is_dirty = True

    def _on_not_coming(self, neighbour: Neighbour, lost: m.NotComing, now: float) -> None:
        neighbour.coming.difference_update(lost.generations)
        self._announcer.hasten(neighbour)
        self.is_dirty = True

    def _on_dealt(self, neighbour: Neighbour, share: m.Dealt, now: float) -> None:
        parent, candidates = self._parents.get(neighbour), self._candidates
        if not (parent and neighbour.is_source and candidates and set(share.generations) <= set(candidates)):
            raise m.Violation("it dealt a share that was not asked for")
        self._candidates, self.is_dirty = None, True
        if not share.generations:
            if not any(each in neighbour.seeded[False] for each in candidates):  # it does not deal at all
                self._slow_down(parent, now)
        elif neighbour.is_standing:
            self._request(parent, list(filter(self._picker.is_untouched, share.generations)), now, hops=1)

    def _on_unserved(self, neighbour: Neighbour, unserved: m.Unserved, now: float) -> None:
        if parent := self._parents.get(neighbour):
            self._lose(parent, [each for each in unserved.generations if each in parent.owed], now)
            for generation in unserved.generations:
                parent.cancelled.pop(generation, None)
            parent.pulled, self.is_dirty, self._has_lost = 1, True, True
            if neighbour.is_source and neighbour.is_standing:
                self._slow_down(parent, now)

    def _review(self, parent: _Parent, now: float, *, allowed: bool) -> None:
        neighbour, picker = parent.neighbour, self._picker
        pipeline = neighbour.pipeline
        if parent.owed and now >= self._late_at(parent):
            self._slow_down(parent, now)
        self._cancel(parent, [each for each in parent.owed if picker.parent_of(each) != neighbour.link], now)
        hoped = not parent.retry_seconds if neighbour.is_source else bool(neighbour.coming)
        measured = pipeline.rate * FAST_SECONDS >= picker.layout.plan.generation_bytes
        is_fast = now >= parent.retry_at and (parent.is_proven or hoped or measured)
        was, neighbour.is_standing = neighbour.is_standing, is_fast and allowed and self._is_near(neighbour)
        if was and not neighbour.is_standing:
            self._on_change()

    def _is_near(self, neighbour: Neighbour) -> bool:
        pipeline = neighbour.pipeline
        return (pipeline.round_trip or 0) < MAX_ROUND_TRIP and not (neighbour.far or pipeline.is_lossy)

    def _late_at(self, parent: _Parent) -> float:
        late_at = parent.moved_at + max(LATE_SECONDS, 4 * parent.interval)
        busy_until = max(each.moved_at for each in self._parents.values()) + LATE_SECONDS / 2
        return max(late_at, min(busy_until, parent.moved_at + BUSY_LATE_SECONDS))

    def _slow_down(self, parent: _Parent, now: float) -> None:
        parent.is_proven, parent.pulled, self._has_lost = False, 1, True
        parent.retry_seconds = min(max(RETRY_SECONDS, 2 * parent.retry_seconds), MAX_RETRY_SECONDS)
        parent.retry_at = now + parent.retry_seconds
        self._cancel(parent, list(parent.owed), now)

    def _best_offer(
        self, fast: list[_Parent], untouched: set[int], now: float
    ) -> tuple[_Parent, m.Coming] | None:
        """From the neighbour that owes us least, which spreads the load over all uplinks."""
        offers = []
        for parent in fast:
            useful = untouched & parent.neighbour.coming
            for share, since in parent.shares if useful else ():
                if useful.isdisjoint(share.generations):
                    continue
                if len(parent.owed) <= AHEAD_GENERATIONS or now >= since + PATIENCE_SECONDS:
                    offers.append((parent, share))
                else:
                    self.deadline = min(self.deadline, since + PATIENCE_SECONDS)
        return min(offers, key=lambda each: (len(each[0].owed), each[1].hops), default=None)

    def _choose(self, parent: _Parent, untouched: list[int], now: float) -> list[int]:
        """Generations that it has complete. The source is asked for a share instead, while it has one to deal."""
        neighbour = parent.neighbour
        if not neighbour.is_source:
            return [each for each in untouched if each in neighbour.complete][: parent.pulled]
        if self._candidates:
            return []
        for other in self._context.neighbours.values():
            if other.reliable and other.complete.edges:
                untouched = [each for each in untouched if each not in other.complete]
        if fresh := [each for each in untouched if each not in neighbour.seeded[False]]:
            self._candidates = fresh
            self._context.send(neighbour, m.WantShare(fresh, SHARE_GENERATIONS))
            return []
        self._orphans = {each: self._orphans.get(each, now) for each in untouched}
        patience = LATE_SECONDS if self._picker.layout.plan.leave_early else ORPHAN_SECONDS
        return [each for each, since in self._orphans.items() if now - since >= patience][: parent.pulled]

    def _request(self, parent: _Parent, generations: Sequence[int], now: float, hops: int = 0) -> None:
        """With `hops` they are a share, which the neighbours are offered in turn."""
        picker, neighbour, asked = self._picker, parent.neighbour, []
        if generations and not parent.owed:
            parent.moved_at = now
        for generation in generations:
            is_open = generation in picker.open or picker.begin(generation, now)
            if is_open and generation not in parent.cancelled:
                picker.open[generation].parent = neighbour.link
                parent.owed[generation] = picker.open[generation].code.generation_size
                asked.append(generation)
        if not asked:
            return
        self._context.send(neighbour, m.StandingRequest(asked))
        for other in self._parents if hops else ():
            if other is not neighbour and other.draws:
                self._context.send(other, m.Coming(asked, min(hops, m.MAX_DEPTH)))

    def _cancel(self, parent: _Parent, generations: list[int], now: float) -> None:
        if generations:
            self._context.send(parent.neighbour, m.Cancel(generations))
            self._lose(parent, generations, now)

    def _lose(self, parent: _Parent, generations: list[int], now: float) -> None:
        """Another parent gets one try, and then named requests. Our children must not wait, as we may ask them."""
        if not generations:
            return
        for generation in generations:
            parent.cancelled[generation] = parent.owed.pop(generation)
        lost = [each for each in generations if each not in self._picker.complete]
        self._picker.disown(lost)
        self._picker.by_name.update(self._lost_at.keys() & lost)
        self._lost_at = {each: at for each, at in self._lost_at.items() if each not in self._picker.complete}
        self._lost_at.update(dict.fromkeys(lost, now))
        self._queue.withdraw(lost)
        for other in self._parents:
            if lost and other.draws:
                self._context.send(other, m.NotComing(lost))
        self._on_change()

    def _foresee(self, *, has_more: bool) -> None:
        """Work out what cannot wait for the next poll, and when that must be."""
        owing = [each for each in self._parents.values() if each.owed]
        takers = [each for each in self._context.neighbours.values() if each.draws]
        promised = {generation for parent in owing for generation in parent.owed}
        self.wanted = frozenset(
            generation
            for neighbour in takers
            for generation in promised - neighbour.coming
            if generation not in neighbour.complete
        )
        pressing = set(self.wanted)
        for parent in owing:
            owed = list(parent.owed)
            pressing.add(owed[-1])
            if len(owed) > parent.low_water and has_more:
                pressing.add(owed[-1 - parent.low_water])
            self.deadline = min(self.deadline, self._late_at(parent))
        self.pressing = frozenset(pressing)
