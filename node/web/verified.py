"""Verified bytes in order, as they arrive. Everything here raises ShiftcastError if they never will."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Iterable

from ..data.storage import Buffer
from ..errors import ShiftcastError
from ..session.incoming import Incoming
from ..session.transfer import Transfer
from ..streams.cursor import cursor_for

PRIORITISE_SECONDS = 0.25

Chunks = AsyncGenerator[Buffer, None]


async def file_bytes(transfer: Transfer, pieces: Iterable[tuple[int | None, int]]) -> Chunks:
    """Part of a file, as `ContentMap.pieces` gives it."""
    layout = transfer.layout
    for offset, left in pieces:
        while left:
            if offset is None:
                chunk = memoryview(bytes(min(left, layout.plan.generation_bytes)))
            else:
                index, skip = divmod(offset, layout.plan.generation_bytes)
                data = await _generation(transfer, layout.manifest_generations + index)
                chunk = memoryview(data)[skip : skip + left]
                offset += len(chunk)
            left -= len(chunk)
            yield chunk


async def _generation(transfer: Transfer, generation: int) -> Buffer:
    while True:
        if isinstance(transfer, Incoming):  # again and again, since it goes by whichever response asked last
            transfer.prioritise(generation)
        if generation in transfer.completed:
            return await transfer.read(generation)
        if transfer.finished:
            raise ShiftcastError("the file has changed on this peer's disk")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PRIORITISE_SECONDS):
                await transfer.until(lambda: generation in transfer.completed)


async def stream_bytes(transfer: Transfer) -> Chunks:
    """A live stream from its edge, skipping ahead for a slow reader; any other from its start, or not at all."""
    cursor = cursor_for(transfer, at_edge=True)
    while (data := await cursor.next()) is not None:
        yield data
