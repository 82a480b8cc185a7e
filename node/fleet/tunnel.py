"""TCP connections carried inside an ssh session, for a host that cannot dial the pusher nor be dialled by it.

There is no flow control by connection: peers read promptly, and ask only for what their windows hold.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

CHUNK_BYTES = 64 << 10
MAX_CONNECTIONS = 8


class Tunnel:
    """One end. `send(number, data)` leads to the other end's `deliver`, and empty data closes a connection."""

    def __init__(self, send: Callable[[int, bytes], Awaitable[None]]) -> None:
        self._send = send
        self._writers: dict[int, asyncio.StreamWriter] = {}

    def __contains__(self, number: int) -> bool:
        return number in self._writers

    async def carry(self, number: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Until either end closes the connection."""
        self._writers[number] = writer
        try:
            with contextlib.suppress(OSError):
                while data := await reader.read(CHUNK_BYTES):
                    await self._send(number, data)
            await self._send(number, b"")
        finally:
            del self._writers[number]
            writer.close()

    async def deliver(self, number: int, data: bytes) -> None:
        if not (writer := self._writers.get(number)) or writer.is_closing():
            return
        if not data:
            writer.close()
            return
        writer.write(data)
        with contextlib.suppress(OSError):
            await writer.drain()
