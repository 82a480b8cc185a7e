"""A generation as blocks of datagram-sized pieces, under the UDP path's code."""

from ....codec import pool
from ....overlay.multicast.outgoing_generation import Cut
from ....overlay.multicast.wire import Shape
from ....overlay.wire.schema import Buffer
from ..udp.fec import BLOCK_LENGTH, code_for, cut_pieces, recover

PIECE_STEP = BLOCK_LENGTH - 1  # whole lanes, so that a coded piece is no longer than a plain one


def make_pieces(data: Buffer, cut: Cut, piece_bytes: int) -> list[bytes]:
    """Each with its header. The generation's last piece is padded with zeros."""
    (_, shape, block), indices = cut
    count, start = min(shape.width, shape.pieces - block * shape.width), block * shape.width * piece_bytes
    rows = memoryview(data)[start : start + count * piece_bytes]
    if len(rows) < count * piece_bytes:
        rows = memoryview(bytes(rows).ljust(count * piece_bytes, b"\0"))
    return cut_pieces(code_for(len(rows), piece_bytes), rows, cut.label.pack(), indices.start, indices.stop)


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
        """Takes pieces of one block. True if they make the generation complete."""
        if not self._deficits[block]:
            return False
        pieces, count = self._pieces.setdefault(block, {}), self._sizes[block]
        size = self._piece_bytes
        if (whole := recover(code_for(count * size, size), pieces, plains)) is None:
            self._deficits[block] = count - len(pieces)
            return False
        start = block * self.shape.width * size
        self.data[start : start + len(whole)] = whole
        self._deficits[block] = 0
        del self._pieces[block]
        return not any(self._deficits)
