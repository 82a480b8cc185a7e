"""The sender's files: hashed once, then read a generation at a time."""

import os
import threading
from collections.abc import Callable, Sequence

from ..delta.basis import OldFiles
from ..delta.chunks import make_list
from ..errors import SourceChangedError
from ..fs import disk
from ..fs.reading import changed, read_generation
from ..metadata.content import ContentMap
from ..metadata.entries import FILE
from ..metadata.manifest import HASH_BYTES, Header, Manifest
from .hashing import Hasher
from .origin import LocalFiles, Origin
from .spool import Spool
from .unchanged import UnchangedFiles

_FILES_PER_REPORT = 256


class Source:
    def __init__(self, manifest: Manifest, origin: Origin) -> None:
        self.manifest = manifest
        self.origin = origin
        self.unchanged = UnchangedFiles(manifest, origin.locate, origin.snapshots, trusted=origin.is_local)
        self.spool: Spool | None = None  # may have what the files no longer do
        self._next_watched = 0
        self._base: OldFiles | None = None
        self._listing_base = threading.Lock()
        self._harmless: dict[int, tuple[int, int]] = {}  # the size and mtime of files that were only touched

    def read(self, generation: int) -> memoryview:
        """The verified bytes of a generation, or SourceChangedError naming the file. Thread-safe."""
        manifest, origin = self.manifest, self.origin
        try:
            return read_generation(
                manifest, generation, lambda at: (origin.locate(at.path),), origin.snapshots
            )
        except SourceChangedError:
            wanted = manifest.generation_hash(generation), manifest.generation_length(generation)
            if copy := self.spool and self.spool.read(*wanted):
                return copy
            raise

    def chunk_list(self, generation: int) -> bytes:
        """Thread-safe."""
        return make_list(self.manifest, generation, self.read(generation))

    def patch(self, generation: int) -> bytes | None:
        """None without a base. Thread-safe."""
        if not self.origin.base:
            return None
        from ..delta.patches import make_patch

        with self._listing_base:
            base = self._base = self._base or OldFiles(self.origin.base, lambda _: None)
        sizes, data = self.manifest.entries.sizes, self.read(generation)
        return make_patch(
            self.manifest, generation, data, lambda at: base.counterparts(at.path, sizes[at.entry])
        )

    def check_everything(self, progress: Callable[[int, int], None]) -> None:
        """For a change that left no trace in a file's times, as one through a memory map can."""
        self.unchanged.trusted = False
        for generation in range(self.manifest.generations):
            progress(0, 0)
            self.read(generation)

    def watch(self, progress: Callable[[int, int], None]) -> None:
        """Look at the next few files, so that a change shows even in a part that will not be read again."""
        entries, start = self.manifest.entries, self._next_watched
        stop = min(start + _FILES_PER_REPORT, len(entries))
        self._next_watched = stop % len(entries)
        for index, path in entries.paths(start, stop):
            if entries.sizes[index] and path not in self.origin.snapshots:
                progress(0, 0)
                self._inspect(index, self.origin.locate(path), progress)

    def _inspect(self, index: int, path: bytes, progress: Callable[[int, int], None]) -> None:
        entries = self.manifest.entries
        size = entries.sizes[index]
        try:
            status = os.stat(path)
            stamp = status.st_size, disk.clamped_mtime(status)
            if stamp == self._harmless.get(index, (size, entries.mtimes[index])):
                return
            if disk.kind_of(status) != FILE:
                raise changed(path, "stopped being a regular file")
            digest = disk.file_digest(path, size, lambda _: progress(0, 0), entries.holes_of(index))
        except (FileNotFoundError, NotADirectoryError):
            raise changed(path, "was removed") from None
        except OSError:  # it may pass; a read that needs the file will say so if not
            return
        if digest != entries.digest(index):
            raise changed(path, "was truncated" if status.st_size < size else "was rewritten")
        self._harmless[index] = stamp


def list_source(
    origin: Origin,
    generation_bytes: Callable[[int, int], int],
    progress: Callable[[int, int], None],
    warn: Callable[[str], None],
) -> Source:
    """A source whose manifest is a draft, for a `Hasher` to fill in.

    `generation_bytes(content_size, entry_count)` picks the generation size.
    """
    entries = origin.list(progress, warn)
    entries.excludes = origin.exclusions.patterns
    entries.allows_empty = origin.allows_empty and bool(entries.empty_tops())
    size = ContentMap(entries).size
    target_bytes = sum(map(len, entries.targets.values()))
    header = Header(
        len(entries), size, generation_bytes(size, len(entries)), len(entries.name_bytes), target_bytes
    )
    header.check()
    manifest = Manifest(entries, header.generation_bytes, bytes(header.generations * HASH_BYTES))
    manifest.is_draft = True
    return Source(manifest, origin)


def scan(
    paths: Sequence[str | os.PathLike[str]],
    *,
    exclude: Sequence[str] = (),
    follow_links: bool = False,
    generation_bytes: Callable[[int, int], int],
    progress: Callable[[int, int], None],
    warn: Callable[[str], None],
) -> Source:
    """Walk and hash `paths`. `progress(done, total)` may raise to cancel; during the walk `done` is 0."""
    source = list_source(LocalFiles(paths, exclude, follow_links), generation_bytes, progress, warn)
    Hasher(source.manifest, source.origin).run(progress)
    return source
