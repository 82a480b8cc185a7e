"""One peer: it keeps the links, and hands each input to the component that deals with it.

Inputs are `handle_*` calls with the time; outputs come from `poll`. See docs/internals/exchange.md.
"""

from collections.abc import Callable, Iterable, Sequence
from random import Random

from .actions import Action, Ban, Close, Send
from .discovery import PeerDiscovery
from .layout import Kind, Layout, Plan
from .membership.complaints import Complaints
from .membership.view import Membership, Need
from .multicast.receiver import MulticastReceiver
from .records import SignedRecords
from .reports import Roster
from .sites.site import SiteRouter
from .transfer.component import PeerContext
from .transfer.deltas import Deltas
from .transfer.encodings import EncodingRequests
from .transfer.exchange import Exchange
from .transfer.neighbour import Neighbour
from .wire import messages as m

TICK_SECONDS, IDLE_TICK_SECONDS = 0.4, 1.0  # a finished peer has little to do, and wakes less often
PING_SECONDS = 4.0
SILENCE_SECONDS = 20.0  # five pings without a word
WITHHOLDING_SECONDS = 45.0  # it answers pings, but sends nothing of what it was asked for
_PAYLOADS = m.Data, m.Push, m.Hashes


class Peer:
    """`authentic` checks the publisher's signature. `capacity` makes a relay of that many generations.

    Files and lossless streams are pulled by the exchange. A live stream is pushed by the `mesh` in its place.
    `layout`, `picker`, `neighbours` and `counters` are there to be read.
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
        self.is_source = self.finished = membership.own == plan.source
        self.is_accused = False  # a neighbour has banned it
        self.fed_at = now  # when a packet last came, or we last had no use for one
        self.deadline = self._tick_at = now
        self._ping_at = now + PING_SECONDS
        self._context = context = PeerContext(
            self.layout,
            self.neighbours,
            rng,
            authentic,
            self.is_source,
            capacity is not None,
            self._drop,
            self._ban,
        )
        self._actions, self.counters = context.actions, context.counters

        self._exchange = exchange = Exchange(context, capacity)
        self.picker, self.standing, self.standing_server = exchange.picker, exchange.standing, exchange.server
        self.standing_queue = exchange.server.queue
        mesh = None
        if plan.kind == Kind.LIVE:
            from .live.mesh import Mesh

            mesh = Mesh(context, membership, self.picker.complete)
        self.mesh = mesh
        scheduler = mesh or exchange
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
        self.multicast = MulticastReceiver(context, exchange, mesh)
        self.roster = Roster(context, self.identity, exchange)
        self.deltas = Deltas(context, lambda: self.roster.uplink)
        self._records = SignedRecords(context, scheduler.publish, exchange.take_batch)
        self.encodings = EncodingRequests(context, self.picker, lambda: self.roster.uplink)
        self._complaints = Complaints(context, mesh.dismiss_suspects if mesh else lambda: None)
        self._discovery = PeerDiscovery(context, membership, exchange, self.roster, self.site, self.multicast)
        # The scheduler is polled after those that can give it work.
        self._components = (
            self._records,
            self.encodings,
            self.deltas,
            self.multicast,
            scheduler,
            self._complaints,
            self.roster,
        )
        self._handlers: dict[type, Callable[..., None]] = {
            m.Ping: self._on_ping,
            m.Pong: self._on_pong,
            m.Finished: self._on_finished,
            m.Bye: self._on_bye,
            m.Contacts: self._discovery.on_contacts,
            m.Site: self.site.on_site,
        }
        for component in self._components:
            self._handlers.update(component.handlers)

        # Calls that concern one component go straight to it, and are described there.
        self.handle_dial_failed = membership.unanswered
        self.handle_stored = exchange.found
        self.set_window = exchange.set_window
        self.hold_back = exchange.hold_back
        self.preload = exchange.preload
        self.prioritise = exchange.prioritise
        self.drop = exchange.drop
        self.withhold = exchange.withhold
        self.publish_hashes = self._records.add_batch
        self.report = self.roster.report
        self.dependants = self.roster.dependants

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
        neighbour.dialled, neighbour.capabilities = dialled, hello.capabilities
        if dialled:
            membership.answered(dialled, peer, now)
        if peer == membership.own or self._complaints.is_banned(peer):
            self._turn_away(link, m.Bye("not welcome"))
            return
        if hello.need == Need.VISIT:
            self.roster.on_visit(peer, hello.statuses, now)
            self._turn_away(link, m.Bye("counted"))
            return
        referred = self.site.meet(neighbour, hello, round_trip, now)
        self.multicast.greet(neighbour)  # even one that is turned away can listen
        self._discovery.greet(neighbour, referred=referred)
        if self._admit(neighbour, hello.need, now):
            self.neighbours[link] = neighbour
            self._context.send(neighbour, m.Ping(int(now * 1e6)))
            if self.finished and not self.is_source:
                self._context.send(neighbour, m.Finished())
            for component in self._components:
                component.join(neighbour, now)
        else:
            self.site.leave(neighbour, now)
        self._tick_at = min(self._tick_at, now + TICK_SECONDS)

    def handle_closed(self, link: int, now: float) -> None:
        if neighbour := self.neighbours.get(link):
            self.roster.forget_suppliers(neighbour.peer)
            self._part(neighbour, now, for_good=neighbour.finished)

    def handle_message(self, link: int, message: m.Message, now: float) -> None:
        """A message that no component takes is ignored."""
        if not (neighbour := self.neighbours.get(link)):
            return
        neighbour.heard_at = now
        if handler := self._handlers.get(type(message)):
            try:
                handler(neighbour, message, now)
            except m.Violation as violation:
                self._drop(neighbour, m.Bye(str(violation), m.ByeCode.VIOLATION), now)
            if type(message) in _PAYLOADS and link in self.neighbours:
                self.fed_at = now

    def handle_trickle(self, link: int, now: float) -> None:
        """More of a packet has come. On a slow link that is all the life that there is, for minutes."""
        if (neighbour := self.neighbours.get(link)) and neighbour.pipeline.requests:
            neighbour.pipeline.note_progress(now)
            neighbour.heard_at = self.fed_at = now

    def handle_path(self, link: int, round_trip: float | None, now: float, *, lossy: bool) -> None:
        """What the transport knows: a round trip with no process's delay in it, and whether it repairs losses."""
        if neighbour := self.neighbours.get(link):
            neighbour.pipeline.is_lossy = lossy
            if round_trip:
                neighbour.pipeline.measure(round_trip)
                self.site.measure(neighbour, round_trip, now)

    def handle_verified(self, generation: int, truths: Sequence[bytes], now: float) -> None:
        self._ban(self._exchange.verified(generation, truths, now), generation, now)

    def handle_whole(self, link: int, peer: bytes, generation: int, now: float) -> None:
        """In place of its packets: a generation that answers a standing request is verified and stored."""
        self.fed_at = now
        try:
            self._exchange.take_whole(link, peer, generation, now)
        except m.Violation as violation:
            self._drop(self.neighbours[link], m.Bye(str(violation), m.ByeCode.VIOLATION), now)

    def handle_polluted(self, generation: int, fingerprints: Sequence[bytes], now: float) -> None:
        self._ban(self._exchange.polluted(generation, fingerprints, now), generation, now)

    def handle_finished(self) -> None:
        """Everything is verified and in place."""
        self.finished = True
        self._context.broadcast(m.Finished())
        self._exchange.seed()
        self.report(self.layout.end, finished=True, copy=self.roster.own.copy or self.identity)

    @property
    def drawn_on(self) -> bool:
        """Some neighbour may still want packets from us."""
        return any(each.draws and not each.is_relay for each in self.neighbours.values())

    def is_wanted(self, generation: int) -> bool:
        """Some neighbour may yet ask for it."""
        return any(each.draws and generation not in each.complete for each in self.neighbours.values())

    @property
    def must_visit(self) -> bool:
        """Our last report could be lost with a peer on its way, and the source is there or counts on it."""
        beside_source = any(each.is_source for each in self.neighbours.values())
        awaited = bool(self.layout.plan.receivers or self.roster.uplink)
        return awaited and not beside_source and not self._membership.closed

    def publish(self, notice: m.SignedHash | m.Abort, now: float, *, data: bytes = b"") -> None:
        """At the source: spread a record that it has signed. A live generation's hash comes with its `data`."""
        self.roster.postpone_heartbeat(now)
        self._records.publish(notice, now, data=data)

    @property
    def batch_count(self) -> int:
        return self._records.batch_count

    def poll(self, now: float) -> list[Action]:
        """What to do now. Call again after any input, and at `deadline`."""
        self.site.poll(now)
        if now >= self._tick_at or self._discovery.is_due(now):
            self._tick(now)
        for component in self._components:
            component.poll(now)
        self.deadline = min(self._tick_at, self.site.due, *[each.deadline for each in self._components])
        actions = self._actions.copy()
        self._actions.clear()
        return actions

    def _on_ping(self, neighbour: Neighbour, ping: m.Ping, now: float) -> None:
        self._context.send(neighbour, m.Pong(ping.token))

    def _on_pong(self, neighbour: Neighbour, pong: m.Pong, now: float) -> None:
        if 0 <= (round_trip := now - pong.token / 1e6) < SILENCE_SECONDS:
            neighbour.pipeline.measure(round_trip)

    def _on_finished(self, neighbour: Neighbour, _: m.Finished, now: float) -> None:
        neighbour.finished = True
        self.roster.on_finished(neighbour, now)

    def _on_bye(self, neighbour: Neighbour, bye: m.Bye, now: float) -> None:
        self.is_accused |= bye.code == m.ByeCode.WRONG_PACKET
        self._actions.append(Close(neighbour.link, bye.reason))
        self._part(neighbour, now, for_good=neighbour.finished and self.finished)

    def _admit(self, newcomer: Neighbour, need: int, now: float) -> bool:
        if existing := self._membership.neighbour_of(newcomer.peer):
            if bool(existing.dialled) != bool(newcomer.dialled):
                # When two peers dial each other at once, both ends keep the call of the lower identity.
                is_lower = bool(existing.dialled) == (self.identity < newcomer.peer)
                stays = is_lower and now - existing.since < SILENCE_SECONDS
            elif stays := now - existing.heard_at < 2 * PING_SECONDS:
                existing.dialled = newcomer.dialled  # so that this address is not dialled again
            if stays:
                self._turn_away(newcomer.link, m.Bye("already linked"))
                return False
            self._drop(existing, m.Bye("already linked"), now)
            return True
        place = self.mesh.place(now) if self.mesh else self.site.place(newcomer, need, self.finished, now)
        if isinstance(place, Neighbour):
            # Introducing the two keeps the graph well mixed when many join at once.
            self._context.send(place, m.Contacts([newcomer.contact], False))
            self._drop(place, m.Bye("making room"), now)
        elif not place:
            self._turn_away(newcomer.link, m.Bye("full"))
        return bool(place)

    def _tick(self, now: float) -> None:
        self._tick_at = now + (IDLE_TICK_SECONDS if self.finished else TICK_SECONDS)
        for neighbour in list(self.neighbours.values()):
            if now - neighbour.heard_at > SILENCE_SECONDS:
                self._drop(neighbour, m.Bye("silent"), now)
            elif neighbour.pipeline.waited(now) > WITHHOLDING_SECONDS:
                self._drop(neighbour, m.Bye("it does not send what it announced", m.ByeCode.VIOLATION), now)
        if now >= self._ping_at:
            self._ping_at = now + PING_SECONDS
            self._context.broadcast(m.Ping(int(now * 1e6)))
        for component in self._components:
            component.tick(now)
        if self._discovery.is_satisfied:
            self.fed_at = now
        self._discovery.search(now, self.fed_at, finished=self.finished)

    def _ban(self, peers: Iterable[bytes], generation: int, now: float) -> None:
        for peer in sorted(peers):
            if not self._complaints.is_banned(peer):
                self._actions.append(Ban(peer, generation))
                self._complaints.ban(peer)
                if neighbour := self._membership.neighbour_of(peer):
                    self._drop(neighbour, m.WRONG_PACKET, now)

    def _drop(self, neighbour: Neighbour, bye: m.Bye, now: float) -> None:
        self._turn_away(neighbour.link, bye)
        self._part(neighbour, now, for_good=bye.code != m.ByeCode.NO_FAULT)

    def _part(self, neighbour: Neighbour, now: float, *, for_good: bool) -> None:
        self._membership.parted(neighbour, now, for_good=for_good)
        for component in self._components:
            component.leave(neighbour, now)
        self.site.leave(neighbour, now)
        self._tick_at = now

    def _turn_away(self, link: int, bye: m.Bye) -> None:
        self._actions += Send(link, bye), Close(link, bye.reason)
