"""The taking side of the mesh: which stripes this peer draws, and from whom.

A peer spends its uplink on its `home`, the stripe that reaches it soonest. There it has the weight to displace
children that pass nothing on, so each stripe spreads down a shallow tree of the peers whose home it is.
"""

from collections.abc import Iterable, Iterator
from math import inf
from random import Random
from typing import NamedTuple

from ..wire.messages import MAX_DEPTH, MAX_WEIGHT, Contact, Route, Subscribe, Unsubscribe
from .children import NOTICE_SECONDS, Children, no_route
from .generation import Generation
from .partner import Partner, Urgency
from .stripes import NEEDED
from .subscription import StripeSubscription
from .uplink import UploadSlots
from .window import Window

REFUSED_SECONDS, LATE_SECONDS = 0.5, 5.0  # before that neighbour is asked again
DESPERATE_SECONDS, IDLE_DESPERATE_SECONDS = 0.6, 2.0  # the second before the first generation
ORPHAN_SECONDS = 2.5  # for which children are fed from repairs while their stripe is sought
MOVE_SECONDS = 0.8  # between moves to a shorter route
HOP_LAG = 0.08  # until it is measured
CATCH_UP = 4  # generations that a new parent is asked for; older ones are spread over the neighbours


class _Choice(NamedTuple):
    cost: float
    partner: Partner
    stripe: int
    depth: int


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
        self.exact = False  # it takes no recoded packets
        self.wanted = NEEDED  # stripes for itself, besides those that its children draw
        self.stirred = True  # `choose` has something to look at
        self.hopeful = True  # and so has the search for shorter routes
        self.lost = False  # a stripe that was counted on will not come
        self.lacking: list[int] = []  # stripes that no neighbour offers, of which it wants one
        self.introductions: list[Contact] = []  # the parents of lost parents, which now have a place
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

    def weight(self, stripe: int, *, as_home: bool = False) -> int:
        """How many children will depend on this peer for the stripe."""
        places = min(self._uplink.places[Urgency.BETTER], MAX_WEIGHT)
        if as_home or stripe == self._children.home:
            return places if places <= NEEDED else places - places % NEEDED
        return min(len(self._children.of(stripe)), places // 2)

    def on_route(self, partner: Partner, route: Route, now: float) -> None:
        stripe, usable = route.stripe, 0 < len(route.path) < MAX_DEPTH and self._own not in route.path
        pending = self._pending.get(stripe)
        subscription = pending if pending and pending.partner is partner else self.current.get(stripe)
        if not subscription or subscription.partner is not partner:
            return
        self.stirred = self.hopeful = True
        if not usable:
            self._end(subscription, now, REFUSED_SECONDS, tell=bool(route.path))
            return
        subscription.lag += HOP_LAG * max(0, len(route.path) - len(subscription.path or route.path))
        _, subscription.path, subscription.leaving, subscription.broken, subscription.above = route
        if subscription is pending:
            if old := self.current.get(stripe):
                self._retire(old, subscription.start, now)
            self.current[stripe] = self._pending.pop(stripe)
            self._orphaned.pop(stripe, None)
            if subscription.as_home:
                self._children.home = stripe

    def on_news(self, generation: Generation, now: float) -> None:
        for each in self.current.values():
            if (
                each.owed_since == inf
                and generation.number >= each.start
                and (each.terms.lead or not generation.small)
            ):
                each.owed_since = now

    def on_push(self, partner: Partner, stripe: int, generation: Generation, now: float) -> None:
        if (each := self.current.get(stripe)) and each.partner is partner:
            timely = not generation.small and generation.seen_at > each.since
            each.on_push(generation.number, now - generation.seen_at if timely else None, now)

    def leave(self, partner: Partner, now: float) -> None:
        for each in self.subscriptions():
            if each.partner is partner:
                if self._children.of(each.terms.stripe):
                    self.introductions += map(Contact._make, each.above)
                self._end(each, now, 0, tell=False)

    def tick(self, now: float) -> None:
        for each in list(self._pending.values()):
            each.partner.expect(each.since)
            if each.partner.is_mute(now) or now - each.since > LATE_SECONDS / 2:
                self._end(each, now, LATE_SECONDS)
        for each in list(self.current.values()):
            late = each.late
            each.review(now)
            self.stirred |= each.late != late
            self.lost |= each.late > late
            if each.late and now - each.owed_since > 2 * each.most_patience:
                self._end(each, now, LATE_SECONDS)
        if self._retired:
            self._retired = [each for each in self._retired if each.since + 2 * NOTICE_SECONDS > now]
        self.stirred |= bool(self.lacking or self._orphaned) or (self.hopeful and now >= self._move_at)
        self._orphaned = {stripe: at for stripe, at in self._orphaned.items() if now - at < ORPHAN_SECONDS}

    def choose(self, now: float) -> None:
        """Mend what is missing, or else improve; then tell parents and children what has changed."""
        self.stirred = False
        self._choose_home()
        self._mend(now)
        if not self._pending and not self.lacking and self.hopeful and now >= self._move_at:
            self._move_at = now + MOVE_SECONDS * self._rng.uniform(0.5, 1.5)
            self.hopeful = self.wanted > 0 and self._improve(now)
        self._renew(self._trim(now), now)

    def _sound(self) -> set[int]:
        return {stripe for stripe, each in self.current.items() if each.is_sound}

    def _choose_home(self) -> None:
        children = self._children
        home, fed = children.home, {stripe: len(children.of(stripe)) for stripe in self.current}
        if home in self._orphaned or not fed:
            children.home = home if home in self._orphaned else None
            return
        best = min(fed, key=lambda stripe: (len(self.current[stripe].path), -fed[stripe], stripe != home))
        if home is None or not fed.get(home) or fed[best] > fed[home]:
            children.home = best
        children.changed |= children.home != home

    def _mend(self, now: float) -> None:
        """Only a peer that is really without a stripe grows desperate: one with notice is still fed."""
        sound, home = self._sound(), self._children.home
        short = sum(not each.late for each in self.current.values()) < self.wanted
        self._short_since = min(self._short_since, now) if short else inf
        patience = DESPERATE_SECONDS if self._window.layout.hashes else IDLE_DESPERATE_SECONDS
        urgency = Urgency.DESPERATE if now - self._short_since > patience else Urgency.NEEDED
        self.lacking = []
        for stripe in [*self._orphaned, *self.current]:  # no other stripe will do for its children
            owed = (
                (len(sound) < NEEDED or stripe == home) and stripe not in sound and self._children.of(stripe)
            )
            if owed and stripe not in self._pending and not self._take([stripe], urgency, inf, now):
                self.lacking.append(stripe)
        while len(sound | self._pending.keys()) < self.wanted:
            others = [each for each in self._stripes if each not in sound and each not in self._pending]
            if not self._take(others, urgency, inf, now, as_home=home is None and not self._pending):
                self.lacking = others
                break

    def _improve(self, now: float) -> bool:
        """One move to a shorter route, or away from a crowded parent, or one spare stripe."""
        current, children = self.current, self._children
        if (home := children.home) is None or home not in current:
            return False
        depth = len(current[home].path)
        # Children are worth a hop, unless the place is at the source, where a stripe must spread at once.
        shallower = max(depth - 1, min(depth, 2)) if children.of(home) else depth
        if self._take([home], Urgency.BETTER, depth, now):
            return True
        if self._take(self._stripes, Urgency.BETTER, shallower, now, as_home=True):
            return True
        unheld = [stripe for stripe in self._stripes if stripe not in current]
        used = [stripe for stripe, each in current.items() if each.terms.urgency != Urgency.SPARE]
        used.sort(key=lambda stripe: -len(current[stripe].path))
        deepest = len(current[used[0]].path) if used else 0
        for stripe in used:
            each, leaf = current[stripe], stripe != home and not children.of(stripe)
            crowded = leaf and each.partner.offer.urgencies[stripe] > Urgency.NEEDED and len(each.path) > 1
            choices = [stripe, *unheld] if leaf and stripe == used[0] else [stripe]
            if self._take(choices, Urgency.BETTER, deepest + 1 if crowded else len(each.path), now):
                return True
        return len(current) == NEEDED and self._take(unheld, Urgency.SPARE, deepest + 2, now)

    def _take(
        self, stripes: Iterable[int], urgency: int, under: float, now: float, *, as_home: bool = False
    ) -> bool:
        """Ask the best neighbour for one of the stripes, if any offers it at a depth `under` that."""
        choices = [each for stripe in stripes for each in self._choices(stripe, urgency, under, as_home, now)]
        if not choices:
            return False
        _, partner, stripe, depth = min(choices, key=lambda choice: choice.cost)
        start = self._window.next_unknown
        if sum(not each.late for each in self.current.values()) < self.wanted:
            lacks = (each for each, held in self._window.open.items() if stripe not in held.arrived)
            start = min((each for each in lacks if each >= start - CATCH_UP), default=start)
        weight = self.weight(stripe, as_home=as_home)
        terms = Subscribe(stripe, start, urgency, weight, not self.current, self._wants_exact(stripe), False)
        nearest = min((len(each.path) for each in self.current.values()), default=1)
        lag = partner.round_trip + HOP_LAG * max(0, depth - nearest)
        self._pending[stripe] = StripeSubscription(partner, terms, now, start, lag, as_home)
        self._retired = [
            each for each in self._retired if (each.partner, each.terms.stripe) != (partner, stripe)
        ]
        partner.send(terms)
        return True

    def _choices(
        self, stripe: int, urgency: int, under: float, as_home: bool, now: float
    ) -> Iterator[_Choice]:
        offers = [each for each in self._partners.values() if 0 < each.offer.depths[stripe] < under]
        if not offers:
            return
        weight, route = self.weight(stripe, as_home=as_home), self._children.routes.get(stripe)
        barred = [child.partner for child in self._children.of(stripe)]
        own_depth = len(route.path) if route and barred else inf
        barred += [self.current[stripe].partner] if stripe in self.current else []
        parents = [each.partner for each in (*self.current.values(), *self._pending.values())]
        for partner in offers:
            depth, room = partner.offer.depths[stripe], partner.offer.urgencies[stripe]
            if partner in barred or partner.backoff[stripe] > now or partner.is_mute(now):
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
            cost = (
                depth
                + strain
                + 10 * partner.neighbour.is_suspect
                + 0.4 * parents.count(partner)
                + 5 * partner.round_trip
                + self._rng.random() / 5
            )
            yield _Choice(cost + 2 * (depth > own_depth), partner, stripe, depth)  # it may be a descendant

    def _trim(self, now: float) -> int | None:
        """Drop what is not needed. Returns the stripe that is kept as a spare, if there is one."""
        sound, children = self._sound(), self._children
        home, spare = children.home, None
        if not self.wanted:
            surplus = [stripe for stripe in self.current if not children.of(stripe)]
        elif len(sound) < NEEDED or len(self.current) == NEEDED:
            surplus = []
        elif len(sound) == NEEDED:
            surplus = [
                stripe for stripe in self.current if stripe not in sound and stripe not in self._pending
            ]
            surplus = [stripe for stripe in surplus if stripe != home or not children.of(stripe)]
        else:

            def worth(stripe: int) -> tuple[bool, int, float]:
                each = self.current[stripe]
                depth = len(each.path) + (each.terms.urgency == Urgency.SPARE) / 2
                return stripe == home, len(children.of(stripe)), -depth

            spare = min(self.current, key=worth)
            # It is kept only at a parent that can easily afford it.
            each = self.current[spare]
            kept = each.terms.urgency == Urgency.SPARE or each.partner.has_spare or children.of(spare)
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
            urgency = Urgency.SPARE if stripe == spare else Urgency.NEEDED
            terms = (urgency, self.weight(stripe), stripe == lead, self._wants_exact(stripe))
            changed = terms[1:] != each.terms[3:6] or (stripe == spare) != (
                each.terms.urgency == Urgency.SPARE
            )
            start = window.next_unknown
            if changed or each.start > start:  # the second if a neighbour was wrong about the edge
                if terms[3] and not each.terms.exact and self.exact:  # what came recoded must come again
                    start, each.since = min(window.open, default=start), now
                each.start = min(each.start, start)
                each.terms = Subscribe(stripe, start, *terms, True)
                each.partner.send(each.terms)
            broken = each.broken or each.late
            route = Route(stripe, (*each.path, self._own), False, broken, [each.partner.neighbour.contact])
            children.set_route(route, offered=stripe != spare and not broken)
        for stripe, route in list(children.routes.items()):
            if stripe not in self.current:
                unsought = len(sound) >= NEEDED and stripe != children.home and stripe not in self._pending
                route = route._replace(leaving=route.leaving or unsought, broken=True)
                kept = stripe in self._orphaned and children.of(stripe)
                children.set_route(route if kept else no_route(stripe), offered=False)

    def _wants_exact(self, stripe: int) -> bool:
        return self.exact or any(child.terms.exact for child in self._children.of(stripe))

    def _retire(self, subscription: StripeSubscription, stop: int, now: float) -> None:
        """It still brings the generations before `stop`, unless it is late."""
        stripe, partner = subscription.terms.stripe, subscription.partner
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
        stripe, partner = subscription.terms.stripe, subscription.partner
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
        self.stirred = self.lost = True

    def _orphan(self, stripe: int, now: float) -> None:
        if self._children.of(stripe):
            self._orphaned[stripe] = now
