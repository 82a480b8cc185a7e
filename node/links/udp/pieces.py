"""A Data frame as one generation: its plain pieces first, then as many repair pieces as it takes."""

from collections.abc import Iterable
from functools import lru_cache

from blake3 import blake3

from ....codec import Code, Decoder, Encoder, Packet
from ....overlay.messages import Violation
from .wire import PLAIN_BYTES

BLOCK_LENGTH = 11  # a repair piece is useless once in 1,024 times; at length 5 it would be once in 16
LABEL_BYTES = 7  # four zero bits, the ninth bit of the index, the frame's number, its length
LENGTH_BITS = 19
HEADER_BYTES = LABEL_BYTES + 1  # and the piece's index
INDICES = 512
_NINTH_BIT = 8  # in the first byte
PIECE_BYTES = PLAIN_BYTES - HEADER_BYTES
_INDEX = [bytes([index & 255]) for index in range(INDICES)]


@lru_cache(maxsize=256)
def code_for(length: int) -> Code:
    """Equal pieces, of whole lanes so that a repair piece is no longer than a plain one."""
    count, lanes = -(-length // PIECE_BYTES), BLOCK_LENGTH - 1
    return Code(BLOCK_LENGTH, count, -(-length // (count * lanes)) * lanes)


@lru_cache(maxsize=16)
def kernels_for(count: int) -> list[bytes]:
    """Both ends derive a piece's kernel from its index, so kernels stay off the wire."""
    bits = count * BLOCK_LENGTH
    size = (bits + 7) // 8
    kernels = [1 << index * BLOCK_LENGTH for index in range(count)]
    kernels += [
        int.from_bytes(blake3(index.to_bytes(1 + index // 256)).digest(size), "little")
        for index in range(count, INDICES)
    ]
    return [(kernel & (1 << bits) - 1).to_bytes(size, "little") for kernel in kernels]


class Parcel:
    """A frame on its way out."""

    __slots__ = ("_ready", "arrived", "code", "cut", "done", "flying", "frame", "number", "owed", "turns")

    def __init__(self, number: int, frame: bytes) -> None:
        self.number = number
        self.frame = frame
        self.code = code_for(len(frame))
        self.cut = self.flying = self.arrived = 0  # pieces
        self.owed = 0  # pieces to send before waiting for news
        self.turns = 0  # times that it has been owed pieces
        self.done = False
        self._ready: list[bytes] = []

    @property
    def short(self) -> int:
        """Pieces still needed if all in flight arrive. Enough may have arrived and yet lack full rank."""
        return max(1, self.code.generation_size - self.arrived) - self.flying

    def take(self, count: int) -> list[bytes]:
        """All that is owed is cut at once, since repair costs a pass over the frame however little it is."""
        ready = self._ready or self._cut(max(count, self.owed))
        self._ready = ready[count:]
        return ready[:count]

    def _cut(self, count: int) -> list[bytes]:
        """The next pieces, all of one size. After the last index they start over."""
        frame, plain, size = self.frame, self.code.generation_size, self.code.symbol_size
        label = ((self.number & 0xFFFFFFFF) << LENGTH_BITS | len(frame)).to_bytes(LABEL_BYTES)
        start = self.cut % INDICES
        stop = min(start + count, start // 256 * 256 + 256)
        if start >= 256:
            label = bytes([label[0] | _NINTH_BIT]) + label[1:]
        self.cut += stop - start
        pieces = [
            label + _INDEX[at] + frame[at * size : at * size + size] for at in range(start, min(stop, plain))
        ]
        if pieces:
            pieces[-1] = pieces[-1].ljust(HEADER_BYTES + size, b"\0")
        if stop > (first := max(start, plain)):
            packets = Encoder(self.code, frame).combine(kernels_for(plain)[first:stop])
            pieces += [label + _INDEX[at] + packet.payload for at, packet in enumerate(packets, first)]
        return pieces + self._cut(count - len(pieces)) if len(pieces) < count else pieces


class Assembly:
    """A frame on its way in."""

    __slots__ = ("_code", "_pieces", "length")

    def __init__(self, length: int) -> None:
        self.length = length
        self._code = code_for(length)
        self._pieces: dict[int, bytes] = {}

    def add(self, plains: Iterable[bytes]) -> bytes | None:
        """The frame, once it is whole."""
        pieces, count, size = self._pieces, self._code.generation_size, self._code.symbol_size
        for plain in plains:
            if len(plain) != HEADER_BYTES + size:
                raise Violation("it sent a piece of the wrong length")
            pieces[plain[LABEL_BYTES] | (plain[0] & _NINTH_BIT) << 5] = plain[HEADER_BYTES:]
        if len(pieces) < count:
            return None
        blank = bytes(size)
        rows = [pieces.get(index, blank) for index in range(count)]
        missing = [index for index in range(count) if index not in pieces]
        if missing and not self._repair(rows, missing):
            return None
        return b"".join(rows)[: self.length]

    def _repair(self, rows: list[bytes], missing: list[int]) -> bool:
        """Takes the known pieces out of the repair pieces, which leaves a generation of the missing alone."""
        code, pieces = self._code, self._pieces
        count, size = code.generation_size, code.symbol_size
        indices = [index for index in pieces if index >= count]
        kernels = kernels_for(count)
        known = Encoder(code, b"".join(rows)).combine([kernels[index] for index in indices])
        small = _small_code(len(missing), size)
        decoder, places = Decoder(small), [index * BLOCK_LENGTH for index in reversed(missing)]
        for index, part in zip(indices, known, strict=True):
            whole, kernel = int.from_bytes(part.kernel, "little"), 0
            for place in places:
                kernel = kernel << BLOCK_LENGTH | whole >> place & (1 << BLOCK_LENGTH) - 1
            rest = int.from_bytes(pieces[index]) ^ int.from_bytes(part.payload)
            if not decoder.add(Packet(kernel.to_bytes(small.header_size, "little"), rest.to_bytes(size))):
                del pieces[index]
            elif decoder.rank == len(missing):
                found = decoder.decode()
                for position, lost in enumerate(missing):
                    rows[lost] = found[position * size : (position + 1) * size]
                return True
        return False


@lru_cache(maxsize=256)
def _small_code(count: int, size: int) -> Code:
    return Code(BLOCK_LENGTH, count, size)
