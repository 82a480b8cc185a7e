"""Generations as they travel, over a storage that keeps them as they are in the files. Any thread may call it."""

import os
import tempfile
import threading
from collections import OrderedDict
from contextlib import suppress
from typing import IO

from blake3 import blake3

from ...overlay.layout import Layout
from ..errors import IrreproducibleError, ShiftcastError
from ..fs import disk
from .storage import Buffer, Storage

HELD_BYTES = 128 << 20  # at the source: compressed, and not sent yet. What is past it is compressed again
SPOOL_RESERVE_BYTES = 1 << 30  # to leave free in the temporary folder
MAX_SPOOL_BYTES = 16 << 30


def expanded(data: Buffer, size: int, digest: bytes | None = None) -> memoryview:
    """Of bytes that have passed their hash, so a fault is the sender's."""
    from ..delta.compression import expand

    if (view := expand(data, size)) is None or (digest and blake3(view).digest() != digest):
        raise ShiftcastError(
            "what the sender compressed does not expand to what it listed; have it pass --no-compress"
        )
    return view


class EncodedStore:
    """A compressed generation is expanded to be written, and compressed again to be served.

    Another version of zstd may not give the same bytes, so what such a one made is also kept in a temporary file.
    """

    def __init__(self, layout: Layout, storage: Storage) -> None:
        self.digest_of_content, self.read_content = storage.digest, storage.read
        self._layout, self._storage = layout, storage
        self._lock = threading.Lock()
        self._held: OrderedDict[int, bytes] = OrderedDict()
        self._held_bytes = 0
        self._sent: set[int] = set()
        self._sent_bytes = self._saved_bytes = 0  # of one copy of those
        self._spool: IO[bytes] | None = None
        self._spooled: dict[int, int] = {}  # the offset of each

    def close(self) -> None:
        self._held.clear()
        if self._spool:
            self._spool.close()

    def digest(self, generation: int) -> bytes:
        encoding = self._layout.encodings.get(generation)
        return encoding.digest if encoding else self._storage.digest(generation)

    def reads_ranges(self, generation: int) -> bool:
        return generation not in self._layout.encodings and self._storage.reads_ranges(generation)

    def saved_bytes(self, uploaded: int) -> int:
        """By compression, on one copy of what has been sent. Of some generations, that may be only a part."""
        return self._saved_bytes * min(uploaded, self._sent_bytes) // max(1, self._sent_bytes)

    def hold(self, generation: int, data: bytes) -> None:
        with self._lock:
            self._held[generation] = data
            self._held_bytes += len(data)
            while self._held_bytes > HELD_BYTES:
                self._held_bytes -= len(self._held.popitem(last=False)[1])

    def read(self, generation: int) -> Buffer:
        if not (encoding := self._layout.encodings.get(generation)):
            return self._storage.read(generation)
        with self._lock:
            if generation not in self._sent:
                self._sent.add(generation)
                self._sent_bytes += encoding.size
                self._saved_bytes += self._layout.length(generation) - encoding.size
            if data := self._held.pop(generation, b""):
                self._held_bytes -= len(data)
                return data
            if self._spool and generation in self._spooled:
                with suppress(OSError):
                    self._spool.seek(self._spooled[generation])
                    data = self._spool.read(encoding.size)
        if blake3(data).digest() != encoding.digest:
            from ..delta.compression import compress

            data = compress(self._storage.read(generation), encoding.level, encoding.width)
            if blake3(data).digest() != encoding.digest:
                raise IrreproducibleError("this machine's zstd does not give the bytes that the sender's did")
        return data

    def write(self, generation: int, *parts: Buffer) -> None:
        if not (encoding := self._layout.encodings.get(generation)):
            return self._storage.write(generation, *parts)
        from ..delta.compression import LIBRARY

        data = parts[0] if len(parts) == 1 else b"".join(parts)
        self._storage.write(
            generation, expanded(data, self._layout.length(generation), self._storage.digest(generation))
        )
        if encoding.library != LIBRARY:
            with self._lock, suppress(OSError):
                self._keep_copy(generation, data)

    def _keep_copy(self, generation: int, data: Buffer) -> None:
        spool = self._spool = self._spool or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        offset = spool.seek(0, os.SEEK_END)
        if offset < MAX_SPOOL_BYTES and disk.free_bytes(tempfile.gettempdirb()) > SPOOL_RESERVE_BYTES:
            spool.write(data)
            self._spooled[generation] = offset
