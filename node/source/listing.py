"""The status of every name in a folder, as rows of numbers, so that a scan can work on whole columns."""

import os
import stat
import struct
import sys
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, compress
from typing import NamedTuple

from ..fs import disk
from ..fs.status import clamped
from ..metadata.entries import FILE, FOLDER
from ..tasks import DiskCalls
from . import batches

OTHER = 3  # as a kind: neither a folder nor a file that can be read, or not known
KIND, MODE, SIZE, MTIME, CTIME, INODE, DEVICE, LINKS, BLOCKS = range(COLUMNS := 9)
ROW = struct.Struct("=5q4Q")
_BATCH_NAMES = 256


def column(rows: bytes | bytearray, number: int) -> "array[int]":
    return array("Q" if number == SIZE or number >= INODE else "q", rows)[number::COLUMNS]


def kinds_in(rows: bytes | bytearray) -> bytearray:
    return bytearray(rows[0 if sys.byteorder == "little" else 7 :: ROW.size])


def row_of(status: os.stat_result, kind: int, size: int | None = None) -> bytes:
    """A file that is sent with another `size` than its own has no holes and no other names."""
    links, blocks = status.st_nlink, -(-disk.allocated_bytes(status) // 512)
    if size is None:
        size = status.st_size if kind == FILE else 0
    else:
        links, blocks = 1, size
    mode = status.st_mode & 0o777 if kind in (FILE, FOLDER) else 0
    times = clamped(status.st_mtime_ns), clamped(status.st_ctime_ns)
    inode = status.st_ino if status.st_ino < 1 << 64 else hash(status.st_ino)  # ReFS has 128 bits
    return ROW.pack(kind, mode, size, *times, inode, status.st_dev, links, blocks)


def is_readable(path: bytes, status: os.stat_result) -> bool:
    return bool(status.st_mode & stat.S_IROTH) or os.access(path, os.R_OK)


class Columns(NamedTuple):
    """Of consecutive entries."""

    indices: range
    is_file: bytearray
    path_crcs: list[int]
    sizes: "array[int]"
    mtimes: "array[int]"
    ctimes: "array[int]"
    inodes: "array[int]"
    devices: "array[int]"
    links: "array[int]"
    blocks: "array[int]"  # of 512 bytes

    def of_files(self, *columns: Iterable[int]) -> Iterator[tuple[int, ...]]:
        return compress(zip(*columns, strict=True), self.is_file)


Listed = tuple[list[bytes], bytes]  # sorted names, and rows


class Lister:
    def __init__(self) -> None:
        self._batches = batches.DiskBatches()

    def begin(self, folders: Sequence[bytes]) -> Iterator[Listed]:
        """Each folder's names, with the rows of the first few. It raises OSError at a folder that cannot be read."""
        return self._batches.map(_list_folder, folders)

    def finish(self, folder: bytes, names: list[bytes], rows: bytes) -> Iterable[Listed]:
        """All of a folder that was begun, in batches that have a row for each name."""
        if (known := len(rows) // ROW.size) == len(names):
            return [(names, rows)]
        rest = [names[at : at + _BATCH_NAMES] for at in range(known, len(names), _BATCH_NAMES)]
        found = self._batches.map(partial(_stat_files, folder), rest)
        return chain([(names[:known], rows)], zip(rest, found, strict=True))


def _list_folder(folder: bytes) -> Listed:
    if batches.native:
        DiskCalls.count += 1
        if listed := batches.native.list_folder(folder, _BATCH_NAMES):
            return listed
    names = sorted(disk.listing(folder))
    return names, _stat_files(folder, names[:_BATCH_NAMES])


def _stat_files(folder: bytes, names: list[bytes]) -> bytes:
    if not batches.native:
        return b"".join(_stat_file(folder + b"/" + name) for name in names)
    rows = b""
    while rest := tuple(names[len(rows) // ROW.size :]):
        rows += batches.native.stat_files(folder, rest)
        DiskCalls.count += 1
    return rows


def _stat_file(path: bytes) -> bytes:
    with suppress(OSError):
        kind = disk.kind_of(status := disk.lstat(path))
        if kind == FOLDER or (kind == FILE and is_readable(path, status)):
            return row_of(status, kind)
    return ROW.pack(OTHER, *[0] * (COLUMNS - 1))
