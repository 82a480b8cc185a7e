"""How the content is cut into generations and packets."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag
from functools import lru_cache

from ..codec import Code
from .ranges import Ranges, pairs
from .wire.messages import Encoding, Hashes, SignedHash, Violation

BLOCK_LENGTH = 5
GENERATION_SIZE = 32
PACKETS = 700  # in all; smaller ones would shorten the tail, but each costs messages
SMALLEST_SYMBOL = 8 << 10
ECONOMIC_SYMBOL = 32 << 10  # on a fast link, a smaller packet takes longer to handle than to send
LARGEST_SYMBOL = 128 << 10
_SYMBOL_STEP = 8 << 10

# A stream's publisher keeps at most this much, and no peer keeps what the publisher has let go.
STREAM_BYTES = 32 << 20
STREAM_GENERATIONS = 256


class Kind(IntEnum):
    FILES = 0
    STREAM = 1
    LIVE = 2


class Feature(IntFlag):
    """What a peer must understand to take part at all. Bits are never reused."""

    LATE_HASHES = 1  # the manifest's digests and hashes are blank, and follow in signed batches
    LIVE_MESH = 2  # a live stream travels as stripes through a mesh, where the first release had a tree
    NO_CODING = 4  # peers forward plain packets
    COMPRESSED = 8  # the source says of each generation whether it travels compressed


NO_FEATURES = Feature(0)


def features_for(*, coding: bool, compressed: bool = False, late: bool = False) -> Feature:
    return Feature(
        Feature.NO_CODING * (not coding) | Feature.COMPRESSED * compressed | Feature.LATE_HASHES * late
    )


@dataclass(frozen=True)
class Plan:
    """What every peer of a swarm agrees on before it asks for anything."""

    kind: Kind
    source: bytes
    symbol_size: int
    manifest_size: int = 0  # bytes that travel as the first generations; 0 when the metainfo carries them
    content_size: int = 0
    receivers: int = 0  # confirmations that the source waits for
    leave_early: bool = False  # the source repeats itself only for a peer that is stuck
    block_length: int = BLOCK_LENGTH
    generation_size: int = GENERATION_SIZE
    features: Feature = NO_FEATURES

    @property
    def generation_bytes(self) -> int:
        return self.generation_size * self.symbol_size

    @property
    def coding(self) -> bool:
        return Feature.NO_CODING not in self.features

    @property
    def is_bulk(self) -> bool:
        """From about 50 MB of content, messages cost more time than the last packets do, so requests are batched."""
        return self.symbol_size > LARGEST_SYMBOL


def symbol_size_for(size: int, upload_limit: float | None = None) -> int:
    """About 700 packets in all: the last ones then take a small share of the time, as do headers."""
    wanted = min(size / PACKETS, (upload_limit or size) / 32)
    return min(max(SMALLEST_SYMBOL, round(wanted / _SYMBOL_STEP) * _SYMBOL_STEP), LARGEST_SYMBOL)


def shape_for(size: int, upload_limit: float | None = None) -> tuple[int, int]:
    """Packets in a generation, and their size. Large content trades half the first for twice the second, which
    halves both the messages and the coding for each byte. Small content makes do with fewer packets."""
    if (half := symbol_size_for(size, upload_limit and upload_limit / 2)) > 2 * SMALLEST_SYMBOL:
        return GENERATION_SIZE // 2, 2 * half
    as_if = max(size, PACKETS * min(size // GENERATION_SIZE, ECONOMIC_SYMBOL))
    return GENERATION_SIZE, symbol_size_for(as_if, upload_limit)


@lru_cache(maxsize=256)
def _code(plan: Plan, size: int, least: int) -> Code:
    least = min(least, plan.symbol_size)
    packets = min(plan.generation_size, -(-size // least))
    symbol_size = min(plan.symbol_size, -(-size // (256 * packets)) * 256)
    return Code(plan.block_length, -(-size // symbol_size), symbol_size)


def _length(signed_hash: SignedHash) -> int:
    return signed_hash.length or signed_hash.size


class Layout:
    """The generations in [first, end) exist. A stream's are learnt from signed hashes, maybe with gaps."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.manifest_generations = -(-plan.manifest_size // plan.generation_bytes)
        self.first = 0
        self.end = self.manifest_generations + -(-plan.content_size // plan.generation_bytes)
        self.hashes: dict[int, SignedHash] = {}
        self.ended = False  # a stream's closing signed hash is known
        # Generations whose encoding is still to come, and the compressed ones among the others.
        self.unsettled = Ranges()
        self.encodings: dict[int, Encoding] = {}
        self.symbol_size = plan.symbol_size  # the usual one, of late
        if Feature.COMPRESSED in plan.features:
            self.unsettled.add(self.manifest_generations, self.end)

    @property
    def usual_bytes(self) -> int:
        """Of a generation as it travels, of late."""
        return self.plan.generation_size * self.symbol_size

    def length(self, generation: int) -> int:
        """The bytes of content in it; 0 for one that is unknown or gone."""
        plan = self.plan
        if plan.kind != Kind.FILES:
            return _length(signed_hash) if (signed_hash := self.hashes.get(generation)) else 0
        content = generation - self.manifest_generations
        total, index = (plan.manifest_size, generation) if content < 0 else (plan.content_size, content)
        return max(0, min(plan.generation_bytes, total - index * plan.generation_bytes))

    def size(self, generation: int) -> int:
        """Its bytes as it travels; 0 for one that is unknown, unsettled or gone."""
        if generation in self.unsettled:
            return 0
        record = self.encodings.get(generation) or self.hashes.get(generation)
        return record.size if record else self.length(generation)

    def settle(self, batch: Hashes) -> None:
        """Learn the encodings in a signed batch. Other threads may read meanwhile."""
        if len(batch.plain) % 2:
            raise Violation("it sent a bad run of encodings")
        for generation, *fields in batch.compressed:
            encoding = Encoding._make(fields)
            if generation not in self.unsettled or encoding.size >= self.length(generation):
                raise Violation("it sent an encoding that does not fit the content")
            self.encodings[generation] = encoding
            self.unsettled.remove(generation, generation + 1)
            self._follow(generation)
        for start, stop in pairs(batch.plain):
            self.unsettled.remove(start, stop)
            self._follow(start, stop - start)

    def _follow(self, generation: int, count: int = 1) -> None:
        if code := self.code(generation):
            self.symbol_size += (code.symbol_size - self.symbol_size) * min(count, 4) // 4

    def code(self, generation: int) -> Code | None:
        """A short or compressed generation has smaller packets, or fewer."""
        size, least = self.size(generation), SMALLEST_SYMBOL
        if size < self.length(generation):
            # Packets cost the processor as much as ever, and it has more to do.
            least = max(ECONOMIC_SYMBOL, self.plan.symbol_size // 2)
        return _code(self.plan, size, least) if size else None

    def is_news(self, signed_hash: SignedHash) -> bool:
        return (
            self.plan.kind != Kind.FILES
            and signed_hash.generation >= self.first
            and signed_hash.generation not in self.hashes
        )

    def fits(self, signed_hash: SignedHash) -> bool:
        kept = sum(
            _length(other) for other in self.hashes.values() if other.generation >= signed_hash.keep_from
        )
        return (
            signed_hash.size <= _length(signed_hash) <= self.plan.generation_bytes
            and 0 <= signed_hash.generation - signed_hash.keep_from <= STREAM_GENERATIONS
            and kept + _length(signed_hash) <= STREAM_BYTES
        )

    def add(self, signed_hash: SignedHash) -> list[int]:
        """Learn a signed hash; returns the generations that the publisher has let go with it."""
        self.hashes[signed_hash.generation] = signed_hash
        if signed_hash.length:
            self._follow(signed_hash.generation)
        self.ended |= not signed_hash.size
        self.first = max(self.first, signed_hash.keep_from)
        self.end = max(self.end, signed_hash.generation + 1)
        gone = [generation for generation in self.hashes if generation < self.first]
        for generation in gone:
            del self.hashes[generation]
        return gone
