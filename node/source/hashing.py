"""Fills in a draft manifest, a generation at a time. One read serves for both of a byte's hashes."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from blake3 import blake3

from ...codec import pool
from ..errors import ShiftcastError
from ..fs import disk
from ..fs.reading import changed
from ..fs.snapshots import fill
from ..fs.status import is_as_listed, is_unchanged_since
from ..metadata.entries import DIGEST_BYTES, FILE, digest_slice, with_holes
from ..metadata.manifest import HASH_BYTES, Extent, Manifest
from ..tasks import cores
from .extents import ExtentReader
from .origin import Origin
from .scan import SKIP_ADVICE

BLANK_HASH, BLANK_DIGEST = bytes(HASH_BYTES), bytes(DIGEST_BYTES)
_MAX_THREADS = 6
_EMPTY_FILES_PER_REPORT = 256
_THREADED_EXTENT_BYTES = 256 << 10  # over smaller pieces, threads mostly wait for each other


class Hasher:
    """Hashes and digests that are filled in already are kept, and what they cover is not read.

    Other threads may read the counters, and the hashes of the first `generations`, while it runs.
    """

    def __init__(self, manifest: Manifest, origin: Origin) -> None:
        self.generations = 0
        self._manifest = manifest
        self._entries = manifest.entries
        self._origin = origin
        self._reader = ExtentReader(manifest.entries, origin)
        self._touched: set[int] = set()  # files that may have changed under the reads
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

        def heartbeat() -> None:
            progress(self.done_bytes, self.total_bytes)

        self._digest_empty_files(heartbeat)
        threads = min(cores(), _MAX_THREADS) if self._origin.is_local else 1
        queue: deque[Future[None]] = deque()
        with ThreadPoolExecutor(threads, "shiftcast-hash") as workers:
            for generation in self._blank:
                extents = list(self._manifest.extents(generation))
                for extent in () if self._origin.is_local else extents:
                    self._origin.wait(
                        extent.entry, extent.file_offset + extent.stop - extent.start, heartbeat
                    )
                work = generation, extents, queue[-1] if queue else None, heartbeat
                length = self._manifest.generation_length(generation)
                if threads > 1 and length >= _THREADED_EXTENT_BYTES * len(extents):
                    queue.append(workers.submit(self._hash, *work))
                else:
                    self._hash(*work)
                if len(queue) > 2 * threads:
                    queue.popleft().result()
            for future in queue:
                future.result()
        self.generations, self._manifest.is_draft = self._manifest.generations, False

    def _hash(
        self,
        generation: int,
        extents: list[Extent],
        earlier: Future[None] | None,
        heartbeat: Callable[[], None],
    ) -> None:
        """Files' digests are taken in order, each part by the thread that has it in its cache."""
        view = pool.take(self._manifest.generation_length(generation))
        self._reader.fill(view, extents, self._read)
        self._manifest.hashes[generation * HASH_BYTES : (generation + 1) * HASH_BYTES] = blake3(view).digest()
        if earlier:
            earlier.result()
        sizes, digests = self._entries.sizes, self._entries.digests
        for extent in extents:
            index, _, _, start, stop = extent
            if digests.startswith(BLANK_DIGEST, at := index * DIGEST_BYTES):
                if stop - start == sizes[index] and index not in self._touched:
                    digests[at : at + DIGEST_BYTES] = blake3(view[start:stop]).digest(DIGEST_BYTES)
                else:
                    self._digest(extent, view[start:stop], heartbeat)
        self.generations = generation + 1
        self.done_bytes += len(view)
        heartbeat()

    def _read(self, extent: Extent, view: memoryview) -> bool:
        """It raises where the bytes are of no use."""
        index, name, offset, _, _ = extent
        if fill(self._origin.snapshots, name, view, offset):
            return True
        path, size = self._origin.locate(name), self._entries.sizes[index]
        try:
            with disk.opened(path) as descriptor:
                is_filled, status = disk.read_at(descriptor, view, offset), os.fstat(descriptor)
                if size == status.st_size == 0 and disk.read_at(descriptor, memoryview(bytearray(1)), 0):
                    raise changed(path, "grew")  # as the files of /proc do, which claim to be empty
        except OSError as error:
            raise _unreadable(path, error) from error
        if not is_filled:
            raise changed(path, "was truncated")
        if not self._origin.may_change(name):
            return True
        # A file that changed under the read may be half old and half new.
        is_listed = is_as_listed(self._entries, index, status)
        if not is_listed and (disk.kind_of(status) != FILE or status.st_size <= size):
            raise changed(path, "changed")
        if not (is_listed and is_unchanged_since(status.st_ctime_ns, self._reader.made_ns)):
            self._touched.add(index)
        return True

    def _digest(self, extent: Extent, view: memoryview, heartbeat: Callable[[], None]) -> None:
        index, entries = extent.entry, self._entries
        hasher = (self._partial.pop(index, None) or blake3()).update(view)
        end = entries.sizes[index]
        if (holes := entries.holes.get(index)) and holes[-1] == end:
            end = holes[-2]
        if extent.file_offset + len(view) < end:
            self._partial[index] = hasher
        else:
            self._set_digest(index, hasher.digest(DIGEST_BYTES), heartbeat)

    def _set_digest(self, index: int, digest: bytes, heartbeat: Callable[[], None]) -> None:
        """A file that was touched is read again. So a log goes out at its listed length, if it has only grown.

        That read checks its holes too: they were found before it grew, and no hash covers them.
        """
        entries = self._entries
        if index in self._touched:
            path, holes = self._origin.locate(entries.path(index)), entries.holes_of(index)
            try:
                again = disk.file_digest(path, entries.sizes[index], lambda _: heartbeat(), holes)
            except OSError as error:
                raise _unreadable(path, error) from error
            if again != with_holes(digest, holes):
                raise changed(path, "changed")
        entries.digests[digest_slice(index)] = digest

    def _digest_empty_files(self, heartbeat: Callable[[], None]) -> None:
        """Those with no bytes in the content, other than copies."""
        entries, digest = self._entries, blake3().digest(DIGEST_BYTES)
        empty = [
            index for index, size in enumerate(entries.sizes) if not size and entries.kinds[index] == FILE
        ]
        empty += (index for index in entries.holes if not entries.stored(index))
        blank = [
            index
            for index in empty
            if index not in entries.copies and entries.digests.startswith(BLANK_DIGEST, index * DIGEST_BYTES)
        ]
        for at in range(0, len(blank), _EMPTY_FILES_PER_REPORT):
            heartbeat()
            some = blank[at : at + _EMPTY_FILES_PER_REPORT]
            if self._origin.is_local:
                extents = (Extent(index, entries.path(index), 0, 0, 0) for index in some)
                self._reader.fill(memoryview(bytearray()), extents, self._read)
            for index in some:
                self._set_digest(index, digest, heartbeat)


def _unreadable(path: bytes, error: OSError) -> ShiftcastError:
    is_gone = isinstance(error, FileNotFoundError)
    return changed(path, "was removed") if is_gone else disk.failure("read", path, error, SKIP_ADVICE)
