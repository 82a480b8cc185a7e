"""Finds what has happened to a follower's copy since it was put in place."""

import os
from collections.abc import Callable

from ..fs import disk, modes
from ..fs.progress import ProgressCounter
from ..fs.status import DigestCache
from ..metadata.entries import FILE, FOLDER, LINK
from .compare import Comparison
from .installed import InstalledIndex

REMOVED, EDITED, MODE_CHANGED = "was removed", "was edited", "has another mode"


class Drift:
    """A file is hashed only when its times show a change, and once for each. `scan` blocks."""

    def __init__(self, comparison: Comparison, installed: InstalledIndex) -> None:
        self._entries = comparison.entries
        self._comparison = comparison
        self._installed = installed
        self._digests = DigestCache()

    def scan(self, progress: Callable[[int, int], None]) -> dict[bytes, str]:
        """What befell each full path. Nothing is said of what a damaged folder held."""
        entries, counter, damage, lost = self._entries, ProgressCounter(progress), {}, set()
        for index, path in entries.paths():
            counter.heartbeat(index)
            if entries.parents[index] in lost:
                lost.add(index)
            elif how := self._examine(index, final := self._comparison.folder + path, counter):
                damage[final] = how
                lost.add(index)
        return damage

    def _examine(self, index: int, path: bytes, counter: ProgressCounter) -> str:
        entries, kind = self._entries, self._entries.kinds[index]
        try:
            status = os.stat(path, follow_symlinks=kind == FOLDER and not entries.depths[index])
            if disk.kind_of(status) != kind or (
                kind == LINK and disk.link_target(path) != entries.targets[index]
            ):
                return EDITED
            if kind != FILE or self._installed.is_untouched(index, status):
                return ""
            has_size = status.st_size == entries.sizes[index]
            if not (has_size and self._digests.matches(entries, index, path, status, counter.advance)):
                return EDITED
        except (FileNotFoundError, NotADirectoryError):
            return REMOVED
        except OSError as error:
            return f"cannot be read ({error.strerror})"
        can_mend = self._comparison.has_wrong_mode(index, status) and modes.is_ours(status)
        return MODE_CHANGED if can_mend else ""
