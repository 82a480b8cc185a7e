"""Which generations this peer has complete, and which it fetches: a bounded window that moves in order."""

from collections.abc import Iterable, Iterator
from itertools import islice

from ...codec import Code
from ...codec.span import Span
from ..layout import Feature, Kind, Layout
from ..ranges import Ranges, pairs
from ..wire.messages import ENDLESS, Data, Violation
from .pipeline import PendingRequest

# Open generations are in memory. The more there are, the more neighbours have to trade.
WINDOW_BYTES, MAX_WINDOW_BYTES = 48 << 20, 256 << 20
WINDOW_GENERATIONS = 64
URGENT_GENERATIONS = 4  # fetched first when a reader seeks


class PartialGeneration:
    """One open generation. `requested` spans what is held and what has been asked for."""

    def __init__(self, code: Code, now: float) -> None:
        self.code = code
        self.held = Span(code)
        self.requested = Span(code)
        self.requests: set[PendingRequest] = set()
        self.kernels = bytearray()
        self.suppliers: list[tuple[bytes, bool]] = []  # per packet: who sent it, and whether it vouched
        self.proofs: list[bytes] = []  # per packet; empty for one that has none
        self.sole: int | None = None  # the one link to ask, after a failed check
        self.parent: int | None = None  # the link that has a standing request for all of it
        self.active_at = now

    @property
    def unrequested(self) -> int:
        return self.code.generation_size - self.requested.rank if self.parent is None else 0

    @property
    def is_begun(self) -> bool:
        """Some of it is held, or has been asked for."""
        return self.parent is not None or self.requested.rank > 0

    @property
    def full(self) -> bool:
        return self.held.rank == self.code.generation_size

    def check(self, data: Data) -> None:
        code = self.code
        if (len(data.kernel), len(data.payload)) != (code.header_size, code.payload_size):
            raise Violation("it sent a packet of the wrong length")
        if int.from_bytes(data.kernel, "little") >> code.generation_size * code.block_length:
            raise Violation("it sent a kernel with stray bits")

    def add(self, data: Data, peer: bytes, vouched: bool, now: float) -> bool:
        kernel = data.kernel
        if not self.held.add(kernel):
            return False
        self.requested.add(kernel)
        self.kernels += kernel
        self.proofs.append(data.proof)
        self.suppliers.append((peer, vouched))
        self.active_at = now
        return True

    def release(self, request: PendingRequest) -> bool:
        """Stop counting on `request`. A basis cannot drop a vector, so it is built again."""
        if request not in self.requests:
            return False
        self.requests.remove(request)
        self.requested = self.held.copy()
        for pending in self.requests:
            for kernel in pending.kernels:
                self.requested.add(kernel)
        return True


