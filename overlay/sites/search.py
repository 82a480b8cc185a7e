"""Whom to dial once a swarm is known to have sites. Peers of one site look alike from anywhere else."""

from collections.abc import Callable, Iterable
from random import Random
from typing import NamedTuple, TypeVar

from ..wire.messages import MAX_ALIKE, Contact

MAX_NEAR, MAX_FAR, MAX_HINTS = 24, 96, 16
LONE_PROBES, SITE_PROBES, GATEWAY_PROBES = 32, 8, 12  # calls to strangers, in vain, before a peer gives up
RETRY_SECONDS, STRANGER_RETRY_SECONDS = 3.0, 30.0

T = TypeVar("T")
Free = Callable[[Contact], bool]  # neither linked nor being dialled


class _Far(NamedTuple):
    contact: Contact
    distance: float
    label: str


class SiteSearch:
    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._near: dict[bytes, Contact] = {}
        self._far: dict[bytes, _Far] = {}
        self._alike: dict[bytes, Contact] = {}  # to a peer of another site, these look as we do
        self._gateways: dict[bytes, list[Contact]] = {}  # of each site, by its first
        self._called_at: dict[bytes, float] = {}
        self._probes = self._gateway_probes = self._bridge_probes = 0

    def met(self, contact: Contact, distance: float, label: str, *, near: bool) -> None:
        for table in (self._near, self._far, self._alike):
            table.pop(contact.peer, None)
        if near:
            self._gateways.pop(contact.peer, None)
            self.hear_near([contact])
        elif contact.addresses:
            self._put(self._far, contact.peer, _Far(contact, distance, label), MAX_FAR)

    def hear_near(self, contacts: Iterable[Contact]) -> None:
        for contact in contacts:
            if contact.addresses and contact.peer not in self._far:
                self._put(self._near, contact.peer, contact, MAX_NEAR)

    def hear_far(self, alike: Iterable[Contact], gateways: list[Contact]) -> None:
        for contact in alike:
            if contact.addresses and contact.peer not in self._near:
                self._put(self._alike, contact.peer, contact, MAX_HINTS)
        if gateways and all(each.addresses and each.peer not in self._near for each in gateways):
            self._put(self._gateways, gateways[0].peer, gateways, MAX_HINTS)

    def refer(self, peer: bytes) -> list[Contact]:
        """Those who are most likely to share a site with a peer that we have met."""
        if not (asker := self._far.get(peer)):
            others = [each for each in self._near.values() if each.peer != peer]
            return self._rng.sample(others, min(len(others), MAX_ALIKE))
        alike = [each for each in self._far.values() if each.label == asker.label and each is not asker]
        alike.sort(key=lambda each: abs(each.distance - asker.distance))
        return [each.contact for each in alike[:MAX_ALIKE]]

    def near_calls(
        self, count: int, strangers: Iterable[Contact], free: Free, now: float, *, lone: bool
    ) -> list[Contact]:
        """Known peers of our site, then likely ones, then anybody."""
        calls = self._take(self._shuffled(self._near.values()), count, free, now, RETRY_SECONDS)
        for contact in calls:
            del self._near[contact.peer]  # it comes back if it answers
        count = min(count - len(calls), (LONE_PROBES if lone else SITE_PROBES) - self._probes)
        if count <= 0 or calls:
            return calls
        unmet = (each for each in strangers if each.peer not in self._far and each.peer not in self._near)
        calls = self._take(self._likely(), min(count, 2), free, now, STRANGER_RETRY_SECONDS)
        calls = calls or self._take(self._shuffled(unmet), min(count, 3), free, now, STRANGER_RETRY_SECONDS)
        self._probes += len(calls)
        return calls

    def bridge_calls(self, count: int, free: Free, now: float) -> list[Contact]:
        """Those whom other sites take for peers of ours. Our own neighbours would name only their island."""
        count = min(count, GATEWAY_PROBES - self._bridge_probes)
        calls = self._take(self._shuffled(self._likely()), count, free, now, STRANGER_RETRY_SECONDS)
        self._bridge_probes += len(calls)
        return calls

    def far_calls(
        self,
        count: int,
        strangers: Iterable[Contact],
        free: Free,
        now: float,
        *,
        standby: bool,
        cut_off: bool,
    ) -> list[Contact]:
        """Our counterparts in other sites, or else somebody who will name them."""
        counterparts = [each[-1 if standby else 0] for each in self._gateways.values()]
        calls = self._take(self._shuffled(counterparts), count, free, now, RETRY_SECONDS)
        self._gateways = {peer: each for peer, each in self._gateways.items() if set(calls).isdisjoint(each)}
        if calls or (self._gateway_probes >= GATEWAY_PROBES and not cut_off):
            return calls
        known = self._shuffled(each.contact for each in self._far.values())
        known += self._shuffled(each for each in strangers if each.peer not in self._near)
        calls = self._take(known, min(count, 3), free, now, STRANGER_RETRY_SECONDS)
        self._gateway_probes += len(calls)
        return calls

    def _likely(self) -> list[Contact]:
        """Said to be of our site, and not yet found to be far."""
        return [each for each in self._alike.values() if each.peer not in self._far]

    def _take(
        self, contacts: list[Contact], count: int, free: Free, now: float, rest: float
    ) -> list[Contact]:
        taken: list[Contact] = []
        for contact in contacts:
            if (
                len(taken) < count
                and now - self._called_at.get(contact.peer, -rest) >= rest
                and free(contact)
            ):
                taken.append(contact)
                self._called_at.pop(contact.peer, None)
                self._called_at[contact.peer] = now
                if len(self._called_at) > MAX_FAR:
                    del self._called_at[next(iter(self._called_at))]
        return taken

    def _shuffled(self, contacts: Iterable[Contact]) -> list[Contact]:
        self._rng.shuffle(listed := list(contacts))
        return listed

    def _put(self, table: dict[bytes, T], peer: bytes, entry: T, most: int) -> None:
        if peer not in table and len(table) >= most:
            del table[self._rng.choice(list(table))]
        table[peer] = entry
