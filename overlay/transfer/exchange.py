"""The scheduler that pulls: it follows announcements, takes deliveries, and acts on each generation's verdict."""

from collections.abc import Iterable, Sequence
from math import inf

from ...codec import Packet
from ...codec.span import unit_kernel
from ..actions import Discard, Keep, Verify
from ..layout import Kind
from ..ranges import Ranges, pairs
from ..wire import messages as m
from .announcer import Announcer
from .blame import Blame
from .component import Component, PeerContext
from .demand import next_needed, suppliers_among
from .neighbour import Neighbour
from .picker import URGENT_GENERATIONS, PiecePicker
from .requester import Requester
from .rounds import Rounds
from .standing_requester import SHARE_GENERATIONS, StandingRequester
from .standing_server import StandingServer

REVIEW_SECONDS = 0.08  # between looks for requests that have timed out
IDLE_REVIEW_SECONDS = 0.4  # while there are only standing ones


class Exchange(Component):
    """`capacity` makes this a relay: it holds at most that many generations, those its neighbours need next."""

    def __init__(self, context: PeerContext, capacity: int | None) -> None:
        layout = context.layout
        self._context = context
        self._neighbours = context.neighbours
        self._actions = context.actions
        self._source = context.is_source
        self._capacity = capacity if layout.plan.kind == Kind.FILES else None
        self._dirty = True  # the window may have room
        self._reviewed_at = -inf
        self.counters = context.counters
        self.picker = PiecePicker(layout)
        self.rounds = Rounds(context, self.picker)
        self._blame = Blame(self.picker)
        self._requester = Requester(context, self.picker, self._blame)
        self._announcer = Announcer(context, self.picker, lambda: self._requester.latency)
        self.imports = self._requester.imports
        self.server = StandingServer(context, self.picker, self.rounds)
        self.standing = StandingRequester(
            context, self.picker, self._blame, self._announcer, self.server.queue, self._reopen
        )
        self.handlers = {
            **self.server.handlers,
            **self.standing.handlers,
            m.Unseeded: self._on_unseeded,
            m.Have: self._on_have,
            m.Retract: self._on_retract,
            m.Interest: self._on_interest,
            m.Seeded: self._on_seeded,
            m.Request: self._on_request,
            m.SeedRequest: self._on_request,
            m.Data: self._on_data,
            m.Refuse: self._requester.on_refuse,
        }
        if self._source:
            self.picker.complete.add(0, min(layout.end, self.picker.hashed))
        elif layout.plan.leave_early:
            self._announcer.declare(keeps=capacity is None or capacity >= layout.end)

    @property
    def suppliers(self) -> tuple[bytes, ...]:
        """Where the source leaves early: the neighbours that this receiver can count on.

        One that pauses has none, as a finished neighbour does not wait long for it. Nor has one on parole.
        """
        counts = self.picker.layout.plan.leave_early and not (self._source or self._context.is_relay)
        if not counts or self.picker.is_paced or self._blame.on_parole or self.picker.awaits_encodings:
            return ()
        return suppliers_among(self._neighbours.values())

    def join(self, neighbour: Neighbour, now: float) -> None:
        if not self._source:
            self._announcer.introduce(neighbour)
        self.moved(neighbour)
        self.standing.join(neighbour, now)
        for generation, partial in self.picker.open.items() if neighbour.is_source else ():
            if partial.held.rank:  # a new round would begin with packets that we may hold
                neighbour.learn_seeded((generation, generation + 1))
        self._dirty = True

    def moved(self, neighbour: Neighbour) -> None:
        """It is new, or newly known to be near or far."""
        self.rounds.join(neighbour)
        self._requester.reconsider(self.picker.open, [neighbour])

    def leave(self, neighbour: Neighbour, now: float) -> None:
        self.standing.leave(neighbour, now)
        self.server.leave(neighbour, now)
        self.rounds.leave(neighbour)
        self._requester.leave(neighbour)
        self._dirty = True

    def tick(self, now: float) -> None:
        self._dirty |= self._capacity is not None  # a neighbour may have stopped rebuilding from deltas
        self.standing.tick(now)

    def poll(self, now: float) -> None:
        self.standing.is_dirty |= self._dirty
        self.standing.poll(now)
        self.server.poll(now)
        if self._dirty and not self._source:
            wanted = (
                self.picker.missing() if self._capacity is None else self._follow_demand(self._capacity, now)
            )
            self._requester.reconsider(self.picker.advance(wanted, now))
        self._dirty = False
        is_idle = self.standing.is_active and not any(
            each.pipeline.requests for each in self._neighbours.values()
        )
        period = IDLE_REVIEW_SECONDS if is_idle else REVIEW_SECONDS
        if not self.picker.open:
            self._reviewed_at = now
        elif now >= self._reviewed_at + period:
            self._reviewed_at = now
            self._requester.review(now)
        for neighbour in self._requester.take_awake():
            self._request_from(neighbour, now)
        if now >= self._announcer.due:
            self._announcer.tell_all(now)
        # While messages come, the review needs no waking of its own.
        review_at = self._reviewed_at + 2 * period if self.picker.open else inf
        self.deadline = min(self._announcer.due, self.standing.deadline, review_at)

    def found(self, generations: Iterable[int] = ()) -> None:
        """The manifest is known, and these generations were on disk. Until now no content is asked for."""
        self.picker.ready = self._dirty = True
        for generation in generations:
            self.picker.mark_complete(generation)
        for neighbour in self._neighbours.values():
            self._announcer.tell_everything(neighbour)

    def preload(self, generation: int, packets: Sequence[Packet], now: float) -> None:
        """Open a generation with source packets found on disk. If one proves wrong, nobody is blamed."""
        self.picker.begin(generation, now)
        partial = self.picker.open[generation]
        for packet in packets:
            partial.add(m.Data(0, generation, packet.kernel, packet.payload), b"", False, now)
            self._actions.append(Keep(generation, partial.code, packet.kernel, packet.payload))
        for neighbour in self._neighbours.values():
            if neighbour.is_source:  # it would super-seed from the first packet on, so ask it by name
                neighbour.learn_seeded((generation, generation + 1))
        self._announcer.note(generation, now)
        self._requester.reconsider([generation])

    def set_window(self, start: int, stop: int = m.ENDLESS) -> None:
        """For a reader with no disk: fetch only these generations."""
        self.picker.start, self.picker.stop, self._dirty = start, stop, True
        self._announcer.declare(start=start, stop=stop, keeps=False)

    def prioritise(self, generation: int, now: float) -> None:
        """Put `generation` and the next few first, here and at the relays."""
        picker = self.picker
        picker.prioritise(range(generation, min(picker.layout.end, generation + URGENT_GENERATIONS)), now)
        self._requester.reconsider(picker.urgent)
        self._announcer.declare(urgent=sorted(picker.urgent))

    def hold_back(self, generation: int = m.ENDLESS) -> None:
        """Open no generation from this one on, until the next call. It leaves the window as it is."""
        self.picker.barrier, self._dirty = generation, True

    def defer(self, generations: Ranges) -> None:
        """Open none of these until the next call, and close those of which nothing has come."""
        picker = self.picker
        picker.deferred, self._dirty = generations, True
        for generation, partial in list(picker.open.items()):
            if generation in generations and not partial.held.rank and generation not in picker.urgent:
                self.drop(generation)

    def adopt(self, generation: int, data: memoryview, now: float) -> None:
        """Check a complete generation that came by multicast. It has no supplier, and no packet of it is announced."""
        if partial := self.picker.open.get(generation):
            if partial.full:
                return
            self._announcer.retract(generation, polluted=False)
            self._actions.append(Discard(generation))
        self.picker.begin(generation, now)
        partial, data = self.picker.open[generation], data[: self.picker.layout.size(generation)]
        code, step = partial.code, partial.code.symbol_size
        for index in range(code.generation_size):
            kernel, symbol = unit_kernel(code, index), data[index * step : index * step + step]
            partial.held.add(kernel)
            partial.requested.add(kernel)
            padded = (
                symbol if len(symbol) == code.payload_size else bytes(symbol).ljust(code.payload_size, b"\0")
            )
            self._actions.append(Keep(generation, code, kernel, padded))
        self.counters.by_multicast += len(data)
        self._actions.append(Verify(generation, self._blame.suspects(generation)))

    def seed(self) -> None:
        self.picker.stop = 0
        self.rounds.start_seeding()

    def publish(self, signed_hash: m.SignedHash, data: bytes, now: float) -> None:
        """A stream has a new generation. The source's driver holds its `data`, so none is given here."""
        picker, layout = self.picker, self.picker.layout
        for each in layout.add(signed_hash):
            if each in picker.open:
                self._announcer.retract(each, polluted=False)
            self._forget(each)
        picker.complete.add(0, layout.first)  # nobody asks for these, and one run is cheaper than many
        self.rounds.forget_below(layout.first)
        for neighbour in self._neighbours.values():
            neighbour.mark_complete_below(layout.first)
        if self._source:
            picker.mark_complete(signed_hash.generation)
        self._dirty = True

    def take_batch(self, stop: int, now: float) -> None:
        """More generations may be opened: those before `stop` have their hashes, or some have been settled."""
        picker = self.picker
        if self._source:
            picker.complete.add(picker.hashed, stop)
        picker.hashed, self._dirty = max(picker.hashed, stop), True
        if picker.urgent - picker.open.keys():
            self._requester.reconsider(picker.prioritise(picker.urgent, now))

    def drop(self, generation: int) -> None:
        """We no longer hold it, or any of it."""
        self._announcer.retract(generation, polluted=False)
        self.picker.complete.remove(generation, generation + 1)
        self._forget(generation)

    def withhold(self, generation: int) -> None:
        """We hold it, but cannot serve it."""
        self._announcer.retract(generation, polluted=False)
        self._forget(generation)

    def verified(self, generation: int, truths: Sequence[bytes], now: float) -> set[bytes]:
        """Returns the peers that are now proven liars."""
        if generation not in self.picker.open:
            self._actions.append(Discard(generation))
            return set()
        self._credit(generation, passed=True)
        self.picker.tested |= generation >= self.picker.layout.manifest_generations
        self.picker.mark_complete(generation)
        self._announcer.note(generation, now)
        self.server.completed(generation)
        self._dirty = True
        return self._blame.judge(generation, truths)

    def take_whole(self, link: int, peer: bytes, generation: int, now: float) -> None:
        """The answer to a standing request has passed its check, and no packet of it was handed to us."""
        code, neighbour = self.picker.layout.code(generation), self._neighbours.get(link)
        assert code
        if generation not in self.picker.complete:
            if generation not in self.picker.open:
                self.picker.begin(generation, now)
            self.verified(generation, (), now)
        self.counters.packets += code.generation_size
        self.counters.add_bytes(
            code.generation_size * code.payload_size, from_source=peer == self.picker.layout.plan.source
        )
        if neighbour:  # it may have gone meanwhile
            self.standing.check(neighbour, generation, code.generation_size)
            self.standing.take_packets(neighbour, generation, code.generation_size, now)

    def polluted(self, generation: int, fingerprints: Sequence[bytes], now: float) -> set[bytes]:
        """Returns the peers that are now proven liars."""
        if not (partial := self.picker.open.get(generation)):
            return set()
        if not partial.suppliers:
            self.counters.spoiled += 1
            self.drop(generation)
            return set()
        self.counters.polluted += 1
        self._credit(generation, passed=False)
        culprits = self._blame.record(generation, partial, fingerprints)
        self._restart(generation, now)
        self._alarm(now)
        return culprits

    def _on_have(self, neighbour: Neighbour, have: m.Have, now: float) -> None:
        neighbour.learn(have)
        partials = self.picker.open
        offered = [generation for generation, _, _ in have.vectors if generation in partials]
        for generation in offered:
            partials[generation].active_at = now
        if have.complete:
            offered += [each for each in partials if each in neighbour.complete]
            self._dirty |= self._capacity is not None
            self.standing.is_dirty = True
        self._requester.reconsider(offered, [neighbour])

    def _on_interest(self, neighbour: Neighbour, interest: m.Interest, now: float) -> None:
        neighbour.learn_interest(interest)
        self._dirty |= self._capacity is not None

    def _on_seeded(self, neighbour: Neighbour, seeded: m.Seeded, now: float) -> None:
        neighbour.learn_seeded(seeded.edges, proven=seeded.proven)
        for start, stop in pairs(seeded.edges[-2 * SHARE_GENERATIONS :] if neighbour.is_source else ()):
            for generation in self.picker.open.keys() & range(start, min(stop, start + m.MAX_OPEN)):
                self.picker.open[generation].active_at = now
        self._requester.wake([neighbour])

    def _on_unseeded(self, neighbour: Neighbour, unseeded: m.Unseeded, now: float) -> None:
        for generation in unseeded.generations:
            neighbour.seeded[False].remove(generation, generation + 1)
        self._reopen()

    def _on_retract(self, neighbour: Neighbour, retract: m.Retract, now: float) -> None:
        neighbour.forget(retract.generation)
        partial = self.picker.open.get(retract.generation)
        if retract.polluted and partial and (neighbour.peer, False) in partial.suppliers:
            self._alarm(now)

    def _on_request(self, neighbour: Neighbour, request: m.Request | m.SeedRequest, now: float) -> None:
        neighbour.note_request(now)
        self.rounds.serve(neighbour, request, now)
        if isinstance(request, m.Request):
            self._requester.shared(request.generation, len(request.kernels))
            self._announcer.on_request(neighbour, now)

    def _on_data(self, neighbour: Neighbour, data: m.Data, now: float) -> None:
        generation = data.generation
        if data.proof and not self._context.authentic(data):
            self._context.ban([neighbour.peer], generation, now)
            return
        if partial := self.picker.open.get(generation):
            partial.check(data)
        if data.request_id == m.STANDING:
            self.standing.check(neighbour, generation, 1)
            self._add(neighbour, data, now, vouched=True, proven=False)
            self.standing.take_packets(neighbour, generation, 1, now)
        else:
            request = self._requester.delivered(neighbour, data, now)
            if (
                self._add(neighbour, data, now, vouched=request.vouched, proven=request.proven)
                and request.super_seed
            ):
                self._requester.seeded_to_us(generation, now)

    def _add(self, neighbour: Neighbour, data: m.Data, now: float, *, vouched: bool, proven: bool) -> bool:
        """False if the packet is of no use."""
        generation, partial = data.generation, self.picker.open.get(data.generation)
        self.counters.packets += 1
        self.counters.add_bytes(len(data.payload), from_source=neighbour.is_source)
        self.counters.from_other_sites += len(data.payload) * neighbour.far
        trusted = proven or not self._blame.on_parole
        if not (partial and trusted and partial.add(data, neighbour.peer, vouched, now)):
            self.counters.useless += 1
            return False
        self._actions.append(Keep(generation, partial.code, data.kernel, data.payload))
        if partial.parent is None:
            self._announcer.note(generation, now, None if self._blame.on_parole else data.kernel)
        if partial.full:
            self._actions.append(Verify(generation, self._blame.suspects(generation)))
        return True

    def _reopen(self) -> None:
        self._dirty = True
        self._requester.reconsider(self.picker.open)
        self._requester.wake(self._neighbours.values())

    def _request_from(self, neighbour: Neighbour, now: float) -> None:
        before = len(self._actions)
        try:
            self._requester.fill(neighbour, now)
        except m.Violation as violation:
            self._context.drop(neighbour, m.Bye(str(violation), m.ByeCode.VIOLATION), now)
        else:
            if neighbour.news and len(self._actions) > before:  # the news rides with the request
                self._announcer.tell(neighbour)

    def _follow_demand(self, capacity: int, now: float) -> list[int]:
        picker, layout = self.picker, self.picker.layout
        first = layout.manifest_generations  # a relay keeps the manifest, to verify the rest
        if not picker.ready:
            return list(picker.missing())
        needed = next_needed(self._neighbours.values(), capacity)
        held = [
            each for start, stop in pairs(picker.complete.edges) for each in range(max(start, first), stop)
        ]
        spare = [each for each in [*picker.open, *held] if each not in needed]
        for generation in spare[: max(0, len(spare) + len(needed) - capacity)]:
            self.drop(generation)
        urgent = {each for neighbour in self._neighbours.values() for each in neighbour.interest.urgent}
        self._requester.reconsider(picker.prioritise(urgent.intersection(needed), now))
        return [each for each in needed if each not in picker.complete]

    def _credit(self, generation: int, *, passed: bool) -> None:
        self._blame.credit(self.picker.open[generation], self._neighbours.values(), passed=passed)
        if self._blame.on_parole:
            self._requester.wake(self._neighbours.values())

    def _alarm(self, now: float) -> None:
        """What has come without a proof is probably polluted too, and no neighbour on parole will take it."""
        if not self._blame.alarm(now):
            return
        for generation, partial in list(self.picker.open.items()):
            if not partial.full and not all(partial.proofs):
                self._restart(generation, now)
            else:
                for request in [each for each in partial.requests if not each.proven]:
                    self._requester.release(request)

    def _restart(self, generation: int, now: float) -> None:
        self._announcer.retract(generation, polluted=True)
        self.server.queue.withdraw([generation])
        self._actions.append(Discard(generation))
        self.picker.begin(generation, now)
        self._requester.reconsider([generation])

    def _forget(self, generation: int) -> None:
        self.picker.open.pop(generation, None)
        self.server.queue.withdraw([generation])
        self._blame.judge(generation, ())
        self._actions.append(Discard(generation))
        self._dirty = True