class PiecePicker:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.complete = Ranges()
        self.open: dict[int, PartialGeneration] = {}
        self.urgent: set[int] = set()
        self.by_name: set[int] = set()  # a standing request has failed to bring these
        self.start, self.stop = 0, ENDLESS  # nothing outside is fetched
        self.barrier = ENDLESS  # nor is anything from here on, for now
        self.deferred = Ranges()  # nor these, which multicast is to bring
        self.ready = layout.plan.kind != Kind.FILES  # files wait for the manifest and a look at the disk
        # A generation cannot be opened before its hash is known.
        self.hashed = layout.manifest_generations if Feature.LATE_HASHES in layout.plan.features else ENDLESS
        self.tested = False  # some generation of the content has been fetched and checked
        self.fit(0)

    def fit(self, path_bytes: float) -> None:
        """Widen the window for what long, fast paths hold: on its way, waiting its turn, and being checked."""
        size = min(WINDOW_BYTES + 3 * int(path_bytes), MAX_WINDOW_BYTES)
        self.width = max(2, min(WINDOW_GENERATIONS, size // self.layout.usual_bytes))

    def lacking(self) -> Iterator[int]:
        """The generations that are wanted now, in order."""
        return self.complete.missing(*self._bounds)

    def missing(self) -> Iterator[int]:
        """Those of them that could be fetched."""
        layout, passed = self.layout, self.complete
        if self.deferred.edges or layout.unsettled.edges:
            passed = Ranges()
            passed.edges = self.complete.edges.copy()
            passed.update([*pairs(self.deferred.edges), *pairs(layout.unsettled.edges)])
        missing = passed.missing(*self._bounds)
        if layout.plan.kind == Kind.FILES:
            return missing
        return filter(layout.size, missing)  # a stream has gaps

    @property
    def _bounds(self) -> tuple[int, int]:
        layout = self.layout
        end = min(layout.end, self.hashed) if self.ready else layout.manifest_generations
        return max(self.start, layout.first), min(self.stop, self.barrier, end)

    @property
    def awaits_encodings(self) -> bool:
        """Some generation that we lack is unsettled, so we could not finish without the source."""
        return any(
            self.complete.next_missing(start) < stop for start, stop in pairs(self.layout.unsettled.edges)
        )

    @property
    def all_hashed(self) -> bool:
        return self.hashed >= self.layout.end

    @property
    def awaits_hashes(self) -> bool:
        """The publisher has more to sign: a draft manifest's hashes, or a stream's."""
        return not (self.all_hashed if self.layout.plan.kind == Kind.FILES else self.layout.ended)

    @property
    def is_paced(self) -> bool:
        """A reader, or work on the disk, decides when more is fetched."""
        return not self.ready or min(self.stop, self.barrier) < ENDLESS

    @property
    def has_room(self) -> bool:
        """Everything that could be fetched is open, and the window could take more."""
        return len(self.open) < self.width and all(each in self.open for each in self.missing())

    @property
    def parents(self) -> set[int | None]:
        return {partial.parent for partial in self.open.values()}

    @property
    def _parentless(self) -> set[int]:
        """The open generations that take room in the window."""
        return {each for each, partial in self.open.items() if partial.parent is None}

    def parent_of(self, generation: int) -> int | None:
        """Any thread may ask."""
        return partial.parent if (partial := self.open.get(generation)) else None

    def lacks_more_than(self, count: int) -> bool:
        return self.layout.end - len(self.complete) > count

    def untouched(self, horizon: int) -> set[int]:
        """Those of the first `horizon` missing generations for which `is_untouched` holds."""
        begun = [each for each, partial in self.open.items() if partial.is_begun]
        return set(islice(self.missing(), horizon)).difference(begun, self.by_name, self.urgent)

    def is_untouched(self, generation: int) -> bool:
        """A standing request may ask for it, if it is missing."""
        partial = self.open.get(generation)
        begun = partial and partial.is_begun
        return not (
            begun or generation in self.by_name or generation in self.urgent or generation in self.complete
        )

    def disown(self, generations: Iterable[int]) -> None:
        """No standing request is to bring these. What has not been begun is closed, so that the oldest opens first."""
        for generation in generations:
            if partial := self.open.get(generation):
                partial.parent = None
        for generation, partial in list(self.open.items()):
            if not partial.is_begun and generation not in self.urgent:
                del self.open[generation]

    def advance(self, wanted: Iterable[int], now: float) -> list[int]:
        """Open the first of `wanted` that the window has room for; returns those opened."""
        room = self.width - len(self._parentless - self.urgent)
        fresh = (generation for generation in wanted if generation not in self.open)
        return [generation for generation in list(islice(fresh, max(0, room))) if self.begin(generation, now)]

    def prioritise(self, generations: Iterable[int], now: float) -> list[int]:
        """Put these first, beside the window; returns those opened."""
        self.urgent = {each for each in generations if self.ready and each not in self.complete}
        for generation in self.urgent & self.open.keys():
            self.open[generation].parent = None
        room = max(0, self.width + 2 * URGENT_GENERATIONS - len(self._parentless))
        return [each for each in sorted(self.urgent - self.open.keys())[:room] if self.begin(each, now)]

    def begin(self, generation: int, now: float) -> bool:
        if code := self.layout.code(generation) if generation < self.hashed else None:
            self.open[generation] = PartialGeneration(code, now)
        return code is not None

    def mark_complete(self, generation: int) -> None:
        self.open.pop(generation, None)
        self.urgent.discard(generation)
        self.by_name.discard(generation)
        self.complete.add(generation, generation + 1)
