"""Moves packets: follows announcements, takes deliveries, and acts on each generation's verdict."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from random import Random

from ...codec import Packet
from ...codec.span import unit_kernel
from ..actions import Action, Discard, Keep, Verify
from ..layout import Kind, Layout
from ..ranges import Ranges, pairs
from ..wire.messages import Data, Have, Interest, Refuse, Request, Retract, Seeded, SeedRequest, Violation
from .announcer import Announcer
from .blame import Blame
from .demand import next_needed
from .neighbour import Neighbour
from .picker import URGENT_GENERATIONS, PartialGeneration, PiecePicker
from .pipeline import Ask
from .rounds import Rounds
from .scheduler import Scheduler


@dataclass
class Counters:
    """Payloads only; headers and control messages are not counted."""

    from_source: int = 0  # bytes
    from_peers: int = 0
    from_other_sites: int = 0  # bytes, of those two
    packets: int = 0
    useless: int = 0
    polluted: int = 0  # generations that failed their hash
    by_multicast: int = 0  # bytes
    spoiled: int = 0  # generations that came by multicast and failed their hash


class Exchange:
    """`capacity` makes this a relay: it holds at most that many generations, those its neighbours need next."""

    def __init__(
        self,
        layout: Layout,
        neighbours: dict[int, Neighbour],
        rng: Random,
        actions: list[Action],
        *,
        source: bool,
        capacity: int | None,
    ) -> None:
        self._neighbours = neighbours
        self._actions = actions
        self._source = source
        self._capacity = capacity if layout.plan.kind == Kind.FILES else None
        self._seeding = source
        self._moved = True  # the window may have room
        self._has_served = False  # so there may be news of what is seeded
        self.counters = Counters()
        self.picker = PiecePicker(layout)
        self.blame = Blame()
        self.rounds = Rounds(self.picker, actions, source=source)
        self.scheduler = Scheduler(self.picker, neighbours, self.blame, rng, actions)
        self.imports = self.scheduler.imports
        self.announcer = Announcer(self.picker, neighbours, actions, lambda: self.scheduler.latency)
        if source:
            self.picker.whole.add(0, min(layout.end, self.picker.hashed))
        elif layout.plan.leave_early:
            self.announcer.declare(keeps=capacity is None or capacity >= layout.end)

    def join(self, neighbour: Neighbour) -> None:
        if not self._source:
            self.announcer.introduce(neighbour)
        self.moved(neighbour)
        for generation, partial in self.picker.open.items() if neighbour.is_source else ():
            if partial.held.rank:  # a new round would begin with packets that we may hold
                neighbour.seeded[False].add(generation, generation + 1)
        self._moved = True

    def moved(self, neighbour: Neighbour) -> None:
        """It is new, or newly known to be near or far."""
        self.rounds.join(neighbour)
        if self._seeding:
            self.announcer.tell_seeded(neighbour, self.rounds[neighbour].seeded)
        self.scheduler.reconsider(self.picker.open, [neighbour])

    def leave(self, neighbour: Neighbour) -> None:
        self.rounds.leave(neighbour)
        self.scheduler.awake.discard(neighbour)
        for partial in self.picker.open.values():
            if partial.sole == neighbour.link:
                partial.sole = None
        for ask in neighbour.pipeline.asks.values():
            self.scheduler.release(ask)
        self._moved = True

    def found(self, generations: Iterable[int]) -> None:
        """The manifest is known, and these generations were on disk."""
        self.picker.ready = self._moved = True
        for generation in generations:
            self.picker.complete(generation)
        for neighbour in self._neighbours.values():
            self.announcer.introduce(neighbour)

    def preload(self, generation: int, packets: Sequence[Packet], now: float) -> None:
        """Open a generation with source packets found on disk. If one proves wrong, nobody is blamed."""
        self.picker.begin(generation, now)
        partial = self.picker.open[generation]
        for packet in packets:
            partial.add(Data(0, generation, packet.kernel, packet.payload), b"", False, now)
            self._actions.append(Keep(generation, partial.code, packet.kernel, packet.payload))
        for neighbour in self._neighbours.values():
            if neighbour.is_source:  # it would super-seed from the first packet on, so ask it by name
                neighbour.seeded[False].add(generation, generation + 1)
        self.announcer.note(generation, now)
        self.scheduler.reconsider([generation])

    def set_window(self, start: int, stop: int) -> None:
        self.picker.start, self.picker.stop, self._moved = start, stop, True
        self.announcer.declare(start=start, stop=stop, keeps=False)

    def prioritise(self, generation: int, now: float) -> None:
        """Put `generation` and the next few first, here and at the relays."""
        picker = self.picker
        picker.prioritise(range(generation, min(picker.layout.end, generation + URGENT_GENERATIONS)), now)
        self.scheduler.reconsider(picker.urgent)
        self.announcer.declare(urgent=sorted(picker.urgent))

    def hold_back(self, generation: int) -> None:
        self.picker.barrier, self._moved = generation, True

    def reconsider_demand(self) -> None:
        self._moved = True

    def defer(self, generations: Ranges) -> None:
        """Open none of these until the next call, and close those of which nothing has come."""
        picker = self.picker
        picker.deferred, self._moved = generations, True
        for generation, partial in list(picker.open.items()):
            if generation in generations and not partial.held.rank and generation not in picker.urgent:
                self.drop(generation)

    def adopt(self, generation: int, data: memoryview, now: float) -> None:
        """Check a whole generation that came by multicast. It has no supplier, and no packet of it is announced."""
        if partial := self.picker.open.get(generation):
            if partial.full:
                return
            self.announcer.retract(generation, polluted=False)
            self._actions.append(Discard(generation))
        self.picker.begin(generation, now)
        partial, data = self.picker.open[generation], data[: self.picker.layout.size(generation)]
        code, step = partial.code, partial.code.symbol_size
        for index in range(code.generation_size):
            kernel, row = unit_kernel(code, index), data[index * step : index * step + step]
            partial.held.add(kernel)
            partial.promised.add(kernel)
            padded = row if len(row) == code.payload_size else bytes(row).ljust(code.payload_size, b"\0")
            self._actions.append(Keep(generation, code, kernel, padded))
        self.counters.by_multicast += len(data)
        self._actions.append(Verify(generation, self.blame.suspects(generation)))

    def seed(self) -> None:
        self.picker.stop = 0
        self._seeding = True
        for neighbour in self._neighbours.values():
            self.announcer.tell_seeded(neighbour, self.rounds[neighbour].seeded)

    def hashed(self, generation: int, gone: Iterable[int]) -> None:
        picker, first = self.picker, self.picker.layout.first
        for each in gone:
            if each in picker.open:
                self.announcer.retract(each, polluted=False)
            self._forget(each)
        picker.whole.add(0, first)  # nobody asks for these, and one run is cheaper than many
        for seeder in self.rounds.seeders():
            seeder.forget_below(first)
        for neighbour in self._neighbours.values():
            neighbour.whole.add(0, first)
        if self._source:
            picker.complete(generation)
        self._moved = True

    def hashed_until(self, stop: int) -> None:
        picker = self.picker
        if self._source:
            picker.whole.add(picker.hashed, stop)
        picker.hashed, self._moved = stop, True

    def drop(self, generation: int) -> None:
        """We no longer hold it, or any of it."""
        self.announcer.retract(generation, polluted=False)
        self.picker.whole.remove(generation, generation + 1)
        self._forget(generation)

    def on_have(self, neighbour: Neighbour, have: Have, now: float) -> None:
        neighbour.learn(have)
        partials = self.picker.open
        for generation, _, _ in have.rows:
            if partial := partials.get(generation):
                partial.active_at = now
                neighbour.offers.add(generation)
                self.scheduler.awake.add(neighbour)
        if have.whole:
            self.scheduler.reconsider([each for each in partials if each in neighbour.whole], [neighbour])
            self._moved |= self._capacity is not None

    def on_interest(self, neighbour: Neighbour, interest: Interest) -> None:
        neighbour.interest = interest
        self._moved |= self._capacity is not None

    def on_seeded(self, neighbour: Neighbour, seeded: Seeded, now: float) -> None:
        neighbour.extend(neighbour.seeded[seeded.proven], seeded.edges)
        for start, stop in pairs(seeded.edges[-2:] if neighbour.is_source else ()):
            for generation, partial in self.picker.open.items():
                if start <= generation < stop:
                    partial.active_at = now
        self.scheduler.awake.add(neighbour)

    def on_retract(self, neighbour: Neighbour, retract: Retract, now: float) -> None:
        neighbour.forget(retract.generation)
        partial = self.picker.open.get(retract.generation)
        if retract.polluted and partial and (neighbour.peer, False) in partial.suppliers:
            self._alarm(now)

    def on_request(self, neighbour: Neighbour, request: Request, now: float) -> None:
        self.rounds.answer(neighbour, request, now)
        self._has_served = True
        self.scheduler.shared(request.generation, len(request.kernels))
        self.announcer.on_request(neighbour, now)

    def on_seed_request(self, neighbour: Neighbour, request: SeedRequest, now: float) -> None:
        self.rounds.super_seed(neighbour, request, now)
        self._has_served = True

    def on_refuse(self, neighbour: Neighbour, refuse: Refuse, now: float) -> None:
        ask = self._ask(neighbour, refuse.ask, refuse.packets)
        neighbour.pipeline.settle(ask, refuse.packets)
        self.scheduler.awake.add(neighbour)
        if not ask.super_seed:
            self.scheduler.release(ask)
        if not ask.super_seed or not any(each in neighbour.seeded[ask.proven] for each in ask.generations):
            neighbour.refusals += 1
            neighbour.rests_until = now + min(0.01 * 2 ** min(neighbour.refusals, 10), 10.0)

    def on_data(self, neighbour: Neighbour, data: Data, now: float) -> None:
        ask, generation = self._ask(neighbour, data.ask, 1), data.generation
        if generation not in ask.generations or not (ask.super_seed or data.kernel in ask.kernels):
            raise Violation("it sent a packet that was not asked for")
        partial = self.picker.open.get(generation)
        if partial:
            partial.check(data)
        self._count(neighbour, ask, data, now)
        if partial and not ask.packets:
            partial.promises.discard(ask)
        trusted = ask.proven or not self.blame.on_parole
        if not (partial and trusted and partial.add(data, neighbour.peer, ask.vouched, now)):
            self.counters.useless += 1
            return
        self._actions.append(Keep(generation, partial.code, data.kernel, data.payload))
        self.announcer.note(generation, now, None if self.blame.on_parole else data.kernel)
        if ask.super_seed:
            self.scheduler.seeded_to_us(generation, now)
        if partial.full:
            self._actions.append(Verify(generation, self.blame.suspects(generation)))

    def verified(self, generation: int, truths: Sequence[bytes], now: float) -> set[bytes]:
        """Returns the peers that are now proven liars."""
        if generation not in self.picker.open:
            self._actions.append(Discard(generation))
            return set()
        self._credit(self.picker.open[generation], passed=True)
        self.picker.tested |= generation >= self.picker.layout.manifest_generations
        self.picker.complete(generation)
        self.announcer.note(generation, now)
        self._moved = True
        return self.blame.judge(generation, truths)

    def polluted(self, generation: int, fingerprints: Sequence[bytes], now: float) -> set[bytes]:
        """Returns the peers that are now proven liars."""
        if not (partial := self.picker.open.get(generation)):
            return set()
        if not partial.suppliers:
            self.counters.spoiled += 1
            self.drop(generation)
            return set()
        self.counters.polluted += 1
        self._credit(partial, passed=False)
        culprits = self.blame.record(generation, partial, fingerprints)
        self._restart(generation, now)
        self._alarm(now)
        return culprits

    def review(self, now: float) -> None:
        if self.blame.on_parole and now >= self.blame.parole_until:
            self.blame.on_parole = False
            self.scheduler.reconsider(self.picker.open)
        pipelines = [each.pipeline for each in self._neighbours.values()]
        self.picker.fit(sum(min(each.path_bytes, each.in_flight) for each in pipelines))
        self.scheduler.review(now)

    def advance(self, now: float) -> None:
        """Move the window, and tell the neighbours what has been seeded."""
        if self._moved and not self._source:
            capacity = self._capacity
            wanted = self.picker.missing() if capacity is None else self._follow_demand(capacity, now)
            self.scheduler.reconsider(self.picker.advance(wanted, now))
        self._moved = False
        if self._has_served and self._seeding:
            self._has_served = False
            news = {seeder: seeder.take_news() for seeder in self.rounds.seeders()}
            for neighbour in self._neighbours.values():
                if seeded := news[self.rounds[neighbour]]:
                    self.announcer.tell_seeded(neighbour, seeded)

    def _follow_demand(self, capacity: int, now: float) -> list[int]:
        picker, layout = self.picker, self.picker.layout
        first = layout.manifest_generations  # a relay keeps the manifest, to verify the rest
        if not picker.ready:
            return list(picker.missing())
        needed = next_needed(self._neighbours.values(), capacity)
        held = [each for start, stop in pairs(picker.whole.edges) for each in range(max(start, first), stop)]
        spare = [each for each in [*picker.open, *held] if each not in needed]
        for generation in spare[: max(0, len(spare) + len(needed) - capacity)]:
            self.drop(generation)
        urgent = {each for neighbour in self._neighbours.values() for each in neighbour.interest.urgent}
        self.scheduler.reconsider(picker.prioritise(urgent.intersection(needed), now))
        return [each for each in needed if each not in picker.whole]

    def _ask(self, neighbour: Neighbour, number: int, packets: int) -> Ask:
        ask = neighbour.pipeline.asks.get(number)
        if not ask or packets > ask.packets:
            raise Violation("it answered a request that was not made")
        return ask

    def _count(self, neighbour: Neighbour, ask: Ask, data: Data, now: float) -> None:
        if not ask.super_seed:
            ask.kernels.remove(data.kernel)
        neighbour.pipeline.deliver(ask, now, self.scheduler.share)
        self.scheduler.batching.arrived(ask.size, now)
        if not neighbour.far:
            self.imports.fed_at = now
        neighbour.refusals = max(0, neighbour.refusals - 1)
        neighbour.stalled = False
        self.scheduler.awake.add(neighbour)
        self.counters.packets += 1
        self._count_bytes(neighbour, len(data.payload))

    def _count_bytes(self, neighbour: Neighbour, size: int) -> None:
        if neighbour.is_source:
            self.counters.from_source += size
        else:
            self.counters.from_peers += size
        self.counters.from_other_sites += size * neighbour.far

    def _credit(self, partial: PartialGeneration, *, passed: bool) -> None:
        suppliers = set(partial.suppliers)
        for neighbour in self._neighbours.values():
            if (neighbour.peer, True) in suppliers:
                neighbour.credible = passed
        if self.blame.on_parole:
            self.scheduler.awake.update(self._neighbours.values())

    def _alarm(self, now: float) -> None:
        """What has come without a proof is probably polluted too, and no neighbour on parole will take it."""
        if not self.blame.alarm(now):
            return
        for generation, partial in list(self.picker.open.items()):
            if not partial.full and not all(partial.proofs):
                self._restart(generation, now)
            else:
                for ask in [ask for ask in partial.promises if not ask.proven]:
                    self.scheduler.release(ask)

    def _restart(self, generation: int, now: float) -> None:
        self.announcer.retract(generation, polluted=True)
        self._actions.append(Discard(generation))
        self.picker.begin(generation, now)
        self.scheduler.reconsider([generation])

    def _forget(self, generation: int) -> None:
        self.picker.open.pop(generation, None)
        self.blame.judge(generation, ())
        self._actions.append(Discard(generation))
        self._moved = True
