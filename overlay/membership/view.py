"""A bounded set of neighbours, found by peer exchange and repaired as peers leave."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from math import inf
from random import Random

from ..actions import Dial
from ..layout import Kind, Plan
from ..transfer.neighbour import Neighbour
from ..wire.messages import MAX_CONTACTS, Address, Contact

TARGET, LIVE_TARGET = 5, 6  # neighbours to look for; each further one costs announcements
SMALL_TARGET, SMALL_BYTES = 3, 2 << 20  # content that has arrived in the time that more handshakes would take
SOURCE_TARGET = 16  # for a source whose uplink its neighbours cannot pass on
MAX_BOOK, MAX_ORIGINS, MAX_PICKED = 64, 9, 96  # entries, so that no neighbour can make these tables grow
MAX_FAILURES = 3  # calls in a row, before a contact is taken to have gone
SPARE_SLOTS = 1  # slots above the target, kept for those who dial in
RESERVE_SLOTS = 6  # further slots, for the starving, which is how a partition heals
TENURE_SECONDS = 5.0  # before a neighbour may be pushed out of the reserve
WAITING_TENURE_SECONDS = 60.0  # while its first packet is on its way: on a slow uplink none would ever arrive


class Need(IntEnum):
    """How much a dialler needs the link. A full peer pushes a neighbour out only for real need."""

    NONE = 0
    FEW = 1  # under half its target; making room for it keeps the graph well mixed when many join at once
    STARVING = 2
    VISIT = 3  # wants no slot, only to report


@dataclass(slots=True)
class _Entry:
    contact: Contact
    retry_at: float = 0.0
    failures: int = 0


class Membership:
    """`origins` are the ticket's addresses, tried when nothing else works. `pinned` are always redialled.

    With `closed`, the pinned are all that is ever dialled, and nobody is introduced to anybody.
    Nobody is dialled before the time `dials_from`.
    """

    def __init__(
        self,
        own: bytes,
        rng: Random,
        *,
        target: int | None = None,
        origins: Sequence[Contact] = (),
        pinned: Sequence[Contact] = (),
        closed: bool = False,
        dials_from: float = 0.0,
    ) -> None:
        self.own = own
        self.target = target or TARGET
        self.limit = self.target + SPARE_SLOTS
        self.closed = closed
        self.neighbours: dict[int, Neighbour] = {}
        self._rng = rng
        self._dials_from = dials_from
        self._origins = [_Entry(contact) for contact in origins]
        self._pinned = [_Entry(contact) for contact in pinned]
        self._book: dict[bytes, _Entry] = {}
        self._met = 0
        self._dialling: dict[Contact, _Entry] = {}
        self._picked_at: dict[bytes, float] = {}  # the oldest first

    def __len__(self) -> int:
        return len(self._book)

    @property
    def contacts(self) -> Iterator[Contact]:
        return (entry.contact for entry in self._book.values() if not entry.failures)

    def fit(self, plan: Plan) -> None:
        if self.target == TARGET and plan.kind == Kind.LIVE:
            self.target = LIVE_TARGET
        elif self.target == TARGET and plan.kind == Kind.FILES and plan.content_size <= SMALL_BYTES:
            self.target = SMALL_TARGET
            self.limit = SOURCE_TARGET + SPARE_SLOTS if self.own == plan.source else self.limit

    def widen(self) -> None:
        self.target = max(self.target, SOURCE_TARGET)
        self.limit = self.target + SPARE_SLOTS

    def is_dialling(self, contact: Contact) -> bool:
        return contact in self._dialling

    def pick(
        self, contacts: Iterable[Contact], count: int, now: float, redial_seconds: float
    ) -> list[Contact]:
        """For a peer search: the first `count` that are worth a call, and were not picked in `redial_seconds`."""
        picked: list[Contact] = []
        for contact in contacts:
            due = now - self._picked_at.get(contact.peer, -inf) >= redial_seconds
            if len(picked) < count and due and self._may_dial(contact) and not self._is_linked(contact):
                picked.append(contact)
                self._picked_at.pop(contact.peer, None)
                self._picked_at[contact.peer] = now
                if len(self._picked_at) > MAX_PICKED:
                    del self._picked_at[next(iter(self._picked_at))]
        return picked

    def picked_since(self, time: float) -> int:
        return sum(at > time for at in self._picked_at.values())

    def learn(self, contacts: Iterable[tuple[bytes, tuple[Address, ...]]]) -> None:
        for contact in map(Contact._make, contacts):
            if contact.peer in self._book or not self._may_dial(contact):
                continue
            self._met += 1
            if len(self._book) >= MAX_BOOK:
                # Nearly a uniform sample of all who were met, so that joiners do not form a chain.
                if self._rng.random() > max(MAX_BOOK / self._met, 0.1):
                    continue
                del self._book[self._rng.choice(list(self._book))]
            self._book[contact.peer] = _Entry(contact)

    def add_origin(self, contact: Contact) -> None:
        if all(entry.contact != contact for entry in self._origins):
            self._origins = [*self._origins[:1], *self._origins[1:][2 - MAX_ORIGINS :], _Entry(contact)]

    def sample(self, asker: bytes, most: int = MAX_CONTACTS) -> list[Contact]:
        known = [each for each in self.contacts if each.peer != asker]
        return self._rng.sample(known, min(len(known), most))

    def neighbour_of(self, peer: bytes) -> Neighbour | None:
        return next((each for each in self.neighbours.values() if each.peer == peer), None)

    def place(
        self, newcomer: Neighbour, need: int, finished: bool, now: float, limit: int | None = None
    ) -> Neighbour | bool:
        """True if there is room, False if not, or the neighbour that must make way.

        Those of our site have slots apart from the others, so that far links never crowd them out.
        """
        source, limit = newcomer.is_source, limit or self.limit
        rivals = [each for each in self.neighbours.values() if each.near == newcomer.near]
        if self.closed or len(rivals) < limit:
            return len(self.neighbours) < 256
        movable = [each for each in rivals if not each.is_source and not self.is_pinned(each)]
        idle = [each for each in movable if each.stalled or (finished and each.finished)]
        if idle:
            return self._rng.choice(idle)
        if need == Need.STARVING or source or self.is_pinned(newcomer):
            if len(rivals) < limit + RESERVE_SLOTS:
                return True
            movable = [each for each in movable if source or now - each.since > _tenure(each)]
        elif newcomer.dialled:  # we asked for it
            return len(rivals) <= limit
        elif need != Need.FEW or finished:
            return False
        return self._rng.choice(movable) if movable else False

    def dials(
        self,
        now: float,
        *,
        seeking: bool,
        starving: bool,
        chosen: Sequence[tuple[Contact, Need]] | None = None,
        most: int | None = None,
        target: int | None = None,
    ) -> list[Dial]:
        """The calls to make now. Only a peer that is `seeking` looks beyond the pinned.

        `chosen` replaces the random choice, except that a starving peer still makes one. `most` limits the random
        calls under way, and `target` replaces the usual one.
        """
        if now < self._dials_from:
            return []

        def due(entries: Iterable[_Entry]) -> list[_Entry]:
            idle = (each for each in entries if each.retry_at <= now and each.contact not in self._dialling)
            return [each for each in idle if not self._is_linked(each.contact)]

        calls = [(entry, Need.STARVING) for entry in due(self._pinned)]
        if seeking and not self.closed:
            degree = len(self.neighbours) + len(self._dialling)
            target = target or self.target
            count = max(target - degree if chosen is None else 0, 2 if starving else 0)
            count = count if most is None else min(count, most - len(self._dialling))
            named = dict(chosen or ())
            calls += [(_Entry(each), need) for each, need in named.items()]
            known = (
                [each for each in due(self._book.values()) if each.contact not in named] if count > 0 else []
            )
            for entry in self._rng.sample(known, min(len(known), max(0, count))):
                need = Need.STARVING if starving else Need.FEW if 2 * degree < target else Need.NONE
                calls.append((entry, need))
                degree += 1
            if starving or not (degree or named):
                calls += [(entry, Need.STARVING if starving else Need.NONE) for entry in due(self._origins)]
        for entry, _ in calls:
            self._dialling[entry.contact] = entry
        return [Dial(entry.contact, need) for entry, need in calls]

    def answered(self, contact: Contact, peer: bytes, now: float) -> None:
        if entry := self._dialling.pop(contact, None):
            entry.failures = 0
            entry.retry_at = now + self._rng.uniform(1, 3)  # in case it turns us away
            if contact.peer not in (b"", peer):  # its address has a new owner
                self._book.pop(contact.peer, None)

    def unanswered(self, contact: Contact, now: float) -> None:
        if entry := self._dialling.pop(contact, None):
            entry.failures += 1
            entry.retry_at = now + min(0.25 * 2 ** min(entry.failures, 8), 5.0)
            if entry.failures >= MAX_FAILURES:
                self._book.pop(contact.peer, None)

    def parted(self, neighbour: Neighbour, now: float, *, for_good: bool) -> None:
        del self.neighbours[neighbour.link]
        if for_good:
            self._book.pop(neighbour.peer, None)
        elif entry := self._book.get(neighbour.peer):
            entry.retry_at = now + self._rng.uniform(2, 6)

    def is_pinned(self, neighbour: Neighbour) -> bool:
        return neighbour.is_relay or any(entry.contact == neighbour.dialled for entry in self._pinned)

    def _is_linked(self, contact: Contact) -> bool:
        return any(contact.peer == each.peer or contact == each.dialled for each in self.neighbours.values())

    def _may_dial(self, contact: Contact) -> bool:
        return bool(contact.addresses) and contact.peer != self.own and not self.closed


def _tenure(neighbour: Neighbour) -> float:
    return WAITING_TENURE_SECONDS if neighbour.awaits_first_packet else TENURE_SECONDS
