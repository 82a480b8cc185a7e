"""A generation as blocks of datagram-sized pieces, under the UDP path's code."""

from functools import lru_cache
from operator import add, itemgetter

from ....codec import Code, pool
from ....codec.buffers import combine
from ....overlay.multicast.flight import Cut
from ....overlay.multicast.wire import HEADER_BYTES, INDICES, LABEL_BYTES, Shape
from ....overlay.wire.schema import Buffer
from ..udp.fec import BLOCK_LENGTH, kernels_for, recover

PIECE_STEP = BLOCK_LENGTH - 1  # whole lanes, so that a coded piece is no longer than a plain one
_INDEX = [bytes([index]) for index in range(INDICES)]
_index, _payload = itemgetter(LABEL_BYTES), itemgetter(slice(HEADER_BYTES, None))


@lru_cache(maxsize=256)
def _code(pieces: int, piece_bytes: int) -> Code:
    return Code(BLOCK_LENGTH, pieces, piece_bytes)


@lru_cache(maxsize=4)
def _slices(size: int) -> list[slice]:
    return [slice(index * size, index * size + size) for index in range(INDICES)]


def make_pieces(data: Buffer, cut: Cut, piece_bytes: int) -> list[bytes]:
    """Each with its header. The generation's last piece is padded with zeros."""
    (_, shape, block), indices = cut
    count, start = min(shape.width, shape.pieces - block * shape.width), block * shape.width * piece_bytes
    rows = memoryview(data)[start : start + count * piece_bytes]
    if len(rows) < count * piece_bytes:
        rows = memoryview(bytes(rows).ljust(count * piece_bytes, b"\0"))
    wanted = slice(indices.start, indices.stop)
    payloads = (
        map(rows.__getitem__, _slices(piece_bytes)[wanted])
        if indices.start < count
        else combine(_code(count, piece_bytes), rows, kernels_for(count)[wanted])
    )
    return list(map(add, map(cut.label.pack().__add__, _INDEX[wanted]), payloads))


class GenerationAssembly:
    """A generation on its way in."""

    def __init__(self, shape: Shape, piece_bytes: int) -> None:
        self.shape = shape
        self.data = pool.take(shape.pieces * piece_bytes)
        self._piece_bytes = piece_bytes
        self._sizes = shape.blocks
        self._deficits = bytearray(self._sizes)
        self._pieces: dict[int, dict[int, bytes]] = {}

    @property
    def deficits(self) -> bytes:
        """The rank that each block lacks."""
        return bytes(self._deficits)

    def add(self, block: int, plains: list[bytes]) -> bool:
        """Takes pieces of one block. True if they make the generation whole."""
        if not self._deficits[block]:
            return False
        pieces, count = self._pieces.setdefault(block, {}), self._sizes[block]
        pieces.update(zip(map(_index, plains), map(_payload, plains), strict=True))
        if not recover(_code(count, self._piece_bytes), pieces):
            self._deficits[block] = count - len(pieces)
            return False
        start = block * self.shape.width * self._piece_bytes
        self.data[start : start + count * self._piece_bytes] = b"".join(map(pieces.__getitem__, range(count)))
        self._deficits[block] = 0
        del self._pieces[block]
        return not any(self._deficits)
