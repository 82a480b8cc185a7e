"""What multicast datagrams hold, once they are opened. docs/internals/multicast.md gives the bytes."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from ..wire.messages import SignedHash
from ..wire.schema import Records, Schema, Violation, listed, number, sized

VERSION = 1
LISTENER_BYTES = 8
INDICES = 256  # of a block's pieces: the plain ones, then the coded
WIDE_BLOCK, NARROW_BLOCK = 128, 32  # plain pieces
MAX_BLOCKS = 256
MAX_PIECES = MAX_BLOCKS * NARROW_BLOCK
MAX_GENERATION = (1 << 32) - 1
MAX_ACTIVE = 64
MAX_RUNS = 16
MAX_DEFICIT_BYTES = 900  # in one feedback, so that it fits in a datagram
PER_MILLE = 1000

_LABEL = struct.Struct(">IHB")
LABEL_BYTES = _LABEL.size
HEADER_BYTES = LABEL_BYTES + 1  # and the piece's index
_NARROW = 1 << 15


class Shape(NamedTuple):
    """How a generation is cut. Wide blocks need less repair, and narrow ones less arithmetic."""

    pieces: int
    narrow: bool

    @property
    def width(self) -> int:
        return NARROW_BLOCK if self.narrow else WIDE_BLOCK

    @property
    def blocks(self) -> list[int]:
        """The plain pieces in each."""
        return [min(self.width, self.pieces - start) for start in range(0, self.pieces, self.width)]


class Label(NamedTuple):
    """The block that a piece belongs to."""

    generation: int
    shape: Shape
    block: int

    def pack(self) -> bytes:
        return _LABEL.pack(self.generation, self.shape.pieces | self.shape.narrow * _NARROW, self.block)

    @classmethod
    def parse(cls, packed: bytes) -> "Label":
        generation, pieces, block = _LABEL.unpack(packed)
        shape = Shape(pieces % _NARROW, pieces >= _NARROW)
        if not block * shape.width < shape.pieces <= MAX_PIECES:
            raise Violation("a piece names a block that cannot exist")
        return cls(generation, shape, block)


class Beacon(NamedTuple):
    """The source's state, which also asks for feedback. Sets of generations are edges, as in `Ranges`."""

    serial: int
    sent: int  # pieces so far
    one_in: int  # of the listeners, answers
    stuck_one_in: int  # of those whose deficits have not moved since the last beacon
    active: Sequence[int]  # being sent or repaired
    coming: Sequence[int]  # those, and all that the source means to send


class Feedback(NamedTuple):
    listener: bytes
    serial: int  # of the beacon that it answers
    sampled: bool  # drawn by `one_in`, so that it stands for others too
    since: int  # the first beacon that it heard while it wanted anything
    recent_loss: int  # per mille, since the beacon before
    usual_loss: int
    limit: int  # it has no room from this generation on
    wants: Sequence[int]
    deficits: Sequence[tuple[int, bytes]]  # a generation, and the rank that each block lacks; empty for all


_count, _share = number(), number(0, PER_MILLE)
_runs = listed(_count, 2 * MAX_RUNS)
SCHEMA = Schema[Beacon | Feedback]({
    0: (Beacon, dict(serial=_count, sent=_count, one_in=number(1), stuck_one_in=number(1),
                     active=listed(_count, 2 * MAX_ACTIVE), coming=_runs)),
    1: (Feedback, dict(listener=sized(bytes, LISTENER_BYTES, LISTENER_BYTES), serial=_count, sampled=bool,
                       since=_count, recent_loss=_share, usual_loss=_share, limit=_count, wants=_runs,
                       deficits=Records(MAX_ACTIVE, dict(generation=_count, ranks=sized(bytes, 0, MAX_BLOCKS))))),
})  # fmt: skip
LIVE_HEAD = Schema[SignedHash]({
    2: (SignedHash, dict(generation=_count, size=number(1), digest=sized(bytes, 32, 128), keep_from=_count,
                         signature=sized(bytes, 64, 64))),
})  # fmt: skip
