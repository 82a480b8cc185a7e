"""Tells each neighbour what we have gained or lost, in batches."""

from collections.abc import Callable
from math import inf
from typing import Any

from ...codec.span import Span
from ..ranges import Ranges, chunks
from ..wire.messages import MAX_EDGES, Have, Interest, Retract
from .component import PeerContext
from .neighbour import Neighbour
from .picker import PiecePicker

# A lone announcement costs five times its size in TCP, TLS and acknowledgement overhead, and a wake-up at
# both ends. So news waits for company, or for a message that is going to the same neighbour anyway.
LEAST_DELAY_SECONDS, DELAY_SECONDS = 0.002, 0.08
BUSY_DELAY_SECONDS = 0.4  # for a neighbour that awaits a packet from us, and so asks for no other
BUSY_SHARE = 0.85  # of a request's latency
IDLE_DELAY_SECONDS = 1.0  # for news that gives the neighbour nothing to ask for
COMING_DELAY_SECONDS = 3.0  # for news of what it has a standing request for; it says if that fails


class Announcer:
    def __init__(self, context: PeerContext, picker: PiecePicker, latency: Callable[[], float]) -> None:
        self._picker = picker
        self._neighbours = context.neighbours
        self._send = context.send
        self._latency = latency  # of our own requests, as a guess at that of our neighbours'
        self._delay = LEAST_DELAY_SECONDS
        self._interest = Interest()
        self.due = inf

    def introduce(self, neighbour: Neighbour) -> None:
        self._tell_interest(neighbour, Interest())
        self.tell_everything(neighbour)

    def tell_everything(self, neighbour: Neighbour) -> None:
        for edges in chunks(self._picker.complete.edges, MAX_EDGES):
            self._send(neighbour, Have((), edges))
        neighbour.news.update(self._picker.open)
        self.tell(neighbour)

    def declare(self, **changes: Any) -> None:
        """Change fields of our `Interest`."""
        told, self._interest = self._interest, self._interest._replace(**changes)
        for neighbour in self._neighbours.values():
            self._tell_interest(neighbour, told)

    def _tell_interest(self, neighbour: Neighbour, told: Interest) -> None:
        interest = self._interest
        if neighbour.knows_interest and interest != told:
            self._send(neighbour, interest)
        elif _is_released_relay(neighbour) and interest.start > told.start:
            self._send(neighbour, Have((), (0, interest.start)))

    def note(self, generation: int, now: float, kernel: bytes | None = None) -> None:
        """We have gained this packet; or with no kernel, any number, or the complete generation."""
        soon, latest, busy = now + self._delay, now + BUSY_DELAY_SECONDS, BUSY_SHARE * self._latency()
        for neighbour in self._neighbours.values():
            neighbour.news.add(generation)
            if neighbour.news_due > soon:
                if generation in neighbour.coming:
                    due = now + COMING_DELAY_SECONDS
                elif self._is_no_use(neighbour, generation, kernel):
                    due = now + IDLE_DELAY_SECONDS
                else:
                    due = max(soon, min(neighbour.asked_at + busy, latest))
                if due < neighbour.news_due:
                    neighbour.news_due = due
                    self.due = min(self.due, due)

    def tell_all(self, now: float) -> None:
        """Those that are nearly due are told as well, which saves waking for them."""
        # A delay far above the round trip would set the pace on a fast network.
        farthest = self._farthest()
        longest = min(max(DELAY_SECONDS, 0.75 * farthest), BUSY_DELAY_SECONDS)
        self._delay = min(longest, LEAST_DELAY_SECONDS + 2 * farthest + self._latency() / 4)
        self.due = inf
        for neighbour in self._neighbours.values():
            if neighbour.news_due <= now + self._delay:
                self.tell(neighbour)
            self.due = min(self.due, neighbour.news_due)

    def hasten(self, neighbour: Neighbour) -> None:
        """News that was of no use to it may be so now."""
        if neighbour.news:
            self.tell(neighbour)

    def on_request(self, neighbour: Neighbour, now: float) -> None:
        """It will want to ask again when its packet comes."""
        if neighbour.news_due <= now + BUSY_DELAY_SECONDS:
            self.tell(neighbour)

    def _is_no_use(self, neighbour: Neighbour, generation: int, kernel: bytes | None) -> bool:
        if neighbour.is_source:
            return not self._picker.layout.plan.leave_early
        if generation in neighbour.complete:
            return not neighbour.is_relay  # which then has room for another
        if not kernel or generation not in neighbour.vectors:
            return False
        neighbour.add_vectors_to(span := Span(self._picker.open[generation].code), generation)
        return span.contains(kernel)

    def _farthest(self) -> float:
        return max((each.pipeline.round_trip or 0 for each in self._neighbours.values()), default=0)

    def retract(self, generation: int, *, polluted: bool) -> None:
        complete = generation in self._picker.complete
        for neighbour in self._neighbours.values():
            neighbour.news.discard(generation)
            passed = generation < self._interest.start and _is_released_relay(neighbour)
            if (neighbour.told.pop(generation, 0) or complete) and not passed:
                self._send(neighbour, Retract(generation, polluted))

    def tell(self, neighbour: Neighbour) -> None:
        picker = self._picker
        # A source that leaves early needs every kernel, to see when the swarm holds everything.
        curious = neighbour.is_source and picker.layout.plan.leave_early
        vectors: list[tuple[int, bytes, bool]] = []
        complete = Ranges()
        for generation in sorted(neighbour.news):
            if partial := picker.open.get(generation):
                told = neighbour.told.get(generation, 0)
                wanted = curious or not (neighbour.is_source or generation in neighbour.complete)
                if told < len(partial.kernels) and wanted and partial.parent is None:
                    proven = all(partial.proofs[told // partial.code.header_size :])
                    vectors.append((generation, bytes(partial.kernels[told:]), proven))
                    neighbour.told[generation] = len(partial.kernels)
            elif generation in picker.complete:
                neighbour.told.pop(generation, None)
                complete.add(generation, generation + 1)
        neighbour.news.clear()
        neighbour.news_due = inf
        if vectors or complete.edges:
            self._send(neighbour, Have(vectors, complete.edges[:MAX_EDGES]))
        for edges in chunks(complete.edges[MAX_EDGES:], MAX_EDGES):
            self._send(neighbour, Have((), edges))


def _is_released_relay(neighbour: Neighbour) -> bool:
    """It takes whatever we lack for wanted, so we claim to hold what our reader has passed."""
    return neighbour.is_relay and not neighbour.knows_interest
