"""The giving side of the mesh: whom this peer feeds with which stripe, and its answers to requests for repair."""

from dataclasses import dataclass
from math import inf
from random import Random

from ..wire.messages import ENDLESS, STRIPES, Decline, Push, Repair, Route, Subscribe, Unsubscribe
from .generation import Generation
from .partner import NEVER, Partner, Urgency
from .stripes import ANY, NEEDED, STRIPE_PACKETS
from .uplink import UploadSlots
from .window import Window

NOTICE_SECONDS = 0.7  # for which a child that must go is still fed
CATCH_UP_GENERATIONS = 16  # the most that one subscription can make us send at once
PRIMARY_BONUS_WEIGHT = 1.5  # for a child in the primary stripe, which keeps that stripe's tree shallow
DISPLACING_RATIO = 1.5  # to the weight of the child that makes way; weights are noisy


@dataclass(slots=True, eq=False)
class Child:
    partner: Partner
    config: Subscribe
    start: int
    stop: int = ENDLESS
    leaves_at: float = inf  # it has notice, or has itself named a `stop`

    @property
    def weight(self) -> int:
        return 0 if self.partner.neighbour.is_suspect else self.config.weight


def no_route(stripe: int) -> Route:
    return Route(stripe, (), False, False, ())


class Children:
    """`routes` has a route for each stripe that is fed, and `offered` those that take new children."""

    def __init__(self, window: Window, uplink: UploadSlots, rng: Random, *, source: bool) -> None:
        self.members: list[Child] = []
        self.routes: dict[int, Route] = {}
        self.offered: set[int] = set()
        self.primary: int | None = None
        self.systematic = source  # nothing is recoded
        self.changed = True  # since the last offer
        self._window = window
        self._uplink = uplink
        self._rng = rng
        self._source = source
        self._retired: list[Child] = []
        self._reviewed: object = None

    def of(self, stripe: int) -> list[Child]:
        return [child for child in self.members if child.config.stripe == stripe]

    def set_primary(self, stripe: int | None) -> None:
        self.changed |= stripe != self.primary
        self.primary = stripe

    def set_route(self, route: Route, *, offered: bool) -> None:
        stripe = route.stripe
        if offered != (stripe in self.offered):
            self.offered ^= {stripe}
            self.changed = True
        if route == self.routes.get(stripe):
            return
        self.routes[stripe], self.changed = route, True
        for child in self.of(stripe):
            self._tell(child)
        if not route.path:
            del self.routes[stripe]
            self.members = [child for child in self.members if child.config.stripe != stripe]

    def vacancies(self) -> tuple[bytes, bytes, bytes]:
        """For an offer, by stripe: our depth, the least urgency that finds room, the least weight that makes it."""
        depths, urgencies = bytearray(STRIPES), bytearray([Urgency.NONE] * STRIPES)
        weights, staying = bytearray([NEVER] * STRIPES), self._staying()
        for stripe in self.offered:
            depths[stripe] = len(self.routes[stripe].path)
            urgencies[stripe] = self._room(stripe, staying)
            weights[stripe] = self._weakest(stripe, staying)[1]
        return bytes(depths), bytes(urgencies), bytes(weights)

    def on_subscribe(self, partner: Partner, config: Subscribe, now: float) -> None:
        generations = self._window.generations
        if child := next((each for each in self.of(config.stripe) if each.partner is partner), None):
            if config.systematic and not child.config.systematic:  # it has dropped what was recoded
                for each in generations.values():
                    each.served.discard(child)
            child.config, child.start = config, min(child.start, config.start)
        elif config.renewal:  # it crossed with our dismissal
            return
        elif self._admit(partner, config, now):
            self.members.append(child := Child(partner, config, config.start))
            self._tell(child)
        else:
            partner.send(no_route(config.stripe))
            partner.told, self.changed = None, True
            return
        self.changed = True
        end = self._window.layout.end
        for number in range(max(config.start, end - CATCH_UP_GENERATIONS), end):
            if generation := generations.get(number):
                self._feed(child, generation, {}, now)

    def on_unsubscribe(self, partner: Partner, message: Unsubscribe, now: float) -> None:
        key = partner, message.stripe
        for child in self.of(message.stripe):
            if child.partner is partner:
                self.members.remove(child)
                self._retired = [each for each in self._retired if (each.partner, each.config.stripe) != key]
                child.stop, child.leaves_at, self.changed = message.stop, now + 2 * NOTICE_SECONDS, True
                self._retired.append(child)

    def on_repair(self, partner: Partner, repair: Repair, now: float) -> None:
        if not repair.packets:  # an earlier release withdraws its request, which has had its answer
            return
        generation, uplink = self._window.generations.get(repair.generation), self._uplink
        systematic = self.systematic or repair.systematic
        held = generation and generation.can_give(repair.stripe, systematic=systematic)
        if not generation or not held or (self._source and partner.neighbour.is_suspect):
            partner.send(Decline(repair.generation, repair.stripe))
        elif generation.small or (
            uplink.has_room(now, repair.waited / 1000) and uplink.admits(partner, generation.number, now)
        ):
            count = repair.packets if repair.stripe == ANY else STRIPE_PACKETS
            push = generation.push(repair.stripe, self._rng, systematic=systematic, count=count)
            uplink.send(partner, push, now, measured=not generation.small)
        else:
            partner.send(Decline(repair.generation, repair.stripe))

    def forward(self, generation: Generation, now: float) -> None:
        """Send whatever this generation's new packets make possible, heaviest children first."""
        made: dict[tuple[int, bool], Push] = {}
        for child in self.members + self._retired:
            if child not in generation.served:
                self._feed(child, generation, made, now)

    def leave(self, partner: Partner) -> None:
        self.members = [child for child in self.members if child.partner is not partner]
        self._retired = [child for child in self._retired if child.partner is not partner]
        self.changed = True

    def dismiss_suspects(self) -> None:
        """At the source, where a stripe that nobody will take from its one child is lost to all."""
        for child in self.members[:] if self._source else ():
            if child.partner.neighbour.is_suspect:
                self._dismiss(child)

    def tick(self, now: float) -> None:
        uplink = self._uplink
        self._retired = [child for child in self._retired if child.leaves_at > now]
        # With nowhere to go, a child may stay in a slot that it would be given if it asked.
        most = uplink.slots[Urgency.DESPERATE if uplink.is_tight else Urgency.NEEDED]
        for child in self.members[:]:
            if (child.leaves_at <= now and len(self.members) > most) or uplink.is_dead(child.partner, now):
                self._dismiss(child)
        uplink.review(len(self.members), now)
        self.changed |= self._reviewed != (reviewed := (uplink.slots, uplink.is_drained))
        self._reviewed = reviewed
        self._shed(now)
        self.members.sort(key=self._priority, reverse=True)

    def _shed(self, now: float) -> None:
        uplink, staying = self._uplink, self._staying()
        easy, slots = uplink.slots[Urgency.SPARE], uplink.slots[Urgency.NEEDED]
        spares = [child for child in self.members if child.config.urgency == Urgency.SPARE]
        for child in spares[max(0, easy + 1 - len(staying)) if easy > NEEDED else 0 :]:
            self._give_notice(child, now)
        for child in self.members:  # or one with nowhere to go would search for ever
            if child.leaves_at <= now and len(staying) < slots and child not in spares:
                child.leaves_at, self.changed = inf, True
                staying.append(child)
                self._tell(child)
        while len(staying) > (slots if uplink.is_tight else uplink.slots[Urgency.DESPERATE]):
            staying.remove(
                victim := min(staying, key=lambda each: (self._is_sole(each), self._priority(each)))
            )
            self._give_notice(victim, now)

    def _staying(self) -> list[Child]:
        return [
            each for each in self.members if each.leaves_at == inf and each.config.urgency != Urgency.SPARE
        ]

    def _priority(self, child: Child) -> float:
        return child.weight + PRIMARY_BONUS_WEIGHT * (child.config.stripe == self.primary)

    def _started(self) -> range:
        """The stripes that the source sends: the fifth only if it has a slot for it."""
        return range(min(max(NEEDED, self._uplink.slots[Urgency.NEEDED]), len(self.routes)))

    def _is_sole(self, child: Child) -> bool:
        """Without this child of the source, a stripe would reach nobody."""
        stripe = child.config.stripe
        return (
            self._source
            and stripe in self._started()
            and sum(each.leaves_at == inf for each in self.of(stripe)) < 2
        )

    def _room(self, stripe: int, staying: list[Child]) -> int:
        taken, slots = len(staying), self._uplink.slots
        if self._source:  # a slot is kept for each stripe that has no child
            unsent = set(self._started()) - {child.config.stripe for child in staying}
            if stripe in unsent or stripe not in self._started():
                return Urgency.BETTER if stripe in unsent else Urgency.NONE
            taken += len(unsent)
        if max(taken, len(self.members), NEEDED) < slots[Urgency.SPARE]:
            return Urgency.SPARE
        for urgency in range(Urgency.BETTER if self._uplink.is_drained else Urgency.NEEDED, Urgency.NONE):
            if taken < slots[urgency]:
                return urgency
        return Urgency.NONE

    def _weakest(self, stripe: int, staying: list[Child]) -> tuple[Child | None, int]:
        """The child that would make way for one in this stripe, and the weight that this takes.

        Both are fed for a moment, so that is allowed for one at a time, and only while there is no queue.
        """
        if self._source:
            started = stripe in self._started()
            staying = [
                each
                for each in staying
                if started and (each.config.stripe == stripe or not self._is_sole(each))
            ]
        if not staying or not self._uplink.is_drained or any(each.leaves_at < inf for each in self.members):
            return None, NEVER
        child = min(staying, key=self._priority)
        bonus = PRIMARY_BONUS_WEIGHT * ((child.config.stripe == self.primary) - (stripe == self.primary))
        return child, max(0, int(DISPLACING_RATIO * child.weight + bonus + 1))

    def _admit(self, partner: Partner, config: Subscribe, now: float) -> bool:
        stripe, staying = config.stripe, self._staying()
        if stripe not in self.offered or partner.neighbour.peer in self.routes[stripe].path:
            return False
        room = self._room(stripe, staying)
        if partner.neighbour.is_suspect:
            return room <= (Urgency.SPARE if self._source else min(config.urgency, Urgency.NEEDED))
        if room <= min(config.urgency, Urgency.BETTER):
            return True
        victim, weight = self._weakest(stripe, staying)
        if victim and config.weight >= max(1, weight) and config.urgency > Urgency.SPARE:
            self._give_notice(victim, now)
            return True
        return room <= config.urgency

    def _give_notice(self, child: Child, now: float) -> None:
        if child.leaves_at == inf:
            child.leaves_at, self.changed = now + NOTICE_SECONDS + 2 * child.partner.round_trip, True
            self._tell(child)

    def _dismiss(self, child: Child) -> None:
        self.members.remove(child)
        child.partner.send(no_route(child.config.stripe))
        self.changed = True

    def _tell(self, child: Child) -> None:
        route = self.routes[child.config.stripe]
        child.partner.send(route._replace(leaving=True) if child.leaves_at < inf else route)

    def _feed(
        self, child: Child, generation: Generation, made: dict[tuple[int, bool], Push], now: float
    ) -> None:
        stripe, systematic = kind = child.config.stripe, self.systematic or child.config.systematic
        if (
            child in generation.served
            or not generation.can_give(stripe, systematic=systematic)
            or not child.start <= generation.number < child.stop
            or (generation.small and not child.config.lead)
        ):
            return
        generation.served.add(child)
        # While the uplink is pressed, a child with notice must not delay those that stay.
        surplus = child.leaves_at < inf and child.stop == ENDLESS and len(self.members) > NEEDED
        if generation.small or (
            self._uplink.admits(child.partner, generation.number, now)
            and not (surplus and self._uplink.is_pressed(now))
        ):
            if kind not in made:
                made[kind] = generation.push(stripe, self._rng, systematic=systematic)
            self._uplink.send(child.partner, made[kind], now, measured=not generation.small)
        else:
            child.partner.send(Decline(generation.number, stripe))
