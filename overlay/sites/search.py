"""Whom to dial once a swarm is known to have sites. Peers of one site look alike from anywhere else."""

from collections.abc import Iterable
from random import Random
from typing import NamedTuple, TypeVar

from ..membership.view import Membership
from ..wire.messages import MAX_ALIKE, Contact

MAX_HINTS, MAX_FAR_PEERS = 24, 96  # in each table of hints, and in that of the far peers met
# A probe is a call on a guess. Its handshake may cross a narrow exit, so a peer makes few at once, and few in all.
PROBES_AT_ONCE, LONE_PROBES, SITE_PROBES, GATEWAY_PROBES = 3, 32, 8, 12
REDIAL_SECONDS, REPROBE_SECONDS = 3.0, 30.0  # a peer that was full soon has room; a wrong guess stays wrong

T = TypeVar("T")


class _FarPeer(NamedTuple):
    contact: Contact
    round_trip: float
    label: str


class SiteSearch:
    def __init__(self, membership: Membership, rng: Random) -> None:
        self._membership = membership
        self._rng = rng
        self._near: dict[bytes, Contact] = {}
        self._far: dict[bytes, _FarPeer] = {}
        self._alike: dict[bytes, Contact] = {}  # to a peer of another site, these look as we do
        self._gateways: dict[bytes, Contact] = {}  # the first of each other site
        self._near_probes = self._far_probes = self._bridge_probes = 0

    def met(self, contact: Contact, round_trip: float, label: str, *, near: bool) -> None:
        for table in (self._near, self._far, self._alike):
            table.pop(contact.peer, None)
        if near:
            self._gateways.pop(contact.peer, None)
            self.hear_near([contact])
        else:
            self._put(self._far, contact, _FarPeer(contact, round_trip, label), MAX_FAR_PEERS)

    def hear_near(self, contacts: Iterable[Contact]) -> None:
        for contact in contacts:
            if contact.peer not in self._far:
                self._put(self._near, contact, contact)

    def hear_far(self, alike: Iterable[Contact], gateways: Iterable[Contact]) -> None:
        for table, contacts in (self._alike, alike), (self._gateways, gateways):
            for contact in contacts:
                if contact.peer not in self._near:
                    self._put(table, contact, contact)

    def refer(self, peer: bytes) -> list[Contact]:
        """Those who are most likely to share a site with a peer that we have met."""
        if not (asker := self._far.get(peer)):
            others = [each for each in self._near.values() if each.peer != peer]
            return self._rng.sample(others, min(len(others), MAX_ALIKE))
        alike = [each for each in self._far.values() if each.label == asker.label and each is not asker]
        alike.sort(key=lambda each: abs(each.round_trip - asker.round_trip))
        return [each.contact for each in alike[:MAX_ALIKE]]

    def near_calls(self, count: int, now: float, *, lone: bool) -> list[Contact]:
        """Known peers of our site, or else likely ones, or else anybody."""
        if calls := self._take(self._near, count, now):
            return calls
        count = min(count, (LONE_PROBES if lone else SITE_PROBES) - self._near_probes)
        unmet = (each for each in self._unknown() if each.peer not in self._far)
        calls = self._probe(self._likely(), count, now) or self._probe(unmet, count, now)
        self._near_probes += len(calls)
        return calls

    def bridge_calls(self, count: int, now: float) -> list[Contact]:
        """Those whom other sites take for peers of ours. Our own neighbours would name only their island."""
        calls = self._probe(self._likely(), min(count, GATEWAY_PROBES - self._bridge_probes), now)
        self._bridge_probes += len(calls)
        return calls

    def far_calls(self, count: int, now: float, *, cut_off: bool) -> list[Contact]:
        """The gateways of other sites, or else somebody who will name them. A site that is `cut_off` never gives up."""
        calls = self._take(self._gateways, count, now)
        if not calls and (cut_off or self._far_probes < GATEWAY_PROBES):
            calls = self._probe(
                [*(each.contact for each in self._far.values()), *self._unknown()], count, now
            )
            self._far_probes += len(calls)
        return calls

    def _likely(self) -> list[Contact]:
        """Said to be of our site, and not yet found to be far."""
        return [each for each in self._alike.values() if each.peer not in self._far]

    def _unknown(self) -> Iterable[Contact]:
        return (each for each in self._membership.contacts if each.peer not in self._near)

    def _take(self, table: dict[bytes, Contact], count: int, now: float) -> list[Contact]:
        calls = self._pick(table.values(), count, now, REDIAL_SECONDS)
        for contact in calls:
            del table[contact.peer]  # it comes back if it answers
        return calls

    def _probe(self, contacts: Iterable[Contact], count: int, now: float) -> list[Contact]:
        return self._pick(contacts, min(count, PROBES_AT_ONCE), now, REPROBE_SECONDS)

    def _pick(self, contacts: Iterable[Contact], count: int, now: float, seconds: float) -> list[Contact]:
        self._rng.shuffle(shuffled := list(contacts))
        idle = (each for each in shuffled if not self._membership.is_dialling(each))
        return self._membership.pick(idle, count, now, seconds)

    def _put(self, table: dict[bytes, T], contact: Contact, entry: T, most: int = MAX_HINTS) -> None:
        if contact.addresses and contact.peer != self._membership.own:
            if contact.peer not in table and len(table) >= most:
                del table[self._rng.choice(list(table))]
            table[contact.peer] = entry
