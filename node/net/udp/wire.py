"""What the UDP path puts in datagrams, and in frames on the TLS connection."""

import struct
from typing import NamedTuple

from ....overlay.wire import messages as m
from ....overlay.wire.schema import Schema, number, sized

Buffer = bytes | bytearray | memoryview

VERSION = 1
DATAGRAM_BYTES = 1280 - 40 - 8  # what IPv6 and UDP leave of the smallest MTU
LARGE_DATAGRAM_BYTES = 1500 - 40 - 8  # and of Ethernet's, for a path where a probe of this size is answered
TOKEN_BYTES = 4
KEY_BYTES = 32
SEALING_BYTES = TOKEN_BYTES + 4 + 16
PLAIN_BYTES = DATAGRAM_BYTES - SEALING_BYTES
LARGE_PLAIN_BYTES = LARGE_DATAGRAM_BYTES - SEALING_BYTES
MAX_BITS = 2040  # in either bitmap of an ack
STAMPS_PER_SECOND = 10_000

# The first byte inside the seal. Anything below PROBE begins a piece.
PROBE = 0x40
ACK = 0x80
_ASKS, _CARRYING = 1, 2
_ACK = struct.Struct(">BIIHIIIBB")
_MASK = (1 << 32) - 1


def unwrap(low: int, near: int) -> int:
    """The number closest to `near` that ends in these 32 bits."""
    return near + ((low - near + (1 << 31)) & _MASK) - (1 << 31)


class Ack(NamedTuple):
    """What has arrived, and a stretch of the control stream. Counters travel as their low 32 bits."""

    asks: bool  # for an ack in return
    carrying: bool  # its sender's messages go by UDP
    newest: int  # the highest datagram number seen; numbers start at 1
    stamp: int  # when that one arrived, on the clock of the ack's sender
    held: int  # how long ago that was
    control_end: int  # every control byte before this has arrived
    floor: int  # and every Data frame before this
    seen: int  # bit i: datagram `newest - i` has arrived
    done: int  # bit i: Data frame `floor + i` has arrived
    offset: int = 0
    control: bytes = b""

    def pack(self) -> bytes:
        seen, done = self.seen.to_bytes(_width(self.seen)), self.done.to_bytes(_width(self.done))
        fixed = _ACK.pack(
            ACK | self.asks * _ASKS | self.carrying * _CARRYING,
            self.newest,
            self.stamp & _MASK,
            min(self.held, 0xFFFF),
            self.control_end & _MASK,
            self.floor & _MASK,
            self.offset & _MASK,
            len(seen),
            len(done),
        )
        return b"".join((fixed, seen, done, self.control))

    @classmethod
    def unpack(cls, plain: bytes) -> "Ack":
        if len(plain) < _ACK.size:
            raise m.Violation("it sent an ack that is cut short")
        flags, newest, stamp, held, control_end, floor, offset, seen, done = _ACK.unpack_from(plain)
        middle = _ACK.size + seen
        if len(plain) < (end := middle + done):
            raise m.Violation("it sent an ack that is cut short")
        seen, done = int.from_bytes(plain[_ACK.size : middle]), int.from_bytes(plain[middle:end])
        asks, carrying = bool(flags & _ASKS), bool(flags & _CARRYING)
        return cls(asks, carrying, newest, stamp, held, control_end, floor, seen, done, offset, plain[end:])


def control_room(seen: int, done: int) -> int:
    """Control bytes that fit in an ack with these bitmaps."""
    return PLAIN_BYTES - _ACK.size - _width(seen) - _width(done)


def _width(bits: int) -> int:
    return (bits.bit_length() + 7) >> 3


class UdpOffer(NamedTuple):
    """How to send datagrams to the end that says this."""

    version: int
    port: int
    token: bytes
    key: bytes


class Resume(NamedTuple):
    """The places of the next control frame and the next Data frame on the connection."""

    offset: int
    number: int


class Stretch(NamedTuple):
    """Control bytes that UDP may not have delivered."""

    offset: int
    control: bytes


LinkFrame = UdpOffer | Resume | Stretch


_FIRST_TAG = 64
_SCHEMA = Schema[LinkFrame]({
    64: (UdpOffer, dict(version=number(), port=number(1, 65535), token=sized(bytes, TOKEN_BYTES, TOKEN_BYTES),
                     key=sized(bytes, KEY_BYTES, KEY_BYTES))),
    65: (Resume, dict(offset=number(), number=number())),
    66: (Stretch, dict(offset=number(), control=bytes)),
})  # fmt: skip
_DATA_TAG, _PUSH_TAG = m.SCHEMA.tags[m.Data], m.SCHEMA.tags[m.Push]
_HAVE_TAG = m.SCHEMA.tags[m.Have]
encode = _SCHEMA.encode


def is_data(frame: Buffer) -> bool:
    return len(frame) > 1 and frame[1] in (_DATA_TAG, _PUSH_TAG)


def is_push(frame: Buffer) -> bool:
    return len(frame) > 1 and frame[1] == _PUSH_TAG


def is_announcement(frame: Buffer) -> bool:
    return len(frame) > 1 and frame[1] == _HAVE_TAG


def is_link_frame(frame: Buffer) -> bool:
    return len(frame) > 1 and 0x90 < frame[0] <= 0x9F and _FIRST_TAG <= frame[1] < 0x80


def decode(frame: Buffer) -> LinkFrame | None:
    """For a frame that `is_link_frame`. None for a tag, or an offer, from a later release."""
    if frame[1] == _SCHEMA.tags[UdpOffer] and frame[2:3] not in (b"", bytes([VERSION])):
        return None
    return _SCHEMA.decode(frame)
