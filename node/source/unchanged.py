"""Reading part of a generation with no second hash, from files that the system says have not changed."""

import os
import time
from collections.abc import Callable

from ...codec import pool
from ..fs import disk
from ..fs.reading import clearing_gaps
from ..fs.snapshots import Snapshots, fill
from ..metadata.manifest import Extent, Manifest

# A change within one tick of a file system's clock leaves the same time as the change before it.
_FINE_TICK_NS, _COARSE_TICK_NS = 20_000_000, 2_000_000_000


def tick_ns(time_ns: int) -> int:
    """Of the clock that gave a file this time."""
    return _FINE_TICK_NS if time_ns % 10**9 else _COARSE_TICK_NS


class UnchangedFiles:
    """Make it before hashing begins. Once `trusted` is off, it stays off."""

    def __init__(
        self, manifest: Manifest, locate: Callable[[bytes], bytes], snapshots: Snapshots, *, trusted: bool
    ) -> None:
        self.trusted = trusted
        self._manifest = manifest
        self._locate = locate
        self._snapshots = snapshots
        self._since = time.time_ns()

    def read(self, generation: int, start: int, stop: int) -> memoryview | None:
        """None if only the hash can tell whether these bytes are right. Thread-safe."""
        origin, view = generation * self._manifest.generation_bytes, pool.take(stop - start)
        for extent in clearing_gaps(self._manifest.content.extents(origin + start, origin + stop), view):
            if not (self.trusted and self._read(extent, view[extent.start : extent.stop])):
                self.trusted = False
                return None
        return view

    def _read(self, extent: Extent, view: memoryview) -> bool:
        if fill(self._snapshots, extent.path, view, extent.file_offset):
            return True
        try:
            descriptor = os.open(self._locate(extent.path), disk.READ)
            try:
                whole, status = disk.read_at(descriptor, view, extent.file_offset), os.fstat(descriptor)
            finally:
                os.close(descriptor)
        except OSError:
            return False
        entries, changed = self._manifest.entries, status.st_ctime_ns
        listed = entries.sizes[extent.entry], entries.mtimes[extent.entry]
        return (
            whole
            and (status.st_size, status.st_mtime_ns) == listed
            and changed < self._since - tick_ns(changed)
        )
