"""The sender's files: hashed once, then read a generation at a time."""

import os
from collections.abc import Callable
from functools import partial

from blake3 import blake3

from ...codec import pool
from ..errors import SourceChangedError
from ..fs import disk
from ..fs.reading import changed, read_generation
from ..fs.snapshots import fill
from ..fs.status import DigestCache, is_as_listed, is_unchanged_since
from ..fs.store import GenerationStore
from ..metadata.content import ContentMap
from ..metadata.entries import FILE
from ..metadata.manifest import HASH_BYTES, Extent, Header, Manifest
from ..tasks import ProgressCallback
from .extents import ExtentReader
from .origin import Origin
from .spool import Spool
from .stat_cache import StatCache

_FILES_PER_WATCH = 256  # four times a second, which bounds the cost at about a thousand `stat` calls


class Source(GenerationStore):
    """Make it before hashing begins: a range is read with no hash only from a file that is older than that."""

    def __init__(self, manifest: Manifest, origin: Origin) -> None:
        self.manifest = manifest
        self.origin = origin
        self.reads_ranges = origin.is_local
        self.earlier: Manifest | None = None  # of the last send of these paths, if the stat cache has it
        self.on_doubt: Callable[[], None] = lambda: None  # a hash may not be that of the files; any thread
        self._reader = ExtentReader(manifest.entries, origin)
        self._spool: Spool | None = None
        self._next_watched = 0
        self._digests = DigestCache()

    def fall_back_on(self, spool: Spool) -> None:
        """It may have what the files have lost."""
        self._spool = spool

    def distrust_times(self) -> None:
        """Hash every later read. A change through a memory map can leave no trace in a file's times."""
        self.reads_ranges = False

    def read(self, generation: int) -> memoryview:
        manifest, origin = self.manifest, self.origin
        view = pool.take(manifest.generation_length(generation))
        is_filled = self._reader.fill(
            view, manifest.extents(generation), partial(self._read_part, by_times=False)
        )
        if is_filled and blake3(view).digest() == manifest.generation_hash(generation):
            return view
        try:  # again, to find the file to blame
            return read_generation(
                manifest, generation, lambda at: (origin.locate(at.path),), origin.snapshots
            )
        except SourceChangedError:
            self.on_doubt()
            wanted = manifest.generation_hash(generation), manifest.generation_length(generation)
            if copy := self._spool and self._spool.read(*wanted):
                return copy
            raise

    def read_range(self, generation: int, start: int, stop: int) -> memoryview:
        """From the first doubt on, the whole generation is read and hashed."""
        if self.reads_ranges:
            base, view = generation * self.manifest.generation_bytes, pool.take(stop - start)
            extents = self.manifest.content.extents(base + start, base + stop)
            if self._reader.fill(view, extents, self._read_part):
                return view
        self.distrust_times()
        return super().read_range(generation, start, stop)

    def _read_part(self, extent: Extent, view: memoryview, *, by_times: bool = True) -> bool:
        """False if that fails, or `by_times` if only the hash can tell. The status is taken after the read."""
        if fill(self.origin.snapshots, extent.path, view, extent.file_offset):
            return True
        try:
            with disk.opened(self.origin.locate(extent.path)) as descriptor:
                is_filled, status = disk.read_at(descriptor, view, extent.file_offset), os.fstat(descriptor)
        except OSError:
            return False
        is_older = is_unchanged_since(status.st_ctime_ns, self._reader.made_ns)
        return is_filled and (
            not by_times or (is_older and is_as_listed(self.manifest.entries, extent.entry, status))
        )

    def check_everything(self, progress: ProgressCallback) -> None:
        """For a change that left no trace in a file's times."""
        self.distrust_times()
        for generation in range(self.manifest.generations):
            progress(0, 0)
            self.read(generation)

    def watch(self, progress: ProgressCallback) -> None:
        """Check the next few files, so that a change shows even in a part that will not be read again."""
        entries, start = self.manifest.entries, self._next_watched
        stop = min(start + _FILES_PER_WATCH, len(entries))
        self._next_watched = stop % len(entries)
        for index, path in entries.paths(start, stop):
            if entries.sizes[index] and path not in self.origin.snapshots:
                progress(0, 0)
                self._inspect(index, self.origin.locate(path), progress)

    def _inspect(self, index: int, path: bytes, progress: ProgressCallback) -> None:
        """A file that was only touched, or appended to, goes out as it was hashed."""
        entries = self.manifest.entries
        try:
            status = os.stat(path)
            if index not in self._digests and is_as_listed(entries, index, status):
                return
            if disk.kind_of(status) != FILE:
                raise changed(path, "stopped being a regular file")
            if not self._digests.matches(entries, index, path, status, lambda _: progress(0, 0)):
                raise changed(
                    path, "was truncated" if status.st_size < entries.sizes[index] else "was rewritten"
                )
        except (FileNotFoundError, NotADirectoryError):
            raise changed(path, "was removed") from None
        except OSError:  # it may pass; a read that needs the file will say so if not
            pass


def list_source(
    origin: Origin,
    generation_bytes: Callable[[int, int], int],
    progress: ProgressCallback,
    warn: Callable[[str], None],
    cache: StatCache | None = None,
    allows_empty: bool = False,
) -> Source:
    """A source whose manifest is a draft, for a `Hasher` to fill in.

    `generation_bytes(content_size, entry_count)` picks the generation size.
    """
    entries = origin.list(progress, warn, cache)
    entries.allows_empty = allows_empty and bool(entries.empty_tops())
    size = ContentMap(entries).size
    target_bytes = sum(map(len, entries.targets.values()))
    header = Header(
        len(entries), size, generation_bytes(size, len(entries)), len(entries.name_bytes), target_bytes
    )
    header.check()
    manifest = Manifest(entries, header.generation_bytes, bytes(header.generations * HASH_BYTES))
    manifest.is_draft = True
    return Source(manifest, origin)
