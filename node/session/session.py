"""One running peer: its identity, its links, its stream of events, and the transfers that use them."""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator, Callable, Container, Sequence
from functools import partial
from random import Random
from typing import TYPE_CHECKING

from ...overlay.layout import Feature, Kind
from ...overlay.membership.view import MAX_ORIGINS, Membership, Need
from ...overlay.peer import Peer
from ...overlay.wire import messages as m
from .. import events
from ..data.cache import Cache
from ..data.storage import Storage
from ..errors import ShiftcastError
from ..metadata.metainfo import Metainfo, Publisher
from ..metadata.ticket import Ticket
from ..net.connector import Unreachable
from ..net.handshake import Handshaker
from ..net.routing import LinkRouter
from ..options import LabOptions, Multicast
from ..tasks import background, spawn
from ..text import address_text, printable
from .bootstrap import Bootstrap
from .driver import Driver
from .incoming import Incoming
from .outgoing import Outgoing
from .transfer import Transfer

if TYPE_CHECKING:
    from ..net.versions import Versions

RELAY_NEIGHBOURS = 64
PROGRESS_SECONDS = 0.25
# The least and the most time between two reports. The source calls a receiver silent after three heartbeats.
REPORT_SECONDS, HEARTBEAT_SECONDS = 1.0, 5.0
REPORT_STEP = 0.01  # of the content, that is worth a report before the heartbeat
HANDOVER_SECONDS = 0.3  # for the last version's links to join the next, before anybody is dialled


