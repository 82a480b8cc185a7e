"""Spreads the signed batches of hashes that follow a draft manifest. Each peer pulls them, in order, once."""

from collections.abc import Callable

from ..actions import Action, Published, Send
from ..wire.messages import MAX_HASH_BATCHES, MAX_WANTED_BATCHES, Hashes, HaveHashes, Violation, WantHashes
from .neighbour import Neighbour

PATIENCE = 1.0  # seconds without a batch, before another neighbour is asked


class LateHashes:
    def __init__(
        self, neighbours: dict[int, Neighbour], actions: list[Action], authentic: Callable[[Hashes], bool]
    ) -> None:
        self.batches: list[Hashes] = []
        self._neighbours = neighbours
        self._actions = actions
        self._authentic = authentic
        self._told = 0
        self._counts: dict[Neighbour, int] = {}  # how many each has
        self._owed: dict[Neighbour, int] = {}  # asked for, and still to come
        self._awaited_until = 0.0

    def join(self, neighbour: Neighbour) -> None:
        if self.batches:
            self._actions.append(Send(neighbour.link, HaveHashes(len(self.batches))))

    def leave(self, neighbour: Neighbour) -> None:
        self._counts.pop(neighbour, None)
        self._owed.pop(neighbour, None)

    def add(self, batch: Hashes) -> None:
        """The next one, known to be authentic."""
        self.batches.append(batch)
        self._actions.append(Published(batch))

    def handle(self, neighbour: Neighbour, message: HaveHashes | WantHashes | Hashes, now: float) -> bool:
        """True if it brought the next batch."""
        match message:
            case HaveHashes():
                self._counts[neighbour] = message.batches
            case WantHashes(first, batches):
                if first + batches > len(self.batches):
                    raise Violation("it asked for hashes that were not announced")
                self._actions += [
                    Send(neighbour.link, each) for each in self.batches[first : first + batches]
                ]
            case Hashes():
                if not (owed := self._owed.pop(neighbour, 0)):
                    raise Violation("it sent hashes that were not asked for")
                if owed > 1:
                    self._owed[neighbour] = owed - 1
                if message.number > len(self.batches) or message.number >= MAX_HASH_BATCHES:
                    raise Violation("it sent hashes out of turn")
                if message.number == len(self.batches):
                    if not self._authentic(message):
                        raise Violation("it sent forged hashes")
                    self._awaited_until = now + PATIENCE
                    self.add(message)
                    return True
        return False

    def poll(self, now: float) -> None:
        held = len(self.batches)
        if self._told < held:
            self._told = held
            lacking = (each for each in self._neighbours.values() if self._counts.get(each, 0) < held)
            self._actions += [Send(each.link, HaveHashes(held)) for each in lacking]
        if self._owed and now < self._awaited_until:
            return
        ahead = [each for each, count in self._counts.items() if count > held and each not in self._owed]
        if ahead:
            # The source's uplink is the scarcest.
            chosen = min(ahead, key=lambda each: (each.is_source, -self._counts[each], each.link))
            self._owed[chosen] = wanted = min(self._counts[chosen] - held, MAX_WANTED_BATCHES)
            self._awaited_until = now + PATIENCE
            self._actions.append(Send(chosen.link, WantHashes(held, wanted)))
