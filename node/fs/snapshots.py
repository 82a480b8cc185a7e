"""Small files are read once, when they are listed, so that a status file which keeps changing spoils no send."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from operator import itemgetter

from ..metadata.entries import FILE, Entries
from . import disk
from .status import clamped_mtime

MAX_FILE_BYTES = 256 << 10
MAX_FILES, MAX_BYTES = 1024, 16 << 20  # they stay in memory for as long as the send lasts
MAX_UNCHANGED_FILES = 32  # of those, since a status file may have rested from one send to the next
_TRIES = 3  # for a file that changes under the read; it is then sent as a large one is

Snapshots = dict[bytes, bytes]  # the content of some files, by their sent paths


class SmallFiles:
    """The most recently changed, as those are the likeliest to change again."""

    def __init__(self) -> None:
        self._newest: list[tuple[int, int]] = []  # ctimes and entries, the newest first

    def note(self, files: Iterable[tuple[int, ...]]) -> None:
        """Each one's entry, size, number of names and ctime."""
        oldest_ns = self._newest[-1][0] if len(self._newest) == MAX_FILES > 0 else -(1 << 63)
        self._newest += [
            (ctime_ns, index)
            for index, size, names, ctime_ns in files
            if ctime_ns >= oldest_ns and size <= MAX_FILE_BYTES and names <= 1
        ]
        self._newest.sort(key=itemgetter(0), reverse=True)
        del self._newest[MAX_FILES:]

    def newest(self) -> list[int]:
        return [index for _, index in self._newest]


def take_snapshots(
    entries: Entries, indices: Sequence[int], locate: Callable[[bytes], bytes], *, relist: bool
) -> Iterator[tuple[int, bytes]]:
    """With `relist`, an entry takes the size and mtime of a file that has changed since the listing."""
    room = MAX_BYTES
    for index in indices:
        if entries.sizes[index] <= room and (found := _read(locate(entries.path(index)))):
            data, mtime_ns = found
            if relist or (len(data), mtime_ns) == (entries.sizes[index], entries.mtimes[index]):
                entries.sizes[index], entries.mtimes[index] = len(data), mtime_ns
                room -= len(data)
                yield index, data


def _read(path: bytes) -> tuple[bytes, int] | None:
    """The bytes and mtime of a file that stood still while it was read."""
    for _ in range(_TRIES):
        with suppress(OSError), disk.opened(path) as descriptor:
            before = os.fstat(descriptor)
            if disk.kind_of(before) != FILE or before.st_size > MAX_FILE_BYTES:
                return None
            data, after = os.read(descriptor, before.st_size + 1), os.fstat(descriptor)
            if len(data) == before.st_size == after.st_size and before.st_mtime_ns == after.st_mtime_ns:
                return data, clamped_mtime(after)
    return None


def fill(snapshots: Snapshots, path: bytes, view: memoryview, offset: int) -> bool:
    """False if that file has none."""
    if (data := snapshots.get(path)) is not None:
        view[:] = memoryview(data)[offset : offset + len(view)]
    return data is not None
