"""Hashes a sender's content in the background, and signs the hashes in batches as they come."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from ....overlay.wire.messages import MAX_HASH_BATCHES
from ...errors import ShiftcastError
from ...metadata.batches import Batches
from ...source.hashing import Hasher
from ...source.origin import Origin
from ...source.source import Source
from ...tasks import ProgressCallback, blocking, watching_threads
from ..outgoing import Outgoing

# Content that is announced with all its hashes costs receivers no further messages, and the first release can fetch it.
MOMENT_SECONDS = 0.75
SMALL_BYTES, SMALL_ENTRIES = 64 << 20, 10_000  # a moment's work, however busy the machine is
SAMPLE_SECONDS = 0.1  # between estimates of when the hashing will end
BATCH_SECONDS = 0.05  # the least between batches, each of which costs every peer a signature check
BATCH_SHARE = 1 / 200  # of the time so far; so even days of hashing make only thousands of batches
HEARTBEAT_SECONDS = 20.0  # well within a receiver's timeout, which a slow origin would otherwise outlast


T = TypeVar("T")


async def work_on(
    origin: Origin, work: Callable[[ProgressCallback], T], on_progress: ProgressCallback | None
) -> T:
    """As `blocking`. A hung disk may stop this thread or the origin's own, so each is watched by itself."""
    with watching_threads(origin.heartbeat):
        return await blocking(work, on_progress)


class BackgroundHasher:
    def __init__(self, source: Source, tasks: asyncio.TaskGroup, on_progress: ProgressCallback) -> None:
        self._source = source
        self._hasher = Hasher(source.manifest, source.origin)
        self._began = time.monotonic()
        self._task = tasks.create_task(self._run(on_progress))

    async def _run(self, on_progress: ProgressCallback) -> ShiftcastError | None:
        try:
            await work_on(self._source.origin, self._hasher.run, on_progress)
        except ShiftcastError as error:  # kept for whoever can tell the receivers
            return error
        return None

    def cancel(self) -> None:
        self._task.cancel()

    async def finish(self) -> None:
        """Wait for the end. Raises what stopped the hashing."""
        await self._has_ended(None)

    async def _has_ended(self, within: float | None) -> bool:
        await asyncio.wait([self._task], timeout=within)
        if self._task.done() and (failure := self._task.result()):
            raise failure
        return self._task.done()

    async def ends_in_a_moment(self) -> bool:
        """Waits for the end if it is near. Otherwise it returns as soon as that is clear."""
        hasher, source = self._hasher, self._source
        small = hasher.total_bytes <= SMALL_BYTES and len(source.manifest.entries) <= SMALL_ENTRIES
        if (small and source.origin.is_local) or not hasher.total_bytes:
            return await self._has_ended(None)
        while not await self._has_ended(SAMPLE_SECONDS):
            if (time.monotonic() - self._began) * hasher.total_bytes > MOMENT_SECONDS * hasher.done_bytes:
                return False
        return True

    async def sign(self, transfer: Outgoing) -> None:
        """Publish batches up to the signed end. Raises what stopped the hashing."""
        manifest = self._source.manifest
        batches, pause = Batches(manifest, transfer.layout.manifest_generations), 0.0
        count, signed_at = 0, time.monotonic()
        while not transfer.all_hashed:
            ended = await self._has_ended(pause)
            due = [*batches.cut(min(self._hasher.generations, manifest.generations - (not ended)))]
            now, can_spare = time.monotonic(), count < MAX_HASH_BATCHES // 2
            if not due and can_spare and now - signed_at >= HEARTBEAT_SECONDS:
                due = [batches.cut_empty()]
            for batch in due:
                transfer.publish_hashes(batch)
                count, signed_at = count + 1, now
            pause = max(BATCH_SECONDS, (now - self._began) * BATCH_SHARE)
            if can_spare:
                pause = min(pause, HEARTBEAT_SECONDS)
