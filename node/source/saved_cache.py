"""The stat cache of a send with no channel: a file for each tree, in the user's cache folder.

It only saves time, so nothing here raises for a fault of that file. docs/reference/formats.md gives the format.
"""

import os
import sys
import threading
from contextlib import suppress

from blake3 import blake3

from ..fs.names import is_private
from ..fs.status import COARSE_TICK_NS, tick_ns
from ..fs.stored import read_state, write_state
from ..fs.user_cache import cache_folder, make_folder, newest_first, prune
from ..fs.volumes import mounts
from ..metadata.entries import Entries
from ..metadata.manifest import Manifest
from .paths import SentPaths
from .stat_cache import Hashed, StatCache

MIN_ENTRIES, MIN_BYTES = 64, 8 << 20  # a tree below both is read in a few milliseconds
MAX_TREES, MAX_BYTES = 64, 512 << 20  # past either, those that were sent longest ago are forgotten
_FIRST_LINE = b"shiftcast stat cache 1\n"

# These keep no change time, or one that a program or an image's builder can set.
_TIMELESS_KINDS = {b"vfat", b"msdos", b"exfat", b"vboxsf", b"squashfs", b"erofs", b"iso9660", b"udf"}
_FAT_TICK_NS = 10_000_000


class SavedStatCache(StatCache):
    """`forget` may be called from any thread, and holds against a later `save`."""

    has_versions = False

    def __init__(self, roots: SentPaths, *, checksum: bool = False) -> None:
        super().__init__(None, checksum=checksum)
        self.manifest: Manifest | None = None  # of the last send
        self._roots = roots
        self._path = b""  # none if the tree is not worth a file
        self._loaded_check = b""
        self._lock = threading.Lock()

    def end_walk(self, entries: Entries) -> None:
        if len(entries) >= MIN_ENTRIES or sum(entries.sizes) >= MIN_BYTES:
            self._load(entries)
            super().end_walk(entries)

    def _load(self, entries: Entries) -> None:
        roots = self._roots
        tree = sorted(roots.paths.items()), entries.excludes, roots.follow_links, roots.is_relocatable
        # No send or mirror touches a file with such a name.
        name = b".shiftcast-%s.ledger" % blake3(ascii(tree).encode()).hexdigest(8).encode()
        with suppress(OSError):
            self._path = os.path.join(cache_folder("sent"), name)
            fields = read_state(self._path, _FIRST_LINE) if _is_ours_alone(os.stat(self._path)) else None
            if isinstance(fields, dict) and (earlier := Hashed.from_fields(fields)):
                self._earlier, self.manifest, self._loaded_check = earlier, earlier.manifest, fields["check"]

    def save(self, manifest: Manifest) -> None:
        """Once it is complete."""
        with self._lock, suppress(OSError):
            if not self._path:
                return
            self._blank_unreliable_keys()
            fields = Hashed(manifest, self.stat_keys).fields()
            if fields["check"] == self._loaded_check:
                return os.utime(self._path)
            if len(fields["manifest"]) + len(fields["stamps"]) < MAX_BYTES:
                make_folder(folder := os.path.dirname(self._path))
                write_state(self._path, _FIRST_LINE, fields)
                ours = (each for each in newest_first(folder) if is_private(os.path.basename(each[0])))
                prune(ours, MAX_TREES, MAX_BYTES)

    def forget(self) -> None:
        """A file may have changed with no trace in its times, so the next send reads everything."""
        with self._lock, suppress(OSError):
            path, self._path = self._path, b""
            os.unlink(path)

    def _blank_unreliable_keys(self) -> None:
        """Of the files that could change again and keep their key. Git calls the too recent ones racily clean."""
        table = mounts()
        timeless = {
            each.device for each in table if each.kind in _TIMELESS_KINDS or each.kind.startswith(b"fuse")
        }
        is_racy = self.changed_ns + COARSE_TICK_NS >= self.read_ns
        if table and not is_racy and timeless.isdisjoint(self.devices):
            return
        for at, index in enumerate(self._indices):
            device, ctime_ns = self.devices[index], self.ctimes[index]
            # On Windows it is the time of creation. macOS lists no mounts, but its own disks have finer times.
            is_timeless = device in timeless if table else os.name == "nt" or not ctime_ns % _FAT_TICK_NS
            if is_timeless or ctime_ns + tick_ns(ctime_ns) > self.read_ns:
                self.stat_keys[at] = 0


def _is_ours_alone(status: os.stat_result) -> bool:
    return sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
