"""Verified bytes in order, as they arrive. Everything here raises ShiftcastError if they never will."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Iterable

from ...overlay.transfer.picker import URGENT_GENERATIONS
from ..data.storage import Buffer
from ..errors import ShiftcastError
from ..session.driver import Driver
from ..streams.follower import follow
from ..tasks import shared

PRIORITISE_SECONDS = 0.25
LOAD_RETRY_SECONDS = 0.005

Chunks = AsyncGenerator[Buffer, None]


async def file_bytes(driver: Driver, pieces: Iterable[tuple[int | None, int]]) -> Chunks:
    """Part of a file, as `ContentMap.pieces` gives it."""
    layout = driver.peer.layout
    for offset, left in pieces:
        while left:
            if offset is None:
                chunk = memoryview(bytes(min(left, layout.plan.generation_bytes)))
            else:
                index, skip = divmod(offset, layout.plan.generation_bytes)
                data = await _generation(driver, layout.manifest_generations + index)
                chunk = memoryview(data)[skip : skip + left]
                offset += len(chunk)
            left -= len(chunk)
            yield chunk


async def _generation(driver: Driver, generation: int) -> Buffer:
    whole, cache = driver.peer.picker.whole, driver.cache
    _prioritise(driver, generation)
    while generation not in whole:
        if driver.peer.finished:
            raise ShiftcastError("the file has changed on this peer's disk")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PRIORITISE_SECONDS):
                await driver.until(lambda: generation in whole)
        _prioritise(driver, generation)  # again, since the peer prioritises for whichever response asked last
    while not (held := cache.whole(generation)):
        if cache.can_load(generation):
            return (await shared(cache.load(generation))).data
        await asyncio.sleep(LOAD_RETRY_SECONDS)
    return held.data


def _prioritise(driver: Driver, generation: int) -> None:
    peer = driver.peer
    ahead = driver.peer.picker.whole.missing(
        generation, min(peer.layout.end, generation + URGENT_GENERATIONS)
    )
    if not peer.finished and next(ahead, None) is not None:
        peer.prioritise(generation, asyncio.get_running_loop().time())
        driver.wake()


async def stream_bytes(driver: Driver) -> Chunks:
    """A live stream from its edge, skipping ahead for a slow reader; any other from its start, or not at all."""
    follower = follow(driver, at_edge=True)
    while (data := await follower.next()) is not None:
        yield data
