"""Passes on whom this peer has banned, so that a forger loses its place near the source.

Only those that draw on a forger can catch it, and they cannot prove it to others. So complaints ban nobody: they
make a neighbour a suspect, which is served last.
"""

from collections import Counter
from statistics import median_low

from ..actions import Action, Send
from ..transfer.neighbour import Neighbour
from ..wire.messages import MAX_COMPLAINTS, Complaint

LEAST_ACCUSERS = 2


class Complaints:
    def __init__(self, neighbours: dict[int, Neighbour], actions: list[Action]) -> None:
        self._neighbours = neighbours
        self._actions = actions
        self._own: list[bytes] = []

    def accuse(self, peer: bytes) -> None:
        self._own = [*self._own, peer][-MAX_COMPLAINTS:]
        for neighbour in self._neighbours.values():
            if neighbour.peer != peer:
                self.tell(neighbour)

    def tell(self, neighbour: Neighbour) -> None:
        if self._own:
            self._actions.append(Send(neighbour.link, Complaint(self._own)))

    def review(self) -> bool:
        """True if the suspects have changed.

        A suspect has more accusers than most neighbours, so to accuse everybody gains nothing.
        """
        neighbours = self._neighbours.values()
        accusers = Counter(peer for each in neighbours for peer in each.complaints)
        least = max(LEAST_ACCUSERS, median_low([accusers[each.peer] for each in neighbours] or [0]) + 1)
        changed = [each for each in neighbours if each.is_suspect != (accusers[each.peer] >= least)]
        for each in changed:
            each.is_suspect = not each.is_suspect
        return bool(changed)
