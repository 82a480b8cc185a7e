"""Payload buffers that are used again: the page faults of fresh memory cost more than encrypting it."""

import contextlib
import ctypes
import mmap
from collections import deque
from functools import cache
from itertools import cycle

SMALLEST_BYTES = 32 << 10  # the allocator is quick below this
IDLE_BYTES = 32 << 20  # of each size; more is given back to the system
# Rows that all began on a page boundary would compete for the same cache sets.
_STAGGER_BYTES = 256
_OFFSETS = cycle(range(0, mmap.PAGESIZE, _STAGGER_BYTES))
_MAX_ROWS = 64
_SLACK_BYTES = mmap.PAGESIZE + _MAX_ROWS * _STAGGER_BYTES
_HUGE_PAGE_BYTES = 2 << 20

_Memory = tuple[mmap.mmap, int]  # and where in it the buffer starts


@cache
def _lease_of(capacity: int) -> tuple[type[ctypes.Array[ctypes.c_ubyte]], deque[_Memory]]:
    idle: deque[_Memory] = deque(maxlen=max(1, IDLE_BYTES // capacity))

    class Lease(ctypes.Array[ctypes.c_ubyte]):
        """Every view of the memory holds this, so it dies with the last of them."""

        _type_, _length_ = ctypes.c_ubyte, capacity + _MAX_ROWS * _STAGGER_BYTES
        memory: _Memory

        def __del__(self) -> None:
            idle.append(self.memory)

    return Lease, idle


def take(size: int) -> memoryview:
    """A writable buffer with stale content. It goes back to the pool by itself, on any thread."""
    if size < SMALLEST_BYTES:
        return memoryview(bytearray(size))
    return _lease(size)[:size]


def take_rows(count: int, size: int) -> list[memoryview]:
    """As so many calls of `take`. Rows that fill huge pages share one buffer, and go back to the pool together."""
    if (
        count > _MAX_ROWS
        or count * size <= _HUGE_PAGE_BYTES
        or count * size < _capacity(count * size) * 7 / 8
    ):
        return [take(size) for _ in range(count)]
    memory, step = _lease(count * size), size + _STAGGER_BYTES
    return [memory[start : start + size] for start in range(0, count * step, step)]


def _capacity(size: int) -> int:
    return 1 << (size - 1).bit_length()  # few sizes; pages that are never touched cost nothing


def _lease(size: int) -> memoryview:
    capacity = _capacity(size)
    kind, idle = _lease_of(capacity)
    try:
        memory = idle.pop()
    except IndexError:
        memory = mmap.mmap(-1, capacity + _SLACK_BYTES, access=mmap.ACCESS_COPY), next(_OFFSETS)
        if capacity > _HUGE_PAGE_BYTES:
            with contextlib.suppress(AttributeError, OSError):
                memory[0].madvise(mmap.MADV_HUGEPAGE)
    lease = kind.from_buffer(*memory)
    lease.memory = memory  # type: ignore[attr-defined]
    return memoryview(lease).cast("B")
