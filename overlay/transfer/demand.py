"""Looks across what the neighbours hold: what each lacks, and whether together they lack anything."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice, zip_longest

from ...codec.span import Span
from ..layout import Layout
from ..wire.messages import MAX_SUPPLIERS, Report
from .neighbour import Neighbour


def next_needed(neighbours: Iterable[Neighbour], count: int) -> list[int]:
    """Up to `count` generations for a relay to hold: each neighbour's next, then each one's next but one."""
    queues = [
        islice(each.needs(), count + len(each.interest.urgent))
        for each in neighbours
        if each.draws and not (each.is_relay or each.stalled or each.is_rebuilding)
    ]
    needed = dict.fromkeys(each for turn in zip_longest(*queues) for each in turn if each is not None)
    return list(needed)[:count]


def suppliers_among(neighbours: Iterable[Neighbour]) -> tuple[bytes, ...]:
    """For a receiver's report: those that answer, and will go on holding what they have announced."""
    steady = (each for each in neighbours if each.keeps and not (each.stalled or each.retiring))
    return tuple(sorted(each.peer for each in steady))[:MAX_SUPPLIERS]


class Coverage:
    """Looks for a generation that lacks full rank among the neighbours that keep what they get.

    Each search begins where the last one stopped, and steps over runs, so it seldom visits more than a few.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._gap = 0

    def dependants(self, reports: Mapping[bytes, Report], neighbours: Collection[Neighbour]) -> list[Report]:
        """At the source: which of these unfinished receivers could not finish without it.

        Receivers that pass packets to each other all finish, if they and their suppliers together hold everything.
        """
        keepers = [
            each
            for each in neighbours
            if each.keeps and (each.finished or each.is_relay or each.peer in reports)
        ]
        dependants = []
        for group in _components(reports):
            reached = {peer for report in group for peer in (report.peer, *report.suppliers)}
            if not self.is_complete([each for each in keepers if each.peer in reached]):
                dependants += group
        return dependants

    def is_complete(self, keepers: list[Neighbour]) -> bool:
        if not keepers:
            return False
        first, end = self._layout.first, self._layout.end
        resume = max(first, self._gap)
        for generation, stop in (resume, end), (first, resume):
            while generation < stop:
                after = max(each.complete.next_missing(generation) for each in keepers)
                if after == generation and not self._has_full_rank(generation, keepers):
                    self._gap = generation
                    return False
                generation = max(after, generation + 1)
        return True

    def _has_full_rank(self, generation: int, keepers: list[Neighbour]) -> bool:
        if not (code := self._layout.code(generation)):
            return generation not in self._layout.unsettled
        span = Span(code)
        for keeper in keepers:
            keeper.add_vectors_to(span, generation)
        return span.rank == code.generation_size


def _components(reports: Mapping[bytes, Report]) -> Iterator[list[Report]]:
    """The connected components, where an edge joins two receivers that name each other as suppliers."""
    left = dict(reports)
    while left:
        group = [left.popitem()[1]]
        for report in group:
            for peer in report.suppliers:
                if peer in left and report.peer in left[peer].suppliers:
                    group.append(left.pop(peer))
        yield group