class Session:
    def __init__(
        self, secret: bytes, options: LabOptions, handshaker: Handshaker, tasks: asyncio.TaskGroup, port: int
    ) -> None:
        self.secret, self.options, self.tasks = secret, options, tasks
        self.port = port  # that it listens on
        self.identity = handshaker.connector.identity.peer
        self.addresses, self.is_relay = handshaker.addresses, handshaker.is_relay
        self.listeners: list[events.Listener] = []
        self.cleanup = contextlib.ExitStack()  # runs once no worker thread is left
        self.transfer: Transfer | None = None  # the latest
        self.transfers: list[Transfer] = []  # with those of earlier versions, for as long as they are served
        self.started = asyncio.Event()  # there is a transfer
        self.began = time.monotonic()
        self.version = 1  # of the latest transfer, in its channel
        self.hook_failed = self.is_damaged = False  # either keeps a complete copy from being ready for use
        self.origins: list[m.Contact] = []  # the ticket's addresses first
        names = printable(socket.gethostname()) or "unnamed", "".join(map(address_text, self.addresses[:1]))
        self.names = names[0][: m.MAX_NAME_LENGTH], names[1][: m.MAX_NAME_LENGTH]  # as the source shows us
        self._handshaker = handshaker
        self._retired_traffic = events.Traffic()
        self._contacts: list[m.Contact] = []  # for the next transfer to begin with
        self._membership: Membership | None = None
        self._bootstrap: Bootstrap | None = None
        self._relays_up: dict[m.Contact, bool] = {}  # it outlasts a version
        # Of a sender's latest version, by the hash of their content.
        self._encodings: dict[bytes, m.Encoding] = {}

    @property
    def metainfo(self) -> Metainfo | None:
        return self._handshaker.metainfo

    @property
    def has_ticket(self) -> bool:
        return bool(self._handshaker.info_hash)

    @property
    def traffic(self) -> events.Traffic:
        """Of all its transfers so far."""
        return sum((each.traffic for each in self.transfers), self._retired_traffic)

    def emit(self, event: events.Event) -> None:
        for listener in self.listeners:
            listener(event)

    def warn(self, message: str) -> None:
        self.emit(events.Warned(message))

    def warn_from_thread(
        self, muted: Container[str] = (), noted: set[str] | None = None
    ) -> Callable[[str], None]:
        """Each message is added to `noted`, so that the next version of a channel can have it `muted`."""
        loop = asyncio.get_running_loop()

        def warn(message: str) -> None:
            if message not in muted:
                loop.call_soon_threadsafe(self.warn, message)
            if noted is not None:
                noted.add(message)

        return warn

    def emit_hashing(self, done: int, total: int) -> None:
        self.emit(events.Hashing(done, total))

    def emit_complete(
        self, total_bytes: int, paths: Sequence[str] = (), kept_bytes: int = 0, removed_files: int = 0
    ) -> None:
        assert self.transfer
        traffic, seconds = self.transfer.traffic, time.monotonic() - self.began
        fetched = min(
            total_bytes - kept_bytes, traffic.source_bytes + traffic.peer_bytes + traffic.saved_bytes
        )
        self.emit(
            events.Complete(tuple(paths), total_bytes, seconds, traffic, fetched, self.version, removed_files)
        )

    def show_progress(self, done: Callable[[], int], total: int | None) -> asyncio.Task[None]:
        """A receiver also reports it to the source."""

        async def repeat() -> None:
            reported, reported_at = 0, time.monotonic()
            while transfer := self.transfer:
                now, done_bytes = time.monotonic(), done()
                self.emit(events.Progress(done_bytes, total, len(transfer.neighbours), transfer.traffic))
                moved = total and done_bytes - reported >= REPORT_STEP * total
                is_due = now - reported_at >= (REPORT_SECONDS if moved else HEARTBEAT_SECONDS)
                if is_due and isinstance(transfer, Incoming) and not self.is_relay:
                    reported, reported_at = done_bytes, now
                    transfer.report(done_bytes=done_bytes)
                await asyncio.sleep(PROGRESS_SECONDS if transfer.drawn_on or done() != total else 0.9)

        return self.tasks.create_task(repeat())

    def restart_clock(self) -> None:
        self.began = time.monotonic()

    def add_tunnel(self, mouth: m.Address) -> None:
        """This local port leads to a distant peer, by TCP alone."""
        self._handshaker.connector.tunnels.add(mouth)

    def meet(self, addresses: tuple[m.Address, ...]) -> None:
        """A peer of this swarm may be at these addresses, which the ticket does not list."""
        contact = m.Contact(b"", addresses)
        if self._membership is not None:
            self._membership.add_origin(contact)
        if contact not in self.origins and (self.transfer or len(self.origins) < MAX_ORIGINS):
            self.origins[1:] = self.origins[1:][2 - MAX_ORIGINS :]
            self.origins.append(contact)
            if self._bootstrap:
                self._bootstrap.add(contact)

    def known_contacts(self) -> list[m.Contact]:
        """The neighbours, and a sample of the other peers that have been heard of."""
        if not (membership := self._membership):
            return self._contacts
        neighbours = [each.contact for each in membership.neighbours.values()]
        return list(dict.fromkeys([*neighbours, *membership.sample(b"")])) or self._contacts

    def begin_with(self, contacts: Sequence[m.Contact]) -> None:
        """The peers that the next transfer knows from its start."""
        self._contacts = list(contacts)

    async def call(self, contact: m.Contact, need: Need, reports: Sequence[m.Report] = ()) -> bool:
        """Dial it. The link goes to whichever transfer it belongs to. False if nobody answers."""
        with contextlib.suppress(Unreachable):
            await self._handshaker.call(contact, need, m.encode(m.Statuses(reports)))
            return True
        return False

    async def visit(self, report: m.Report, timeout: float) -> None:
        """Take our last report to the ticket's peer, in case it does not get there through the swarm."""
        for contact in self.origins:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    await self.call(contact, Need.VISIT, [report])

    def open_channel(self, key: bytes) -> tuple["Versions", LinkRouter]:
        """From now on, links begin by agreeing on a version, and a newer one is passed on as soon as it is known."""
        from ..net.versions import Versions

        router = self._handshaker.router

        def pass_on() -> None:
            router.review()
            for link in [link for transfer in self.transfers for link in transfer.links.values()]:
                versions.tell(link)

        versions = router.versions = router.versions or Versions(key, pass_on)
        return versions, router

    async def join(self, ticket: Ticket, *, patient: bool = False) -> Metainfo:
        """Get the metainfo from the ticket's addresses, or from whoever dials in first."""
        self._handshaker.info_hash = ticket.info_hash
        versions = self.open_channel(ticket.key)[0] if ticket.key else None
        self.rejoin(ticket)
        self._bootstrap = Bootstrap(self._handshaker, self.options, self.origins[0], patient=patient)
        try:
            await self._bootstrap.run(self.origins[1:], self.emit)
        finally:
            self._bootstrap = None
        metainfo = versions.metainfo() if versions else self.metainfo
        assert metainfo
        return metainfo

    def rejoin(self, ticket: Ticket) -> None:
        """In place of `join`, for a peer that has the metainfo already, and so needs nobody to answer."""
        self.origins.insert(0, m.Contact(b"", ticket.addresses))

    def receive(self, metainfo: Metainfo, storage: Storage | None, capacity: int | None = None) -> Incoming:
        """`capacity` makes a relay of that many generations, which takes many more neighbours."""
        if metainfo.plan.kind == Kind.LIVE and Feature.LIVE_MESH not in metainfo.plan.features:
            raise ShiftcastError(
                "the sender runs an older shiftcast; upgrade the sender to get its live stream"
            )
        peer = self._make_peer(metainfo, (), capacity)
        if not (capacity or self.options.transport == "tcp"):
            peer.multicast.listen()
        cache = Cache(peer.layout, storage)
        driver = Driver(peer, cache, self._handshaker, self.tasks, self.emit)
        driver.on_group = partial(self._join_group, peer, driver)
        self._start(transfer := Incoming(peer, cache, driver), driver)
        return transfer

    def publish(
        self,
        publisher: Publisher,
        storage: Storage | None,
        relays: Sequence[m.Contact],
        multicast: Multicast | None,
    ) -> Outgoing:
        peer = self._make_peer(publisher.metainfo, relays, None)
        cache = Cache(peer.layout, storage)
        driver = Driver(peer, cache, self._handshaker, self.tasks, self.emit, publisher, self._encodings)
        driver.relays_up = self._relays_up = dict.fromkeys(relays, True) | self._relays_up
        self._start(transfer := Outgoing(peer, cache, driver, publisher), driver)
        if multicast:
            from .multicast_sender import MulticastSender

            sender = MulticastSender(transfer, peer, driver, publisher, self.secret, multicast)
            sender.start(self.tasks, None if self.options.advertise else self.addresses[0][0])
        return transfer

    @contextlib.asynccontextmanager
    async def scope(self, version: int, cleanup: contextlib.ExitStack) -> AsyncIterator[None]:
        """For one version of a channel. Tasks that start in the block end with it, and `cleanup` is the version's."""
        lasting, self.version = (self.tasks, self.cleanup), version
        try:
            async with background() as self.tasks:
                self.cleanup = cleanup
                yield
        finally:
            self.tasks, self.cleanup = lasting

    async def retire(self, transfer: Transfer) -> None:
        """End one version's transfer. Its links go on to the next."""
        self.transfers.remove(transfer)
        transfer.stop(keep_links=True)
        await transfer.close()
        self._retired_traffic += transfer.traffic

    def _make_peer(self, metainfo: Metainfo, relays: Sequence[m.Contact], capacity: int | None) -> Peer:
        handshaker, fixed = self._handshaker, self.options.neighbours
        rng, now = Random(), asyncio.get_running_loop().time()
        membership = self._membership = Membership(
            self.identity,
            rng,
            target=RELAY_NEIGHBOURS if capacity else None,
            origins=self.origins,
            pinned=[*relays, *(m.Contact(b"", (address,)) for address in fixed or ())],
            closed=fixed is not None,
            dials_from=now + HANDOVER_SECONDS if handshaker.router.idle else now,
        )
        membership.learn(self._contacts)
        peer = Peer(
            metainfo.plan,
            membership,
            rng,
            now,
            authentic=metainfo.signed,
            capacity=capacity,
            site=handshaker.site,
        )
        peer.roster.introduce(*self.names, self.transfer.roster.own.serial if self.transfer else 0)
        peer.site.introduce(self.addresses)
        handshaker.adopt(metainfo)
        return peer

    def _start(self, transfer: Transfer, driver: Driver) -> None:
        self.transfer = transfer
        self.transfers.append(transfer)
        self.started.set()
        driver.start()

    def _join_group(self, peer: Peer, driver: Driver) -> None:
        from .multicast_receiver import GroupMembership  # few swarms need it, and start-up time counts

        spawn(self.tasks, GroupMembership(peer, driver).run())
