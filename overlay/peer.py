"""One peer's protocol state. Inputs are `handle_*` calls with the time; outputs come from `poll`."""

from collections.abc import Callable, Iterable, Sequence
from random import Random

from ..codec import Packet
from .actions import Action, Ban, Close, Published, Send
from .layout import Kind, Layout, Plan
from .live.generation import Forgery
from .live.mesh import Mesh
from .membership.complaints import Complaints
from .membership.view import Membership, Need
from .multicast.receiver import MulticastReceiver
from .reports import GONE, Roster
from .sites.site import SiteRouter
from .transfer.deltas import Deltas
from .transfer.demand import Coverage, suppliers_among
from .transfer.exchange import Exchange
from .transfer.imports import TURN_SECONDS
from .transfer.late_hashes import LateHashes
from .transfer.neighbour import Neighbour
from .transfer.pipeline import BULK_LOSSY_MARGIN, CLEAN_MARGIN, LOSSY_MARGIN
from .wire import messages as m
from .wire.messages import ENDLESS

REVIEW_SECONDS = 0.08
TICK_SECONDS = 0.4
IDLE_TICK_SECONDS = 1.0
PING_SECONDS = 4.0
LIVE_HEARTBEAT_SECONDS = 1.25  # so that a line each second needs none
SILENCE_SECONDS = 20.0
WITHHOLDING_SECONDS = 45.0  # it answers pings, but sends nothing of what it was asked for
STARVING_SECONDS = 3.0
_WRONG_PACKET = "it vouched for a wrong packet"  # every release says it in these words


