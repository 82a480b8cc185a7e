"""What is being sent: the tree, and the hash of every generation. docs/files.md gives the format."""

import operator
import sys
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate, islice
from typing import NamedTuple

import msgpack

from ..errors import ShiftcastError
from ..text import printable
from .entries import DIGEST_BYTES, FILE, FOLDER, LINK, NO_PARENT, Entries, Entry, Kind
from .links import escaping_links

__all__ = ["Entry", "Kind", "Manifest"]

VERSION = 1
HASH_BYTES = 32

MAX_ENTRIES = 4_000_000
MAX_MANIFEST_BYTES = 512 << 20
MAX_CONTENT_BYTES = 16 << 40
MAX_GENERATION_BYTES = 16 << 20
MAX_GENERATIONS = 1 << 22
MAX_DEPTH = 1024
MAX_NAME_BYTES = 1024  # 255 characters on macOS or Windows take up to 765 bytes
MAX_PATH_BYTES = 4096

_MAX_HEADER_BYTES = 64
_ENTRY_BYTES = 1 + 1 + 2 + 2 + 8 + 8 + DIGEST_BYTES


class Span(NamedTuple):
    """The part of one file that lies in one generation, at `[start:stop]` of the generation's bytes."""

    entry: int
    path: bytes
    file_offset: int
    start: int
    stop: int


