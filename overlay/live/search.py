"""Finds neighbours that have room, by asking the present ones, and keeps the links that carry a stripe."""

from collections.abc import Iterable
from math import inf
from random import Random

from ..actions import Action, Dial
from ..membership.view import Membership, Need
from ..transfer.neighbour import Neighbour
from ..wire.messages import MAX_REFERRALS, Contact, Referral, Seek
from .parents import Parents
from .partner import Partner, Urgency

# Under the least a peer dials more, to have a choice of parents. The spare are taken only while no link is idle.
LEAST_NEIGHBOURS, USUAL_NEIGHBOURS, SPARE_NEIGHBOURS = 8, 12, 12
MOST_NEIGHBOURS = 256  # in a fixed topology
IDLE_SECONDS = 2.0  # before an unused link may make way
SEEK_SECONDS, LONGEST_SEEK_SECONDS = 0.3, 3.0  # a search that finds nothing slows down: the swarm may be full
SEEK_NEIGHBOURS = 3  # asked at a time, since each answer may lead to several calls
REDIAL_SECONDS, MOST_DIALS = 5.0, 12  # calls in that time, however many referrals come


class ParentSearch:
    def __init__(
        self,
        membership: Membership,
        partners: dict[int, Partner],
        parents: Parents,
        rng: Random,
        actions: list[Action],
    ) -> None:
        self._membership = membership
        self._partners = partners
        self._parents = parents
        self._rng = rng
        self._actions = actions
        self._seek_at = self._explore_at = 0.0
        self._lacking_since = inf

    def place(self, now: float) -> Neighbour | bool:
        """For a newcomer: True if there is room, False if not, or the neighbour that must make way."""
        membership, count = self._membership, len(self._partners)
        usual = max(USUAL_NEIGHBOURS, membership.target)
        if count < (MOST_NEIGHBOURS if membership.closed else usual):
            return True
        idle = [
            each
            for each in self._partners.values()
            if now - each.used_at > IDLE_SECONDS
            and not each.neighbour.is_source
            and not membership.is_pinned(each.neighbour)
        ]
        return (
            min(idle, key=lambda each: each.used_at).neighbour if idle else count < usual + SPARE_NEIGHBOURS
        )

    def on_seek(self, partner: Partner, seek: Seek, now: float) -> None:
        """Of the two, the one that is known to take calls is dialled."""
        found = []
        for link, other in self._partners.items():
            offer = other.offer
            costs = [
                offer.depths[stripe] + offer.urgencies[stripe]
                for stripe in seek.stripes
                if offer.depths[stripe]
                and (offer.urgencies[stripe] <= Urgency.NEEDED or offer.weights[stripe] <= seek.weight)
            ]
            if costs and other is not partner and other.neighbour.contact.addresses:
                found.append((min(costs) + 3 * self._rng.random(), link))
        contacts = []
        for other in (self._partners[link] for _, link in sorted(found)[:MAX_REFERRALS]):
            if partner.offer.reachable and not other.offer.reachable:
                other.send(Referral([partner.neighbour.contact]))
            else:
                contacts.append(other.neighbour.contact)
        if contacts:
            partner.send(Referral(contacts))

    def on_referral(self, partner: Partner, referral: Referral, now: float) -> None:
        self._dial(map(Contact._make, referral.contacts), now)

    def poll(self, now: float) -> None:
        parents, partners = self._parents, self._partners
        self._lacking_since = min(self._lacking_since, now) if parents.lacking else inf
        if self._membership.closed or not partners:
            return
        if parents.lacking and now >= self._seek_at:
            self._seek_at = now + min(SEEK_SECONDS + (now - self._lacking_since) / 2, LONGEST_SEEK_SECONDS)
            seek = Seek(parents.lacking, min(parents.weight(stripe) for stripe in parents.lacking))
            for partner in self._rng.sample(list(partners.values()), min(len(partners), SEEK_NEIGHBOURS)):
                partner.send(seek)
        few = len(partners) < LEAST_NEIGHBOURS
        if (few or now - self._lacking_since > 1) and now >= self._explore_at:
            self._explore_at = now + (SEEK_SECONDS if few else LONGEST_SEEK_SECONDS)
            self._dial(self._membership.sample(b""), now, most=1)

    def _dial(self, contacts: Iterable[Contact], now: float, most: int = MOST_DIALS) -> None:
        count = min(most, MOST_DIALS - self._membership.picked_since(now - REDIAL_SECONDS))
        picked = self._membership.pick(contacts, count, now, REDIAL_SECONDS)
        self._actions += [Dial(contact, Need.NONE) for contact in picked]
