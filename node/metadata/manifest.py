"""What is being sent: the tree, and the hash of every generation. docs/reference/formats.md gives the format."""

import operator
import struct
import sys
from array import array
from collections.abc import Generator, Iterator
from functools import cached_property
from itertools import accumulate, chain, islice
from typing import NamedTuple

from ..errors import ShiftcastError
from ..text import printable
from . import tables
from .content import ContentMap, Extent
from .entries import DIGEST_BYTES, FILE, FOLDER, KINDS, LINK, NO_PARENT, Entries, usual_mode
from .flags import runs
from .symlinks import escaping_links
from .tables import invalid

__all__ = ["Extent", "Manifest"]

VERSION = 3  # as version 2, but links may lead out of the tree
HASH_BYTES = 32

MAX_ENTRIES = 4_000_000
MAX_MANIFEST_BYTES = 512 << 20
MAX_CONTENT_BYTES = 16 << 40
MAX_GENERATION_BYTES = 8 << 20
MAX_GENERATIONS = 1 << 22
MAX_DEPTH = 1024
MAX_NAME_BYTES = 1024  # 255 characters on macOS or Windows take up to 765 bytes
MAX_PATH_BYTES = 4096

_NUMPY_ENTRIES = 1_000_000  # from here on, loading numpy takes less time than it saves
_HEADER = struct.Struct("<6Q")
_ENTRY_BYTES = 1 + 2 + 2 + 2 + 2 + 8 + 8 + DIGEST_BYTES
_IS_EXECUTABLE = bytes(bool(low & 0o100) for low in range(256))


