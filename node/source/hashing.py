"""Fills in a draft manifest, a generation at a time. Each byte is read once, for both of its hashes."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import cycle

from blake3 import blake3

from ..fs import disk
from ..fs.reading import changed, clearing_gaps
from ..fs.snapshots import fill
from ..metadata.entries import DIGEST_BYTES, FILE
from ..metadata.manifest import HASH_BYTES, Extent, Manifest
from ..tasks import cores
from .origin import Origin
from .scan import SKIP_ADVICE

BLANK_HASH, BLANK_DIGEST = bytes(HASH_BYTES), bytes(DIGEST_BYTES)
_MAX_THREADS = 6
_THREADED_EXTENT_BYTES = 256 << 10  # over smaller pieces, threads mostly wait for each other
_FILES_PER_REPORT = 256


class Hasher:
    """Hashes and digests that are filled in already are kept, and what they cover is not read.

    Other threads may read the counters, and the hashes of the first `generations`, while it runs.
    """

    def __init__(self, manifest: Manifest, origin: Origin) -> None:
        self.generations = 0
        self._manifest = manifest
        self._entries = manifest.entries
        self._origin = origin
        self._grown: set[int] = set()
        self._partial: dict[int, blake3] = {}  # the file that goes on in the next generation
        self._blank = [
            generation
            for generation in range(manifest.generations)
            if manifest.generation_hash(generation) == BLANK_HASH
        ]
        self.done_bytes = 0
        self.total_bytes = sum(map(manifest.generation_length, self._blank))

    def run(self, progress: Callable[[int, int], None]) -> None:
        """`progress(done, total)` may raise to cancel."""

        def pulse() -> None:
            progress(self.done_bytes, self.total_bytes)

        self._digest_empty_files(pulse)
        threads = min(cores() - 1, _MAX_THREADS) if self._origin.is_local else 0
        with ThreadPoolExecutor(threads or 1, "shiftcast-hash") as pool:
            for generation, view, extents in self._hashed(pool, threads, pulse):
                for extent in extents:
                    self._digest(extent, view[extent.start : extent.stop], pulse)
                self.generations = generation + 1
                self.done_bytes += len(view)
                pulse()
        self.generations, self._manifest.is_draft = self._manifest.generations, False

    def _hashed(
        self, pool: ThreadPoolExecutor, threads: int, pulse: Callable[[], None]
    ) -> Iterator[tuple[int, memoryview, list[Extent]]]:
        """The blank generations in order, each read and hashed. The threads work on the next few."""
        manifest, ahead = self._manifest, threads and threads + 1
        size = min(manifest.generation_bytes, manifest.size)
        buffers = cycle(memoryview(bytearray(size)) for _ in range(ahead + 1))
        queue: deque[Callable[[], tuple[int, memoryview, list[Extent]]]] = deque()
        for generation, buffer in zip(self._blank, buffers, strict=False):
            view, extents = (
                buffer[: manifest.generation_length(generation)],
                list(manifest.extents(generation)),
            )
            for extent in () if self._origin.is_local else extents:
                self._origin.wait(extent.entry, extent.file_offset + extent.stop - extent.start, pulse)
            work = partial(self._hash, generation, view, extents)
            threaded = threads and len(view) >= _THREADED_EXTENT_BYTES * len(extents)
            queue.append(pool.submit(work).result if threaded else work)
            if len(queue) > ahead:
                yield queue.popleft()()
        for result in queue:
            yield result()

    def _hash(
        self, generation: int, view: memoryview, extents: list[Extent]
    ) -> tuple[int, memoryview, list[Extent]]:
        for extent in clearing_gaps(extents, view):
            self._read(extent.entry, extent.path, view[extent.start : extent.stop], extent.file_offset)
        self._manifest.hashes[generation * HASH_BYTES : (generation + 1) * HASH_BYTES] = blake3(view).digest()
        return generation, view, extents

    def _read(self, index: int, name: bytes, view: memoryview, offset: int) -> None:
        if fill(self._origin.snapshots, name, view, offset):
            return
        path, size = self._origin.locate(name), self._entries.sizes[index]
        try:
            descriptor = disk.open_file(path)
            try:
                whole = disk.read_at(descriptor, view, offset)
                status = os.fstat(descriptor)
                if size == status.st_size == 0 and disk.read_at(descriptor, memoryview(bytearray(1)), 0):
                    raise changed(path, "grew")  # as the files of /proc do, which claim to be empty
            finally:
                os.close(descriptor)
        except FileNotFoundError:
            raise changed(path, "was removed") from None
        except OSError as error:
            raise disk.failure("read", path, error, SKIP_ADVICE) from error
        if not whole:
            raise changed(path, "was truncated")
        # A file that changed under the read may be half old and half new.
        found = disk.kind_of(status), status.st_size, disk.clamped_mtime(status)
        if self._origin.may_change(name) and found != (FILE, size, self._entries.mtimes[index]):
            if found[0] != FILE or status.st_size <= size:
                raise changed(path, "changed")
            self._grown.add(index)

    def _digest(self, extent: Extent, view: memoryview, pulse: Callable[[], None]) -> None:
        index, entries = extent.entry, self._entries
        column = slice(index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES)
        if entries.digests[column] != BLANK_DIGEST:
            return
        hasher = (self._partial.pop(index, None) or blake3()).update(view)
        end = entries.sizes[index]
        if (holes := entries.holes.get(index)) and holes[-1] == end:
            end = holes[-2]
        if extent.file_offset + len(view) < end:
            self._partial[index] = hasher
            return
        digest = hasher.digest(DIGEST_BYTES)
        if index in self._grown and self._digest_again(index, extent.path, pulse) != digest:
            raise changed(self._origin.locate(extent.path), "changed")
        entries.digests[column] = digest

    def _digest_again(self, index: int, name: bytes, pulse: Callable[[], None]) -> bytes:
        """A log goes out at its listed length, if a second read shows that it has only grown."""
        hasher, buffer = blake3(), memoryview(bytearray(1 << 20))
        for start, stop in self._entries.data_ranges(index):
            for offset in range(start, stop, len(buffer)):
                self._read(index, name, chunk := buffer[: stop - offset], offset)
                hasher.update(chunk)
                pulse()
        self._check_holes(index, name, pulse)
        return hasher.digest(DIGEST_BYTES)

    def _check_holes(self, index: int, name: bytes, pulse: Callable[[], None]) -> None:
        """They were found before the file grew, and no hash covers them."""
        path = self._origin.locate(name)
        with suppress(OSError), disk.opened(path) as descriptor:
            if not disk.has_holes(descriptor, self._entries.holes_of(index), lambda _: pulse()):
                raise changed(path, "changed")

    def _digest_empty_files(self, pulse: Callable[[], None]) -> None:
        """Those with no bytes in the content, other than copies."""
        entries, digest = self._entries, blake3().digest(DIGEST_BYTES)
        empty = [
            index for index, size in enumerate(entries.sizes) if not size and entries.kinds[index] == FILE
        ]
        for count, index in enumerate(
            empty + [index for index in entries.holes if not entries.stored(index)]
        ):
            column = slice(index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES)
            if index not in entries.copies and entries.digests[column] == BLANK_DIGEST:
                if count % _FILES_PER_REPORT == 0:
                    pulse()
                if self._origin.is_local:
                    self._read(index, entries.path(index), memoryview(bytearray()), 0)
                if index in self._grown:
                    self._check_holes(index, entries.path(index), pulse)
                entries.digests[column] = digest
