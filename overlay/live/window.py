"""The generations of a live stream that a peer holds, awaits or has given up."""

from collections import deque

from ..layout import STREAM_GENERATIONS, Layout
from ..wire.messages import SignedHash
from .generation import Generation
from .stripes import NEEDED, clock_of, is_small

WAIT_SECONDS = 6.0  # for a generation, from first hearing of it
SHORT_WAIT_SECONDS = 2.0  # while generations are being skipped anyway
STRUGGLE_SECONDS = 10.0  # after a skip, for which that holds
MOST_BEHIND_GENERATIONS = 32  # at the start, whatever a neighbour says of the edge
RATE_SECONDS, LEAST_RATE_SECONDS = 3.0, 0.1  # over which the stream's rate is averaged, to even out bursts


class Window:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.start: int | None = None  # where this peer joined the stream; None until a neighbour says
        self.edge = 0  # one past the newest complete generation
        self.generations: dict[int, Generation] = {}
        self.open: dict[int, Generation] = {}  # those still awaited, oldest first
        self.skipped: dict[int, str] = {}  # with the reason
        self.stripe_rate = 0.0  # bytes a second; 0 until a generation has been large enough for stripes
        self.is_slow = False  # the newest generation is small
        self._opened = 0
        self._skipped_at = float("-inf")
        self._sizes: deque[tuple[float, int, int]] = deque(maxlen=STREAM_GENERATIONS)  # time, number, size

    @property
    def next_unknown(self) -> int:
        return max(self.start or 0, self.layout.end)

    def give_up_at(self, generation: Generation, now: float) -> float:
        struggling = now - self._skipped_at < STRUGGLE_SECONDS
        return generation.seen_at + (SHORT_WAIT_SECONDS if struggling else WAIT_SECONDS)

    def learn(self, signed_hash: SignedHash, now: float) -> list[Generation]:
        """Take in an authentic signed hash. Returns the generations that are awaited from now on."""
        layout, number = self.layout, signed_hash.generation
        if not layout.hashes:  # a neighbour's word on the edge is not signed
            said = number if self.start is None else self.start
            self.start = self._opened = min(number, max(said, number - MOST_BEHIND_GENERATIONS))
        first = layout.first
        layout.add(signed_hash)
        if layout.first > first:
            for gone in [each for each in self.generations if each < layout.first]:
                del self.generations[gone]
                self.open.pop(gone, None)
                self.skipped.pop(gone, None)
        end = layout.end - layout.ended
        opened = [Generation(each, now) for each in range(max(self._opened, layout.first), end)]
        self._opened = max(self._opened, end)
        for generation in opened:
            self.generations[generation.number] = self.open[generation.number] = generation
        if signed_hash.size:
            generation = self.generations.setdefault(number, Generation(number, now))
            generation.signed_hash, generation.small = signed_hash, is_small(layout.plan, signed_hash.size)
            self.is_slow = generation.small if number + 1 >= end else self.is_slow
            if not generation.small:
                self._measure(signed_hash)
        return opened

    def close(self, generation: Generation) -> None:
        """It is whole."""
        self.open.pop(generation.number, None)
        self.edge = max(self.edge, generation.number + 1)

    def skip(self, generation: Generation, reason: str, now: float) -> None:
        del self.open[generation.number]
        self.skipped[generation.number], self._skipped_at = reason, now

    def _measure(self, signed_hash: SignedHash) -> None:
        """By the publisher's clock, since a queue on the way would make the stream look slower than it is."""
        sizes, clock, number = self._sizes, clock_of(signed_hash.digest), signed_hash.generation
        if sizes and number < sizes[-1][1]:
            return
        sizes.append((clock, number, signed_hash.size))
        while sizes[0][0] < clock - RATE_SECONDS:
            sizes.popleft()
        # Some generations may have been dropped on the way, but some may have been small.
        count = max(1, min(number - sizes[0][1], 2 * len(sizes)))
        total = count * sum([size for _, _, size in sizes]) / len(sizes)
        self.stripe_rate = total / max(clock - sizes[0][0], LEAST_RATE_SECONDS) / NEEDED