class Manifest:
    """Safe to share between threads. Only a draft changes: its blank digests and hashes are filled in."""

    def __init__(self, entries: Entries, generation_bytes: int, hashes: bytes) -> None:
        self.entries = entries
        self.generation_bytes = generation_bytes
        self.hashes = bytearray(hashes)
        self.is_draft = False
        self.content = ContentMap(entries)
        self.size = self.content.size
        self.total_bytes = sum(entries.sizes)  # with holes and copies
        self.generations = -(-self.size // generation_bytes)
        self.file_count = entries.kinds.count(FILE)
        self.names = list(map(entries.name, entries.tops()))
        self.parsed: list[bytearray] = []  # the columns as they came, up to the hashes

    @property
    def is_one_file(self) -> bool:
        return len(self.entries) == self.file_count == 1

    @cached_property
    def _has_outside_links(self) -> bool:
        return bool(escaping_links(self.entries))

    def generation_hash(self, generation: int) -> bytes:
        self._check_range(generation)
        return bytes(self.hashes[generation * HASH_BYTES : (generation + 1) * HASH_BYTES])

    def generation_length(self, generation: int) -> int:
        self._check_range(generation)
        return min(self.generation_bytes, self.size - generation * self.generation_bytes)

    def extents(self, generation: int) -> Iterator[Extent]:
        begin = generation * self.generation_bytes
        return self.content.extents(begin, begin + self.generation_length(generation))

    def generations_of(self, index: int) -> range:
        """The generations that hold part of an entry."""
        return self._generations_under(self.content.span(index))

    def generations_of_all(self, flags: bytearray) -> set[int]:
        spans = (span for run in runs(flags) for span in self.content.spans(*run))
        return set(chain.from_iterable(map(self._generations_under, spans)))

    def _generations_under(self, span: range) -> range:
        step = self.generation_bytes
        return range(span[0] // step, span[-1] // step + 1) if span else range(0)

    def _check_range(self, generation: int) -> None:
        if not 0 <= generation < self.generations:
            raise IndexError(f"no generation {generation} among {self.generations}")

    def encode(self, *, blank: bool = False) -> bytes:
        """As it was parsed, or else as the lowest version that says it all, so that earlier releases can read it."""
        entries = self.entries
        digests, hashes = (bytes(len(each)) if blank else each for each in (entries.digests, self.hashes))
        if self.parsed:
            return b"".join([*(digests if each is entries.digests else each for each in self.parsed), hashes])
        offsets = entries.name_offsets
        name_lengths = array("H", map(operator.sub, islice(offsets, 1, None), offsets))
        target_lengths = array("H", bytes(2 * len(entries)))
        for index, target in entries.targets.items():
            target_lengths[index] = len(target)
        targets = b"".join(entries.targets.values())
        counts = [len(entries), self.size, self.generation_bytes, len(entries.name_bytes), len(targets)]
        wide = [entries.depths, name_lengths, target_lengths, entries.sizes, entries.mtimes]
        executable = _exec_bits(entries)
        parts: list[bytes | bytearray]
        left_out = entries.omitted or entries.excludes or entries.allows_empty or entries.checksum
        plain = not (entries.holes or entries.copies or entries.places or left_out)
        version = VERSION if self._has_outside_links else 2
        if version == 2 and plain and entries.modes == _usual_modes(entries.kinds, executable):
            parts, rows = [_HEADER.pack(1, *counts), entries.kinds, executable], b""
        else:
            table_counts, rows = tables.encode(entries)
            parts = [_HEADER.pack(version, *counts), table_counts, entries.kinds]
            wide.insert(0, entries.modes)
        for column in wide:
            raw = _little_endian(column).tobytes()
            parts += (raw[plane :: column.itemsize] for plane in range(column.itemsize))
        return b"".join([*parts, digests, entries.name_bytes, targets, rows, hashes])

    @staticmethod
    def parse(data: bytes | bytearray) -> "Manifest":
        parser = Parser()
        parser.feed(data)
        return parser.finish()


class Parser:
    """Checks and loads untrusted bytes as they come. Every limit is judged before names and digests arrive."""

    def __init__(self) -> None:
        self._steps = _read_manifest()
        self._wanted = next(self._steps)
        self._column = bytearray()
        self._columns: list[bytearray] = []
        self._manifest: Manifest | None = None

    def feed(self, data: bytes | bytearray) -> None:
        rest = memoryview(data)
        while self._manifest is None:
            room = self._wanted - len(self._column)
            self._column += rest[:room]
            rest = rest[room:]
            if len(self._column) < self._wanted:
                return
            column, self._column = self._column, bytearray()
            try:
                self._wanted = self._steps.send(column)
            except StopIteration as finished:
                finished.value.parsed = self._columns
                self._manifest = finished.value
            else:
                self._columns.append(column)
        if rest:
            raise invalid("its length does not match its header")

    def finish(self) -> Manifest:
        if self._manifest is None:
            raise invalid("its length does not match its header")
        return self._manifest


class Header(NamedTuple):
    entry_count: int
    size: int
    generation_bytes: int
    name_bytes: int
    target_bytes: int
    table_bytes: int = 0

    @property
    def generations(self) -> int:
        return -(-self.size // self.generation_bytes)

    @property
    def body_bytes(self) -> int:
        fixed = self.entry_count * _ENTRY_BYTES + self.generations * HASH_BYTES
        return fixed + self.name_bytes + self.target_bytes + self.table_bytes

    def check(self) -> None:
        check_limit("files, folders and links", self.entry_count, MAX_ENTRIES)
        check_limit("bytes of content", self.size, MAX_CONTENT_BYTES)
        if not 0 < self.generation_bytes <= MAX_GENERATION_BYTES:
            raise invalid(f"its generation size is not between 1 and {MAX_GENERATION_BYTES:,} bytes")
        check_limit("generations", self.generations, MAX_GENERATIONS)
        check_limit("bytes of manifest", _HEADER.size + self.body_bytes, MAX_MANIFEST_BYTES)


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ShiftcastError(
            f"the transfer has {count:,} {what}, past the limit of {limit:,}; send it in smaller parts"
        )


def is_plain_name(name: bytes) -> bool:
    """Whether it stays inside whatever folder it is put in."""
    return name not in (b"", b".", b"..") and 0x2F not in name and 0 not in name


def _little_endian(numbers: "array[int]") -> "array[int]":
    if sys.byteorder == "big":
        numbers = numbers[:]
        numbers.byteswap()
    return numbers


def _exec_bits(entries: Entries) -> bytes:
    owners = _little_endian(entries.modes).tobytes()[::2].translate(_IS_EXECUTABLE)
    return bytes(map(operator.gt, owners, entries.kinds))  # only a file's kind is 0


def _usual_modes(kinds: bytearray, executable: bytes | bytearray) -> "array[int]":
    """What the exec bits of version 1 stand for."""
    modes = [(usual_mode(kind), usual_mode(kind, True)) for kind in KINDS]
    return array("H", [modes[kind][bit] for kind, bit in zip(kinds, executable, strict=True)])


# Each reader below yields the number of bytes that it needs next, and is sent them.


def _read_manifest() -> Generator[int, bytearray, Manifest]:
    version, *counts = _HEADER.unpack((yield _HEADER.size))
    if VERSION < version < 1 << 16:
        raise ShiftcastError(f"the sender runs a newer shiftcast (manifest {version}); upgrade this one")
    if not 1 <= version <= VERSION:
        raise invalid("its header cannot be read")
    header = Header(*counts)
    header.check()
    rows = None
    if version > 1:
        rows = yield from tables.read_counts(header.entry_count)
        header._replace(table_bytes=rows.table_bytes).check()
    entries = yield from _read_entries(header, version)
    _link_parents(entries)
    if rows:
        yield from tables.read(entries, rows, header.size)
    manifest = Manifest(entries, header.generation_bytes, bytes((yield header.generations * HASH_BYTES)))
    if manifest.size != header.size or manifest.content.overlaps():
        raise invalid("its entries do not add up to its header")
    return manifest


def _read_entries(header: Header, version: int) -> Generator[int, bytearray, Entries]:
    count = header.entry_count
    if count == 0:
        raise invalid("it names nothing")
    entries = Entries()
    entries.kinds = yield count
    executable = (yield count) if version == 1 else bytearray()
    if entries.kinds.translate(None, bytes(KINDS)) or executable.translate(None, b"\0\1"):
        raise invalid("an entry is of an unknown kind")
    if version > 1:
        entries.modes = yield from _read_numbers("H", count)
        if _largest(entries.modes) > 0o777:
            raise invalid("an entry has more than permissions in its mode")
    entries.depths = yield from _read_numbers("H", count)
    levels = _largest(entries.depths) + 1
    check_limit("levels of folders", levels, MAX_DEPTH)
    name_lengths = yield from _read_numbers("H", count)
    longest_name = _largest(name_lengths)
    check_limit("bytes in one name", longest_name, MAX_NAME_BYTES)
    if levels * (longest_name + 1) > MAX_PATH_BYTES:  # few trees come near the limit
        check_limit("bytes in one path", longest_path(entries.depths, name_lengths), MAX_PATH_BYTES)
    target_lengths = yield from _read_numbers("H", count)
    check_limit("bytes in one link's target", _largest(target_lengths), MAX_PATH_BYTES)
    entries.sizes = yield from _read_numbers("Q", count)
    check_limit("bytes of content", sum(entries.sizes), MAX_CONTENT_BYTES)
    if (sum(name_lengths), sum(target_lengths)) != (header.name_bytes, header.target_bytes):
        raise invalid("its entries do not add up to its header")
    if version == 1:
        entries.modes = _usual_modes(entries.kinds, executable)
    entries.mtimes = yield from _read_numbers("q", count)
    entries.digests = yield count * DIGEST_BYTES
    entries.name_bytes = yield header.name_bytes
    entries.name_offsets = array("I", accumulate(name_lengths, initial=0))
    _split_targets(entries, target_lengths, (yield header.target_bytes))
    return entries


def _read_numbers(code: str, count: int) -> Generator[int, bytearray, "array[int]"]:
    """All lowest bytes come first, then all second ones and so on, which compresses far better."""
    column = array(code, [0]) * count
    with memoryview(column).cast("B") as raw:
        for plane in range(column.itemsize):
            data = yield count
            if data.count(0) < count:
                raw[plane :: column.itemsize] = data
    return _little_endian(column)


def _largest(column: "array[int]") -> int:
    if len(column) < _NUMPY_ENTRIES:
        return max(column)
    import numpy as np

    return int(np.asarray(column).max())


def longest_path(depths: "array[int]", name_lengths: "array[int]") -> int:
    """An entry's parent is the last one before it that is one level up."""
    before, longest = [0] * (MAX_DEPTH + 1), 0  # for each depth, the bytes before a name there
    for depth, length in zip(depths, name_lengths, strict=True):
        if (end := before[depth] + length) > longest:
            longest = end
        before[depth + 1] = end + 1
    return longest


def _split_targets(entries: Entries, lengths: "array[int]", data: bytearray) -> None:
    index, start = -1, 0
    while (index := entries.kinds.find(LINK, index + 1)) >= 0:
        target = entries.targets[index] = bytes(data[start : start + lengths[index]])
        if not target or 0 in target:
            raise invalid("a link has no target")
        start += len(target)
    if start != len(data):
        raise invalid("it has more targets than links")


def _link_parents(entries: Entries) -> None:
    """Turn depths into parents, checking on the way all that keeps a path inside the destination."""
    names, parents = bytes(entries.name_bytes), entries.parents
    has_separators = b"/" in names or 0 in names
    above: list[tuple[int, bytes]] = []  # for each open folder, its parent and its name
    level, parent, previous, start = 0, NO_PARENT, b"", 0  # sorted names cannot repeat
    for kind, depth, stop in zip(entries.kinds, entries.depths, entries.name_offsets[1:], strict=True):
        name, start = names[start:stop], stop
        if depth != level:
            if depth > level:
                raise invalid(f"{printable(name)} is not inside a folder")
            level, (parent, previous) = depth, above[depth]
            del above[depth:]
        parents.append(parent)
        if (has_separators or name < b"/") and not is_plain_name(name):
            path = printable(entries.path(len(parents) - 1))
            raise invalid(f"'{path}' is not a plain name inside the destination")
        if name <= previous:
            raise invalid(f"{printable(entries.path(len(parents) - 1))} is repeated or out of order")
        previous = name
        if kind == FILE:
            continue
        if entries.sizes[index := len(parents) - 1]:
            raise invalid(f"{printable(entries.path(index))} has content but is not a file")
        if kind == FOLDER:
            above.append((parent, name))
            level, parent, previous = depth + 1, index, b""
        elif depth == 0:
            raise invalid(f"the link {printable(name)} is not inside a folder")
