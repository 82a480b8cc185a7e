"""Finds what need not be sent: holes, runs of zeros, hard links and equal files.

The content's layout is fixed before hashing, so this delays the ticket. It therefore takes a few samples, and
reads on only while what it finds pays for that. It passes over errors, which the hashing will meet and explain.
"""

import os
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import compress
from zlib import crc32

from ...overlay.ranges import Ranges, pairs
from ..fs import disk
from ..fs.status import is_as_listed
from ..metadata.entries import Entries
from ..metadata.flags import members
from ..metadata.tables import MAX_HOLES
from .listing import Columns

MIN_HOLE_BYTES = 16 << 10  # a shorter run of zeros is sent as it is
MIN_COPY_BYTES = 1 << 10  # a smaller file costs more to compare than to send
_BLOCK_BYTES = 4 << 10
_STEP_BYTES = 1 << 20
_READS_PER_SAVING = 4  # bytes that may be read in vain for each byte saved
_PROBES = 128  # for zeros, spread evenly over the content
_MIN_SPACING_BYTES, _MAX_SPACING_BYTES = 128 << 10, 64 << 20  # between probes, which delay the ticket
_FREE_SAMPLES, _ENTRIES_PER_FREE_SAMPLE = 512, 32  # files to sample before any saving, largest first
_FREE_BYTES, _FREE_SHARE = 16 << 20, 32  # to compare before anything is saved
_SAMPLE_BYTES, _MAX_SAMPLE_SPOTS = 1 << 10, 4


