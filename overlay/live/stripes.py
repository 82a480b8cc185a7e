"""A live generation's stripes: the source makes five, and any four give it back."""

from functools import lru_cache

from blake3 import blake3

from ...codec import Code, Encoder
from ..layout import Feature, Kind, Plan, features_for
from ..wire.messages import STRIPES

NEEDED = 4
STRIPE_PACKETS = 4
PACKETS = NEEDED * STRIPE_PACKETS
BLOCK_LENGTH = 11  # a peer gets no packet to spare, and at length 5 one generation in 14 would fall short
SYMBOL_BYTES = 16 << 10
HASH_BYTES, STRIPE_HASH_BYTES, CLOCK_BYTES = 32, 16, 6
ANY = STRIPES  # in place of a stripe: packets that belong to none


def live_plan(
    source: bytes, receivers: int = 0, symbol_size: int = SYMBOL_BYTES, *, coding: bool = True
) -> Plan:
    return Plan(
        Kind.LIVE,
        source,
        symbol_size,
        receivers=receivers,
        block_length=BLOCK_LENGTH,
        generation_size=PACKETS,
        features=Feature.LIVE_MESH | features_for(coding=coding),
    )


def is_small(plan: Plan, size: int) -> bool:
    """Up to 1 KiB, headers would outweigh stripes, so the generation travels whole."""
    return size <= plan.symbol_size // 16


@lru_cache(maxsize=256)
def code_for(size: int) -> Code:
    lanes = BLOCK_LENGTH - 1
    return Code(BLOCK_LENGTH, PACKETS, -(-size // (PACKETS * lanes)) * lanes)


def _kernel(stripe: int, index: int) -> bytes:
    """The first four stripes are the data, and the fifth is their sum."""
    summed = [stripe] if stripe < NEEDED else range(NEEDED)
    bits = sum(1 << (each * STRIPE_PACKETS + index) * BLOCK_LENGTH for each in summed)
    return bits.to_bytes(KERNEL_BYTES, "little")


KERNEL_BYTES = code_for(1).header_size
KERNELS = [[_kernel(stripe, index) for index in range(STRIPE_PACKETS)] for stripe in range(STRIPES)]


def stripe_of(encoder: Encoder, stripe: int) -> bytes:
    return b"".join(packet.payload for packet in encoder.combine(KERNELS[stripe]))


def stripe_hash(payload: bytes) -> bytes:
    return blake3(payload).digest(STRIPE_HASH_BYTES)


def digest_of(plan: Plan, data: bytes, clock: float) -> bytes:
    """What the publisher signs: the generation's hash, each stripe's, and its own time in seconds."""
    digest = blake3(data).digest()
    if is_small(plan, len(data)):
        return digest
    encoder = Encoder(code_for(len(data)), data)
    hashes = b"".join(stripe_hash(stripe_of(encoder, stripe)) for stripe in range(STRIPES))
    return digest + hashes + int(clock * 1000).to_bytes(CLOCK_BYTES)


def clock_of(digest: bytes) -> float:
    return int.from_bytes(digest[-CLOCK_BYTES:]) / 1000
