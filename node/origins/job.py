"""One file's download: which answers belong to it, and how their bytes reach the cache."""

import asyncio
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from blake3 import blake3

from ..errors import SourceChangedError
from ..fs import disk
from .cache import KEY_BYTES, CacheFolder, writing
from .checksums import Checksum
from .client import Client, PageInstead, Refused, Response, Transient
from .headers import ContentRange, content_range, is_page
from .store import RemoteFile, RemoteStore


class Mismatch(Exception):
    """An answer that cannot be joined to the others. Only a read of the whole file can tell whether it changed."""


@dataclass(frozen=True)
class ListedUrl:
    """A URL that was named, with the connections and the cache folder that its files share."""

    store: RemoteStore
    client: Client
    cache: CacheFolder


@dataclass(slots=True)
class ByteRange:
    """A range that one connection fetches. It has got as far as `position`."""

    start: int
    stop: int
    position: int
    hasher: blake3 = field(default_factory=blake3)
    task: asyncio.Task[None] | None = None


@dataclass(slots=True, eq=False)
class FileJob:
    """Other threads may read `path`, and `ready`, the bytes from the file's start that are there."""

    remote: ListedUrl
    file: RemoteFile
    key: bytes
    ready: int = 0
    checksum: asyncio.Task[Checksum | None] | None = None  # asked for with the first response
    fed: int = 0  # bytes that the checksum has been given
    pieces: deque[ByteRange] | None = None
    is_mismatched: bool = False

    @property
    def path(self) -> bytes:
        return self.remote.cache.locate(self.key)

    @property
    def label(self) -> str:
        return self.remote.store.label(self.file)

    def changed(self, how: str = "changed") -> SourceChangedError:
        return SourceChangedError(f"{self.label} {how} during the transfer; start again once it is at rest")

    async def open(self, piece: ByteRange) -> Response:
        file, store, client = self.file, self.remote.store, self.remote.client
        extra = {"Range": f"bytes={piece.position}-{piece.stop - 1}"} if file.ranges else {}
        if file.shortcut:
            try:
                return self._unless_page((await client.open(self.label, file.shortcut, extra))[0])
            except Refused:  # its signature has expired, or is for another range
                file.shortcut = None
            except Transient:  # another mirror may be up
                file.shortcut = None
                raise
        request = await store.request(client, file)
        if file.redirects and extra and piece.stop - piece.position != file.size:
            try:
                shortcut = await client.resolve(self.label, request)
                response, file.shortcut = await client.open(self.label, shortcut, extra)
                return self._unless_page(response)
            except Refused:  # it may take no HEAD
                file.redirects = False
            except Transient as failure:  # or fail at one, unless it is only busy
                file.redirects = failure.status == 429
                raise
        try:
            response, final = await client.open(self.label, request, extra)
        except Refused as refusal:
            if refusal.status == 416 and extra:
                raise Mismatch from None
            if refusal.status in (404, 410) and self.checksum:
                raise self.changed("was removed") from None
            raise
        file.shortcut = None if final is request else final
        return self._unless_page(response)

    def _unless_page(self, response: Response) -> Response:
        """A store may keep HTML under any name, and then gives it with the listed size and version."""
        file = self.file
        if not file.is_mislabelled and is_page(response, file.path.rpartition("/")[2]):
            size = span.size if (span := content_range(response)) else None
            if not (
                file.version and size == file.size and self.remote.store.is_pinned(file, response.headers)
            ):
                response.close()
                raise PageInstead
        return response

    def accept(self, piece: ByteRange, response: Response) -> ContentRange:
        """The response's span, if its bytes may go on from the piece's."""
        file, store, span = self.file, self.remote.store, content_range(response)
        has_moved = file.final_path not in ("", response.url.raw_path)
        if file.version and (has_moved or not store.is_pinned(file, response.headers)):
            if not store.has_mirrors:
                raise self.changed()
            if not self.is_mismatched:
                raise Mismatch
        is_resized = span is not None and None not in (span.size, file.size) and span.size != file.size
        if file.ranges:
            if span is None or is_resized or not span.start <= piece.position < (span.stop or 1):
                raise Mismatch
        elif span is None or not span.is_whole:
            raise Transient("it sends a part when asked for the whole")
        elif is_resized:
            raise self.changed()
        return span

    def write(self, descriptor: int, piece: ByteRange, view: memoryview, offset: int) -> None:
        """What `view` repeats of the piece must be what came before, which may be sent on already."""
        old = view[max(0, piece.start - offset) : max(0, piece.position - offset)]
        fresh, there = view[max(0, piece.position - offset) :], bytearray(len(old))
        with writing(self.path):
            is_there = not old or disk.read_at(descriptor, memoryview(there), max(offset, piece.start))
            if not is_there or there != old:
                raise self.changed()
            os.lseek(descriptor, piece.position, os.SEEK_SET)
            disk.write_at(descriptor, fresh, 0)
        piece.hasher.update(fresh)
        piece.position += len(fresh)

    def record(self, piece: ByteRange) -> None:
        if piece.position > piece.start and not self.is_mismatched:
            self.remote.cache.record(self.key, piece.start, piece.position, piece.hasher.digest(KEY_BYTES))

    def feed(self, checksum: Checksum, stop: int, heartbeat: Callable[[], None]) -> None:
        """With the bytes up to `stop`. If some have gone from the cache, the checksum will not match."""
        with (
            disk.explained("read the cache", self.path),
            suppress(EOFError),
            disk.opened(self.path) as descriptor,
        ):
            for _, chunk in disk.chunks(descriptor, [(self.fed, stop)]):
                checksum.update(chunk)
                heartbeat()
        self.fed = stop

    def opened(self) -> disk.opened:
        with writing(self.path):
            return disk.opened(self.path, disk.WRITE & ~os.O_WRONLY | os.O_RDWR | os.O_CREAT, 0o600)
