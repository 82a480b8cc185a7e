"""`send --multicast`: chooses the interface, announces the group, and feeds the transmitter."""

import asyncio
import contextlib
import secrets
import time
from collections import Counter
from concurrent.futures import Future
from math import inf

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...overlay.multicast.receiver import with_hash
from ...overlay.multicast.wire import VERSION
from ...overlay.peer import Peer
from ...overlay.reports import GONE
from ...overlay.wire.messages import Group
from ..data.storage import Buffer
from ..errors import ShiftcastError
from ..metadata.metainfo import Publisher
from ..net.addresses import IP, parse_ip
from ..net.multicast import sockets
from ..net.multicast.emission import Emission
from ..net.multicast.transmitter import Supply, Transmitter, TransmitterStatus
from ..net.udp.wire import KEY_BYTES
from ..options import Multicast
from ..text import reason_for
from .driver import Driver
from .transfer import Transfer

UNICAST_SHARE = 0.02  # of the uplink while multicast has priority: enough for whoever has no other neighbour
LIVE_GENERATIONS = 12  # about a second; older ones are left to the mesh
RETURN_SECONDS = 30.0  # before an address is tried again
COUNT_SECONDS = 0.02


class MulticastSender:
    def __init__(
        self,
        transfer: Transfer,
        peer: Peer,
        driver: Driver,
        publisher: Publisher,
        secret: bytes,
        config: Multicast,
    ) -> None:
        self._transfer, self._multicast, self._driver = transfer, peer.multicast, driver
        self._publisher = publisher
        self._secret = secret
        self._config = config
        self._loop = asyncio.get_running_loop()
        self._transmitter: Transmitter | None = None
        self._status = TransmitterStatus()
        self._local: IP | None = None
        self._tried: dict[IP, float] = {}
        self._receivers, self._counted_at = 0, -inf

    def start(self, tasks: asyncio.TaskGroup, host: str | None) -> None:
        """Given our `host`, it announces the group at once: before any receiver has asked for anything."""
        tasks.create_task(self._run()).add_done_callback(lambda _: self._close())
        if host is not None:
            self._open(parse_ip(host))

    async def _run(self) -> None:
        with contextlib.suppress(ShiftcastError):  # the sender's own work meets the transfer's failure too
            while True:
                if not (self._transmitter and self._transmitter.ended.done()):
                    self._open(self._better_address())
                elif error := self._transmitter.ended.exception():
                    self._transfer.fail(error)
                else:
                    self._open(self._local)
                if self._transmitter:
                    self._transmitter.supply(self._supply())
                await self._transfer.changed()

    def _better_address(self) -> IP | None:
        """Ours on most links to receivers, while nobody hears the present one."""
        if self._status.is_heard:
            return None
        links, now = self._driver.links, time.monotonic()
        hosts = [
            links[number].local_host
            for number, each in self._transfer.neighbours.items()
            if number in links and each.draws and not (each.is_relay or links[number].is_tunnelled)
        ]
        counts = Counter(map(parse_ip, filter(None, hosts)))
        best = max(
            counts, key=lambda each: (not each.is_loopback, counts[each], each == self._local), default=None
        )
        return (
            best
            if best and best != self._local and now - self._tried.get(best, -inf) > RETURN_SECONDS
            else None
        )

    def _supply(self) -> Supply:
        transfer, now = self._transfer, time.monotonic()
        if now - self._counted_at > COUNT_SECONDS or not self._receivers:
            reports = transfer.roster.reports
            working = {name for name, each in reports.items() if not each.finished and each.position != GONE}
            working.update(
                each.peer for each in transfer.neighbours.values() if each.draws and not each.is_relay
            )
            self._receivers, self._counted_at = len(working), now
        layout = transfer.layout
        first = max(layout.first, layout.end - LIVE_GENERATIONS) if transfer.mesh else layout.first
        return Supply(range(first, min(layout.end, transfer.hashed)), self._receivers)

    def _open(self, local: IP | None) -> None:
        if not local:
            return
        self._close()
        self._local, self._tried[local] = local, time.monotonic()
        config, multicast = self._config, self._multicast
        address = parse_ip(config.group) if config.group else sockets.group_for(self._secret, local.version)
        port = config.port or sockets.DEFAULT_PORT
        try:
            interface = sockets.find_interface(local, address.version)
            udp = sockets.open_source(interface, port, config.ttl)
        except OSError as error:
            self._driver.warn_of_multicast(f"it cannot be sent from {local}: {reason_for(error)}")
            return
        signer = Ed25519PrivateKey.generate()
        group = Group(
            serial=multicast.group.serial + 1 if multicast.group else 0,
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
        to, emission = interface.locate(address, port), Emission(group, signer, self._load, time.monotonic())

        def tell(status: TransmitterStatus) -> None:
            if self._transmitter is transmitter:
                self._on_status(status)

        self._transmitter = transmitter = Transmitter(udp, to, emission, self._driver.limiter, tell)
        transmitter.start(self._driver.wake)
        multicast.publish(self._publisher.sign(group), self._loop.time())
        self._driver.wake()

    def _close(self) -> None:
        if transmitter := self._transmitter:
            self._transmitter = None
            transmitter.close()
            self._on_status(TransmitterStatus(transmitter.payload_bytes))
            self._status = TransmitterStatus()

    def _on_status(self, status: TransmitterStatus) -> None:
        uploader = self._driver.uploader
        uploader.count_multicast(status.payload_bytes - self._status.payload_bytes)
        uploader.give_way(status.priority_rate * UNICAST_SHARE or None)
        self._status = status
        if status.trouble:
            self._driver.warn_of_multicast(status.trouble)
        self._driver.wake()

    def _load(self, generation: int) -> Future[Buffer]:
        """On the transmitter's thread."""
        future = asyncio.run_coroutine_threadsafe(self._read(generation), self._loop)
        if transmitter := self._transmitter:
            future.add_done_callback(lambda _: transmitter.wake())
        return future

    async def _read(self, generation: int) -> Buffer:
        transfer, data = self._transfer, self._transfer.in_memory(generation)
        if transfer.mesh:
            return with_hash(transfer.layout.hashes[generation], data) if data else b""
        if data is None and transfer.storage and self._transmitter:
            return await transfer.read_encoded(generation)
        return data or b""
