"""`get -o -`: verified bytes in order, from a stream or from a single file."""

import asyncio
from collections.abc import Iterator

from ...overlay.layout import STREAM_BYTES, STREAM_GENERATIONS, Kind
from .. import events
from ..data.storage import Storage
from ..errors import ShiftcastError
from ..metadata.metainfo import Metainfo
from ..session.receiving.receiver import fetch_manifest
from ..session.receiving.reporter import give_up
from ..session.receiving.stalls import watch
from ..session.session import Session
from .cursor import cursor_for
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
        self.transfer = session.receive(metainfo, self._storage)
        self._cursor = cursor_for(self.transfer, session.emit)
        self._file: SingleFile | None = None
        self._chunks: Iterator[bytes] = iter(())
        self._reported = 0, 0  # position and total
        self._idle_beats: int | None = 0  # since the reader took anything; None while it waits for us
        self._tasks = [
            session.tasks.create_task(watch(session, self.transfer)),
            session.tasks.create_task(self._send_heartbeats()),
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
            self._cursor.position - self._reported[0] >= STREAM_GENERATIONS // 8
            or self.total - self._reported[1] >= STREAM_BYTES // 8
        ):
            self._report()
        if (data := await self._cursor.next()) is not None:
            self.total += len(data)
            self._chunks = self._file.take(data) if self._file else iter((bytes(data),))
        elif self._file:
            self._chunks, self._file = self._file.end(), None
        else:
            self.ended = True
            raise StopAsyncIteration

    async def _slide(self, storage: Storage) -> None:
        if not storage.manifest:
            manifest = await fetch_manifest(self.transfer, storage)
            if not manifest.is_one_file:
                raise ShiftcastError(
                    "only a single file or a stream can go to standard output; use -o FOLDER"
                )
            self._file = SingleFile(manifest)
            self.transfer.found()
        self.transfer.slide(self._cursor.position)

    def _report(self) -> None:
        self._reported = self._cursor.position, self.total
        stuck = "its reader takes nothing" if (self._idle_beats or 0) >= STUCK_BEATS else ""
        self.transfer.report(self._cursor.position, copy=self._session.identity, failure=stuck)

    async def _send_heartbeats(self) -> None:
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
        left_behind = self._kind == Kind.STREAM and 0 < self._cursor.position < self.transfer.layout.first
        if (timeout and seconds >= timeout) or (left_behind and beats >= STUCK_BEATS):
            cause = f"the reader of the output has taken nothing for {seconds:g} s"
            give_up(self._session, cause)
            raise ShiftcastError(cause + ", and the sender has gone on without it" * left_behind)
        if beats == NOTICE_BEATS:
            self._session.emit(events.Waiting("waiting for the reader of the output"))
        elif beats > NOTICE_BEATS:
            await self.transfer.until(lambda: True)  # raises if the transfer has failed meanwhile
