"""Keeps whom this peer has banned, and passes that on, so that a forger loses its place near the source.

Only those that draw on a forger can catch it, and they cannot prove it to others. So complaints ban nobody: they
make a neighbour a suspect, which is served last.
"""

from collections import Counter, deque
from collections.abc import Callable
from statistics import median_low

from ..transfer.component import Component, PeerContext
from ..transfer.neighbour import Neighbour
from ..wire.messages import MAX_COMPLAINTS, Complaint

LEAST_ACCUSERS = 2  # one alone may be the liar
MAX_BANS = 1024


class Complaints(Component):
    def __init__(self, context: PeerContext, on_suspects_changed: Callable[[], None]) -> None:
        self.handlers = {Complaint: self._on_complaint}
        self._context = context
        self._on_suspects_changed = on_suspects_changed
        self._banned: deque[bytes] = deque(maxlen=MAX_BANS)
        self._accused: dict[Neighbour, frozenset[bytes]] = {}  # the peers that each says it has banned

    def is_banned(self, peer: bytes) -> bool:
        return peer in self._banned

    def ban(self, peer: bytes) -> None:
        self._banned.append(peer)
        for neighbour in self._context.neighbours.values():
            if neighbour.peer != peer:
                self._tell(neighbour)

    def join(self, neighbour: Neighbour, now: float) -> None:
        if self._banned:
            self._tell(neighbour)
        self._review()

    def leave(self, neighbour: Neighbour, now: float) -> None:
        self._accused.pop(neighbour, None)
        self._review()

    def _on_complaint(self, neighbour: Neighbour, complaint: Complaint, now: float) -> None:
        self._accused[neighbour] = frozenset(complaint.peers)
        self._review()

    def _tell(self, neighbour: Neighbour) -> None:
        self._context.send(neighbour, Complaint(list(self._banned)[-MAX_COMPLAINTS:]))

    def _review(self) -> None:
        """A suspect has more accusers than most neighbours, so to accuse everybody gains nothing."""
        neighbours = self._context.neighbours.values()
        accusers = Counter(peer for peers in self._accused.values() for peer in peers)
        least = max(LEAST_ACCUSERS, median_low([accusers[each.peer] for each in neighbours] or [0]) + 1)
        changed = [each for each in neighbours if each.is_suspect != (accusers[each.peer] >= least)]
        for each in changed:
            each.is_suspect = not each.is_suspect
        if changed:
            self._on_suspects_changed()