class Manifest:
    """Immutable once built, and so safe to share between threads."""

    def __init__(self, entries: Entries, generation_bytes: int, hashes: bytes) -> None:
        self.entries = entries
        self.generation_bytes = generation_bytes
        self._hashes = hashes
        self._offsets = array("Q", accumulate(entries.sizes, initial=0))
        self.size = self._offsets[-1]
        self.generations = -(-self.size // generation_bytes)
        self.file_count = entries.kinds.count(FILE)
        self.names = [entries.name(index) for index, depth in enumerate(entries.depths) if depth == 0]

    def generation_hash(self, generation: int) -> bytes:
        self._check_range(generation)
        return self._hashes[generation * HASH_BYTES : (generation + 1) * HASH_BYTES]

    def generation_length(self, generation: int) -> int:
        self._check_range(generation)
        return min(self.generation_bytes, self.size - generation * self.generation_bytes)

    def files(self) -> Iterator[tuple[bytes, int, int]]:
        """The path, offset in the content and size of each regular file."""
        for index, path in self.entries.paths():
            if self.entries.kinds[index] == FILE:
                yield path, self._offsets[index], self.entries.sizes[index]

    def spans(self, generation: int) -> Iterator[Span]:
        begin = generation * self.generation_bytes
        end = begin + self.generation_length(generation)
        offsets = self._offsets
        for index, path in self.entries.paths(bisect_right(offsets, begin) - 1, bisect_left(offsets, end)):
            start, stop = max(offsets[index], begin), min(offsets[index + 1], end)
            if start < stop:
                yield Span(index, path, start - offsets[index], start - begin, stop - begin)

    def generations_of(self, index: int) -> range:
        """The generations that hold part of an entry."""
        start, stop = self._offsets[index], self._offsets[index + 1]
        if start == stop:
            return range(0)
        return range(start // self.generation_bytes, (stop - 1) // self.generation_bytes + 1)

    def _check_range(self, generation: int) -> None:
        if not 0 <= generation < self.generations:
            raise IndexError(f"no generation {generation} among {self.generations}")

    def encode(self) -> bytes:
        entries = self.entries
        targets = b"".join(target + b"\0" for target in entries.targets.values())
        offsets = entries.name_offsets
        name_lengths = array("H", map(operator.sub, islice(offsets, 1, None), offsets))
        counts = [len(entries), self.size, self.generation_bytes, len(entries.name_bytes), len(targets)]
        wide = (entries.depths, name_lengths, entries.sizes, entries.mtimes)
        parts: list[bytes | bytearray] = [
            msgpack.packb([VERSION, *counts]),
            entries.kinds,
            entries.executable,
        ]
        parts += (_little_endian(column).tobytes() for column in wide)
        return b"".join([*parts, entries.digests, entries.name_bytes, targets, self._hashes])

    @classmethod
    def parse(cls, data: bytes | bytearray) -> "Manifest":
        """Check and load untrusted bytes. The declared counts are judged before anything is built."""
        header, start = _read_header(data)
        header.check()
        if len(data) != start + header.body_bytes:
            raise _invalid("its length does not match its header")
        hashes_start = len(data) - header.generations * HASH_BYTES
        view = memoryview(data)
        entries = _read_columns(view[start:hashes_start], header)
        _link_parents(entries)
        if escaping := escaping_links(entries):
            raise _invalid(f"the link {printable(entries.path(min(escaping)))} leads out of the tree")
        return cls(entries, header.generation_bytes, bytes(view[hashes_start:]))


class Header(NamedTuple):
    entry_count: int
    size: int
    generation_bytes: int
    name_bytes: int
    target_bytes: int

    @property
    def generations(self) -> int:
        return -(-self.size // self.generation_bytes)

    @property
    def body_bytes(self) -> int:
        fixed = self.entry_count * _ENTRY_BYTES + self.generations * HASH_BYTES
        return fixed + self.name_bytes + self.target_bytes

    def check(self) -> None:
        check_limit("files, folders and links", self.entry_count, MAX_ENTRIES)
        check_limit("bytes of content", self.size, MAX_CONTENT_BYTES)
        if not 0 < self.generation_bytes <= MAX_GENERATION_BYTES:
            raise _invalid(f"its generation size is not between 1 and {MAX_GENERATION_BYTES:,} bytes")
        check_limit("generations", self.generations, MAX_GENERATIONS)
        check_limit("bytes of manifest", _MAX_HEADER_BYTES + self.body_bytes, MAX_MANIFEST_BYTES)


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ShiftcastError(
            f"the transfer has {count:,} {what}, past the limit of {limit:,}; send it in smaller parts"
        )


def _invalid(cause: str) -> ShiftcastError:
    return ShiftcastError(f"the sender's manifest is not valid: {cause}; ask for a new ticket")


def _little_endian(numbers: "array[int]") -> "array[int]":
    if sys.byteorder == "big":
        numbers = numbers[:]
        numbers.byteswap()
    return numbers


def _read_header(data: bytes | bytearray) -> tuple[Header, int]:
    check_limit("bytes of manifest", len(data), MAX_MANIFEST_BYTES)
    unpacker = msgpack.Unpacker(max_buffer_size=_MAX_HEADER_BYTES)
    unpacker.feed(bytes(data[:_MAX_HEADER_BYTES]))
    try:
        length, version = unpacker.read_array_header(), unpacker.unpack()
        if type(version) is int and version > VERSION:
            raise ShiftcastError(f"the sender runs a newer shiftcast (manifest {version}); upgrade this one")
        counts = [unpacker.unpack() for _ in Header._fields]
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise _invalid("its header cannot be read") from None
    well_formed = all(type(number) is int and number >= 0 for number in (version, *counts))
    if not well_formed or version != VERSION or length != 1 + len(counts):
        raise _invalid("its header cannot be read")
    return Header(*counts), unpacker.tell()


def _read_columns(rest: memoryview, header: Header) -> Entries:
    def take(length: int) -> memoryview:
        nonlocal rest
        taken, rest = rest[:length], rest[length:]
        return taken

    def numbers(code: str) -> "array[int]":
        column = array(code)
        column.frombytes(take(column.itemsize * header.entry_count))
        return _little_endian(column)

    if header.entry_count == 0:
        raise _invalid("it names nothing")
    entries = Entries()
    entries.kinds = bytearray(take(header.entry_count))
    entries.executable = bytearray(take(header.entry_count))
    if entries.kinds.translate(None, bytes(Kind)) or entries.executable.translate(None, b"\0\1"):
        raise _invalid("an entry is of an unknown kind")
    entries.depths = numbers("H")
    check_limit("levels of folders", max(entries.depths) + 1, MAX_DEPTH)
    name_lengths = numbers("H")
    check_limit("bytes in one name", max(name_lengths), MAX_NAME_BYTES)
    entries.sizes = numbers("Q")
    if sum(entries.sizes) != header.size or sum(name_lengths) != header.name_bytes:
        raise _invalid("its entries do not add up to its header")
    entries.mtimes = numbers("q")
    entries.digests = bytearray(take(header.entry_count * DIGEST_BYTES))
    entries.name_bytes = bytearray(take(header.name_bytes))
    entries.name_offsets = array("I", accumulate(name_lengths, initial=0))
    _read_targets(entries, bytes(rest))
    return entries


def _read_targets(entries: Entries, data: bytes) -> None:
    index, start = -1, 0
    while (index := entries.kinds.find(LINK, index + 1)) >= 0:
        end = data.find(0, start)
        if end <= start:
            raise _invalid("a link has no target")
        check_limit("bytes in one link's target", end - start, MAX_PATH_BYTES)
        entries.targets[index] = data[start:end]
        start = end + 1
    if start != len(data):
        raise _invalid("it has more targets than links")


def _link_parents(entries: Entries) -> None:
    """Turn depths into parents, checking on the way all that keeps a path inside the destination."""
    names, offsets, sizes = bytes(entries.name_bytes), entries.name_offsets, entries.sizes
    folders = [(NO_PARENT, 0)]  # the open folders: index, and bytes in the path before a child's name
    previous = [b""]  # the last name seen in each; sorted names cannot repeat
    for index, (kind, depth) in enumerate(zip(entries.kinds, entries.depths, strict=True)):
        name = names[offsets[index] : offsets[index + 1]]
        if depth >= len(folders):
            raise _invalid(f"{printable(name)} is not inside a folder")
        del folders[depth + 1 :], previous[depth + 1 :]
        parent, prefix_length = folders[depth]
        entries.parents.append(parent)
        if name in (b"", b".", b"..") or 0x2F in name or 0 in name:
            raise _invalid(f"'{printable(entries.path(index))}' is not a plain name inside the destination")
        if name <= previous[depth]:
            raise _invalid(f"{printable(entries.path(index))} is repeated or out of order")
        previous[depth] = name
        if prefix_length + len(name) > MAX_PATH_BYTES:
            check_limit("bytes in one path", prefix_length + len(name), MAX_PATH_BYTES)
        if kind != FILE and (sizes[index] or entries.executable[index]):
            raise _invalid(f"{printable(entries.path(index))} has content but is not a file")
        if kind == FOLDER:
            folders.append((index, prefix_length + len(name) + 1))
            previous.append(b"")
        elif kind == LINK and depth == 0:
            raise _invalid(f"the link {printable(name)} is not inside a folder")