class Peer:
    """`authentic` checks the publisher's signature. `capacity` makes a relay of that many generations.

    `layout`, `holdings`, `neighbours`, `roster`, `counters` and `mesh` are there to be read. Only methods change a
    peer. A live stream has a `mesh`, which does the exchange's work.
    """

    def __init__(
        self,
        plan: Plan,
        membership: Membership,
        rng: Random,
        now: float,
        *,
        authentic: Callable[[m.Notice], bool],
        capacity: int | None = None,
        site: str = "",
    ) -> None:
        self.layout = Layout(plan)
        self._membership = membership
        self.identity = membership.own
        self.neighbours = membership.neighbours
        self.is_source = membership.own == plan.source
        self.finished = self.is_source
        self.is_accused = False  # a neighbour has banned it
        self.deadline = now
        self.fed_at = now  # when a packet last came, or we last had no use for one
        self._actions: list[Action] = []
        self.roster = Roster(membership.own, plan, self.neighbours, self._actions)
        self._exchange = Exchange(
            self.layout, self.neighbours, rng, self._actions, source=self.is_source, capacity=capacity
        )
        self.picker = self._exchange.picker
        self.counters = self._exchange.counters
        self.mesh: Mesh | None = None
        if plan.kind == Kind.LIVE:
            self.mesh = Mesh(
                self.layout,
                membership,
                self.picker.whole,
                self.counters,
                rng,
                self._actions,
                authentic=authentic,
                relay=capacity is not None,
            )
        membership.fit(plan)
        passive = bool(self.mesh or capacity or membership.closed)
        self.site = SiteRouter(
            membership,
            self._exchange,
            rng,
            self._actions,
            label=site,
            is_source=self.is_source,
            passive=passive,
        )
        self.multicast = MulticastReceiver(
            self._exchange, self.mesh, self.neighbours, self._actions, rng, authentic
        )
        self._complaints = Complaints(self.neighbours, self._actions)
        self._coverage = Coverage(self.layout)
        self._is_relay = capacity is not None
        self._rng = rng
        self._authentic = authentic
        self._late_hashes = LateHashes(self.neighbours, self._actions, authentic)
        self.deltas = Deltas(self.layout, self._actions, self.counters, authentic, source=self.is_source)
        self._abort: m.Abort | None = None
        self._heartbeat: m.Report | None = None
        self._review_at = self._tick_at = self._ping_at = now
        self._heartbeat_at = self._starved_at = self._asked_around_at = now

    def handle_link(
        self,
        link: int,
        peer: bytes,
        hello: m.Hello,
        dialled: m.Contact | None,
        now: float,
        round_trip: float | None = None,
    ) -> None:
        """A link is up, and hellos are exchanged. `peer` is the identity that its certificate proves."""
        membership = self._membership
        neighbour = Neighbour(link, m.Contact(peer, hello.addresses), self.layout, relay=hello.relay, now=now)
        neighbour.dialled = dialled
        neighbour.knows_interest = bool(hello.capabilities & m.Capability.INTEREST)
        if dialled:
            membership.answered(dialled, peer, now)
        if peer == membership.own or peer in self._exchange.blame.banned:
            self._turn_away(link, "not welcome")
            return
        if hello.need == Need.VISIT:
            self.roster.on_visit(peer, hello.statuses, self.layout.end, now)
            self._turn_away(link, "counted")
            return
        referred = self.site.meet(neighbour, hello, round_trip, now)
        self.multicast.greet(link)  # even one that is turned away can listen
        if not membership.closed:
            most = (
                m.MAX_ALIKE if referred else m.MAX_CONTACTS
            )  # every joiner's answer crosses the source's exit
            self._send(neighbour, m.Contacts(membership.sample(peer, most), False))
            membership.learn([neighbour.contact])
        if self._admit(neighbour, hello.need, now):
            self.neighbours[link] = neighbour
            self._welcome(neighbour, now)
            self.roster.join(neighbour, hello.capabilities)
            self.deltas.join(neighbour, hello.capabilities)
        else:
            self.site.leave(neighbour, now)
        self._tick_at = min(self._tick_at, now + TICK_SECONDS)

    def handle_dial_failed(self, contact: m.Contact, now: float) -> None:
        self._membership.unanswered(contact, now)

    def handle_closed(self, link: int, now: float) -> None:
        if neighbour := self.neighbours.get(link):
            self.roster.forget_suppliers(neighbour.peer)
            self._part(neighbour, now, for_good=neighbour.finished)

    def handle_message(self, link: int, message: m.Message, now: float) -> None:
        if neighbour := self.neighbours.get(link):
            neighbour.heard_at = now
            try:
                self._dispatch(neighbour, message, now)
            except Forgery as forgery:
                self._ban(self._exchange.blame.ban({neighbour.peer}), forgery.generation, now)
            except m.Violation as violation:
                self._drop(neighbour, str(violation), now, for_good=True)

    def handle_trickle(self, link: int, now: float) -> None:
        """More of a packet has come. On a slow link that is all the life that there is, for minutes."""
        if (neighbour := self.neighbours.get(link)) and neighbour.pipeline.asks:
            neighbour.heard_at = neighbour.pipeline.moved_at = self.fed_at = now

    def handle_path(self, link: int, round_trip: float | None, now: float, *, lossy: bool) -> None:
        """What the transport knows: a round trip with no process's delay in it, and whether it repairs losses."""
        if neighbour := self.neighbours.get(link):
            margin = BULK_LOSSY_MARGIN if self.layout.plan.is_bulk else LOSSY_MARGIN
            neighbour.pipeline.margin = margin if lossy else CLEAN_MARGIN
            if round_trip:
                neighbour.pipeline.measure(round_trip)
                self.site.measure(neighbour, round_trip, now)

    def handle_verified(self, generation: int, truths: Sequence[bytes], now: float) -> None:
        self._ban(self._exchange.verified(generation, truths, now), generation, now)

    def handle_polluted(self, generation: int, fingerprints: Sequence[bytes], now: float) -> None:
        self._ban(self._exchange.polluted(generation, fingerprints, now), generation, now)

    def handle_stored(self, generations: Iterable[int] = ()) -> None:
        """The manifest is known, and these generations were on disk. Until now no content is asked for."""
        self._exchange.found(generations)

    def handle_finished(self) -> None:
        """Everything is verified and in place."""
        self.finished = True
        self._broadcast(m.Finished())
        if not self.mesh:
            self._exchange.seed()
        self.roster.report(
            position=self.layout.end, finished=True, copy=self.roster.own.copy or self.identity
        )

    @property
    def drawn_on(self) -> bool:
        """Some neighbour may still want packets from us."""
        return any(each.draws and not each.is_relay for each in self.neighbours.values())

    def is_wanted(self, generation: int) -> bool:
        """Some neighbour may yet ask for it."""
        return any(each.draws and generation not in each.whole for each in self.neighbours.values())

    def report(self, position: int | None = None, **changes: object) -> None:
        """Tell the source which generation we need next, or what else has changed in our `Report`."""
        self.roster.report(position=self.roster.own.position if position is None else position, **changes)

    def dependants(self, now: float) -> list[m.Report]:
        """At a source that leaves early: the receivers that could not finish without it."""
        return self._coverage.dependants(self.roster.unfinished(now), self.neighbours.values())

    @property
    def must_visit(self) -> bool:
        """Our last report could be lost with a peer on its way, and the source is there or counts on it."""
        beside_source = any(each.is_source for each in self.neighbours.values())
        awaited = bool(self.layout.plan.receivers or self.roster.uplink)
        return awaited and not beside_source and not self._membership.closed

    @property
    def latency(self) -> float:
        """Seconds from a typical request to its packet."""
        return self._exchange.scheduler.latency

    def add_origin(self, contact: m.Contact) -> None:
        self._membership.add_origin(contact)

    def set_window(self, start: int, stop: int = ENDLESS) -> None:
        """For a reader with no disk: fetch only these generations."""
        self._exchange.set_window(start, stop)

    def hold_back(self, generation: int = ENDLESS) -> None:
        """Open no generation from this one on, until the next call. It leaves the window as it is."""
        self._exchange.hold_back(generation)

    def preload(self, generation: int, packets: Sequence[Packet], now: float) -> None:
        self._exchange.preload(generation, packets, now)

    def drop(self, generation: int) -> None:
        """We no longer hold it, or any of it."""
        self._exchange.drop(generation)

    def prioritise(self, generation: int, now: float) -> None:
        self._exchange.prioritise(generation, now)

    def publish(
        self,
        notice: m.SignedHash | m.Abort,
        now: float,
        sender: Neighbour | None = None,
        *,
        data: bytes = b"",
    ) -> None:
        """Take in an authentic notice, and pass it on. A live generation's hash travels with its `data`."""
        if not data:
            self._broadcast(notice, sender)
        self._actions.append(Published(notice))
        if isinstance(notice, m.Abort):
            self._abort = notice
            return
        self._heartbeat_at = now + (
            LIVE_HEARTBEAT_SECONDS if self.mesh else IDLE_TICK_SECONDS
        )  # data is pulse enough
        if self.mesh:
            self.mesh.publish(notice, data, now)
        else:
            self._exchange.hashed(notice.generation, self.layout.add(notice))

    def publish_hashes(self, batch: m.Hashes) -> None:
        """Take in the next batch, known to be authentic, and offer it to the neighbours."""
        self._late_hashes.add(batch)
        self._exchange.hashed_until(batch.until)

    def poll(self, now: float) -> list[Action]:
        """What to do now. Call again after any input, and at `deadline`."""
        exchange = self._exchange
        if now >= self.site.due:
            self.site.poll(now)
        if now >= min(self._tick_at, self.multicast.settled_at):
            self._tick(now)
        if self.mesh:
            self.mesh.poll(now)
        self._late_hashes.poll(now)
        self.deltas.poll(self.roster.uplink, now)
        if self.deltas.end_rebuilding(now):
            self._exchange.reconsider_demand()
        self.multicast.poll(now)
        if not self.mesh:
            exchange.advance(now)
        if not self.picker.open:
            self._review_at = now + REVIEW_SECONDS
        elif now >= self._review_at:
            exchange.review(now)
            self._review_at = now + REVIEW_SECONDS
        while exchange.scheduler.awake:
            for neighbour in sorted(exchange.scheduler.awake, key=_promptness):
                self._ask(neighbour, now)
        self.roster.poll(now)
        if now >= exchange.announcer.due:
            exchange.announcer.tell_all(now)
        self.deadline = min(self._tick_at, self.site.due, exchange.announcer.due)
        if self.mesh:
            self.deadline = min(self.deadline, self.mesh.deadline)
        if self.picker.open:  # while messages come, the review needs no waking of its own
            self.deadline = min(self.deadline, self._review_at + REVIEW_SECONDS)
        actions = self._actions.copy()
        self._actions.clear()
        return actions

    def _dispatch(self, neighbour: Neighbour, message: m.Message, now: float) -> None:
        exchange = self._exchange
        if self.mesh and self.mesh.handle(neighbour, message, now):
            if isinstance(message, m.Push):
                self.fed_at = now
            return
        match message:
            case m.Have():
                exchange.on_have(neighbour, message, now)
            case m.Data() if message.proof and not self._authentic(message):
                self._ban(exchange.blame.ban({neighbour.peer}), message.generation, now)
            case m.Data():
                exchange.on_data(neighbour, message, now)
                self.fed_at = now
            case m.Request():
                neighbour.asks(now)
                exchange.on_request(neighbour, message, now)
            case m.SeedRequest():
                neighbour.asks(now)
                exchange.on_seed_request(neighbour, message, now)
            case m.Seeded():
                exchange.on_seeded(neighbour, message, now)
            case m.Refuse():
                exchange.on_refuse(neighbour, message, now)
            case m.Retract():
                exchange.on_retract(neighbour, message, now)
            case m.Interest():
                exchange.on_interest(neighbour, message)
            case m.SignedHash():
                self._take_hash(neighbour, message, now)
            case m.HaveHashes() | m.WantHashes() | m.Hashes():
                if self._late_hashes.handle(neighbour, message, now):
                    exchange.hashed_until(self._late_hashes.batches[-1].until)
                    self.fed_at = now
            case m.HaveDeltas() | m.WantDelta() | m.Delta() | m.NoDelta():
                self.deltas.handle(neighbour, message, now)
            case m.Abort() if not self._abort:
                if not self._authentic(message):
                    raise m.Violation("it sent a forged abort")
                self.publish(message, now, neighbour)
            case m.Group():
                self.multicast.publish(message, now, neighbour)
            case m.Ping():
                self._send(neighbour, m.Pong(message.token))
            case m.Pong() if 0 <= now - message.token / 1e6 < SILENCE_SECONDS:
                neighbour.pipeline.measure(now - message.token / 1e6)
            case m.Contacts() if not self._membership.closed:
                self._membership.learn(message.contacts)
                if message.wants_more:
                    self.site.on_asked_around(neighbour)
                    self._send(neighbour, m.Contacts(self._membership.sample(neighbour.peer), False))
                else:
                    self._tick_at = now
            case m.Reports() | m.Statuses():
                self.roster.merge(message.reports, now, neighbour)
            case m.Site():
                self.site.on_site(neighbour, message, now)
            case m.Complaint():
                neighbour.complaints = frozenset(message.peers)
                self._review_suspects()
            case m.Hops():
                self.roster.on_hops(neighbour, message)
            case m.Finished():
                neighbour.finished = True
                self.roster.on_finished(neighbour, self.layout.end, now)
            case m.Bye():
                self.is_accused |= message.reason == _WRONG_PACKET
                self._actions.append(Close(neighbour.link, message.reason))
                self._part(neighbour, now, for_good=neighbour.finished and self.finished)

    def _take_hash(self, neighbour: Neighbour, signed_hash: m.SignedHash, now: float) -> None:
        if self.layout.is_news(signed_hash):
            if not self._authentic(signed_hash) or not self.layout.fits(signed_hash):
                raise m.Violation("it sent a signed hash that is forged or too large")
            self.publish(signed_hash, now, neighbour)

    def _ask(self, neighbour: Neighbour, now: float) -> None:
        self._exchange.scheduler.awake.remove(neighbour)
        before = len(self._actions)
        try:
            self._exchange.scheduler.ask(neighbour, now)
        except m.Violation as violation:
            self._drop(neighbour, str(violation), now, for_good=True)
        else:
            if neighbour.news and len(self._actions) > before:
                self._exchange.announcer.tell(neighbour)

    def _admit(self, newcomer: Neighbour, need: int, now: float) -> bool:
        if twin := self._membership.neighbour_of(newcomer.peer):
            # When two peers dial each other at once, both ends keep the call of the lower identity.
            crossed = bool(twin.dialled) != bool(newcomer.dialled) and now - twin.since < SILENCE_SECONDS
            if crossed and bool(twin.dialled) == (self._membership.own < newcomer.peer):
                self._turn_away(newcomer.link, "already linked")
                return False
            if bool(twin.dialled) == bool(newcomer.dialled) and now - twin.heard_at < 2 * PING_SECONDS:
                twin.dialled = newcomer.dialled  # so that this address is not dialled again
                self._turn_away(newcomer.link, "already linked")
                return False
            self._drop(twin, "already linked", now)
            return True
        place = self.mesh.place(now) if self.mesh else self.site.place(newcomer, need, self.finished, now)
        if isinstance(place, Neighbour):
            self._send(place, m.Contacts([newcomer.contact], False))
            self._drop(place, "making room", now)
        elif not place:
            self._turn_away(newcomer.link, "full")
        return bool(place)

    def _welcome(self, neighbour: Neighbour, now: float) -> None:
        for _, signed_hash in sorted(self.layout.hashes.items(), reverse=True):
            if not (self.mesh and signed_hash.size):
                self._send(neighbour, signed_hash)
        self._send(neighbour, m.Ping(int(now * 1e6)))
        if self._abort:
            self._send(neighbour, self._abort)
        if self.finished and not self.is_source:
            self._send(neighbour, m.Finished())
        if self.mesh:
            self.mesh.join(neighbour, now)
        else:
            self._exchange.join(neighbour)
        self._late_hashes.join(neighbour)
        self._complaints.tell(neighbour)
        self._review_suspects()

    def _tick(self, now: float) -> None:
        self._tick_at = now + (IDLE_TICK_SECONDS if self.finished else TICK_SECONDS)
        for neighbour in list(self.neighbours.values()):
            pipeline = neighbour.pipeline
            if now - neighbour.heard_at > SILENCE_SECONDS:
                self._drop(neighbour, "silent", now)
            elif pipeline.asks and now - pipeline.moved_at > WITHHOLDING_SECONDS:
                self._drop(neighbour, "it does not send what it announced", now, for_good=True)
        if now >= self._ping_at:
            self._ping_at = now + PING_SECONDS
            self._broadcast(m.Ping(int(now * 1e6)))
        self._take_pulse(now)
        if self.layout.plan.leave_early and not (self.finished or self._is_relay):
            self._report_suppliers()
        self.roster.tick(now)
        turns = STARVING_SECONDS / TURN_SECONDS + self.site.extra_turns
        patience = turns * self._exchange.imports.turn_seconds
        starving = now - max(self.fed_at, self._starved_at) > patience
        if starving:
            self._starved_at = now + self._rng.uniform(0, STARVING_SECONDS)
        for neighbour in self.site.retired(now, starving=starving):
            self._drop(neighbour, "its site's gateways take over", now)
        if self._exchange.rounds.is_ahead:
            self._membership.widen()
        seeking = self.is_source or not self.finished
        most = self.multicast.most_dials(now, has_route=bool(self.roster.uplink))
        chosen = self.site.calls(now) if seeking and most is None else None
        self._actions += self._membership.dials(
            now, seeking=seeking, starving=starving, chosen=chosen, most=most
        )
        short = starving or 0 < len(self.neighbours) < self._membership.target
        if short and self.neighbours and not self.finished and now >= self._asked_around_at:
            self._asked_around_at = now + 1.0
            self._send(self._rng.choice(list(self.neighbours.values())), m.Contacts((), True))

    def _report_suppliers(self) -> None:
        """A peer that pauses has none: a finished neighbour does not wait long for it. Nor has one on parole."""
        pauses = self.picker.is_paced or self._exchange.blame.on_parole
        suppliers = () if pauses else suppliers_among(self.neighbours.values())
        if suppliers != self.roster.own.suppliers and self.roster.own.position != GONE:
            self.report(suppliers=suppliers)

    def _take_pulse(self, now: float) -> None:
        """A peer with nothing to fetch is not starving, unless a publisher with more to say has gone quiet too."""
        listening = not (self.picker.all_hashed if self.layout.plan.kind == Kind.FILES else self.layout.ended)
        heartbeat = self.roster.heartbeat
        if listening and self.is_source and now >= self._heartbeat_at:
            self._heartbeat_at = now + (IDLE_TICK_SECONDS if self.mesh else IDLE_TICK_SECONDS / 2)
            self.roster.beat(self.layout.end)
        fetching = not all(partial.full for partial in self.picker.open.values())
        if not fetching and (heartbeat != self._heartbeat if listening else not self._is_stranded):
            self.fed_at = now
        self._heartbeat = heartbeat

    @property
    def _is_stranded(self) -> bool:
        """A relay that lacks something, and has no way to the source or to a seed."""
        if not self._is_relay or self.layout.plan.kind != Kind.FILES or self.roster.uplink:
            return False
        lacks = self.picker.whole.next_missing(0) < self.layout.end
        return lacks and not any(each.finished for each in self.neighbours.values())

    def _ban(self, peers: Iterable[bytes], generation: int, now: float) -> None:
        for peer in sorted(peers):
            self._actions.append(Ban(peer, generation))
            self._complaints.accuse(peer)
            if neighbour := self._membership.neighbour_of(peer):
                self._drop(neighbour, _WRONG_PACKET, now, for_good=True)

    def _review_suspects(self) -> None:
        if self._complaints.review() and self.mesh:
            self.mesh.dismiss_suspects()

    def _drop(self, neighbour: Neighbour, reason: str, now: float, *, for_good: bool = False) -> None:
        self._turn_away(neighbour.link, reason)
        self._part(neighbour, now, for_good=for_good)

    def _part(self, neighbour: Neighbour, now: float, *, for_good: bool) -> None:
        self._late_hashes.leave(neighbour)
        self.deltas.leave(neighbour)
        self._membership.parted(neighbour, now, for_good=for_good)
        self._exchange.leave(neighbour)
        self.roster.leave(neighbour)
        self.site.leave(neighbour, now)
        if self.mesh:
            self.mesh.leave(neighbour, now)
        self._review_suspects()
        self._tick_at = now

    def _turn_away(self, link: int, reason: str) -> None:
        self._actions += Send(link, m.Bye(reason)), Close(link, reason)

    def _send(self, neighbour: Neighbour, message: m.Message) -> None:
        self._actions.append(Send(neighbour.link, message))

    def _broadcast(self, message: m.Message, skip: Neighbour | None = None) -> None:
        self._actions += [Send(link, message) for link, each in self.neighbours.items() if each is not skip]


def _promptness(neighbour: Neighbour) -> tuple[float, int]:
    """When several could supply the same packet, the quickest is asked first."""
    return neighbour.pipeline.latency or 0.0, neighbour.link