class Deduplication:
    """The scan calls `note` for all entries. Then `mark` fills in the entries' holes, copies and hard links."""

    def __init__(self, entries: Entries, locate: Callable[[bytes], bytes]) -> None:
        self._entries = entries
        self._locate = locate
        self._heartbeat: Callable[[], None] = lambda: None
        self._sparse: list[int] = []
        self._first_names: dict[int, int] = {}  # of the files that have other names
        self._buffers = bytearray(_STEP_BYTES), bytearray(_STEP_BYTES)
        self._credit = 0  # bytes that may still be read in vain
        self._samples = 0  # files that may still be sampled
        self._hole_count = 0
        self._fresh: list[int] = []

    def note(self, new: Columns) -> None:
        sizes, mtimes = self._entries.sizes, self._entries.mtimes
        if max(compress(new.links, new.is_file), default=0) > 1:
            for index, links, device, inode in new.of_files(new.indices, new.links, new.devices, new.inodes):
                first = (
                    self._first_names.setdefault(device << 64 | inode, index)
                    if links > 1 and inode
                    else index
                )
                if first != index and (sizes[first], mtimes[first]) == (sizes[index], mtimes[index]):
                    self._entries.hard_links[index] = first
        self._sparse += [
            index
            for index, size, blocks in zip(new.indices, new.sizes, new.blocks, strict=True)
            if size >= MIN_HOLE_BYTES and size >= MIN_HOLE_BYTES + 512 * blocks
        ]

    def mark(self, heartbeat: Callable[[], None], is_fresh: bytearray) -> None:
        """`heartbeat` may raise to cancel. Only fresh entries are opened: the others are marked already."""
        entries, self._heartbeat = self._entries, heartbeat
        self._fresh, self._first_names = list(members(is_fresh)), {}
        self._hole_count = sum(map(len, entries.holes.values())) // 2
        self._mark_equal_files()
        for index, first in entries.hard_links.items():
            entries.copies[index] = entries.original(first)
        for index in self._sparse:
            if index not in entries.copies and is_fresh[index]:
                self._mark_holes(index)
        self._mark_zeros()

    def _path(self, index: int) -> bytes:
        self._heartbeat()
        return self._locate(self._entries.path(index))

    def _mark_equal_files(self) -> None:
        self._samples = _FREE_SAMPLES + len(self._entries) // _ENTRIES_PER_FREE_SAMPLE
        self._credit = max(_FREE_BYTES, sum(self._entries.sizes) // _FREE_SHARE)
        for group in self._groups_of_one_size():
            if min(self._samples, self._credit) <= 0:
                return
            for equals in self._equal_files(group):
                first = min(equals)
                self._entries.copies.update((index, first) for index in equals if index != first)

    def _groups_of_one_size(self) -> Iterator[list[int]]:
        """The largest files come first. In a group, files of one name are together, and otherwise shuffled."""
        entries, counts = self._entries, Counter(map(self._entries.sizes.__getitem__, self._fresh))
        groups: dict[int, list[int]] = {}
        for index in self._fresh:
            size = entries.sizes[index]
            if size >= MIN_COPY_BYTES and counts[size] > 1 and index not in entries.hard_links:
                groups.setdefault(size, []).append(index)
        for size in sorted(groups, reverse=True):
            if len(groups[size]) > 1:
                yield sorted(groups[size], key=lambda index: crc32(entries.name(index)))

    def _equal_files(self, group: list[int]) -> list[list[int]]:
        size = self._entries.sizes[group[0]]
        alike: dict[int, list[list[int]]] = {}
        for index in group:
            if min(self._samples, self._credit) <= 0:
                break
            self._samples -= 1
            with suppress(OSError):
                classes = alike.setdefault(self._sample(index), [])
                equals = next((each for each in classes if self._are_equal(each[0], index)), None)
                if equals:
                    equals.append(index)
                    self._samples += 2 + _READS_PER_SAVING * size // _BLOCK_BYTES
                    self._credit += _READS_PER_SAVING * size
                else:
                    classes.append([index])
        return [equals for classes in alike.values() for equals in classes if len(equals) > 1]

    def _sample(self, index: int) -> int:
        size, checksum = self._entries.sizes[index], 0
        spots = min(_MAX_SAMPLE_SPOTS, 1 + size // _STEP_BYTES)
        view = memoryview(self._buffers[0])[:_SAMPLE_BYTES]
        with disk.opened(self._path(index)) as descriptor:
            for spot in range(spots):
                disk.read_at(descriptor, view, (size - _SAMPLE_BYTES) * (2 * spot + 1) // (2 * spots))
                checksum = crc32(view, checksum)
        return checksum

    def _are_equal(self, first: int, second: int) -> bool:
        entries, size = self._entries, self._entries.sizes[first]
        if self._credit <= 0:
            return False
        with disk.opened(self._path(first)) as one, disk.opened(self._path(second)) as other:
            same = os.path.sameopenfile(one, other) or self._have_equal_bytes(one, other, size)
            both = (first, one), (second, other)
            return same and all(is_as_listed(entries, index, os.fstat(each)) for index, each in both)

    def _have_equal_bytes(self, one: int, other: int, size: int) -> bool:
        data, read = Ranges(), 0
        data.update([*disk.allocated_ranges(one, 0, size), *disk.allocated_ranges(other, 0, size)])
        for start, stop in pairs(data.edges):
            for offset in range(start, stop, _STEP_BYTES):
                self._heartbeat()
                ours, theirs = (memoryview(buffer)[: stop - offset] for buffer in self._buffers)
                is_filled = disk.read_at(one, ours, offset) and disk.read_at(other, theirs, offset)
                read += len(ours)
                if not (is_filled and self._buffers[0].startswith(theirs)):
                    self._credit -= read
                    return False
        return True

    def _mark_holes(self, index: int) -> None:
        size = self._entries.sizes[index]
        with suppress(OSError), disk.opened(self._path(index)) as descriptor:
            edges = [edge for data in disk.allocated_ranges(descriptor, 0, size) for edge in data]
            self._add_holes(index, list(pairs([0, *edges, size])))

    def _mark_zeros(self) -> None:
        entries, self._credit = self._entries, 0
        large = [
            index
            for index in self._fresh
            if entries.sizes[index] >= MIN_HOLE_BYTES and index not in entries.copies
        ]
        spacing = min(max(_MIN_SPACING_BYTES, sum(map(entries.stored, large)) // _PROBES), _MAX_SPACING_BYTES)
        ahead = MIN_HOLE_BYTES  # bytes of content before the next probe
        for index in large:
            probed = []
            for start, stop in entries.data_ranges(index):
                if stop - start > ahead:
                    probed.append((range(start + ahead, stop, spacing), range(start, stop)))
                ahead = (ahead - (stop - start)) % spacing
            if probed:
                with suppress(OSError), disk.opened(self._path(index)) as descriptor:
                    found = [run for each in probed for run in self._zeros_around(descriptor, *each)]
                    self._add_holes(index, found)

    def _zeros_around(self, descriptor: int, probes: range, data: range) -> Iterator[tuple[int, int]]:
        """From each probe that finds zeros, read on in both directions."""
        steps, seen = data[::_STEP_BYTES], set[int]()
        view = memoryview(self._buffers[0])
        for probe in probes:
            self._heartbeat()
            first, sample = (probe - data.start) // _STEP_BYTES, view[: min(_BLOCK_BYTES, data.stop - probe)]
            if first in seen or not (disk.read_at(descriptor, sample, probe) and disk.is_zeros(sample)):
                continue
            for direction in (range(first, len(steps)), range(first - 1, -1, -1)):
                self._credit = max(self._credit, 1)
                for step in direction:
                    if step in seen or self._credit <= 0:
                        break
                    seen.add(step)
                    yield from self._zeros_in(descriptor, view[: data.stop - steps[step]], steps[step])

    def _zeros_in(self, descriptor: int, view: memoryview, offset: int) -> list[tuple[int, int]]:
        self._heartbeat()
        if not disk.read_at(descriptor, view, offset):
            return []
        step = len(view) if disk.is_zeros(view) else _BLOCK_BYTES
        blocks = ((at, min(at + step, len(view))) for at in range(0, len(view), step))
        runs = [(offset + start, offset + stop) for start, stop in blocks if disk.is_zeros(view[start:stop])]
        self._credit += (1 + _READS_PER_SAVING) * sum(stop - start for start, stop in runs) - len(view)
        return runs

    def _add_holes(self, index: int, runs: list[tuple[int, int]]) -> None:
        """Past the manifest's limit, the longest are kept."""
        known, zeros = self._entries.holes.get(index, ()), Ranges()
        zeros.update([*pairs(known), *runs])
        self._hole_count -= len(known) // 2
        holes = [(start, stop) for start, stop in pairs(zeros.edges) if stop - start >= MIN_HOLE_BYTES]
        holes = sorted(holes, key=lambda hole: hole[0] - hole[1])[: MAX_HOLES - self._hole_count]
        self._hole_count += len(holes)
        if holes:
            self._entries.holes[index] = array("Q", (edge for hole in sorted(holes) for edge in hole))
