"""The requesting side: which generation to ask of which neighbour, and when to stop waiting for it."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from math import inf
from statistics import median

from ..wire.messages import MAX_BATCH, MAX_OPEN, Data, Refuse, Request, SeedRequest, Violation
from .blame import Blame
from .component import PeerContext
from .imports import Imports
from .neighbour import Neighbour
from .picker import PartialGeneration, PiecePicker
from .pipeline import ALL_QUEUES_BYTES, LONE_QUEUE_BYTES, PendingRequest

AGE_WEIGHT = 0.04  # a generation goes before the next one until it leads by this share of full rank
LEAST_WAITING, BACKLOG_SHARE = 8, 0.35  # packets to keep waiting at all neighbours together
MOST_SHARE = 5.0  # and at any one
# A request costs both ends about as much as a packet, which on a fast network would set the pace.
BATCH_SECONDS = 0.2  # a batch is what the peer gets in this time, from all its neighbours together
LEFT_BATCHES = 32  # batches shrink toward the end, so that the last one holds nobody up
IDLE_SHARE = 0.5  # of the usual latency. A source that answers sooner has uplink to spare
RATE_SECONDS = 0.3  # over which the rate is smoothed
TIMEOUT_SECONDS = 1.0  # the least that anything is waited for before it counts as late


class Requester:
    def __init__(self, context: PeerContext, picker: PiecePicker, blame: Blame) -> None:
        self._context = context
        self._picker = picker
        self._neighbours = neighbours = context.neighbours
        self._blame = blame
        self._plan = context.layout.plan
        self.imports = Imports(picker, neighbours)
        self._unshared: deque[tuple[float, int]] = deque()  # packets seeded to us and not yet passed on
        self._stuck: set[int] = set()
        self._far: list[Neighbour] = []
        self.latency = TIMEOUT_SECONDS / 2
        self._share = 1.0
        self._rate, self._counted, self._counted_at = 0.0, 0, 0.0  # in packets
        self._awake: set[Neighbour] = set()  # those worth asking again

    def reconsider(self, generations: Iterable[int], neighbours: Iterable[Neighbour] | None = None) -> None:
        generations = list(generations)
        for neighbour in self._neighbours.values() if neighbours is None else neighbours:
            for generation in generations:
                if generation in neighbour.vectors or neighbour.has_complete(generation):
                    neighbour.offers.add(generation)
                    self._awake.add(neighbour)

    def wake(self, neighbours: Iterable[Neighbour]) -> None:
        self._awake.update(neighbours)

    def leave(self, neighbour: Neighbour) -> None:
        self._awake.discard(neighbour)
        for partial in self._picker.open.values():
            if partial.sole == neighbour.link:
                partial.sole = None
        for request in neighbour.pipeline.requests.values():
            self.release(request)

    def take_awake(self) -> Iterator[Neighbour]:
        """Those worth asking. When several could supply the same packet, the quickest is asked first."""
        while self._awake:
            for neighbour in sorted(self._awake, key=lambda each: (each.pipeline.latency or 0.0, each.link)):
                self._awake.remove(neighbour)
                yield neighbour

    def on_refuse(self, neighbour: Neighbour, refuse: Refuse, now: float) -> None:
        request = neighbour.pipeline.pending(refuse.request_id, refuse.packets)
        neighbour.pipeline.settle(request, refuse.packets)
        self._awake.add(neighbour)
        if not request.super_seed:
            self.release(request)
        if not request.super_seed or not any(
            each in neighbour.seeded[request.proven] for each in request.generations
        ):
            neighbour.refusals += 1
            neighbour.backoff_until = now + min(0.01 * 2 ** min(neighbour.refusals, 10), 10.0)

    def delivered(self, neighbour: Neighbour, data: Data, now: float) -> PendingRequest:
        """Returns the request that it answers."""
        request = neighbour.pipeline.pending(data.request_id, 1)
        if data.generation not in request.generations or not (
            request.super_seed or data.kernel in request.kernels
        ):
            raise Violation("it sent a packet that was not asked for")
        if not request.super_seed:
            request.kernels.remove(data.kernel)
        # A site's few far links must keep its exit busy between them, while TCP recovers on one.
        neighbour.pipeline.deliver(request, now, self._share + (neighbour.far and not self.imports.is_wide))
        if not request.packets and (partial := self._picker.open.get(data.generation)):
            partial.requests.discard(request)
        if not neighbour.far:
            self.imports.fed_at = now
        neighbour.refusals = max(0, neighbour.refusals - 1)
        neighbour.stalled = False
        self._awake.add(neighbour)
        return request

    def fill(self, neighbour: Neighbour, now: float) -> None:
        """Fill the neighbour's pipeline with requests that are certain to be useful."""
        if now < neighbour.backoff_until or neighbour.retiring:
            return
        if not neighbour.pipeline.room(self._picker.layout.symbol_size):
            return
        if not neighbour.is_source:
            self._request_any(neighbour, self._by_name(neighbour, self._offers(neighbour)), now)
            return
        # The source's uplink is the whole swarm's, so dimensions that nobody has go first.
        fresh = self._unseeded(neighbour)
        wanted = self._picker.urgent | self._stuck
        picker = self._picker
        more_comes = bool(fresh) or (len(picker.open) < picker.width and picker.awaits_encodings)
        # While our seeds queue there, so do the others', and a repeat would hold those up.
        more_comes |= neighbour.pipeline.is_queued and bool(self._seeding(neighbour))
        if not more_comes and not self._plan.leave_early and neighbour.link not in picker.parents:
            wanted |= self._offers(neighbour)
        wanted = self._by_name(neighbour, wanted)
        self._request_any(neighbour, wanted.difference(*self._seeding(neighbour)), now)
        self._request_seed(neighbour, [each for each in fresh if each not in wanted], now)
        is_idle = (neighbour.pipeline.latency or inf) < IDLE_SHARE * self.latency
        if fresh and is_idle and not (self._plan.leave_early or neighbour.is_standing):
            seeded = neighbour.seeded[self._blame.on_parole]
            repeats = {each for each in self._offers(neighbour) if each in seeded}
            self._request_any(neighbour, repeats.difference(*self._seeding(neighbour)), now)

    def seeded_to_us(self, generation: int, now: float) -> None:
        if any(each.draws and each.front >= generation - 4 for each in self._neighbours.values()):
            self._unshared.append((now, generation))

    def shared(self, generation: int, packets: int) -> None:
        if entries := [entry for entry in self._unshared if entry[1] == generation][:packets]:
            for entry in entries:
                self._unshared.remove(entry)
            self._awake.update(each for each in self._neighbours.values() if each.is_source)

    def release(self, request: PendingRequest) -> None:
        partial = self._picker.open.get(request.generations[0])
        if partial and partial.release(request):
            partial.sole = None
            self.reconsider(request.generations)

    def review(self, now: float) -> None:
        """Give up on late requests, and find the generations that only the source can move."""
        partials, neighbours = self._picker.open, self._neighbours.values()
        if self._blame.end_parole(now):
            self.reconsider(partials)
        self._picker.fit(sum(min(each.pipeline.path_bytes, each.pipeline.in_flight) for each in neighbours))
        usual = [each.pipeline.latency for each in neighbours if each.reliable and not each.far]
        latencies = [each for each in usual if each]
        self.latency = median(latencies) if latencies else self.imports.latency or TIMEOUT_SECONDS / 2
        if (far := [each for each in neighbours if each.far]) or self._far:
            self.imports.review(far, now)
            self._awake.update(far)
        self._far = far
        # What can be had without troubling the source.
        relayed = set().union(*(each.offers for each in neighbours if each.reliable and not each.is_source))
        self._share = self._fair_share(relayed)
        # With nothing else left to ask for, a duplicate is cheaper than waiting for the slowest link.
        idle = not any(partial.unrequested for partial in partials.values())
        batch = batch_size(self._picker, self._measure_rate(now))
        queue_bytes = ALL_QUEUES_BYTES // len(neighbours) if len(neighbours) > 1 else LONE_QUEUE_BYTES
        for neighbour in neighbours:
            neighbour.pipeline.batch, neighbour.pipeline.queue_bytes = batch, queue_bytes
            self._time_out(neighbour, now, idle)
        timeout = max(TIMEOUT_SECONDS, 4 * self.latency, 4 * (self.imports.latency or 0))
        while self._unshared and now - self._unshared[0][0] > timeout:
            self._unshared.popleft()
        if source := next((each for each in neighbours if each.is_source), None):
            quiet = {each for each, partial in partials.items() if now - partial.active_at > timeout}
            self._stuck = {each for each in quiet - relayed if each in source.seeded[self._blame.on_parole]}
            self._awake.add(source)
        self._awake.update(each for each in neighbours if each.refusals)

    def _offers(self, neighbour: Neighbour) -> set[int]:
        return self.imports.ours(neighbour.offers) if neighbour.far else neighbour.offers

    def _seeding(self, source: Neighbour) -> list[tuple[int, ...]]:
        """A seed request names no kernels, so a request for the same generation could duplicate it."""
        return [request.generations for request in source.pipeline.requests.values() if request.super_seed]

    def _by_name(self, neighbour: Neighbour, generations: set[int]) -> set[int]:
        if not neighbour.is_standing:
            return generations
        return {each for each in generations if not self._is_reserved(neighbour, each)}

    def _is_reserved(self, neighbour: Neighbour, generation: int) -> bool:
        """A standing request can bring all of it."""
        return (
            neighbour.is_standing
            and neighbour.has_complete(generation)
            and self._picker.is_untouched(generation)
        )

    def _measure_rate(self, now: float) -> float:
        packets = self._context.counters.packets
        elapsed = now - self._counted_at if self._counted else 0.0  # from the first packet on
        self._rate = (self._rate * RATE_SECONDS + packets - self._counted) / (RATE_SECONDS + elapsed)
        self._counted, self._counted_at = packets, now
        return self._rate

    def _fair_share(self, offered: set[int]) -> float:
        """The swarm is done when its last peer is, so the more there is to catch up on, the more we ask at once."""
        backlog = sum(partial.unrequested for each, partial in self._picker.open.items() if each in offered)
        packets = max(LEAST_WAITING, (backlog - self._plan.generation_size / 2) * BACKLOG_SHARE)
        return min(max(1.0, packets / max(1, len(self._neighbours))), MOST_SHARE)

    def _time_out(self, neighbour: Neighbour, now: float, idle: bool) -> None:
        """A request is late after four times its link's latency. If it presses, twice the median is enough."""
        pipeline = neighbour.pipeline
        typical = (self.imports.latency or TIMEOUT_SECONDS / 2) if neighbour.far else self.latency
        late = max(TIMEOUT_SECONDS, 4 * (pipeline.latency or typical))
        neighbour.stalled = pipeline.waited(now) > late
        for request in pipeline.requests.values():
            age = now - request.asked_at
            pressing = idle or request.generations[0] in self._picker.urgent
            overdue = age > late or (pressing and age > 2 * typical + 0.05)
            if overdue and len(self._neighbours) > 1:
                self.release(request)

    def _unseeded(self, source: Neighbour) -> list[int]:
        """The first generations whose next source packet would be new to the whole swarm."""
        fresh: list[int] = []
        count = min(MAX_OPEN, 3 + 8 * int(source.pipeline.window) // self._picker.layout.usual_bytes)
        seeded = source.seeded[self._blame.on_parole]
        for generation, partial in self._picker.open.items():
            wanted = (
                generation not in seeded and partial.unrequested and not self._is_reserved(source, generation)
            )
            if wanted and not self._is_complete_nearby(generation):
                fresh.append(generation)
                if len(fresh) == count:
                    break
        return fresh

    def _is_complete_nearby(self, generation: int) -> bool:
        return any(
            generation in each.complete and each.reliable and (each.credible or not self._blame.on_parole)
            for each in self._neighbours.values()
            if generation in each.offers
        )

    def _request_seed(self, source: Neighbour, fresh: list[int], now: float) -> None:
        if not fresh:
            return
        partials, pipeline, on_parole = self._picker.open, source.pipeline, self._blame.on_parole
        size = partials[fresh[0]].code.payload_size
        # A slow uplink must not collect dimensions that nobody else has.
        allowance = 2 * max(round(pipeline.window / size), pipeline.batch) - len(self._unshared)
        coming = sum(request.packets for request in pipeline.requests.values() if request.super_seed)
        useful = sum(partials[each].unrequested for each in fresh)
        packets = min(pipeline.room(size), allowance - coming, useful - coming, MAX_BATCH)
        if packets > 0:
            number = pipeline.push(
                PendingRequest(tuple(fresh), packets, size, True, on_parole, super_seed=True), now
            )
            self._context.send(source, SeedRequest(number, fresh, packets, on_parole))

    def _request_any(self, neighbour: Neighbour, wanted: set[int], now: float) -> None:
        partials, pipeline = self._picker.open, neighbour.pipeline
        choices = []
        for generation in list(wanted):
            if generation in partials and partials[generation].unrequested:
                choices.append(generation)
            else:
                neighbour.offers.discard(generation)
        order = self._order(neighbour, choices) if len(choices) > 1 else None
        while choices:
            generation = min(choices, key=order) if order else choices[0]
            # A gap that would take a full packet takes a short one, though it is less than a batch of those.
            room = pipeline.room(partials[generation].code.payload_size)
            if not (room := room or pipeline.room(self._picker.layout.symbol_size)):
                return
            if not self._request(neighbour, generation, min(room, MAX_BATCH), now):
                choices.remove(generation)

    def _order(self, neighbour: Neighbour, choices: list[int]) -> Callable[[int], tuple[float, ...]]:
        """Lowest rank first, which gives neighbours something to trade; oldest first if none would."""
        partials, urgent = self._picker.open, self._picker.urgent
        # Until one generation has passed its check, all that has come may be polluted: find out soon.
        untested = not self._picker.tested
        if untested or not any(each.draws for each in self._neighbours.values()):
            return lambda each: (each not in urgent, each)
        # The only seed around should spend its uplink as the source does: on what it has not sent yet.
        sent = neighbour.seeded[False]
        unsent = sorted(each for each in choices if each not in sent)[:4] if neighbour.finished else []
        weight = AGE_WEIGHT * self._plan.generation_size
        return lambda each: (
            each not in urgent,
            each not in unsent,
            len(neighbour.vectors.get(each, b"")) == partials[each].code.header_size,  # nothing to mix yet
            weight * each - partials[each].unrequested,
        )

    def _request(self, neighbour: Neighbour, generation: int, count: int, now: float) -> bool:
        """Ask for up to `count` packets. True if the neighbour may have more of this generation."""
        partial, on_parole = self._picker.open[generation], self._blame.on_parole
        complete = neighbour.has_complete(generation)
        if complete and not neighbour.is_source and not self._blame.take_risk(neighbour, generation):
            return False
        shifts, kernels = self._draw(neighbour, generation, partial, count, complete)
        if kernels:
            size = partial.code.payload_size
            request = PendingRequest(
                (generation,), len(kernels), size, complete or on_parole, on_parole, list(kernels)
            )
            partial.requests.add(request)
            number = neighbour.pipeline.push(request, now)
            self._context.send(neighbour, Request(number, generation, kernels, shifts, on_parole))
        if len(kernels) < count or not partial.unrequested:
            neighbour.offers.discard(generation)
            return False
        return True

    def _draw(
        self, neighbour: Neighbour, generation: int, partial: PartialGeneration, count: int, complete: bool
    ) -> tuple[list[bytes], list[bytes]]:
        """Shifts and kernels of random recodings that are sure to be new. They count as requested from here on."""
        seed, signed = self._context.rng.getrandbits(64), self._blame.on_parole
        if complete:
            return [], partial.requested.draw_whole(count, seed, self._plan.coding)
        vectors = (neighbour.proven if signed else neighbour.vectors).get(generation, b"")
        mixed = self._plan.coding and not signed  # a signature does not survive recoding
        try:
            drawn = partial.requested.draw(vectors, count, seed, mixed)
        except ValueError as error:
            raise Violation("it announced kernels of the wrong length") from error
        return [shifts for shifts, _ in drawn], [kernel for _, kernel in drawn]


def batch_size(picker: PiecePicker, packets_per_second: float) -> int:
    """The fewest packets to ask of a neighbour at once."""
    plan = picker.layout.plan
    left = (picker.layout.end - min(picker.open, default=0)) * plan.generation_size
    size = min(packets_per_second * BATCH_SECONDS, left / LEFT_BATCHES, plan.generation_size)
    return max(1, int(size)) if plan.is_bulk else 1
