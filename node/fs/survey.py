"""The status of every entry of a tree on disk, in columns, as git's index has them."""

import os
import stat
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import compress
from operator import eq, ne

from ..metadata.entries import FOLDER, LINK, NO_PARENT, Entries
from ..metadata.flags import both
from ..tasks import DiskCalls
from . import disk
from .status import tick_ns

try:
    from . import _bulk
except ImportError:  # it is built where there is a compiler, but not on Windows
    NATIVE = False
else:
    NATIVE = True

_FIELDS = MODE, INODE, SIZE, MTIME, CTIME = range(5)
SHARED = 1 << 16  # in the mode of a file that has several names
BATCH_ENTRIES = 256  # between signs of life, which a slow file server must give too

_WIDTH = len(_FIELDS)
_MAX_WAIT_NS = 100_000_000


class Survey:
    """A row is zeros where nothing was found, whatever the cause. No look-up passes a link below the top level."""

    def __init__(self, entries: Entries) -> None:
        self._entries = entries
        self._table = array("q", [0]) * (_WIDTH * len(entries))
        self._updated = 0.0  # when a row last changed

    def column(self, field: int) -> memoryview:
        return memoryview(self._table)[field::_WIDTH]

    def get(self, index: int, field: int) -> int:
        return self._table[_WIDTH * index + field]

    def update(
        self, root: bytes, wanted: bytearray, heartbeat: Callable[[int], None] = lambda index: None
    ) -> bytearray:
        """Look up the wanted entries. Returns those that are missing, or differ from the last time."""
        entries, flags, stop = self._entries, wanted[:], 0
        while (start := flags.find(1, stop)) >= 0:
            stop = start + BATCH_ENTRIES
            heartbeat(0)
            if NATIVE:
                _bulk.survey(root, *tree_columns(entries), self._table, flags, start, stop)
                DiskCalls.count += 1
                continue
            for index, path in entries.paths(start, min(stop, len(flags))):
                if flags[index]:
                    row, place = (
                        self._look_up(index, root + path),
                        slice(_WIDTH * index, _WIDTH * (index + 1)),
                    )
                    flags[index] = not row[MODE] or row != self._table[place]
                    self._table[place] = row
        if 1 in flags:
            self._updated = time.monotonic()
        return flags

    def _look_up(self, index: int, path: bytes) -> "array[int]":
        parent = self._entries.parents[index]
        with suppress(OSError):
            if parent == NO_PARENT and self._entries.kinds[index] == FOLDER:
                return _row(os.stat(path))
            if parent == NO_PARENT or stat.S_ISDIR(self.get(parent, MODE) & ~SHARED):
                return _row(disk.lstat(path))
        return array("q", [0]) * _WIDTH

    def as_listed(self) -> bytearray:
        """The entries that were found with their own size and mtime."""
        sized = bytearray(map(eq, self.column(SIZE), self._entries.sizes))
        return both(sized, bytearray(map(eq, self.column(MTIME), self._entries.mtimes)))

    def stamps(self) -> Iterator[int]:
        """For each entry, a number that says: the file with this status has this entry's bytes."""
        halves = memoryview(self._entries.whole_digests()).cast("q")
        return map(hash, zip(*map(self.column, _FIELDS[INODE:]), halves[::2], halves[1::2], strict=True))

    def lasting_stamps(self, files: bytearray) -> tuple["array[int]", float]:
        """Those of these files' stamps that any change will outdate, if it comes after the monotonic time given.

        A change within one tick of the last leaves the change time as it is. A short tick is waited out, and
        with a long one the newest files are left out. So no two clocks are compared.
        """
        ctimes = self.column(CTIME)
        newest = max(compress(ctimes, files), default=0)
        wait = tick_ns(newest)
        if wait > _MAX_WAIT_NS:
            files, wait = both(files, bytearray(map((newest - wait).__ge__, ctimes))), 0
        # Some file systems have no inodes, or give the mtime for want of a change time.
        files = both(files, bytearray(map(bool, self.column(INODE))))
        files = both(files, bytearray(map(ne, ctimes, self.column(MTIME))))
        return array("q", compress(self.stamps(), files)), self._updated + wait / 1e9


def stamp(status: os.stat_result, digest: bytes) -> int:
    """As `Survey.stamps` gives it."""
    return hash((*_row(status)[INODE:], *array("q", digest)))


def tree_columns(entries: Entries) -> tuple[bytearray, "array[int]", bytearray, "array[int]"]:
    """What the extension needs to find an entry."""
    return entries.kinds, entries.parents, entries.name_bytes, entries.name_offsets


def _row(status: os.stat_result) -> "array[int]":
    mode = stat.S_IFLNK | stat.S_IMODE(status.st_mode) if disk.kind_of(status) == LINK else status.st_mode
    mode |= SHARED * (stat.S_ISREG(mode) and status.st_nlink > 1)
    row = mode, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    try:
        return array("q", row)
    except OverflowError:  # they wrap around, as in the extension
        return array("q", ((each + (1 << 63)) % (1 << 64) - (1 << 63) for each in row))
