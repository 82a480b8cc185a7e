"""Has this file changed? The answers that one `stat` call can give, as git's index has them."""

import os
import stat
from collections.abc import Callable

from ..metadata.entries import Entries
from . import disk

# A change within one tick of a file system's clock leaves the same time as the change before it.
FINE_TICK_NS, COARSE_TICK_NS = 20_000_000, 2_000_000_000

StatKey = tuple[int, int, int, int]


def stat_key(status: os.stat_result) -> StatKey:
    """Any change to a file alters it."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def tick_ns(time_ns: int) -> int:
    """Of the clock that gave a file this time."""
    return FINE_TICK_NS if time_ns % 10**9 else COARSE_TICK_NS


def is_unchanged_since(ctime_ns: int, time_ns: int) -> bool:
    """By a file's change time, which no program can put back."""
    return ctime_ns < time_ns - tick_ns(ctime_ns)


def clamped(time_ns: int) -> int:
    """File systems can hold dates that 64 bits of nanoseconds cannot."""
    return max(-(1 << 63), min(time_ns, (1 << 63) - 1))


def clamped_mtime(status: os.stat_result) -> int:
    return clamped(status.st_mtime_ns)


def is_as_listed(entries: Entries, index: int, status: os.stat_result) -> bool:
    """Whether this is a regular file with the entry's size and mtime."""
    return (
        stat.S_ISREG(status.st_mode)
        and status.st_size == entries.sizes[index]
        and (status.st_mtime_ns == entries.mtimes[index] or clamped_mtime(status) == entries.mtimes[index])
    )


class DigestCache(dict[int, tuple[StatKey, bool]]):
    """For each entry whose file was hashed: its status at the time, and whether the digest was right."""

    def matches(
        self,
        entries: Entries,
        index: int,
        path: bytes,
        status: os.stat_result,
        advance: Callable[[int], None],
    ) -> bool:
        """Whether the file begins with the entry's bytes. It is hashed once for each change. Raises OSError."""
        if index not in self or self[index][0] != stat_key(status):
            digest = disk.file_digest(path, entries.sizes[index], advance, entries.holes_of(index))
            self[index] = stat_key(status), digest == entries.digest(index)
        return self[index][1]
