"""Makes and accepts secured links."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Sequence
from functools import partial
from math import inf

from ...codec.pool import take
from ...overlay.wire.messages import Address
from ..options import LabOptions
from ..text import address_text, reason_for
from .limiter import Limiter
from .link import Link
from .tcp.acceptor import Acceptor
from .tcp.aead import has_ocb, prefers_ocb
from .tcp.connect import connect
from .tcp.identity import Identity, identity_of
from .tcp.pool import (
    FIRST_OCB,
    LONG_ROUND_TRIP,
    MAGIC,
    MAX_CONNECTIONS,
    PREAMBLE_BYTES,
    START_CONNECTIONS,
    ConnectionPool,
)
from .tcp.stream import READ_BYTES, FrameStream
from .tcp.tls import TlsError, TlsSession, UntrustedPeerError
from .udp.endpoint import Endpoint, open_beside

HANDSHAKE_SECONDS = 10.0
STAGGER_SECONDS = 0.15  # between tries of a ticket's addresses, so that a dead one costs little
_TLS_HANDSHAKE = b"\x16\x03"


class Unreachable(Exception):
    def __init__(self, reasons: dict[Address, str], errors: Sequence[OSError] = ()) -> None:
        super().__init__(
            ", ".join(f"{address_text(address)} ({reason})" for address, reason in reasons.items())
        )
        self._errors = errors

    def always(self, *kinds: type[OSError]) -> bool:
        """Every address failed in one of these ways."""
        return bool(self._errors) and all(isinstance(error, kinds) for error in self._errors)


class Connector:
    def __init__(self, secret: bytes, options: LabOptions) -> None:
        self.identity = Identity(secret)
        self.limiter = Limiter(options.upload_limit)
        self.tunnels: set[Address] = set()  # local ports that lead to a distant peer, by TCP alone
        self._options = options
        self._scratch = take(READ_BYTES)
        self._streams: dict[FrameStream, Link | None] = {}
        self._endpoint: Endpoint | None = None
        self._acceptor: Acceptor | None = None
        self._answered: dict[Link, dict[bytes, int] | None] = {}  # with the preambles that each may still get
        self._calls: set[asyncio.Task[None]] = set()

    @property
    def next_tick(self) -> float:
        return self._endpoint.next_tick if self._endpoint else -inf

    @property
    def bypasses_loop(self) -> bool:
        """Packets may pass from thread to thread. An upload limit and imitated faults are the loop's work."""
        options = self._options
        return not (options.upload_limit or options.delay or options.loss or options.make_link)

    async def serve(self, listener: socket.socket, on_link: Callable[[Link], None]) -> None:
        if self._options.transport != "tcp" and (udp := open_beside(listener)):
            self._endpoint = Endpoint(udp, self._options.loss, self._options.delay)
        self._acceptor = Acceptor(listener, partial(self._answer, on_link), HANDSHAKE_SECONDS)

    def open_pool(self, link: Link, *, alone: bool) -> None:
        """Give a link that this end dialled a data connection, and more as it needs them.

        One that is long and `alone` starts with several.
        """
        stream = next((stream for stream, each in self._streams.items() if each is link), None)
        if link.is_tunnelled or link.widen:
            return
        if not stream or self._options.delay or self._options.loss:  # those are imitated on the loop
            return
        address, opened = stream.transport.get_extra_info("peername"), 0
        first = FIRST_OCB if link.pool.takes_ocb and prefers_ocb() else 0

        def widen(wanted: int) -> None:
            nonlocal opened
            while address and opened < wanted:
                host = f"{address[0]}%{address[3]}" if address[3:] and address[3] else address[0]
                call = asyncio.create_task(_call_again((host, address[1]), link.pool, first + opened))
                self._calls.add(call)
                call.add_done_callback(self._calls.remove)
                opened += 1

        link.widen = widen
        widen(START_CONNECTIONS if alone and (link.round_trip or 0) >= LONG_ROUND_TRIP else 1)

    async def dial(self, addresses: Sequence[Address]) -> Link:
        """Race the addresses, each a little after the one before; the first to prove the secret wins."""
        attempts = {
            asyncio.create_task(self._connect(address, index * STAGGER_SECONDS)): address
            for index, address in enumerate(addresses)
        }
        errors: dict[Address, OSError] = {}
        winner: tuple[FrameStream, bytes] | None = None
        try:
            pending = set(attempts)
            while pending and not winner:
                done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
                for attempt in done:
                    if isinstance(result := attempt.result(), OSError):
                        errors[attempts[attempt]] = result
                    elif winner:
                        result[0].abort("another address answered first")
                    else:
                        winner = result
        finally:
            for attempt in attempts:
                attempt.cancel()
        if winner:
            return self._link(*winner)
        raise Unreachable(
            {address: _explain(error) for address, error in errors.items()}, list(errors.values())
        )

    async def close(self) -> None:
        """Stop accepting, and give every link its moment to deliver what was sent."""
        streams = list(self._streams)
        try:
            for call in self._calls:
                call.cancel()
            if acceptor := self._acceptor:
                self._acceptor = None
                await acceptor.close()
            for stream, link in list(self._streams.items()):
                if link:
                    link.close()
                elif stream.secured.done():
                    stream.close()
                else:
                    stream.abort("closed")
            if streams:
                await asyncio.wait([stream.closed for stream in streams])
        finally:
            for stream in streams:
                stream.abort("closed")
            if endpoint := self._endpoint:
                self._endpoint = None
                endpoint.close()

    async def _answer(self, on_link: Callable[[Link], None], connection: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.suppress(OSError), contextlib.ExitStack() as undo:
            undo.callback(connection.close)
            start = b""
            while len(start) < PREAMBLE_BYTES:
                if not (more := await loop.sock_recv(connection, PREAMBLE_BYTES - len(start))):
                    return
                start += more
            if start.startswith(MAGIC) and (expected := self._claim(start)):
                undo.pop_all()
                expected[0].add(connection, expected[1], dialled=False)
            elif start.startswith(_TLS_HANDSHAKE):
                (session := self.identity.server()).feed(start)
                stream = self._stream(session)
                undo.pop_all()
                undo.callback(stream.abort, "no handshake")
                await loop.connect_accepted_socket(lambda: stream, connection)
                certificate = await asyncio.shield(stream.secured)
                undo.pop_all()
                if isinstance(certificate, bytes):
                    link = self._link(stream, certificate)
                    self._answered[link] = None
                    link.closed.add_done_callback(lambda _: self._answered.pop(link))
                    on_link(link)

    def _claim(self, preamble: bytes) -> tuple[ConnectionPool, int] | None:
        """Whose data connection begins so, and its number. Small content has none, so these are derived late."""
        for link, expected in self._answered.items():
            if expected is None:
                numbers = range(FIRST_OCB + MAX_CONNECTIONS if has_ocb() else FIRST_OCB)
                expected = self._answered[link] = {link.pool.preamble(each): each for each in numbers}
            if preamble in expected:
                return link.pool, expected.pop(preamble)
        return None

    def _link(self, stream: FrameStream, certificate: bytes) -> Link:
        # Imitated loss spares TCP, so a link that stayed there would not feel it.
        prefer_udp = self._options.transport == "udp" or self._options.loss > 0
        closed = stream.closed.done()
        tunnelled = not closed and stream.transport.get_extra_info("peername") in self.tunnels
        endpoint = None if closed or tunnelled else self._endpoint
        make = partial(self._options.make_link, self.identity.peer) if self._options.make_link else Link
        link: Link = make(stream, identity_of(certificate), self.limiter, endpoint, prefer_udp=prefer_udp)
        link.is_tunnelled = tunnelled
        if stream in self._streams:
            self._streams[stream] = link
        return link

    def _stream(self, session: TlsSession) -> FrameStream:
        stream = FrameStream(session, self._scratch, self._options.delay)
        self._streams[stream] = None
        stream.closed.add_done_callback(lambda _: self._streams.pop(stream))
        return stream

    async def _connect(self, address: Address, after: float) -> tuple[FrameStream, bytes] | OSError:
        await asyncio.sleep(after)
        with contextlib.ExitStack() as undo:
            stream = self._stream(self.identity.client())
            undo.callback(stream.abort, "no handshake")
            try:
                async with asyncio.timeout(HANDSHAKE_SECONDS):
                    connected = await connect(address)
                    await asyncio.get_running_loop().create_connection(lambda: stream, sock=connected)
                    certificate = await asyncio.shield(stream.secured)
            except OSError as error:
                return error
            except ValueError:
                return OSError("not a host name")
            if isinstance(certificate, OSError):
                return certificate
            if identity_of(certificate) == self.identity.peer:  # a relay's ticket lists the relay
                return OSError("that is this peer's own address")
            undo.pop_all()
            return stream, certificate


async def _call_again(address: Address, pool: ConnectionPool, index: int) -> None:
    """If it fails, as behind a balancer that leads elsewhere, the link carries on with what it has."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as undo:
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            connection = undo.enter_context(await connect(address))
            await asyncio.get_running_loop().sock_sendall(connection, pool.preamble(index))
        undo.pop_all()
        pool.add(connection, index, dialled=True)


def _explain(error: OSError) -> str:
    if isinstance(error, UntrustedPeerError):
        return "it does not know this ticket's secret"
    return "it is not a shiftcast peer" if isinstance(error, TlsError) else reason_for(error)
