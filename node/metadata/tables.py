"""What version 2 of the manifest adds after the columns: holes, copies, places, and what was left out."""

import struct
from array import array
from collections.abc import Generator
from typing import NamedTuple

from ..errors import ShiftcastError
from .entries import FILE, Entries, Omission

MAX_HOLES = 1 << 20
MAX_LISTED_OMISSIONS = 10_000
MAX_OMISSION_BYTES = 1 << 20

_COUNTS = struct.Struct("<5Q")
_HOLE = struct.Struct("<IQQ")  # entry, start, stop
_COPY = struct.Struct("<II?")  # entry, an earlier entry, whether the two are one file
_PLACE = struct.Struct("<IQ")  # entry, offset in the content

# Rows in the list of what was left out that are no paths. A release that does not know them warns and goes on.
_RULES = _EXCLUDE, _ALLOW_EMPTY, _CHECKSUM = 6, 7, 8


def invalid(cause: str) -> ShiftcastError:
    return ShiftcastError(f"the sender's manifest is not valid: {cause}; ask for a new ticket")


class Counts(NamedTuple):
    holes: int
    copies: int
    places: int
    omitted: int
    omission_bytes: int

    @property
    def table_bytes(self) -> int:
        rows = self.holes * _HOLE.size + self.copies * _COPY.size + self.places * _PLACE.size
        return _COUNTS.size + rows + self.omission_bytes


def encode(entries: Entries) -> tuple[bytes, bytes]:
    """The counts, which follow the header, and the tables."""
    holes = [
        _HOLE.pack(index, *hole)
        for index, edges in sorted(entries.holes.items())
        for hole in zip(edges[::2], edges[1::2], strict=True)
    ]
    copies = [
        _COPY.pack(index, entries.hard_links.get(index, original), index in entries.hard_links)
        for index, original in sorted(entries.copies.items())
    ]
    places = [_PLACE.pack(*place) for place in sorted(entries.places.items())]
    rules = [Omission(_ALLOW_EMPTY, b"nothing (--allow-empty)")] * entries.allows_empty
    rules += [Omission(_CHECKSUM, b"nothing (--checksum)")] * entries.checksum
    rules += (Omission(_EXCLUDE, pattern) for pattern in entries.excludes)
    omissions = bytearray()
    for reason, path in [*rules, *entries.omissions][:MAX_LISTED_OMISSIONS]:
        if len(omissions) + len(path) + 2 > MAX_OMISSION_BYTES:
            break
        omissions += b"%c%s\0" % (reason, path)
    counts = _COUNTS.pack(len(holes), len(copies), len(places), len(rules) + entries.omitted, len(omissions))
    return counts, b"".join([*holes, *copies, *places, omissions])


def read_counts(entry_count: int) -> Generator[int, bytearray, Counts]:
    counts = Counts(*_COUNTS.unpack((yield _COUNTS.size)))
    if counts.holes > MAX_HOLES or counts.omission_bytes > MAX_OMISSION_BYTES:
        raise invalid("its table of holes, or of what was left out, is past the limit")
    if max(counts.copies, counts.places) > entry_count:
        raise invalid("it has more copies or places than entries")
    return counts


def read(entries: Entries, counts: Counts, content_bytes: int) -> Generator[int, bytearray, None]:
    _read_holes(entries, (yield counts.holes * _HOLE.size))
    _read_copies(entries, (yield counts.copies * _COPY.size))
    for index, offset in _PLACE.iter_unpack((yield counts.places * _PLACE.size)):
        if index >= len(entries) or offset > content_bytes:
            raise invalid("a file lies outside the content")
        entries.places[index] = offset
    listed = bytes((yield counts.omission_bytes)).split(b"\0", MAX_LISTED_OMISSIONS)
    if listed.pop() or len(listed) > counts.omitted or not all(listed):
        raise invalid("its list of what was left out cannot be read")
    entries.omissions = [Omission(row[0], row[1:]) for row in listed if row[0] not in _RULES]
    entries.omitted = counts.omitted - len(listed) + len(entries.omissions)
    entries.excludes = [row[1:] for row in listed if row[0] == _EXCLUDE]
    entries.allows_empty = any(row[0] == _ALLOW_EMPTY for row in listed)
    entries.checksum = any(row[0] == _CHECKSUM for row in listed)


def _read_holes(entries: Entries, table: bytearray) -> None:
    previous = (-1, 0)
    for index, start, stop in _HOLE.iter_unpack(table):
        if index >= len(entries) or (index, start) <= previous or not start < stop <= entries.sizes[index]:
            raise invalid("a hole is outside its file or out of order")
        entries.holes.setdefault(index, array("Q")).extend((start, stop))
        previous = index, stop


def _read_copies(entries: Entries, table: bytearray) -> None:
    previous = -1
    for index, earlier, linked in _COPY.iter_unpack(table):
        sound = (
            max(previous, earlier) < index < len(entries)
            and entries.kinds[index] == entries.kinds[earlier] == FILE
            and entries.sizes[index] == entries.sizes[earlier]
            and index not in entries.holes
            and earlier not in (entries.hard_links if linked else entries.copies)
        )
        if not sound:
            raise invalid("a copy does not fit its original")
        entries.copies[index] = entries.original(earlier)
        if linked:
            entries.hard_links[index] = earlier
        previous = index
