"""One live generation at one peer: the packets held, and the recodings that they give."""

from dataclasses import dataclass, field
from random import Random

from blake3 import blake3

from ...codec import Decoder, Encoder, Packet
from ...codec.span import Span
from ..wire.messages import Push, SignedHash, Violation
from . import stripes
from .stripes import ANY, HASH_BYTES, KERNEL_BYTES, PACKETS, STRIPE_HASH_BYTES, STRIPE_PACKETS


class Forgery(Violation):
    """Bytes that were sent as the source's own are not. No honest peer passes those on."""

    def __init__(self, generation: int) -> None:
        super().__init__("it sent bytes that fail the source's hash")
        self.generation = generation


@dataclass(slots=True, eq=False)
class Generation:
    """A stripe is `systematic` as the source made it, and can be checked alone. A recoded one cannot."""

    number: int
    seen_at: float
    signed_hash: SignedHash | None = None  # None for one known only as a gap before a later one
    small: bool = False
    data: memoryview | None = None  # once it is verified
    arrived: set[int] = field(default_factory=set)  # stripes
    mixed: bool = False  # some packet held is unchecked
    served: set[object] = field(default_factory=set)  # children that were sent their stripe, or refused it
    _systematic: dict[int, bytes] = field(default_factory=dict)
    _kernels: bytes = b""
    _decoder: Decoder | None = None
    _encoder: Encoder | None = None

    @property
    def rank(self) -> int:
        return PACKETS if self.data is not None else len(self._kernels) // KERNEL_BYTES

    def add(self, push: Push) -> int:
        """Returns how many of its packets were useful. The signed hash must be known."""
        assert self.signed_hash
        if self.small:
            if blake3(push.payload).digest() != self.signed_hash.digest:
                raise Forgery(self.number)
            self.data = memoryview(push.payload)
            return 1
        size = stripes.code_for(self.signed_hash.size).symbol_size
        count, odd = divmod(len(push.kernels), KERNEL_BYTES) if push.kernels else (STRIPE_PACKETS, 0)
        if odd or len(push.payload) != count * size or (push.stripe != ANY and count != STRIPE_PACKETS):
            raise Violation("it pushed packets of the wrong length")
        if push.kernels:
            kernels = [
                push.kernels[at : at + KERNEL_BYTES] for at in range(0, len(push.kernels), KERNEL_BYTES)
            ]
        else:
            at = HASH_BYTES + push.stripe * STRIPE_HASH_BYTES
            if stripes.stripe_hash(push.payload) != self.signed_hash.digest[at : at + STRIPE_HASH_BYTES]:
                raise Forgery(self.number)
            kernels, self._systematic[push.stripe] = stripes.KERNELS[push.stripe], push.payload
        if push.stripe != ANY:
            self.arrived.add(push.stripe)
        useful = self._keep(kernels, push.payload)
        self.mixed |= bool(useful and push.kernels)
        return useful

    def decode(self) -> bool:
        """At full rank. False if the result fails its hash."""
        assert self._decoder
        return self.accept(self._decoder.decode())

    def accept(self, padded: bytes) -> bool:
        """False if these are not the generation's bytes."""
        assert self.signed_hash
        size = self.signed_hash.size
        if blake3(memoryview(padded)[:size]).digest() != self.signed_hash.digest[:HASH_BYTES]:
            return False
        self.complete(padded[:size])
        return True

    def complete(self, data: bytes) -> None:
        assert self.signed_hash
        self.data = memoryview(data)[: self.signed_hash.size]
        self._encoder = None if self.small else Encoder(stripes.code_for(len(self.data)), data)
        self._decoder, self._kernels, self._systematic, self.mixed = None, b"", {}, False

    def purge(self) -> None:
        """Drop the packets that are unchecked."""
        self.arrived = set(self._systematic)
        self._decoder, self._kernels, self.mixed = None, b"", False
        for stripe, payload in self._systematic.items():
            self._keep(stripes.KERNELS[stripe], payload)

    def can_give(self, stripe: int, *, systematic: bool) -> bool:
        return self.data is not None or stripe in (self._systematic if systematic else self.arrived)

    def push(self, stripe: int, rng: Random, *, systematic: bool, count: int = STRIPE_PACKETS) -> Push:
        """Only if it `can_give`. A recoding shifts and adds everything held, whichever stripe brought it."""
        assert self.signed_hash
        kernels: list[bytes] = []
        if self.small:
            payload = bytes(self.data or b"")
        elif systematic and stripe != ANY:
            payload = stripes.stripe_of(self._encoder, stripe) if self._encoder else self._systematic[stripe]
        else:
            span, seed = Span(stripes.code_for(self.signed_hash.size)), rng.getrandbits(64)
            if self._encoder:
                packets = self._encoder.combine(span.draw_whole(count, seed))
            else:
                assert self._decoder
                packets = self._decoder.combine(
                    [shifts for shifts, _ in span.draw(self._kernels, count, seed)]
                )
            kernels = [packet.kernel for packet in packets]
            payload = b"".join([packet.payload for packet in packets])
            stripe = stripe if len(packets) == STRIPE_PACKETS else ANY
        return Push(0, *self.signed_hash[:5], stripe, b"".join(kernels), payload)

    def _keep(self, kernels: list[bytes], payload: bytes) -> int:
        assert self.signed_hash
        self._decoder = decoder = self._decoder or Decoder(stripes.code_for(self.signed_hash.size))
        size, before = len(payload) // len(kernels), decoder.rank
        for index, kernel in enumerate(kernels):
            if decoder.add(Packet(kernel, payload[index * size : (index + 1) * size])):
                self._kernels += kernel
        if not decoder.rank:
            raise Violation("it pushed packets that hold nothing")
        return decoder.rank - before
