"""Takes standing requests, and at the source deals out the shares. See docs/internals/standing.md."""

from collections import deque
from itertools import groupby
from math import ceil

from ...codec import Code
from ...codec.span import Span, unit_kernel
from ..actions import Serve
from ..ranges import chunks
from ..wire import messages as m
from .component import Component, PeerContext
from .neighbour import Neighbour
from .picker import PiecePicker
from .rounds import Rounds
from .seeder import Seeder
from .standing_queue import StandingQueue

# The last generations take a dozen of the uplink's turns to reach everybody, where packets would take next to none.
# So shares are dealt only if a turn is as short as this. On a slower uplink, named requests cost little processor.
TURN_SECONDS = 0.012
RATE_SAMPLES = 3  # in a row, that must find the uplink slow
FIRST_ASKERS = 6  # as many as a source admits. The first to come leave room for those that are still dialling


class StandingServer(Component):
    """Whoever drives the peer takes the generations out of `queue`, and sends each as a full rank of packets."""

    def __init__(self, context: PeerContext, picker: PiecePicker, rounds: Rounds) -> None:
        self.handlers = {
            m.StandingRequest: self._on_request,
            m.Cancel: self._on_cancel,
            m.WantShare: self._on_want_share,
        }
        self.queue = StandingQueue()
        self._context = context
        self._picker = picker
        self._rounds = rounds
        self._rates: deque[float] = deque(maxlen=RATE_SAMPLES)
        # Generations not known to have arrived, and the round that dealt each.
        self._dealt: dict[Neighbour, dict[int, Seeder]] = {}
        self._unasked: dict[Neighbour, int] = {}  # how many of those it has yet to ask for

    def leave(self, neighbour: Neighbour, now: float) -> None:
        self._take_back(neighbour, self.queue.forget(neighbour.link))
        self._dealt.pop(neighbour, None)
        self._unasked.pop(neighbour, None)

    def poll(self, now: float) -> None:
        for link, generations in self.queue.take_skipped().items() if self.queue.has_skipped else ():
            if neighbour := self._context.neighbours.get(link):
                self._skip(neighbour, generations)

    @property
    def is_unmeasured(self) -> bool:
        """Shares wait to be sent, in the hope that the uplink is fast."""
        return len(self._rates) < RATE_SAMPLES and any(self.queue.ready(each.link) for each in self._dealt)

    def measure(self, rate: float) -> None:
        """At the source: the bytes a second at which its uplink took what was last sent, or 0."""
        if rate:
            self._rates.append(rate)
        for neighbour, dealt in self._dealt.items() if self._is_slow else ():
            self.queue.withdraw(dealt, neighbour.link)

    @property
    def _is_slow(self) -> bool:
        generation_bytes = self._picker.layout.plan.generation_bytes
        return len(self._rates) == RATE_SAMPLES and max(self._rates) * TURN_SECONDS < generation_bytes

    def kernels(self, code: Code, seed: int) -> list[bytes]:
        """The source sends its symbols, and any other peer a full rank of random recodings. Any thread may ask."""
        if self._context.is_source or not self._picker.layout.plan.coding:
            return [unit_kernel(code, index) for index in range(code.generation_size)]
        return Span(code).draw_whole(code.generation_size, seed, True)

    def completed(self, generation: int) -> None:
        self._context.actions.extend(map(Serve, self.queue.release(generation)))

    def _on_request(self, neighbour: Neighbour, request: m.StandingRequest, now: float) -> None:
        if self.queue.ready(neighbour.link) + len(request.generations) > m.MAX_OPEN:
            raise m.Violation(f"it has standing requests for more than {m.MAX_OPEN} generations")
        neighbour.note_request(now)
        picker, lacking = self._picker, []
        willing = neighbour.knows_standing and not (
            self._context.is_source and (neighbour.is_suspect or self._is_slow)
        )
        for generation in request.generations:
            is_complete = generation in picker.complete and picker.layout.size(generation) > 0
            if willing and (is_complete or picker.parent_of(generation) is not None):
                self.queue.add(neighbour.link, generation, is_complete=is_complete)
                neighbour.learn_coming([generation])
            else:
                lacking.append(generation)
        fresh = len(self._dealt.get(neighbour, {}).keys() & request.generations)
        self._rounds.count_standing(fresh=fresh, repeated=len(request.generations) - fresh)
        self._unasked.pop(neighbour, None)
        self._skip(neighbour, lacking)
        self._context.actions.append(Serve(neighbour.link))

    def _on_cancel(self, neighbour: Neighbour, cancel: m.Cancel, now: float) -> None:
        self.queue.withdraw(cancel.generations, neighbour.link)

    def _on_want_share(self, neighbour: Neighbour, want: m.WantShare, now: float) -> None:
        share: list[int] = []
        dealer = self._rounds.dealer(neighbour) if neighbour.knows_standing and not self._is_slow else None
        if dealer and (fresh := dealer.fresh(want.generations)):
            dealer.deal(share := self._share_of(neighbour, fresh, want.most))
            earlier = self._dealt.get(neighbour, {}).items()
            self._dealt[neighbour] = {each: by for each, by in earlier if each not in neighbour.complete}
            self._dealt[neighbour].update(dict.fromkeys(share, dealer))
            self._unasked[neighbour] = len(share)
        self._context.send(neighbour, m.Dealt(share))

    def _share_of(self, asker: Neighbour, fresh: list[int], most: int) -> list[int]:
        """Shares interleave, so that all move through the content together, and are sized to end together."""
        owed = {
            each: self.queue.ready(each.link) + self._unasked.get(each, 0)
            for each in self._context.neighbours.values()
            if each is asker or (each.draws and each.knows_standing)
        }
        askers = len(owed) if asker in self._dealt else max(len(owed), FIRST_ASKERS)
        count = max(1, min(most, ceil((len(fresh) + sum(owed.values())) / askers) - owed[asker]))
        return fresh[:: max(1, min(len(owed), len(fresh) // count))][:count]

    def _skip(self, neighbour: Neighbour, generations: list[int]) -> None:
        neighbour.coming.difference_update(generations)
        for some in chunks(generations, m.MAX_OPEN):
            self._context.send(neighbour, m.Unserved(some))
        self._take_back(neighbour, generations)

    def _take_back(self, neighbour: Neighbour, unsent: list[int]) -> None:
        """What was dealt and not sent is still new to the swarm."""
        dealt = self._dealt.get(neighbour, {})
        for dealer, generations in groupby(unsent, lambda each: dealt.pop(each, None)):
            if dealer:
                dealer.take_back(list(generations))
