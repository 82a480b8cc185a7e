"""How the content is cut into generations and packets."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag
from functools import lru_cache

from ..codec import Code
from .wire.messages import SignedHash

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


NO_FEATURES = Feature(0)


def coding_features(coding: bool) -> Feature:
    return NO_FEATURES if coding else Feature.NO_CODING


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
def _code(plan: Plan, size: int) -> Code:
    least = min(SMALLEST_SYMBOL, plan.symbol_size)
    packets = min(plan.generation_size, -(-size // least))
    symbol_size = min(plan.symbol_size, -(-size // (256 * packets)) * 256)
    return Code(plan.block_length, -(-size // symbol_size), symbol_size)


class Layout:
    """The generations in [first, end) exist. A stream's are learnt from signed hashes, maybe with gaps."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.manifest_generations = -(-plan.manifest_size // plan.generation_bytes)
        self.first = 0
        self.end = self.manifest_generations + -(-plan.content_size // plan.generation_bytes)
        self.hashes: dict[int, SignedHash] = {}
        self.ended = False  # a stream's closing signed hash is known

    def size(self, generation: int) -> int:
        """Its length in bytes; 0 for one that is unknown or gone."""
        plan = self.plan
        if plan.kind != Kind.FILES:
            return signed_hash.size if (signed_hash := self.hashes.get(generation)) else 0
        content = generation - self.manifest_generations
        total, index = (plan.manifest_size, generation) if content < 0 else (plan.content_size, content)
        return max(0, min(plan.generation_bytes, total - index * plan.generation_bytes))

    def code(self, generation: int) -> Code | None:
        """A short generation has smaller packets, or fewer."""
        return _code(self.plan, size) if (size := self.size(generation)) else None

    def is_news(self, signed_hash: SignedHash) -> bool:
        return (
            self.plan.kind != Kind.FILES
            and signed_hash.generation >= self.first
            and signed_hash.generation not in self.hashes
        )

    def fits(self, signed_hash: SignedHash) -> bool:
        kept = sum(other.size for other in self.hashes.values() if other.generation >= signed_hash.keep_from)
        return (
            signed_hash.size <= self.plan.generation_bytes
            and 0 <= signed_hash.generation - signed_hash.keep_from <= STREAM_GENERATIONS
            and kept + signed_hash.size <= STREAM_BYTES
        )

    def add(self, signed_hash: SignedHash) -> list[int]:
        """Learn a signed hash; returns the generations that the publisher has let go with it."""
        self.hashes[signed_hash.generation] = signed_hash
        self.ended |= not signed_hash.size
        self.first = max(self.first, signed_hash.keep_from)
        self.end = max(self.end, signed_hash.generation + 1)
        gone = [generation for generation in self.hashes if generation < self.first]
        for generation in gone:
            del self.hashes[generation]
        return gone
