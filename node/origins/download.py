"""Downloads files into the cache in the content's order, over several connections at once."""

import asyncio
import contextlib
import time
from bisect import bisect_right
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import TypeVar

from ..metadata.manifest import MAX_CONTENT_BYTES, check_limit
from ..tasks import abandonable
from .client import Response, Stalled, Transient
from .headers import ContentRange
from .job import ByteRange, FileJob, Mismatch

T = TypeVar("T")

# Only what has no gap before it can be sent on, so a range lasts just long enough to hide its request's delay.
SMALLEST_RANGE_BYTES, LARGEST_RANGE_BYTES = 256 << 10, 64 << 20
SHORTEST_SECONDS, LONGEST_SECONDS = 0.25, 4.0
DELAYS_PER_RANGE = 10
LAGGING_SHARE = 1 / 20  # of the last range's speed; a slower one is asked for again, on a new connection
_INLINE_BYTES = 256 << 10  # less work than waking a thread


class Downloader:
    def __init__(self, tasks: asyncio.TaskGroup, on_ready: Callable[[], None]) -> None:
        self.unsized_bytes = 0  # downloaded to learn a size
        self.disk_waits = 0  # calls that are under way on other threads
        self._tasks = tasks
        self._on_ready = on_ready
        self._range_bytes = SMALLEST_RANGE_BYTES
        self._delay = LONGEST_SECONDS  # the shortest from a request to its answer, of late
        self._rate = 0.0  # of the last range, in bytes a second
        self._answered = asyncio.Event()

    async def measure(self, job: FileJob) -> None:
        """Learn the size of a file that comes without one, by downloading it."""
        file, cache = job.file, job.remote.cache
        kept = cache.ranges(job.key).get(0)
        if kept is not None and await self._on_disk(partial(cache.holds, job.key, 0, kept)):
            job.ready = kept.stop
        else:
            job.pieces = deque([piece := ByteRange(0, MAX_CONTENT_BYTES + 1, 0)])
            await self._fetch(job, piece)
            check_limit("or more bytes of content", job.ready, MAX_CONTENT_BYTES)
        file.size = job.ready

    async def run(self, jobs: Sequence[FileJob]) -> None:
        slots = {job.remote.client: asyncio.Semaphore(job.remote.store.connections) for job in jobs}
        for job in jobs:
            await self._start(job, slots[job.remote.client])

    def ask_checksum(self, job: FileJob, first: Response | None) -> None:
        if not job.checksum:
            job.checksum = self._tasks.create_task(
                job.remote.store.checksum(job.remote.client, job.file, first)
            )
            job.checksum.add_done_callback(lambda _: self._on_ready())

    async def _on_disk(self, work: Callable[[], T]) -> T:
        self.disk_waits += 1
        try:
            return await abandonable(work)
        finally:
            self.disk_waits -= 1

    async def _start(self, job: FileJob, slots: asyncio.Semaphore) -> None:
        """Returns once every piece of the file is under way."""
        cache, size, cursor = job.remote.cache, job.file.size or 0, job.ready
        kept = {start: each for start, each in cache.ranges(job.key).items() if each.stop <= size}
        edges = [*sorted(kept), size]
        job.pieces = deque()
        while cursor < size and not job.is_mismatched:
            if recorded := kept.get(cursor):
                if recorded.stop - cursor <= _INLINE_BYTES:
                    is_there = cache.holds(job.key, cursor, recorded)
                    await asyncio.sleep(0)
                else:
                    is_there = await self._on_disk(partial(cache.holds, job.key, cursor, recorded))
                if is_there and not job.is_mismatched:
                    job.pieces.append(ByteRange(cursor, cursor := recorded.stop, cursor))
                    self._advance(job)
                    continue
            await slots.acquire()
            if job.is_mismatched:
                slots.release()
                break
            stop = min(edges[bisect_right(edges, cursor)], cursor + self._range_bytes)
            job.pieces.append(piece := ByteRange(cursor, stop if job.file.ranges else size, cursor))
            piece.task = self._tasks.create_task(self._fetch(job, piece))
            piece.task.add_done_callback(lambda _: slots.release())
            while piece.stop < size and not job.checksum:  # the first answer shows whether ranges work
                self._answered.clear()
                await self._answered.wait()
            cursor = piece.stop
        if not job.pieces and job.file.opened:
            job.file.opened.close()

    def _advance(self, job: FileJob) -> None:
        before, pieces = job.ready, job.pieces
        while pieces:
            job.ready = pieces[0].position
            if job.ready < pieces[0].stop:
                break
            pieces.popleft()
        if job.ready > before:
            self._on_ready()

    async def _fetch(self, job: FileJob, piece: ByteRange) -> None:
        try:
            await job.remote.client.persist(
                job.label, job.remote.store.advice, lambda: self._attempt(job, piece), lambda: piece.position
            )
        except Mismatch:
            await self._read_whole(job, piece)
        except BaseException:
            with contextlib.suppress(Exception):  # a rerun resumes from here
                if job.file.ranges:
                    job.record(piece)
            raise

    async def _read_whole(self, job: FileJob, mismatched: ByteRange) -> None:
        """Replace the file's pieces by one, so that all its bytes are those of a single answer."""
        job.is_mismatched, job.file.ranges = True, False
        others = [piece.task for piece in job.pieces or () if piece.task and piece is not mismatched]
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        job.key = await self._on_disk(partial(job.remote.cache.fork, job.key, job.ready))
        job.pieces = deque([piece := ByteRange(0, job.file.size or mismatched.stop, job.ready)])
        await self._fetch(job, piece)

    async def _attempt(self, job: FileJob, piece: ByteRange) -> None:
        file, began, before = job.file, time.monotonic(), piece.position
        response, file.opened = file.opened, None
        async with response or await job.open(piece) as response:
            delay, span = time.monotonic() - began, job.accept(piece, response)
            if not job.checksum:
                if span.is_whole and file.size:
                    piece.stop = file.size
                self.ask_checksum(job, response)
                self._answered.set()
            least_rate = None if span.is_whole else LAGGING_SHARE * self._rate
            try:
                await self._save(job, piece, job.remote.client.body(response, least_rate), span)
            except Stalled:
                self._rate /= 4  # the whole link may have slowed down
                raise
        if piece.position - before >= SMALLEST_RANGE_BYTES:
            self._adapt(piece.position - before, delay, time.monotonic() - began)

    async def _save(
        self, job: FileJob, piece: ByteRange, body: AsyncIterator[bytes], span: ContentRange
    ) -> None:
        offset, stop, size = span.start, min(piece.stop, span.stop or piece.stop), job.file.size
        with job.opened() as descriptor:
            while offset < stop and (chunk := await anext(body, b"")):
                before = piece.position
                job.write(descriptor, piece, memoryview(chunk)[: stop - offset], offset)
                offset += len(chunk)
                self.unsized_bytes += (piece.position - before) * (size is None)
                if piece.position < piece.stop:
                    self._advance(job)
        if size is None:
            if offset < piece.position:
                raise job.changed()
            piece.stop = piece.position
        elif offset < piece.stop or piece.position < piece.stop:
            raise Transient("the answer ended early")
        elif span.stop is None and stop == size and (offset > size or await anext(body, None) is not None):
            raise job.changed()
        job.record(piece)
        self._advance(job)

    def _adapt(self, size: int, delay: float, seconds: float) -> None:
        self._rate = size / max(seconds, 1e-6)
        self._delay = min(delay, 1.1 * self._delay + 0.002)
        wanted = min(max(DELAYS_PER_RANGE * self._delay, SHORTEST_SECONDS), LONGEST_SECONDS)
        fitting = min(self._rate * wanted, 2 * max(size, self._range_bytes // 2), LARGEST_RANGE_BYTES)
        self._range_bytes = max(int(fitting), SMALLEST_RANGE_BYTES)
