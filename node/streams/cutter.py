"""Cuts a producer's output into generations."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterable

from ..errors import ShiftcastError
from ..text import printable

CLOSE_SECONDS = 0.1  # the longest that a byte waits for its generation to fill


class Cutter:
    """Holds about one generation. While it is full, the producer is not read."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._buffer = bytearray()
        self._opened_at = 0.0
        self._waiting_since: float | None = None
        self._ended = False
        self._error: BaseException | None = None
        self._filled, self._drained = asyncio.Event(), asyncio.Event()

    async def until_quiet(self, seconds: float) -> None:
        """Until `cut` has waited that long for the producer."""
        while (quiet := time.monotonic() - self._waiting_since if self._waiting_since else 0.0) < seconds:
            await asyncio.sleep(seconds - quiet)

    async def fill(self, chunks: AsyncIterable[bytes]) -> None:
        loop = asyncio.get_running_loop()
        try:
            async for chunk in chunks:
                if not self._buffer:
                    self._opened_at = loop.time()
                self._buffer += chunk
                self._filled.set()
                while len(self._buffer) >= self._size:
                    self._drained.clear()
                    await self._drained.wait()
        except BaseException as error:  # the receivers must hear that this was no end of file
            self._error = error
            if not isinstance(error, Exception):
                raise
        finally:
            self._ended = True
            self._filled.set()

    async def cut(self) -> bytes:
        """The next generation; empty at the end of the input."""
        while not self._buffer and not self._ended:
            await self._more()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(self._opened_at + CLOSE_SECONDS):
                while len(self._buffer) < self._size and not self._ended:
                    await self._more()
        if self._error and not self._buffer:
            cancelled = isinstance(self._error, asyncio.CancelledError)
            cause = (
                "the producer was cancelled" if cancelled else str(self._error) or type(self._error).__name__
            )
            raise ShiftcastError(f"reading the input failed: {printable(cause)}") from self._error
        data = bytes(memoryview(self._buffer)[: self._size])
        del self._buffer[: self._size]
        self._opened_at = asyncio.get_running_loop().time()
        self._drained.set()
        return data

    async def _more(self) -> None:
        self._filled.clear()
        self._waiting_since = time.monotonic()
        try:
            await self._filled.wait()
        finally:
            self._waiting_since = None
