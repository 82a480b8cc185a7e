"""`send --multicast`: chooses the interface, announces the group, and feeds the transmitter."""

import asyncio
import contextlib
import secrets
import socket
import time
from collections import Counter
from concurrent.futures import Future
from math import inf

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...overlay.multicast.receiver import with_hash
from ...overlay.multicast.wire import VERSION
from ...overlay.reports import GONE
from ...overlay.wire.messages import Group
from .. import events
from ..data.storage import Buffer
from ..errors import ShiftcastError
from ..metadata.metainfo import Publisher
from ..net.multicast import sockets
from ..net.multicast.emission import Emission
from ..net.multicast.transmitter import Supply, Transmitter, TransmitterStatus
from ..net.udp.wire import KEY_BYTES
from ..options import Multicast
from ..tasks import shared
from ..text import reason_for
from .driver import Driver
from .session import Session

UNICAST_SHARE = 0.02  # of the uplink while multicast has priority: enough for whoever has no other neighbour
LIVE_GENERATIONS = 12  # about a second; older ones are left to the mesh
RETURN_SECONDS = 30.0  # before an address is tried again
COUNT_SECONDS = 0.02


class MulticastSender:
    def __init__(
        self, session: Session, driver: Driver, publisher: Publisher, secret: bytes, settings: Multicast
    ) -> None:
        self._session = session
        self._driver = driver
        self._publisher = publisher
        self._secret = secret
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._transmitter: Transmitter | None = None
        self._standing = TransmitterStatus()
        self._local: sockets.IP | None = None
        self._tried: dict[sockets.IP, float] = {}
        self._receivers, self._counted_at = 0, -inf
        self._warned = False

    def start(self) -> None:
        """The group is announced at once, so that a receiver hears of it before it asks for anything."""
        session = self._session
        session.tasks.create_task(self._run()).add_done_callback(lambda _: self._close())
        if not session.options.advertise:
            self._open(sockets.parse_ip(session.handshaker.addresses[0][0]))

    async def _run(self) -> None:
        with contextlib.suppress(ShiftcastError):  # the sender's own work meets the driver's failure too
            while True:
                await self._driver.until(self._must_reopen)
                if not (self._transmitter and self._transmitter.ended.done()):
                    self._open(self._better_address())
                elif error := self._transmitter.ended.exception():
                    self._driver.fail(error)
                else:
                    self._open(self._local)

    def _must_reopen(self) -> bool:
        if transmitter := self._transmitter:
            transmitter.supply(self._supply())
        return bool((transmitter and transmitter.ended.done()) or self._better_address())

    def _better_address(self) -> sockets.IP | None:
        """Ours on most links to receivers, while nobody hears the present one."""
        if self._standing.is_heard:
            return None
        links, now = self._driver.links, time.monotonic()
        hosts = [
            links[number].local_host
            for number, each in self._driver.peer.neighbours.items()
            if number in links and each.draws and not (each.is_relay or links[number].is_tunnelled)
        ]
        counts = Counter(map(sockets.parse_ip, filter(None, hosts)))
        best = max(
            counts, key=lambda each: (not each.is_loopback, counts[each], each == self._local), default=None
        )
        return (
            best
            if best and best != self._local and now - self._tried.get(best, -inf) > RETURN_SECONDS
            else None
        )

    def _supply(self) -> Supply:
        peer, now = self._driver.peer, time.monotonic()
        if now - self._counted_at > COUNT_SECONDS or not self._receivers:
            reports = peer.roster.reports
            working = {name for name, each in reports.items() if not each.finished and each.position != GONE}
            working.update(each.peer for each in peer.neighbours.values() if each.draws and not each.is_relay)
            self._receivers, self._counted_at = len(working), now
        layout = peer.layout
        first = max(layout.first, layout.end - LIVE_GENERATIONS) if peer.mesh else layout.first
        return Supply(range(first, min(layout.end, peer.picker.hashed)), self._receivers)

    def _open(self, local: sockets.IP | None) -> None:
        if not local:
            return
        self._close()
        self._local, self._tried[local] = local, time.monotonic()
        settings, intake = self._settings, self._driver.peer.multicast
        address = (
            sockets.parse_ip(settings.group)
            if settings.group
            else sockets.group_for(self._secret, local.version)
        )
        port = settings.port or sockets.DEFAULT_PORT
        try:
            interface = sockets.find_interface(local, address.version)
            udp = sockets.open_source(interface, port, settings.ttl)
        except OSError as error:
            self._warn(f"it cannot be sent from {local}: {reason_for(error)}")
            return
        signer = Ed25519PrivateKey.generate()
        group = Group(
            serial=intake.group.serial + 1 if intake.group else 0,
            version=VERSION,
            address=str(address),
            port=port,
            source=str(interface.address),
            source_port=udp.getsockname()[1],
            piece_bytes=sockets.piece_bytes_for(interface, address, port),
            key=secrets.token_bytes(KEY_BYTES),
            signer=signer.public_key().public_bytes_raw(),
            signature=b"",
        )
        self._start(
            udp, interface.locate(address, port), Emission(group, signer, self._load, time.monotonic())
        )
        intake.publish(self._publisher.sign(group), self._loop.time())
        self._driver.wake()

    def _start(self, udp: socket.socket, to: tuple[object, ...], emission: Emission) -> None:
        def tell(standing: TransmitterStatus) -> None:
            if self._transmitter is transmitter:
                self._on_standing(standing)

        limiter = self._session.handshaker.connector.limiter
        self._transmitter = transmitter = Transmitter(udp, to, emission, limiter, tell)
        transmitter.start(self._driver.wake)

    def _close(self) -> None:
        if transmitter := self._transmitter:
            self._transmitter = None
            transmitter.close()
            self._on_standing(TransmitterStatus(transmitter.payload_bytes))
            self._standing = TransmitterStatus()

    def _on_standing(self, standing: TransmitterStatus) -> None:
        uploader = self._driver.uploader
        uploader.count_multicast(standing.payload_bytes - self._standing.payload_bytes)
        uploader.give_way(standing.priority_rate * UNICAST_SHARE or None)
        self._standing = standing
        if standing.trouble:
            self._warn(standing.trouble)
        self._driver.wake()

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            self._session.emit(events.Warned(f"multicast is not working: {cause}; carrying on by unicast"))

    def _load(self, generation: int) -> Future[Buffer]:
        """On the transmitter's thread."""
        future = asyncio.run_coroutine_threadsafe(self._read(generation), self._loop)
        if transmitter := self._transmitter:
            future.add_done_callback(lambda _: transmitter.wake())
        return future

    async def _read(self, generation: int) -> Buffer:
        cache, peer = self._driver.cache, self._driver.peer
        if peer.mesh:
            data = peer.mesh.data(generation)
            return with_hash(peer.layout.hashes[generation], data) if data else b""
        if whole := cache.whole(generation):
            return whole.data
        return (await shared(cache.load(generation))).data if cache.storage and self._transmitter else b""
