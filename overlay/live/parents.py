"""The taking side of the mesh: which stripes this peer draws, and from whom.

A peer spends its uplink on its primary stripe, the one that reaches it soonest. There it has the weight to displace
children that pass nothing on, so each stripe spreads down a shallow tree of the peers whose primary stripe it is.
"""

from collections.abc import Iterable, Iterator
from math import inf
from random import Random
from typing import NamedTuple

from ..wire.messages import MAX_DEPTH, MAX_WEIGHT, Route, Subscribe, Unsubscribe
from .children import NOTICE_SECONDS, Children, no_route
from .generation import Generation
from .partner import Partner, Urgency
from .stripes import NEEDED
from .subscription import StripeSubscription
from .uplink import UploadSlots
from .window import Window

REFUSED_SECONDS, LATE_SECONDS = 0.5, 5.0  # before a neighbour that refused, or was late, is asked again
# Without a stripe for so long, a peer asks its neighbours to stretch their uplinks. Before the first generation
# it waits longer, since nothing is lost yet and a crowded parent would delay the whole stream.
DESPERATE_SECONDS, IDLE_DESPERATE_SECONDS = 0.6, 2.0
ORPHAN_SECONDS = 2.5  # for which children are kept and fed from repairs, so that a subtree does not scatter
MOVE_SECONDS = 0.8  # between moves to a shorter route, so that offers can catch up with each


class _Choice(NamedTuple):
    cost: float
    partner: Partner
    stripe: int


