"""Long responses: how many at once, how they are cut off, and how long a peer stays for them."""

import asyncio
import contextlib
import socket
import struct
import sys
import time
from collections.abc import Iterator

from aiohttp import web

from ..errors import ShiftcastError
from .verified import Chunks

MAX_RESPONSES = 64  # each holds a generation in memory
WRITE_BYTES = 256 << 10  # between turns of the loop
STALL_SECONDS = 120.0  # for which a client may read nothing
DRAIN_SECONDS = 600.0  # the longest that a finished peer stays for its responses
DRAIN_IDLE_SECONDS = 30.0  # and the longest while none of them moves
POLL_SECONDS = 0.02  # for the end of a response; too short for anybody to notice


class Responses:
    def __init__(self) -> None:
        self.count = 0
        self._moved_at = 0.0

    @contextlib.contextmanager
    def slot(self) -> Iterator[None]:
        if self.count >= MAX_RESPONSES:
            raise unavailable(f"{MAX_RESPONSES} responses are being sent already")
        self.count += 1
        try:
            yield
        finally:
            self.count -= 1

    async def send(self, request: web.Request, response: web.StreamResponse, chunks: Chunks) -> None:
        """A body that cannot be finished ends in a reset, so that no client takes it for the whole."""
        transport, finished = request.transport, False
        try:
            async with contextlib.aclosing(chunks):
                await response.prepare(request)
                if request.method != "HEAD":
                    async for chunk in chunks:
                        await self._write(response, memoryview(chunk))
            await response.write_eof()
            await _flush(transport)
            finished = True
        except (ShiftcastError, OSError):
            pass
        finally:
            if transport and not finished:
                _reset(transport)

    async def drain(self) -> None:
        """Wait for the responses that are still moving."""
        began = self._moved_at = time.monotonic()
        while self.count and time.monotonic() < min(
            began + DRAIN_SECONDS, self._moved_at + DRAIN_IDLE_SECONDS
        ):
            await asyncio.sleep(POLL_SECONDS)

    async def _write(self, response: web.StreamResponse, data: memoryview) -> None:
        for start in range(0, len(data), WRITE_BYTES):
            async with asyncio.timeout(STALL_SECONDS):
                await response.write(bytes(data[start : start + WRITE_BYTES]))
            self._moved_at = time.monotonic()
            await asyncio.sleep(0)  # a client that never fills its socket must not starve the links


def unavailable(reason: str) -> web.HTTPException:
    return web.HTTPServiceUnavailable(text=reason + "\n", headers={"Retry-After": "1"})


async def _flush(transport: asyncio.Transport | None) -> None:
    """What the kernel has taken outlives the process; what asyncio still buffers does not."""
    async with asyncio.timeout(STALL_SECONDS):
        while transport and not transport.is_closing() and transport.get_write_buffer_size():
            await asyncio.sleep(POLL_SECONDS)


def _reset(transport: asyncio.Transport) -> None:
    if not transport.is_closing():
        linger = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)
        with contextlib.suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    transport.abort()
