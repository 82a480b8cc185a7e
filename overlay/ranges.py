"""A set of generation numbers that stays small while it is mostly runs."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")


class Ranges:
    def __init__(self, members: Iterable[int] = ()) -> None:
        self.edges: list[int] = []  # start, stop, start, stop...; strictly increasing
        for member in members:
            self.add(member, member + 1)

    def __contains__(self, member: int) -> bool:
        return bisect_right(self.edges, member) & 1 == 1

    def __len__(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    def add(self, start: int, stop: int) -> None:
        self._set(start, stop, inside=True)

    def remove(self, start: int, stop: int) -> None:
        self._set(start, stop, inside=False)

    def update(self, runs: Iterable[tuple[int, int]]) -> None:
        """Add many runs in one pass over the edges, where adding each in turn would move them all."""
        old, edges, kept = self.edges, list[int](), 0
        for start, stop in sorted(run for run in runs if run[0] < run[1]):
            low, high = bisect_left(old, start, kept), bisect_right(old, stop, kept)
            edges += old[kept:low]
            if len(edges) % 2 == 0:
                if edges and start <= edges[-1]:
                    stop = max(stop, edges.pop())
                else:
                    edges.append(start)
            if high % 2 == 0:
                edges.append(stop)
            kept = high
        self.edges = edges + old[kept:]

    def next_missing(self, start: int) -> int:
        index = bisect_right(self.edges, start)
        return self.edges[index] if index & 1 else start

    def missing(self, start: int, stop: int) -> Iterator[int]:
        """The numbers of [start, stop) that are not members, in order."""
        while (start := self.next_missing(start)) < stop:
            index = bisect_right(self.edges, start)
            gap = range(start, min([stop, *self.edges[index : index + 1]]))
            yield from gap
            start = gap.stop

    def within(self, runs: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
        """The runs of members that lie in these runs."""
        found: list[tuple[int, int]] = []
        for start, stop in runs:
            low, high = bisect_right(self.edges, start), bisect_left(self.edges, stop)
            if start < stop:
                found += pairs([start] * (low & 1) + self.edges[low:high] + [stop] * (high & 1))
        return found

    def _set(self, start: int, stop: int, inside: bool) -> None:
        if start < stop:
            low, high = bisect_left(self.edges, start), bisect_right(self.edges, stop)
            self.edges[low:high] = [start] * (low & 1 != inside) + [stop] * (high & 1 != inside)


def pairs(edges: Sequence[int]) -> Iterator[tuple[int, int]]:
    return zip(edges[::2], edges[1::2], strict=True)


def chunks(items: Sequence[T], most: int) -> Iterator[Sequence[T]]:
    """In order, as many at a time as one message may hold."""
    return (items[start : start + most] for start in range(0, len(items), most))