class Parents:
    def __init__(
        self,
        own: bytes,
        partners: dict[int, Partner],
        window: Window,
        children: Children,
        uplink: UploadSlots,
        rng: Random,
        stripes: int,
    ) -> None:
        self.current: dict[int, StripeSubscription] = {}
        self.systematic = False  # it takes no recoded packets
        self.wanted = NEEDED  # stripes for itself, besides those that its children draw
        self.dirty = True  # `choose` has something to review
        self.may_improve = True  # and so has the search for shorter routes
        self.lost = False  # a stripe that was counted on will not come
        self.lacking: list[int] = []  # stripes that no neighbour offers, of which it wants one
        self._own = own
        self._partners = partners
        self._window = window
        self._children = children
        self._uplink = uplink
        self._rng = rng
        self._stripes = range(stripes)
        self._pending: dict[int, StripeSubscription] = {}
        self._retired: list[StripeSubscription] = []
        self._orphaned: dict[int, float] = {}  # stripes with children and no parent, and since when
        self._short_since = inf
        self._move_at = 0.0

    def subscriptions(self) -> list[StripeSubscription]:
        return [*self.current.values(), *self._pending.values(), *self._retired]

    def weight(self, stripe: int, *, as_primary: bool = False) -> int:
        """How many children will depend on this peer for the stripe."""
        slots = min(self._uplink.slots[Urgency.BETTER], MAX_WEIGHT)
        if as_primary or stripe == self._children.primary:
            return slots
        return min(len(self._children.of(stripe)), slots // 2)

    def on_route(self, partner: Partner, route: Route, now: float) -> None:
        stripe, usable = route.stripe, 0 < len(route.path) < MAX_DEPTH and self._own not in route.path
        pending = self._pending.get(stripe)
        subscription = pending if pending and pending.partner is partner else self.current.get(stripe)
        if not subscription or subscription.partner is not partner:
            return
        self.dirty = self.may_improve = True
        if not usable:
            self._end(subscription, now, REFUSED_SECONDS, tell=bool(route.path))
            return
        subscription.path, subscription.leaving, subscription.broken = route.path, route.leaving, route.broken
        if subscription is pending:
            if old := self.current.get(stripe):
                self._retire(old, subscription.start, now)
            self.current[stripe] = self._pending.pop(stripe)
            self._orphaned.pop(stripe, None)
            if subscription.as_primary:
                self._children.set_primary(stripe)

    def on_news(self, generation: Generation, now: float) -> None:
        for each in self.current.values():
            if (
                each.owed_since == inf
                and generation.number >= each.start
                and (each.config.lead or not generation.small)
            ):
                each.owed_since = now

    def on_push(self, partner: Partner, stripe: int) -> None:
        if (each := self.current.get(stripe)) and each.partner is partner:
            each.on_push()

    def leave(self, partner: Partner, now: float) -> None:
        for each in self.subscriptions():
            if each.partner is partner:
                self._end(each, now, 0, tell=False)

    def tick(self, now: float) -> None:
        for each in list(self._pending.values()):
            each.partner.expect(each.since)
            if each.partner.is_unresponsive(now) or now - each.since > LATE_SECONDS / 2:
                self._end(each, now, LATE_SECONDS)
        for each in list(self.current.values()):
            late = each.late
            each.review(now)
            self.dirty |= each.late != late
            self.lost |= each.late > late
            if each.late and now - each.owed_since > 2 * each.timeout:
                self._end(each, now, LATE_SECONDS)
        if self._retired:
            self._retired = [each for each in self._retired if each.since + 2 * NOTICE_SECONDS > now]
        self.dirty |= bool(self.lacking or self._orphaned) or (self.may_improve and now >= self._move_at)
        self._orphaned = {stripe: at for stripe, at in self._orphaned.items() if now - at < ORPHAN_SECONDS}

    def choose(self, now: float) -> None:
        """Replace what is missing, or else improve; then tell parents and children what has changed."""
        self.dirty = False
        self._choose_primary()
        self._fill_stripes(now)
        if not self._pending and not self.lacking and self.may_improve and now >= self._move_at:
            self._move_at = now + MOVE_SECONDS * self._rng.uniform(0.5, 1.5)
            self.may_improve = self.wanted > 0 and self._improve(now)
        self._renew(self._trim(now), now)

    def _sound(self) -> set[int]:
        return {stripe for stripe, each in self.current.items() if each.is_sound}

    def _choose_primary(self) -> None:
        children = self._children
        primary, fed = children.primary, {stripe: len(children.of(stripe)) for stripe in self.current}
        if primary in self._orphaned or not fed:
            children.set_primary(primary if primary in self._orphaned else None)
            return
        best = min(fed, key=lambda stripe: (len(self.current[stripe].path), -fed[stripe], stripe != primary))
        if primary is None or not fed.get(primary) or fed[best] > fed[primary]:
            children.set_primary(best)

    def _fill_stripes(self, now: float) -> None:
        """Only a peer that is really without a stripe grows desperate: one with notice is still fed."""
        sound, primary = self._sound(), self._children.primary
        short = sum(not each.late for each in self.current.values()) < self.wanted
        self._short_since = min(self._short_since, now) if short else inf
        timeout = DESPERATE_SECONDS if self._window.layout.hashes else IDLE_DESPERATE_SECONDS
        urgency = Urgency.DESPERATE if now - self._short_since > timeout else Urgency.NEEDED
        self.lacking = []
        for stripe in [*self._orphaned, *self.current]:  # no other stripe will do for its children
            owed = (
                (len(sound) < NEEDED or stripe == primary)
                and stripe not in sound
                and self._children.of(stripe)
            )
            if owed and stripe not in self._pending and not self._take([stripe], urgency, inf, now):
                self.lacking.append(stripe)
        while len(sound | self._pending.keys()) < self.wanted:
            others = [each for each in self._stripes if each not in sound and each not in self._pending]
            if not self._take(others, urgency, inf, now, as_primary=primary is None and not self._pending):
                self.lacking = others
                break

    def _improve(self, now: float) -> bool:
        """One move to a shorter route, or away from a crowded parent, or one spare stripe."""
        current, children = self.current, self._children
        if (primary := children.primary) is None or primary not in current:
            return False
        depth = len(current[primary].path)
        # Children are worth a hop, unless the slot is at the source, where a stripe must spread at once.
        shallower = max(depth - 1, min(depth, 2)) if children.of(primary) else depth
        if self._take(self._stripes, Urgency.BETTER, shallower, now, as_primary=True):
            return True
        unheld = [stripe for stripe in self._stripes if stripe not in current]
        used = [stripe for stripe, each in current.items() if each.config.urgency != Urgency.SPARE]
        used.sort(key=lambda stripe: -len(current[stripe].path))
        deepest = len(current[used[0]].path) if used else 0
        for stripe in used:  # a leaf may change stripes, or go deeper to free a slot for one who needs it
            each, leaf = current[stripe], stripe != primary and not children.of(stripe)
            crowded = leaf and each.partner.offer.urgencies[stripe] > Urgency.NEEDED and len(each.path) > 1
            choices = [stripe, *unheld] if leaf and stripe == used[0] else [stripe]
            if self._take(choices, Urgency.BETTER, deepest + 1 if crowded else len(each.path), now):
                return True
        # With a fifth stripe it need not wait for the slowest, or for a parent that has fallen silent.
        return len(current) == NEEDED and self._take(unheld, Urgency.SPARE, deepest + 2, now)

    def _take(
        self, stripes: Iterable[int], urgency: int, under: float, now: float, *, as_primary: bool = False
    ) -> bool:
        """Ask the best neighbour for one of the stripes, if any offers it at a depth `under` that."""
        choices = [
            each for stripe in stripes for each in self._choices(stripe, urgency, under, as_primary, now)
        ]
        if not choices:
            return False
        _, partner, stripe = min(choices, key=lambda choice: choice.cost)
        start = self._window.next_unknown
        weight = self.weight(stripe, as_primary=as_primary)
        config = Subscribe(
            stripe, start, urgency, weight, not self.current, self._wants_systematic(stripe), False
        )
        self._pending[stripe] = StripeSubscription(partner, config, now, start, as_primary)
        self._retired = [
            each for each in self._retired if (each.partner, each.config.stripe) != (partner, stripe)
        ]
        partner.send(config)
        return True

    def _choices(
        self, stripe: int, urgency: int, under: float, as_primary: bool, now: float
    ) -> Iterator[_Choice]:
        offers = [each for each in self._partners.values() if 0 < each.offer.depths[stripe] < under]
        if not offers:
            return
        weight = self.weight(stripe, as_primary=as_primary)
        barred = [child.partner for child in self._children.of(stripe)]
        barred += [self.current[stripe].partner] if stripe in self.current else []
        parents = [each.partner for each in (*self.current.values(), *self._pending.values())]
        for partner in offers:
            depth, room = partner.offer.depths[stripe], partner.offer.urgencies[stripe]
            if partner in barred or partner.backoff[stripe] > now or partner.is_unresponsive(now):
                continue
            if room <= min(urgency, Urgency.BETTER) and not (urgency == Urgency.SPARE and partner in parents):
                strain = 0.0
            elif urgency == Urgency.SPARE:
                continue
            elif weight >= max(1, partner.offer.weights[stripe]):
                strain = 0.7
            elif room <= urgency:
                strain = 2.0 * (room - 1)
            else:
                continue
            cost = depth + strain + 10 * partner.neighbour.is_suspect + 5 * partner.round_trip  # in hops
            yield _Choice(cost + self._rng.random() / 5, partner, stripe)

    def _trim(self, now: float) -> int | None:
        """Drop what is not needed. Returns the stripe that is kept as a spare, if there is one."""
        sound, children = self._sound(), self._children
        primary, spare = children.primary, None
        if not self.wanted:
            surplus = [stripe for stripe in self.current if not children.of(stripe)]
        elif len(sound) < NEEDED or len(self.current) == NEEDED:
            surplus = []
        elif len(sound) == NEEDED:
            surplus = [
                stripe for stripe in self.current if stripe not in sound and stripe not in self._pending
            ]
            surplus = [stripe for stripe in surplus if stripe != primary or not children.of(stripe)]
        else:

            def worth(stripe: int) -> tuple[bool, int, float]:
                each = self.current[stripe]
                depth = len(each.path) + (each.config.urgency == Urgency.SPARE) / 2
                return stripe == primary, len(children.of(stripe)), -depth

            spare = min(self.current, key=worth)
            # It is kept only at a parent that can easily afford it.
            each = self.current[spare]
            kept = Urgency.SPARE in (each.config.urgency, *each.partner.offer.urgencies) or children.of(spare)
            surplus = [] if kept else [spare]
        for stripe in surplus:
            self._retire(self.current.pop(stripe), self._window.next_unknown, now)
            self._orphan(stripe, now)
        return spare

    def _renew(self, spare: int | None, now: float) -> None:
        children, window, sound = self._children, self._window, self._sound()
        lead = min(
            sound or self.current, key=lambda stripe: (len(self.current[stripe].path), stripe), default=None
        )
        for stripe, each in self.current.items():
            old, start, systematic = each.config, window.next_unknown, self._wants_systematic(stripe)
            urgency = Urgency.SPARE if stripe == spare else Urgency.NEEDED
            weight, leads = self.weight(stripe), stripe == lead
            changed = (weight, leads, systematic) != (old.weight, old.lead, old.systematic)
            changed |= (stripe == spare) != (old.urgency == Urgency.SPARE)
            if changed or each.start > start:  # the second if a neighbour was wrong about the edge
                if self.systematic and not old.systematic:  # what came recoded must come again
                    start, each.since = min(window.open, default=start), now
                each.start = min(each.start, start)
                each.config = Subscribe(stripe, start, urgency, weight, leads, systematic, True)
                each.partner.send(each.config)
            broken = each.broken or each.late
            # Children of earlier releases dial our parent if they lose us.
            route = Route(stripe, (*each.path, self._own), False, broken, [each.partner.neighbour.contact])
            children.set_route(route, offered=stripe != spare and not broken)
        for stripe, route in list(children.routes.items()):
            if stripe not in self.current:
                # The children of a stripe that will not be replaced must look elsewhere at once.
                unsought = len(sound) >= NEEDED and stripe != children.primary and stripe not in self._pending
                route = route._replace(leaving=route.leaving or unsought, broken=True)
                kept = stripe in self._orphaned and children.of(stripe)
                children.set_route(route if kept else no_route(stripe), offered=False)

    def _wants_systematic(self, stripe: int) -> bool:
        return self.systematic or any(child.config.systematic for child in self._children.of(stripe))

    def _retire(self, subscription: StripeSubscription, stop: int, now: float) -> None:
        """It still brings the generations before `stop`, unless it is late, so a move needs no repair."""
        stripe, partner = subscription.config.stripe, subscription.partner
        partner.send(Unsubscribe(stripe, 0 if subscription.late else stop))
        partner.backoff[stripe] = now + (LATE_SECONDS if subscription.late else 2 * NOTICE_SECONDS)
        if subscription.late:
            self.lost = True
        else:
            subscription.stop, subscription.since = stop, now
            self._retired.append(subscription)

    def _end(
        self, subscription: StripeSubscription, now: float, backoff: float, *, tell: bool = True
    ) -> None:
        stripe, partner = subscription.config.stripe, subscription.partner
        if tell:
            partner.send(Unsubscribe(stripe, 0))
        partner.backoff[stripe] = now + backoff
        if self._pending.get(stripe) is subscription:
            del self._pending[stripe]
        elif self.current.get(stripe) is subscription:
            del self.current[stripe]
            self._orphan(stripe, now)
        else:
            self._retired.remove(subscription)
        self.dirty = self.lost = True

    def _orphan(self, stripe: int, now: float) -> None:
        if self._children.of(stripe):
            self._orphaned[stripe] = now
