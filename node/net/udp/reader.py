"""Takes what has arrived off the socket, with as little work for each datagram as the system allows."""

import contextlib
import ctypes
import mmap
import socket
import struct
import sys
import time
from collections.abc import Callable
from functools import lru_cache, partial
from operator import add
from typing import NamedTuple

from .wire import LARGE_DATAGRAM_BYTES
from .writer import Where

MAX_READS = 512  # datagrams in one call
SLOT_BYTES = LARGE_DATAGRAM_BYTES + 20  # a datagram that is too long must still look it
_SO_TIMESTAMP = 29  # Linux's, which the socket module lacks
_VECTOR = struct.Struct("PN")  # struct iovec
_MESSAGE = struct.Struct("PIPNPNi0PI0P")  # struct mmsghdr
_LENGTH_AT = struct.calcsize("PIPNPNi0P")
_ADDRESS_BYTES = 32
_STAMP = struct.Struct("Niill0N")  # struct cmsghdr, with a struct timeval
_ABOUT_BYTES = _ADDRESS_BYTES + _STAMP.size
_ABOUT = struct.Struct(f"{_ADDRESS_BYTES}s{struct.calcsize('Nii')}xll")  # the address and the time


class Arrival(NamedTuple):
    origin: Where
    at: float  # on the monotonic clock


class ReceivedDatagrams(NamedTuple):
    datagrams: list[bytes]  # in order of arrival
    describe: Callable[[int], Arrival]  # the one at a position. Few are asked about, so it is worked out late


class SocketReader:
    """For any system."""

    def __init__(self, udp: socket.socket, slot_bytes: int = SLOT_BYTES, slots: int = MAX_READS) -> None:
        self._socket = udp
        self._slot_bytes, self._most = slot_bytes, slots

    def read(self) -> ReceivedDatagrams:
        datagrams, origins = [], []
        for _ in range(self._most):
            try:
                datagram, origin = self._socket.recvfrom(self._slot_bytes, socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            except OSError:  # some systems report an ICMP error here
                continue
            datagrams.append(datagram)
            origins.append(origin)
        now = time.monotonic()
        return ReceivedDatagrams(datagrams, lambda position: Arrival(origins[position], now))


class BatchReader(SocketReader):
    """Linux's recvmmsg. It also has the kernel's arrival times, so a busy processor does not pass for a queue."""

    def __init__(self, udp: socket.socket, slot_bytes: int = SLOT_BYTES, slots: int = MAX_READS) -> None:
        super().__init__(udp, slot_bytes, slots)
        self._receive = ctypes.CDLL(None).recvmmsg
        self._receive.argtypes = ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int, ctypes.c_char_p
        udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._slots, self._about, self._vectors, self._messages = (
            mmap.mmap(-1, slots * size) for size in (slot_bytes, _ABOUT_BYTES, _VECTOR.size, _MESSAGE.size)
        )
        first_slot, about, vectors, self._first = map(
            _address, (self._slots, self._about, self._vectors, self._messages)
        )
        self._starts = list(range(0, slots * slot_bytes, slot_bytes))
        self._vectors[:] = b"".join([_VECTOR.pack(first_slot + start, slot_bytes) for start in self._starts])
        self._messages[:] = self._blank = b"".join(
            _MESSAGE.pack(
                at, _ADDRESS_BYTES, vectors + index * _VECTOR.size, 1, at + _ADDRESS_BYTES, _STAMP.size, 0, 0
            )
            for index, at in enumerate(range(about, about + len(self._about), _ABOUT_BYTES))
        )
        self._lengths = memoryview(self._messages).cast("I")[_LENGTH_AT // 4 :: _MESSAGE.size // 4]

    def read(self) -> ReceivedDatagrams:
        count = max(
            0, self._receive(self._socket.fileno(), self._first, self._most, socket.MSG_DONTWAIT, None)
        )
        ends = map(add, self._starts, self._lengths[:count].tolist())
        about = partial(_describe, self._about[: count * _ABOUT_BYTES], time.time(), time.monotonic())
        datagrams = list(map(self._slots.__getitem__, map(slice, self._starts, ends)))
        used = slice(count * _MESSAGE.size)
        self._messages[used] = self._blank[used]  # the kernel has written lengths into them
        return ReceivedDatagrams(datagrams, about)


def _describe(about: bytes, wall: float, now: float, position: int) -> Arrival:
    raw, seconds, micros = _ABOUT.unpack_from(about, position * _ABOUT_BYTES)
    age = wall - seconds - micros / 1e6
    return Arrival(origin_of(raw), now - age if 0 <= age < 1 else now)  # the wall clock can be set


@lru_cache(maxsize=256)
def origin_of(raw: bytes) -> Where:
    port = int.from_bytes(raw[2:4])
    if int.from_bytes(raw[:2], sys.byteorder) == socket.AF_INET:
        return socket.inet_ntoa(raw[4:8]), port
    scope = int.from_bytes(raw[24:28], sys.byteorder)
    return socket.inet_ntop(socket.AF_INET6, raw[8:24]), port, 0, scope


def open_reader(udp: socket.socket, slot_bytes: int = SLOT_BYTES, slots: int = MAX_READS) -> SocketReader:
    if sys.platform == "linux" and _VECTOR.size == 16:  # 32-bit systems differ in the size of a time
        with contextlib.suppress(AttributeError, OSError):
            return BatchReader(udp, slot_bytes, slots)
    return SocketReader(udp, slot_bytes, slots)


def _address(memory: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))
