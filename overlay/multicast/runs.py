"""Arithmetic on sets of generations that are given as edges. It never visits their members one by one."""

from collections.abc import Iterable, Sequence

from ..ranges import Ranges, pairs
from .wire import MAX_RUNS


def union(*sets: Sequence[int]) -> Ranges:
    """The edges may be anybody's: in any order, overlapping, or odd in number."""
    ranges = Ranges()
    ranges.update(run for edges in sets for run in pairs(edges[: len(edges) // 2 * 2]))
    return ranges


def without(edges: Sequence[int], *others: Sequence[int]) -> Ranges:
    ranges = union(edges)
    for other in others:
        for start, stop in pairs(other):
            ranges.remove(start, stop)
    return ranges


def common(sets: Iterable[Ranges], least: int) -> Ranges:
    """What is in at least `least` of the sets."""
    steps = sorted((edge, -1 if at % 2 else 1) for each in sets for at, edge in enumerate(each.edges))
    edges, depth = [], 0
    for edge, step in steps:
        if (depth >= least) != ((depth := depth + step) >= least):
            edges.append(edge)
    return union(edges)


def outline(ranges: Ranges) -> tuple[int, ...]:
    """Edges that fit in a datagram. The last run takes in all the later ones, and the gaps between them."""
    return (*ranges.edges[:-1][: 2 * MAX_RUNS - 1], *ranges.edges[-1:])
