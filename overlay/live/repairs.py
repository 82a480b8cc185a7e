"""Asks neighbours for what no parent will bring in time, and gives up on what nobody brings."""

from dataclasses import dataclass, field
from math import inf
from random import Random
from typing import NamedTuple

from ..layout import STREAM_GENERATIONS
from ..wire.messages import Decline, Repair
from .children import Children
from .generation import Generation
from .parents import Parents
from .partner import Partner, Urgency
from .stripes import ANY, PACKETS, STRIPE_PACKETS
from .subscription import StripeSubscription
from .window import WAIT_SECONDS, Window

REQUEST_SECONDS = 0.85  # for an answer, besides a round trip; it may join a queue at the neighbour
RETRY_SECONDS = 0.4  # before a neighbour is asked again, so that one with useless answers is passed over
REFUSED_SECONDS = 1.0  # for which a neighbour that has refused comes last
RUMOUR_SECONDS = 0.3  # for a parent to bring the generation that an offer has told of
MULTICAST_SECONDS = 0.5  # for multicast to complete a generation by itself

OVERLOADED = "the swarm's uplinks, or this peer's downlink, cannot carry the stream's rate"
POLLUTED = "a peer corrupted the data, and no good copy came in time"
UNSERVED = "no neighbour sent the data in time"


class _PendingRepair(NamedTuple):
    partner: Partner
    stripe: int
    packets: int
    until: float


@dataclass(slots=True)
class _Gap:
    """What is known of the packets that one open generation still lacks."""

    due: float = 0.0
    requests: list[_PendingRepair] = field(default_factory=list)
    failed: set[StripeSubscription] = field(default_factory=set)  # they have declined it, or are overdue
    retry_at: dict[int, float] = field(default_factory=dict)  # by link
    polluted: bool = False

    def settle(self, partner: Partner, stripe: int) -> bool:
        """The partner has answered for this stripe. True if it had been asked."""
        asked = len(self.requests)
        self.requests = [each for each in self.requests if (each.partner, each.stripe) != (partner, stripe)]
        return len(self.requests) < asked


