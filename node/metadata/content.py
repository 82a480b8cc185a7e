"""Where each file's bytes lie in the content. Holes and copies have none there."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

from .entries import Entries


class Extent(NamedTuple):
    """A part of one file that lies in one generation, at `[start:stop]` of the generation's bytes."""

    entry: int
    path: bytes
    file_offset: int
    start: int
    stop: int


class _Run(NamedTuple):
    """Consecutive entries that lie end to end, from `begin` up to `end` of the content."""

    begin: int
    end: int
    first: int


class ContentMap:
    """Files lie end to end in the entries' order, except that one with a place starts there.

    Content that no file covers is zeros.
    """

    def __init__(self, entries: Entries) -> None:
        self._entries = entries
        # The offsets, as if no file had a place.
        self._packed = packed = array("Q", accumulate(entries.stored_sizes(), initial=0))
        self._firsts = sorted({0, *entries.places})
        runs = (
            _Run(begin := entries.places.get(first, 0), begin + packed[stop] - packed[first], first)
            for first, stop in pairwise((*self._firsts, len(entries)))
        )
        self._runs = sorted(run for run in runs if run.end > run.begin)
        self._ends = [run.end for run in self._runs]
        self.size = max(self._ends, default=0)
        self.covered = packed[-1]  # by files
        # For each hole of a file: how many of the file's bytes the content holds before it.
        self._before_holes = {
            index: array("Q", accumulate(stop - start for start, stop in entries.data_ranges(index)))
            for index in entries.holes
        }

    def overlaps(self) -> bool:
        return any(earlier.end > later.begin for earlier, later in pairwise(self._runs))

    def span(self, index: int) -> range:
        """The offsets of an entry's bytes. It is empty for a copy."""
        first = self._firsts[bisect_right(self._firsts, index) - 1]
        shift = self._entries.places.get(first, 0) - self._packed[first]
        return range(self._packed[index] + shift, self._packed[index + 1] + shift)

    def spans(self, start: int, stop: int) -> Iterator[range]:
        """The offsets of a range of entries' bytes, in as few parts as their places allow."""
        placed = self._firsts[bisect_right(self._firsts, start) : bisect_left(self._firsts, stop)]
        for first, after in pairwise((start, *placed, stop)):
            yield range(self.span(first).start, self.span(after - 1).stop)

    def straddling(self, step: int) -> Iterator[int]:
        """The entries with bytes on both sides of a multiple of `step`."""
        for run in self._runs:
            shift, edge = run.begin - self._packed[run.first], run.begin
            while (edge := edge - edge % step + step) < run.end:
                index = bisect_right(self._packed, edge - shift) - 1
                if self._packed[index] + shift < edge:
                    yield index
                    edge = self._packed[index + 1] + shift

    def extents(self, begin: int, end: int) -> Iterator[Extent]:
        """What lies in `[begin:end]`, in order, with positions counted from `begin`."""
        packed, holes = self._packed, self._entries.holes
        for number in range(bisect_right(self._ends, begin), len(self._runs)):
            run = self._runs[number]
            if run.begin >= end:
                return
            shift = run.begin - packed[run.first]
            low, high, origin = max(begin, run.begin) - shift, min(end, run.end) - shift, begin - shift
            for index, path in self._entries.paths(bisect_right(packed, low) - 1, bisect_left(packed, high)):
                start, stop = max(packed[index], low), min(packed[index + 1], high)
                if start < stop:
                    extent = Extent(index, path, start - packed[index], start - origin, stop - origin)
                    if index in holes:
                        yield from self._around_holes(extent)
                    else:
                        yield extent

    def _around_holes(self, extent: Extent) -> Iterator[Extent]:
        """Split an extent whose offset counts no holes."""
        index, path, stored, start, stop = extent
        before, edges = self._before_holes[index], self._entries.holes[index]
        while start < stop:
            hole = bisect_right(before, stored)
            data_end = edges[2 * hole] if 2 * hole < len(edges) else self._entries.sizes[index]
            length = min(stop - start, before[hole] - stored)
            yield Extent(index, path, data_end - (before[hole] - stored), start, start + length)
            stored, start = stored + length, start + length

    def pieces(self, index: int, start: int, stop: int) -> Iterator[tuple[int | None, int]]:
        """`[start:stop]` of a file, as offsets in the content with lengths. A hole has no offset."""
        index = self._entries.original(index)
        offset = self.span(index).start
        for low, high in self._entries.data_ranges(index):
            if start < min(low, stop):
                yield None, min(low, stop) - start
                start = low
            if start >= stop:
                return
            if start < high:
                yield offset + start - low, min(high, stop) - start
                start = high
            offset += high - low
