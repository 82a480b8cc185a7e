"""A Data frame as one generation: its plain pieces first, then as many repair pieces as it takes.

Multicast uses the same code and the same length of header, through `cut_pieces` and `recover`.
"""

from functools import cache, lru_cache
from itertools import filterfalse
from operator import add, itemgetter

from blake3 import blake3

from ....codec import Code
from ....codec.buffers import combine, decoding_matrix
from ....codec.span import Span
from ....overlay.wire.messages import Violation
from .wire import LARGE_PLAIN_BYTES, PLAIN_BYTES

BLOCK_LENGTH = 11  # a repair piece is useless once in 1,024 times; at length 5 it would be once in 16
LABEL_BYTES = 7  # four zero bits, the ninth bit of the index, the frame's number, its length
LENGTH_BITS = 19
HEADER_BYTES = LABEL_BYTES + 1  # and the piece's index
INDICES = 512
_NINTH_BIT = 8  # in the first byte
PIECE_BYTES, LARGE_PIECE_BYTES = PLAIN_BYTES - HEADER_BYTES, LARGE_PLAIN_BYTES - HEADER_BYTES
_INDEX = [bytes([index & 255]) for index in range(INDICES)]
_index, _payload = itemgetter(LABEL_BYTES), itemgetter(slice(HEADER_BYTES, None))


@lru_cache(maxsize=256)
def code_for(length: int, piece_bytes: int = PIECE_BYTES) -> Code:
    """Equal pieces, of whole lanes so that a repair piece is no longer than a plain one."""
    count, lanes = -(-length // piece_bytes), BLOCK_LENGTH - 1
    return Code(BLOCK_LENGTH, count, -(-length // (count * lanes)) * lanes)


@cache
def _hashes() -> list[int]:
    digests = (blake3(index.to_bytes(1 + index // 256)).digest(32 * BLOCK_LENGTH) for index in range(INDICES))
    return [int.from_bytes(digest, "little") for digest in digests]


@lru_cache(maxsize=64)
def kernels_for(count: int) -> list[bytes]:
    """Both ends derive a piece's kernel from its index, so kernels stay off the wire."""
    bits = count * BLOCK_LENGTH
    size = (bits + 7) // 8
    kernels = [1 << index * BLOCK_LENGTH for index in range(count)]
    kernels += _hashes()[count:]
    return [(kernel & (1 << bits) - 1).to_bytes(size, "little") for kernel in kernels]


def cut_pieces(code: Code, rows: memoryview, label: bytes, start: int, stop: int) -> list[bytes]:
    """The pieces with these indices, each with its header. `rows` holds the plain ones, padded."""
    plain, size = code.generation_size, code.symbol_size
    starts = range(start * size, min(stop, plain) * size, size)
    payloads: list[bytes | memoryview] = [rows[at : at + size] for at in starts]
    if stop > (first := max(start, plain)):
        payloads += combine(code, rows, kernels_for(plain)[first:stop])
    return list(map(add, map(label.__add__, _INDEX[start:stop]), payloads))


class FecBlock:
    """A frame on its way out."""

    __slots__ = ("_padded", "_ready", "arrived", "code", "cut", "flying", "frame", "number", "owed", "turns")

    def __init__(self, number: int, frame: bytes, piece_bytes: int = PIECE_BYTES) -> None:
        self.number = number
        self.frame = frame
        self.code = code_for(len(frame), piece_bytes)
        self.cut = self.flying = self.arrived = 0  # pieces
        self.owed = 0  # pieces to send before waiting for news
        self.turns = 0  # times that it has been owed pieces
        self._padded: memoryview | None = None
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
        data = self._padded = self._padded or memoryview(frame.ljust(plain * size, b"\0"))
        pieces = cut_pieces(self.code, data, label, start, stop)
        return pieces + self._cut(count - len(pieces)) if len(pieces) < count else pieces


class FrameAssembly:
    """A frame on its way in."""

    __slots__ = ("_code", "_pieces", "length")

    def __init__(self, length: int) -> None:
        self.length = length
        self._code = code_for(length, LARGE_PIECE_BYTES)
        self._pieces: dict[int, bytes] = {}

    def add(self, plains: list[bytes]) -> bytes | None:
        """Takes pieces with one label. Returns the frame, once it is whole."""
        if (sizes := set(map(len, plains))) != {HEADER_BYTES + self._code.symbol_size}:
            plains = self._resize(sizes, plains)
        whole = recover(self._code, self._pieces, plains, high=bool(plains[0][0] & _NINTH_BIT))
        return whole and whole[: self.length]

    def _resize(self, sizes: set[int], plains: list[bytes]) -> list[bytes]:
        """A frame is cut in one of two ways. The latest piece says which, and pieces of the other are no use."""
        ways = (code_for(self.length, each) for each in (PIECE_BYTES, LARGE_PIECE_BYTES))
        codes = {HEADER_BYTES + code.symbol_size: code for code in ways}
        if not sizes <= codes.keys():
            raise Violation("it sent a piece of the wrong length")
        if (code := codes[size := len(plains[-1])]) != self._code:
            self._code, self._pieces = code, {}
        return [plain for plain in plains if len(plain) == size] if len(sizes) > 1 else plains


def recover(code: Code, pieces: dict[int, bytes], plains: list[bytes], *, high: bool = False) -> bytes | None:
    """Adds `plains` to the payloads in `pieces`, by index, from 256 if `high`. Returns the block, once it is whole.

    While the rank is short, `pieces` keeps fewer than the block needs: those found useless are dropped.
    """
    count, indices = code.generation_size, map(_index, plains)
    pieces.update(zip(map((256).__add__, indices) if high else indices, map(_payload, plains), strict=True))
    while len(pieces) >= count:
        if not (lost := list(filterfalse(pieces.__contains__, range(count)))):
            return b"".join(map(pieces.__getitem__, range(count)))
        held, kernels = sorted(pieces)[:count], kernels_for(count)
        try:
            matrix = decoding_matrix(code, map(kernels.__getitem__, held), lost)
        except ValueError:
            span = Span(code)
            del pieces[next(index for index in held if not span.add(kernels[index]))]
        else:
            pieces.update(zip(lost, combine(code, list(map(pieces.__getitem__, held)), matrix), strict=True))
    return None
