"""`get -o -`: verified bytes in order, from a stream or from a single file."""

import asyncio
from collections.abc import Iterator

from ...overlay.layout import STREAM_BYTES, STREAM_GENERATIONS, Kind
from .. import events
from ..data.storage import Storage
from ..errors import ShiftcastError
from ..metadata.metainfo import Metainfo
from ..session.receiver import fetch_manifest
from ..session.reporter import give_up
from ..session.session import Session
from ..session.stalls import watch
from .follower import follow
from .single_file import SingleFile

HEARTBEAT_SECONDS = 0.5
STUCK_BEATS = 3  # before the source is told
NOTICE_BEATS = 20  # before the user is


class Reader:
    """A chunk counts as consumed when the next one is asked for."""

    def __init__(self, session: Session, metainfo: Metainfo) -> None:
        self.total = 0
        self.ended = False
        self._session = session
        self._kind = metainfo.plan.kind
        self._storage = Storage(metainfo) if self._kind == Kind.FILES else None
        self.driver = session.start(metainfo, self._storage)
        self._peer = self.driver.peer
        self._follower = follow(self.driver, session.emit)
        self._kept_from = self._follower.position
        self._file: SingleFile | None = None
        self._chunks: Iterator[bytes] = iter(())
        self._reported = 0, 0  # position and total
        self._idle_beats: int | None = 0  # since the reader took anything; None while it waits for us
        self._tasks = [
            session.tasks.create_task(watch(session, self.driver)),
            session.tasks.create_task(self._beat()),
            session.show_progress(lambda: self.total, metainfo.plan.content_size if self._storage else None),
        ]

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def note_progress(self) -> None:
        """A part of the last chunk has been consumed. Any thread may call this."""
        self._idle_beats = 0

    def __aiter__(self) -> "Reader":
        return self

    async def __anext__(self) -> bytes:
        self._idle_beats = None
        try:
            while (chunk := next(self._chunks, None)) is None:
                await self._advance()
        finally:
            self._idle_beats = None if self.ended else 0
        if self._storage:
            await asyncio.sleep(0)  # a long hole must not starve the links
        return chunk

    async def _advance(self) -> None:
        if self._storage:
            await self._slide(self._storage)
        elif (
            self._follower.position - self._reported[0] >= STREAM_GENERATIONS // 8
            or self.total - self._reported[1] >= STREAM_BYTES // 8
        ):
            self._report()
        if (data := await self._follower.next()) is not None:
            self.total += len(data)
            self._chunks = self._file.take(data) if self._file else iter((bytes(data),))
        elif self._file:
            self._chunks, self._file = self._file.end(), None
        else:
            self.ended = True
            raise StopAsyncIteration

    async def _slide(self, storage: Storage) -> None:
        """With no disk, hold a window of the file: a little behind the reader for neighbours, and ahead."""
        peer, width = self._peer, self._peer.picker.width
        if not storage.manifest:
            manifest = await fetch_manifest(self.driver, storage)
            if not manifest.is_one_file:
                raise ShiftcastError(
                    "only a single file or a stream can go to standard output; use -o FOLDER"
                )
            self._file = SingleFile(manifest)
            peer.handle_stored()
        while self._kept_from < self._follower.position - width // 2:
            peer.drop(self._kept_from)
            self._kept_from += 1
        peer.set_window(self._follower.position, self._follower.position + width)

    def _report(self) -> None:
        self._reported = self._follower.position, self.total
        stuck = "its reader takes nothing" if (self._idle_beats or 0) >= STUCK_BEATS else ""
        self._peer.report(self._follower.position, copy=self._peer.identity, failure=stuck)
        self.driver.wake()

    async def _beat(self) -> None:
        self._report()
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            if self._idle_beats is not None:
                self._idle_beats += 1
                await self._check_reader(self._idle_beats)
            if self._kind == Kind.STREAM:
                self._report()

    async def _check_reader(self, beats: int) -> None:
        """What this raises takes the session down, as the reader may never ask again."""
        seconds, timeout = (beats - 1) * HEARTBEAT_SECONDS, self._session.options.timeout
        left_behind = self._kind == Kind.STREAM and 0 < self._follower.position < self._peer.layout.first
        if (timeout and seconds >= timeout) or (left_behind and beats >= STUCK_BEATS):
            cause = f"the reader of the output has taken nothing for {seconds:g} s"
            give_up(self._session, cause)
            raise ShiftcastError(cause + ", and the sender has gone on without it" * left_behind)
        if beats == NOTICE_BEATS:
            self._session.emit(events.Waiting("waiting for the reader of the output"))
        elif beats > NOTICE_BEATS:
            await self.driver.until(lambda: True)  # raises if the transfer has failed meanwhile
