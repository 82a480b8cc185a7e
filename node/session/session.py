"""What every kind of peer needs around its driver: a listener, a way in, and a stream of events."""

import asyncio
import contextlib
import socket
import ssl
import time
from collections.abc import Callable, Container, Sequence
from functools import partial
from random import Random

from ...overlay.layout import Feature, Kind
from ...overlay.membership.view import MAX_ORIGINS, Membership, Need
from ...overlay.peer import Peer
from ...overlay.wire.messages import MAX_NAME_LENGTH, Address, Contact, Report, Statuses, encode
from .. import events
from ..data.cache import Cache
from ..data.storage import Storage
from ..errors import ShiftcastError
from ..metadata.metainfo import Metainfo
from ..metadata.ticket import Ticket
from ..net.connector import Unreachable
from ..net.handshake import Handshaker
from ..net.versions import Versions
from ..options import LabOptions
from ..tasks import background, spawn
from ..text import address_text, printable
from .driver import Driver

FIRST_CONTACT_SECONDS = 12.0
RELAY_NEIGHBOURS = 64
PROGRESS_SECONDS = 0.25


class Session:
    def __init__(self, options: LabOptions, handshaker: Handshaker, tasks: asyncio.TaskGroup) -> None:
        self.options = options
        self.handshaker = handshaker
        self.tasks = tasks
        self.listeners: list[events.Listener] = []
        self.cleanup = contextlib.ExitStack()  # runs once no worker thread is left
        self.driver: Driver | None = None
        self.started = asyncio.Event()  # there is a driver
        self.began = time.monotonic()
        self.kept_bytes = 0  # of the content, that a receiver had before this run
        self.port = 0  # that it listens on
        self.hook_failed = self.is_damaged = False  # either keeps a whole copy from being ready for use
        self.drivers: list[Driver] = []  # `driver`, and those of earlier versions that are still served
        self.version = 1  # in its channel, of what the driver carries
        self.earlier_traffic = events.Traffic()  # of the drivers before this one
        self.contacts: list[Contact] = []  # for the next driver to begin with
        self._membership: Membership | None = None
        self._relays_down: set[Contact] = set()
        names = (
            printable(socket.gethostname()) or "unnamed",
            "".join(map(address_text, handshaker.addresses[:1])),
        )
        self.names = names[0][:MAX_NAME_LENGTH], names[1][:MAX_NAME_LENGTH]  # as the source shows this peer
        self.origins: list[Contact] = []
        self._bootstrap_from: Callable[[Contact], object] = lambda _: None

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

    def emit_complete(self, total_bytes: int, paths: Sequence[str] = (), removed_files: int = 0) -> None:
        assert self.driver
        traffic, seconds = self.driver.traffic, time.monotonic() - self.began
        fetched = min(total_bytes - self.kept_bytes, traffic.source_bytes + traffic.peer_bytes)
        self.emit(
            events.Complete(tuple(paths), total_bytes, seconds, traffic, fetched, self.version, removed_files)
        )

    def meet(self, addresses: tuple[Address, ...]) -> None:
        """A peer of this swarm may be at these addresses, which the ticket does not list."""
        contact = Contact(b"", addresses)
        if self.driver:
            self.driver.peer.add_origin(contact)
        if contact not in self.origins and (self.driver or len(self.origins) < MAX_ORIGINS):
            self.origins[1:] = self.origins[1:][2 - MAX_ORIGINS :]
            self.origins.append(contact)
            self._bootstrap_from(contact)

    def known_contacts(self) -> list[Contact]:
        """The neighbours, and a sample of the other peers that have been heard of."""
        if not (membership := self._membership):
            return self.contacts
        neighbours = [each.contact for each in membership.neighbours.values()]
        return list(dict.fromkeys([*neighbours, *membership.sample(b"")])) or self.contacts

    def open_channel(self, key: bytes) -> Versions:
        """From now on, links begin by agreeing on a version, and a newer one is passed on as soon as it is known."""

        def pass_on() -> None:
            self.handshaker.review_parked()
            for link in [link for driver in self.drivers for link in driver.links.values()]:
                versions.tell(link)

        versions = self.handshaker.versions = self.handshaker.versions or Versions(key, pass_on)
        return versions

    async def join(self, ticket: Ticket, *, patient: bool = False) -> Metainfo:
        """Get the metainfo from the ticket's addresses, or from whoever dials in first."""
        handshaker = self.handshaker
        handshaker.info_hash = ticket.info_hash
        versions = self.open_channel(ticket.key) if ticket.key else None
        self.origins.insert(0, Contact(b"", ticket.addresses))
        limit = self.options.timeout or (None if patient else FIRST_CONTACT_SECONDS)
        failures = [Unreachable(dict.fromkeys(ticket.addresses, "no answer"))]
        try:
            async with background() as tasks, asyncio.timeout(limit):
                tasks.create_task(
                    self._bootstrap(self.origins[0], failures, patient or self.options.discover)
                )
                self._bootstrap_from = lambda found: tasks.create_task(
                    self._bootstrap(found, failures[:], patient=True)
                )
                for found in self.origins[1:]:
                    self._bootstrap_from(found)
                tasks.create_task(self._say_waiting(failures))
                await handshaker.has_metainfo.wait()
        except TimeoutError:
            raise ShiftcastError(
                f"cannot reach the sender at {failures[0]}; check that it is still running "
                "and that no firewall is in the way, or have it send --via a relay"
            ) from None
        finally:
            self._bootstrap_from = lambda _: None
        if versions:
            return versions.metainfo()
        assert handshaker.metainfo
        return handshaker.metainfo

    def rejoin(self, ticket: Ticket, metainfo: Metainfo) -> Metainfo:
        """Like `join`, for a peer that has the metainfo already, and so needs nobody to answer."""
        self.origins.insert(0, Contact(b"", ticket.addresses))
        return metainfo

    def start(
        self,
        metainfo: Metainfo,
        storage: Storage | None,
        *,
        pinned: Sequence[Contact] = (),
        capacity: int | None = None,
    ) -> Driver:
        """`capacity` makes a relay, which takes many more neighbours."""
        if metainfo.plan.kind == Kind.LIVE and Feature.LIVE_MESH not in metainfo.plan.features:
            raise ShiftcastError(
                "the sender runs an older shiftcast; upgrade the sender to get its live stream"
            )
        fixed, rng = self.options.neighbours, Random()
        membership = Membership(
            self.handshaker.connector.identity.peer,
            rng,
            target=RELAY_NEIGHBOURS if capacity else None,
            origins=self.origins,
            pinned=[*pinned, *(Contact(b"", (address,)) for address in fixed or ())],
            closed=fixed is not None,
        )
        membership.learn(self.contacts)
        self._membership, now = membership, asyncio.get_running_loop().time()
        peer = Peer(
            metainfo.plan,
            membership,
            rng,
            now,
            authentic=metainfo.signed,
            capacity=capacity,
            site=self.handshaker.site,
        )
        peer.roster.introduce(*self.names, self.driver.peer.roster.own.serial if self.driver else 0)
        peer.site.introduce(self.handshaker.addresses)
        if not (peer.is_source or capacity or self.options.transport == "tcp"):
            peer.multicast.listen()
        self.handshaker.adopt(metainfo)
        self.driver = Driver(peer, Cache(peer.layout, storage), self.handshaker, self.tasks, self.emit)
        self.drivers.append(self.driver)
        self.driver.on_group = partial(self._join_group, self.driver)
        self.driver.on_dialled = partial(self._watch_relays, pinned)
        self.started.set()
        return self.driver

    def _watch_relays(self, relays: Sequence[Contact], contact: Contact, failure: Unreachable | None) -> None:
        """Warn once for each time that one is down."""
        if not failure:
            self._relays_down.discard(contact)
        elif contact in relays and contact not in self._relays_down:
            self._relays_down.add(contact)
            self.warn(f"cannot reach the relay at {failure}; calling it until it is up")

    def _join_group(self, driver: Driver) -> None:
        from .multicast_receiver import GroupMembership  # few swarms need it, and start-up time counts

        spawn(self.tasks, GroupMembership(driver, self.emit).run())

    def show_progress(self, done: Callable[[], int], total: int | None) -> asyncio.Task[None]:
        async def repeat() -> None:
            assert self.driver
            while True:
                self.emit(
                    events.Progress(done(), total, len(self.driver.peer.neighbours), self.driver.traffic)
                )
                await asyncio.sleep(PROGRESS_SECONDS if self.driver.peer.drawn_on or done() != total else 0.9)

        return self.tasks.create_task(repeat())

    async def visit(self, report: Report, patience: float) -> None:
        """Take our last report to the ticket's peer, in case it does not get there through the swarm."""
        for contact in self.origins:
            with contextlib.suppress(Unreachable, TimeoutError):
                async with asyncio.timeout(patience):
                    await self.handshaker.call(contact, Need.VISIT, encode(Statuses([report])))

    async def _bootstrap(self, contact: Contact, failures: list[Unreachable], patient: bool) -> None:
        pause = 0.1
        while contact.addresses:
            try:
                return await self.handshaker.call(contact, Need.NONE)
            except Unreachable as failure:
                if failure.always(ssl.SSLCertVerificationError) and not patient:
                    raise ShiftcastError(
                        f"this ticket does not fit the peer at {failure}; "
                        "if the sender was restarted, ask for its new ticket"
                    ) from None
                failures[0] = failure
                if (
                    failure.always(ConnectionRefusedError)
                    and pause > 0.5
                    and not (patient or self.options.timeout)
                ):
                    raise TimeoutError from None
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1.0)

    async def _say_waiting(self, failures: list[Unreachable]) -> None:
        await asyncio.sleep(1.5)
        self.emit(events.Waiting(f"waiting for the sender at {failures[0]}"))