class Repairs:
    """Packets that a subscription or a pending request will bring count as held until they are overdue."""

    def __init__(
        self,
        partners: dict[int, Partner],
        window: Window,
        parents: Parents,
        children: Children,
        rng: Random,
        stripes: int,
    ) -> None:
        self.due = inf
        self._partners = partners
        self._window = window
        self._parents = parents
        self._children = children
        self._rng = rng
        self._stripes = range(stripes)
        self._gaps: dict[int, _Gap] = {}
        self._declined_at = -inf

    def mark_dirty(self, generation: int | None = None) -> None:
        """Review this generation at the next poll, or all of them."""
        for number in self._window.open if generation is None else (generation,):
            if number in self._window.open:
                self._gaps.setdefault(number, _Gap()).due = self.due = -inf

    def on_push(self, partner: Partner, stripe: int, generation: Generation) -> None:
        if gap := self._gaps.get(generation.number):
            gap.settle(partner, stripe)

    def on_closed(self, generation: Generation) -> None:
        """It is whole, or given up. A parent has missed it only if somebody else could supply it."""
        if (gap := self._gaps.pop(generation.number, None)) and generation.data is not None:
            for each in gap.failed:
                each.on_miss()

    def on_purged(self, generation: Generation) -> None:
        self._gaps[generation.number] = _Gap(polluted=True)
        self.mark_dirty(generation.number)

    def on_decline(self, partner: Partner, decline: Decline, now: float) -> None:
        number, end = decline.generation, self._window.layout.end
        if number not in self._window.open and not end <= number < end + STREAM_GENERATIONS:
            return
        gap = self._gaps.setdefault(number, _Gap(due=inf))  # a refusal may overtake all news of it
        if gap.settle(partner, decline.stripe):
            partner.refused_at = now
        elif (each := self._parents.current.get(decline.stripe)) and each.partner is partner:
            each.owed_since = inf
            gap.failed.add(each)
        self._declined_at = now
        self.mark_dirty(decline.generation)

    def leave(self, partner: Partner) -> None:
        for gap in self._gaps.values():
            gap.requests = [request for request in gap.requests if request.partner is not partner]
        self.mark_dirty()

    def tick(self, now: float) -> None:
        """An offer may be the only news of a generation. It is not signed, so it earns one request and no more."""
        end = self._window.layout.end
        for partner in self._partners.values():
            if partner.offer.edge > end + 1 and now - partner.offer_at > RUMOUR_SECONDS:
                partner.send(Repair(partner.offer.edge - 2, 0, STRIPE_PACKETS, True, 1000))
                partner.offer = partner.offer._replace(edge=0)
                break

    def poll(self, now: float) -> None:
        if now < self.due:
            return
        for number, gap in list(self._gaps.items()):
            if generation := self._window.open.get(number):
                if gap.due <= now:
                    self._review(generation, gap, now)
            elif number < self._window.layout.end:
                del self._gaps[number]
        self.due = min((gap.due for gap in self._gaps.values()), default=inf)

    def _review(self, generation: Generation, gap: _Gap, now: float) -> None:
        gap.due = self._window.give_up_at(generation, now)
        if gap.due <= now:
            reason = OVERLOADED if now - self._declined_at < WAIT_SECONDS else UNSERVED
            self._window.skip(generation, POLLUTED if gap.polluted else reason, now)
            self.on_closed(generation)
            return
        if not self._parents.wanted and now < generation.seen_at + MULTICAST_SECONDS:
            gap.due = generation.seen_at + MULTICAST_SECONDS
            return
        self._fill(generation, gap, now)

    def _fill(self, generation: Generation, gap: _Gap, now: float) -> None:
        coming = self._expected(generation, gap, now)
        coming |= {request.stripe for request in gap.requests if request.stripe != ANY} - generation.arrived
        missing = PACKETS - generation.rank - STRIPE_PACKETS * len(coming)
        missing -= sum(request.packets for request in gap.requests if request.stripe == ANY)
        if generation.small or not generation.signed_hash:  # one answer may be all of it
            missing = 0 if coming else STRIPE_PACKETS
        while missing > 0 and self._partners:
            named = missing >= STRIPE_PACKETS or self._parents.systematic
            stripes = [
                each for each in self._stripes if each not in coming and each not in generation.arrived
            ]
            request = self._request(generation, gap, stripes if named and stripes else [ANY], missing, now)
            if not request:
                gap.due = min(gap.due, now + RETRY_SECONDS / 2)
                return
            coming.add(request.stripe)
            missing -= request.packets
            gap.due = min(gap.due, request.until)

    def _expected(self, generation: Generation, gap: _Gap, now: float) -> set[int]:
        """The stripes still to be expected. Brings `gap.due` forward."""
        expected = set()
        small = generation.small if generation.signed_hash else self._window.is_slow
        for each in self._parents.subscriptions():
            if small and not each.config.lead:
                continue
            stripe = each.config.stripe
            if (
                stripe in generation.arrived
                or not each.start <= generation.number < each.stop
                or each in gap.failed
            ):
                continue
            due = max(generation.seen_at, each.since) + each.timeout
            if now >= due or each.partner.is_unresponsive(now) or each.late:
                gap.failed.add(each)
                continue
            expected.add(stripe)
            gap.due = min(gap.due, due)
        for request in gap.requests:
            if request.until <= now:
                request.partner.refused_at = now + REFUSED_SECONDS
                request.partner.expect(request.until - REQUEST_SECONDS)
            else:
                gap.due = min(gap.due, request.until)
        gap.requests = [request for request in gap.requests if request.until > now]
        return expected

    def _request(
        self, generation: Generation, gap: _Gap, stripes: list[int], missing: int, now: float
    ) -> _PendingRepair | None:
        choices = [
            (self._cost(partner, stripe, generation, gap, now), partner.link, stripe)
            for partner in self._partners.values()
            if gap.retry_at.get(partner.link, now) <= now or self._is_helping(partner, gap, stripes)
            if not partner.is_unresponsive(now) and not 0 <= now - partner.refused_at < RETRY_SECONDS
            for stripe in stripes
        ]
        if not choices:
            return None
        _, link, stripe = min(choices)
        partner = self._partners[link]
        packets = min(missing, STRIPE_PACKETS) if stripe == ANY else STRIPE_PACKETS
        gap.retry_at[link] = now + RETRY_SECONDS
        request = _PendingRepair(partner, stripe, packets, now + partner.round_trip + REQUEST_SECONDS)
        gap.requests.append(request)
        waited = now - generation.seen_at
        partner.send(Repair(generation.number, stripe, packets, self._parents.systematic, int(waited * 1000)))
        return request

    def _is_helping(self, partner: Partner, gap: _Gap, stripes: list[int]) -> bool:
        """It may be asked for several stripes at once, since it may be the only neighbour."""
        return stripes != [ANY] and any(request.partner is partner for request in gap.requests)

    def _cost(self, partner: Partner, stripe: int, generation: Generation, gap: _Gap, now: float) -> float:
        """Roughly the hops that the packets must still take, and more for a neighbour that is likely to refuse."""
        offer, route = partner.offer, self._children.routes.get(stripe)
        depth = offer.depths[stripe] if stripe != ANY else 0
        if offer.edge > generation.number + 1 or partner.neighbour.is_source:
            cost = 1.0
        elif depth and not (route and depth >= len(route.path)):  # or else it may wait for the same packets
            cost = depth
        else:
            cost = max(offer.depths) + 2 if any(offer.depths) else 20
        cost += 1.5 * min(*offer.urgencies, Urgency.DESPERATE) + 5 * partner.round_trip + self._rng.random()
        failed = any(each.partner is partner and each.config.stripe == stripe for each in gap.failed)
        cost += 8 * (now - partner.refused_at < REFUSED_SECONDS) + 8 * (
            failed or partner.neighbour.is_suspect
        )
        return cost + 2 * sum(request.partner is partner for request in gap.requests) - (route is not None)
