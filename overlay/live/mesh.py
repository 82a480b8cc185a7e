"""A live stream at one peer. It takes the file exchange's place, and does its own coding: generations are small."""

from collections.abc import Callable
from math import inf

from ..membership.view import Membership
from ..ranges import Ranges
from ..transfer.component import Component, PeerContext
from ..transfer.neighbour import Neighbour
from ..wire import messages as m
from .children import Children
from .generation import Forgery, Generation
from .parents import Parents
from .partner import Partner
from .repairs import Repairs
from .search import ParentSearch
from .stripes import KERNEL_BYTES, NEEDED, PACKETS, STRIPE_PACKETS
from .uplink import MOST_EASY_CHILDREN, RECEIPT_SECONDS, UploadSlots
from .window import Window

TICK_SECONDS, IDLE_TICK_SECONDS = 0.25, 1.0
RECEIPT_PUSHES = 4
OFFER_SECONDS = 0.15  # the least between offers
QUIET_OFFER_SECONDS, WORSE_OFFER_SECONDS, ROUTINE_OFFER_SECONDS = 4.0, 2.0, 8.0
UNFED_OFFER_SECONDS = 1.0  # to a neighbour that has no parent
PAROLE_SECONDS = 30.0  # doubled at each relapse


class Mesh(Component):
    """`complete` is the peer's, and is kept up here. A plan without coding stripes plain packets."""

    def __init__(self, context: PeerContext, membership: Membership, complete: Ranges) -> None:
        layout, rng, actions, relay = context.layout, context.rng, context.actions, context.is_relay
        self.deadline = 0.0
        self.verified_bytes = 0
        self.window = window = Window(layout)
        self._source = source = context.is_source
        self._layout = layout
        self._complete = complete
        self._counters = context.counters
        self._actions = actions
        self._authentic = context.authentic
        self._ban = context.ban
        self._coding = coding = layout.plan.coding
        self._partners: dict[int, Partner] = {}
        stripes = m.STRIPES if coding else NEEDED
        assumed = MOST_EASY_CHILDREN if relay else stripes if source else NEEDED
        self._uplink = UploadSlots(window, actions, assumed, source=source)
        self._children = children = Children(window, self._uplink, rng, source=source)
        self._parents = parents = Parents(
            membership.own, self._partners, window, children, self._uplink, rng, stripes
        )
        self._repairs = Repairs(self._partners, window, parents, children, rng, stripes)
        self._search = ParentSearch(membership, self._partners, parents, rng, actions)
        self._takers: dict[type, Callable[..., None]] = {
            m.Push: self._on_push,
            m.Receipt: self._uplink.on_receipt,
            m.Offer: self._on_offer,
            m.Subscribe: children.on_subscribe,
            m.Unsubscribe: children.on_unsubscribe,
            m.Route: parents.on_route,
            m.Repair: children.on_repair,
            m.Decline: self._repairs.on_decline,
            m.Seek: self._search.on_seek,
            m.Referral: self._search.on_referral,
        }
        self.handlers = dict.fromkeys(self._takers, self._handle)
        self._reachable = source
        self._vacancies, self._offer_due = children.vacancies(), False
        self._tick_at = self._offer_at = 0.0
        self._active_at = -inf  # when a generation was last large enough for stripes
        self._parole_until, self._parole = -inf, PAROLE_SECONDS
        self._take_systematic(not coding)
        if source:
            window.start = 0
            for stripe in range(stripes):
                children.set_route(m.Route(stripe, (membership.own,), False, False, ()), offered=True)

    @property
    def depths(self) -> list[int]:
        """The hops from the source, for each stripe that is drawn."""
        return [len(each.path) for each in self._parents.current.values()]

    def ranks(self) -> list[tuple[int, int, int]]:
        """Each awaited generation, its rank and its full rank."""
        return [(number, each.rank, PACKETS) for number, each in self.window.open.items()]

    def data(self, generation: int) -> memoryview | None:
        """Verified bytes only."""
        held = self.window.generations.get(generation)
        return held.data if held else None

    def place(self, now: float) -> Neighbour | bool:
        return self._search.place(now)

    def join(self, neighbour: Neighbour, now: float) -> None:
        self._partners[neighbour.link] = Partner(neighbour, self._actions, now)
        self._reachable |= not neighbour.dialled
        self._children.changed, self._offer_at = True, now

    def leave(self, neighbour: Neighbour, now: float) -> None:
        partner = self._partners.pop(neighbour.link)
        self._parents.leave(partner, now)
        self._parents.dirty = True
        for part in (self._children, self._repairs, self._uplink):
            part.leave(partner)

    def dismiss_suspects(self) -> None:
        self._children.dismiss_suspects()

    def publish(self, signed_hash: m.SignedHash, data: bytes, now: float) -> None:
        """At the source; and anywhere for the hash that ends the stream, which has no data."""
        self._learn(signed_hash, now)
        if data:
            generation = self.window.generations[signed_hash.generation]
            generation.complete(data)
            self._close(generation)
            self._children.forward(generation, now)

    def _handle(self, neighbour: Neighbour, message: m.Message, now: float) -> None:
        try:
            self._takers[type(message)](self._partners[neighbour.link], message, now)
        except Forgery as forgery:
            self._ban([neighbour.peer], forgery.generation, now)
        self._parents.dirty |= isinstance(message, m.Subscribe | m.Unsubscribe)

    def _take(self, push: m.Push, now: float) -> Generation | None:
        """Packets from anywhere, asked for or not. Returns their generation, unless that is gone."""
        layout, counters = self._layout, self._counters
        if layout.is_news(signed_hash := push.signed_hash):
            if not self._authentic(signed_hash) or not layout.fits(signed_hash):
                raise m.Violation("it sent a signed hash that is forged or too large")
            self._learn(signed_hash, now)
        generation = self.window.generations.get(push.generation)
        if generation and not generation.signed_hash:  # its number was signed as the stream's end
            raise m.Violation("it pushed packets past the end of the stream")
        packets = (
            1 if generation and generation.small else len(push.kernels) // KERNEL_BYTES or STRIPE_PACKETS
        )
        counters.packets += packets
        if not generation or generation.data is not None or (push.kernels and self._parents.systematic):
            counters.useless += packets
            return generation
        useful = generation.add(push)
        counters.useless += packets - useful
        if generation.data is not None or (generation.rank == PACKETS and generation.decode()):
            self._close(generation)
        elif generation.rank == PACKETS:
            self._on_polluted(generation, now)
        elif useful < packets or len(generation.arrived) < 2:
            self._repairs.mark_dirty(generation.number)
        self._children.forward(generation, now)
        return generation

    def take_complete(self, signed_hash: m.SignedHash, data: bytes, now: float) -> bool:
        """A complete generation from outside the mesh. False if it is forged, for which nobody is blamed."""
        layout = self._layout
        if layout.is_news(signed_hash):
            if not (signed_hash.size and self._authentic(signed_hash) and layout.fits(signed_hash)):
                return False
            self._learn(signed_hash, now)
        generation = self.window.generations.get(signed_hash.generation)
        if generation and generation.data is None:
            if not generation.accept(data):
                return False
            self._close(generation)
            self._children.forward(generation, now)
        return True

    def set_multicast(self, arriving: bool) -> None:
        """While the stream arrives by `take_complete`, only the stripes that children draw are subscribed to."""
        self._parents.wanted, self._parents.dirty = 0 if arriving else NEEDED, True
        self._repairs.mark_dirty()

    def poll(self, now: float) -> None:
        parents = self._parents
        if now >= self._tick_at:
            self._tick(now)
        if parents.dirty and not self._source and self.window.start is not None:
            parents.choose(now)
            if not self._layout.ended:
                self._search.poll(now)
        if parents.lost:
            parents.lost = False
            self._repairs.mark_dirty()
        self._repairs.poll(now)
        self._offer_due |= self._children.changed
        if self._offer_due and now >= self._offer_at:
            self._offer(now)
        self.deadline = min(self._tick_at, self._repairs.due, self._offer_at if self._offer_due else inf)

    def _on_push(self, partner: Partner, push: m.Push, now: float) -> None:
        self._counters.add_bytes(len(push.payload), from_source=partner.neighbour.is_source)
        if push.serial:
            partner.arrivals.append((push.serial, now))
            # Sent now, a receipt shares a datagram with the acknowledgement.
            if len(partner.arrivals) >= RECEIPT_PUSHES or push.serial == 1:
                self._send_receipt(partner, now)
        if generation := self.window.generations.get(push.generation):
            self._repairs.on_push(partner, push.stripe, generation)
        if self._take(push, now):
            self._parents.on_push(partner, push.stripe)

    def _on_offer(self, partner: Partner, offer: m.Offer, now: float) -> None:
        self._parents.may_improve |= offer[1:] != partner.offer[1:]
        partner.offer, partner.offer_at = offer, now
        if offer.edge:
            partner.neighbour.mark_complete_below(offer.edge - 1)
            if self.window.start is None:
                self.window.start, self._parents.dirty = max(0, offer.edge - 2), True
        self._parents.dirty |= bool(self._parents.lacking)

    def _learn(self, signed_hash: m.SignedHash, now: float) -> None:
        self._parents.dirty |= not self._layout.hashes
        for generation in self.window.learn(signed_hash, now):
            self._repairs.mark_dirty(generation.number)
        self._complete.add(0, self._layout.first)
        if signed_hash.size:
            generation = self.window.generations[signed_hash.generation]
            self._parents.on_news(generation, now)
            if not generation.small:
                self._active_at, self._tick_at = now, min(self._tick_at, now + TICK_SECONDS)

    def _close(self, generation: Generation) -> None:
        self.window.close(generation)
        self._repairs.on_closed(generation)
        self._complete.add(generation.number, generation.number + 1)
        self.verified_bytes += len(generation.data or b"")

    def _on_polluted(self, failed: Generation, now: float) -> None:
        """A wrong mixture convicts nobody. So for a spell only systematic stripes are taken, and each is checked."""
        self._counters.polluted += 1
        if not self._parents.systematic:
            self._parole_until, self._parole = now + self._parole, 2 * self._parole
            self._take_systematic(True)
        for generation in self.window.generations.values():
            if generation.mixed or generation is failed:
                generation.purge()
                self._repairs.on_purged(generation)

    def _take_systematic(self, systematic: bool) -> None:
        self._parents.systematic, self._parents.dirty = systematic, True
        self._children.systematic = systematic or self._source

    def _tick(self, now: float) -> None:
        parents, children = self._parents, self._children
        if self._coding and parents.systematic and now >= self._parole_until:
            self._take_systematic(False)
        for partner in self._partners.values():
            if partner.arrivals and now - partner.arrivals[0][1] > RECEIPT_SECONDS - TICK_SECONDS / 2:
                self._send_receipt(partner, now)
        for subscription in parents.subscriptions():
            subscription.partner.used_at = now
        for child in children.members:
            child.partner.used_at = now
        children.tick(now)
        parents.dirty |= children.changed
        self._offer_due = True
        if self._source or not self._layout.ended:
            self._search.poll(now)
        if not self._source:
            parents.tick(now)
            self._repairs.tick(now)
        awaited = any(each.partner.is_awaited for each in parents.subscriptions())
        busy = now - self._active_at < 2 * IDLE_TICK_SECONDS or parents.lacking or self.window.open or awaited
        self._tick_at = now + (TICK_SECONDS if busy else IDLE_TICK_SECONDS)

    def _send_receipt(self, partner: Partner, now: float) -> None:
        arrivals = [each for serial, at in partner.arrivals for each in (serial, int((now - at) * 1000))]
        partner.send(m.Receipt(int((now - partner.neighbour.since) * 1000), arrivals))
        partner.arrivals.clear()

    def _offer(self, now: float) -> None:
        """Good news goes at once. Bad news can wait, since a refusal brings it to whoever asks."""
        window, children, self._offer_due = self.window, self._children, False
        if children.changed:
            self._vacancies, children.changed = children.vacancies(), False
        edge = 0 if window.start is None else 1 + max(window.edge, window.start + 1 if window.start else 0)
        offer = m.Offer(edge, *self._vacancies, self._reachable)
        quiet = now - self._active_at > IDLE_TICK_SECONDS
        for partner in self._partners.values():
            told = partner.told
            if told and (told == offer or partner.neighbour.is_source):
                continue
            # Only offers tell of a generation that no parent brings, if no other follows it.
            wait = ROUTINE_OFFER_SECONDS if told and told[1:] == offer[1:] else WORSE_OFFER_SECONDS
            wait = min(wait, QUIET_OFFER_SECONDS) if quiet else wait
            wait = wait if any(partner.offer.depths) else UNFED_OFFER_SECONDS
            news = not told or not told.edge or (told[1:] != offer[1:] and _is_better(offer, told))
            if news or now - partner.told_at > wait:
                partner.send(offer)
                partner.told, partner.told_at, self._offer_at = offer, now, now + OFFER_SECONDS


def _is_better(offer: m.Offer, than: m.Offer) -> bool:
    """At the offer's least depth: the other stripes are a last resort, and change all the time."""
    least = min(filter(None, offer.depths), default=0)
    return any(
        not 0 < than.depths[stripe] <= depth
        or offer.urgencies[stripe] < than.urgencies[stripe]
        or offer.weights[stripe] < than.weights[stripe]
        for stripe, depth in enumerate(offer.depths)
        if depth and (depth == least or not than.depths[stripe])
    )
