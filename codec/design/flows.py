"""Edge-disjoint paths from one source.

The search runs backwards from a receiver and so meets only its ancestors. A general max-flow routine resets
the whole graph for each of what may be thousands of receivers.
"""

from collections import defaultdict, deque
from collections.abc import Sequence

from .errors import DesignError

MAX_STEPS = 30_000_000


class Flows:
    """Edges are (tail, head, ...) tuples, and are named by their position."""

    def __init__(self, edges: Sequence[tuple[str, str, int]], source: str) -> None:
        self._edges = edges
        self._source = source
        self._steps = 0
        self._into: dict[str, list[int]] = defaultdict(list)
        for number, (_, head, _) in enumerate(edges):
            self._into[head].append(number)

    def to(self, receiver: str, wanted: int) -> tuple[int, set[int]]:
        """The size of a flow, which is `wanted` or else the most there is, and the edges that it uses."""
        used: set[int] = set()
        leaving: dict[str, set[int]] = defaultdict(set)
        for size in range(wanted):
            if not (path := self._augmenting_path(receiver, used, leaving)):
                return size, used
            for number in path:
                used ^= {number}
                leaving[self._edges[number][0]] ^= {number}
        return wanted, used

    def _augmenting_path(self, receiver: str, used: set[int], leaving: dict[str, set[int]]) -> list[int]:
        towards: dict[str, tuple[int, str]] = {receiver: (-1, receiver)}
        queue = deque([receiver])
        while queue and self._source not in towards:
            node = queue.popleft()
            moves = [(number, self._edges[number][0]) for number in self._into[node] if number not in used]
            moves += [(number, self._edges[number][1]) for number in sorted(leaving.get(node, ()))]
            self._steps += len(moves)
            for number, other in moves:
                if other not in towards:
                    towards[other] = number, node
                    queue.append(other)
        if self._steps > MAX_STEPS:
            raise DesignError("the network has too many paths to search; name fewer receivers or units")
        path, node = [], self._source
        while node in towards and node != receiver:
            number, node = towards[node]
            path.append(number)
        return path
