"""Length-prefixed frames over TLS over TCP.

TLS is driven here, not by asyncio's layer, to see exactly when the socket is full.
"""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Sequence

from ....overlay.wire.messages import Violation
from ..framing import LENGTH_BYTES, split
from .info import configure, tcp_info
from .tls import TlsError, TlsSession

READ_BYTES = 256 << 10
MAX_BACKLOG_BYTES = 16 << 20
MAX_RECORDS = 1 << 24  # under one key (RFC 8446, 5.5). Then the link is closed, and made anew
CLOSE_SECONDS = 2.0


class FrameStream(asyncio.BufferedProtocol):
    """`secured` gives the other end's certificate. Nothing is read after it until `start`."""

    def __init__(self, session: TlsSession, scratch: memoryview, delay: float = 0.0) -> None:
        self._loop = asyncio.get_running_loop()
        self._tls = session
        self._scratch = scratch
        self._delay = delay
        self._plain: list[bytes] = []  # of frames that are not whole
        self._needed = LENGTH_BYTES  # more, to complete the next frame or its length
        self._began = self._loop.time()
        self.handshake_seconds = 0.0  # about a round trip, or two
        self.received_bytes = 0
        self.local_host = ""  # this end's address
        self.export = self._tls.export
        self.socket: socket.socket
        self._connected = self._closing = False
        self._on_frame: Callable[[memoryview], None] | None = None
        self.transport: asyncio.Transport
        self.on_writable: Callable[[], None] = lambda: None
        self.writable = True
        self.secured: asyncio.Future[bytes | OSError] = self._loop.create_future()
        self.closed: asyncio.Future[str] = self._loop.create_future()

    @property
    def round_trip(self) -> float | None:
        """The shortest that TCP has seen, where the system tells."""
        info = tcp_info(self.socket) if self._connected else None
        return info.round_trip + 2 * self._delay if info and info.round_trip is not None else None

    def start(self, on_frame: Callable[[memoryview], None]) -> None:
        """`on_frame` must not keep the view, and may raise Violation."""
        self._on_frame = on_frame
        self.transport.resume_reading()
        self._read()

    def write(self, frames: Sequence[bytes]) -> None:
        if self._closing:
            return
        try:
            self._tls.write(
                b"".join([part for each in frames for part in (len(each).to_bytes(LENGTH_BYTES), each)])
            )
        except TlsError:
            self.abort("TLS failed")
            return
        self._flush()
        if self.transport.get_write_buffer_size() > MAX_BACKLOG_BYTES:
            self.abort("it does not read what it asks for")
        elif self._tls.records >= MAX_RECORDS:
            self.close()

    def close(self) -> None:
        """Let what was written arrive: closing with input unread would reset the connection."""
        if not self._closing:
            self._closing = True
            self.transport.resume_reading()
            self._loop.call_later(self._delay, self._end_output)
            timer = self._loop.call_later(2 * self._delay + CLOSE_SECONDS, self.abort, "closed")
            self.closed.add_done_callback(lambda _: timer.cancel())

    def abort(self, reason: str) -> None:
        self._closing = True
        if not self.closed.done():
            self.closed.set_result(reason)
        if self._connected:
            self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.transport, self._connected = transport, True
        transport.set_write_buffer_limits(high=0)
        self.socket = transport.get_extra_info("socket")
        self.local_host = (transport.get_extra_info("sockname") or ("",))[0]
        configure(self.socket)
        self._shake_hands()

    def connection_lost(self, exc: Exception | None) -> None:
        self._connected = False
        if not self.secured.done():
            self.secured.set_result(ConnectionResetError("it hung up"))
        self.abort("connection lost")

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        if not self._closing:
            self.received_bytes += nbytes
            self._tls.feed(self._scratch[:nbytes])
            if not self.secured.done():
                self._shake_hands()
            elif self._on_frame:
                self._read()

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True
        self.on_writable()

    def _shake_hands(self) -> None:
        try:
            certificate = self._tls.shake_hands()
        except TlsError as error:
            self.secured.set_result(error)
            self.close()
        else:
            if certificate:
                self.transport.pause_reading()
                self.handshake_seconds = self._loop.time() - self._began
                self.secured.set_result(certificate)
        self._flush()

    def _read(self) -> None:
        assert self._on_frame
        try:
            while not self._closing and (record := self._tls.read()):
                self._plain.append(record)
                self._needed -= len(record)
                if self._needed <= 0:
                    plain = b"".join(self._plain)
                    used, needed = split(memoryview(plain), self._on_frame)
                    self._plain, self._needed = [plain[used:]], needed - (len(plain) - used)
        except TlsError:
            self.abort("TLS failed")
        except Violation as violation:
            self.abort(str(violation))

    def _flush(self) -> None:
        if data := self._tls.output():
            if self._delay:
                self._loop.call_later(self._delay, self._put, data)
            else:
                self._put(data)

    def _put(self, data: bytes | memoryview) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def _end_output(self) -> None:
        with contextlib.suppress(OSError):
            self.transport.write_eof()
