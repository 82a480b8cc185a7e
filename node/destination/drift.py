"""Finds what has happened to a follower's copy since it was put in place."""

import os
from collections.abc import Callable

from ..fs import disk, modes
from ..metadata.entries import FILE, FOLDER, LINK
from .compare import Comparison, ProgressCounter
from .installed import InstalledIndex

REMOVED, EDITED, MODE_CHANGED = "was removed", "was edited", "has another mode"


class Drift:
    """A file is hashed only when its times show a change, and once for each. `scan` blocks."""

    def __init__(self, placed: Comparison, installed: InstalledIndex) -> None:
        self._entries = placed.entries
        self._folder = placed.folder
        self._placed = placed
        self._installed = installed
        self._verdicts: dict[int, tuple[disk.Stamp, bool]] = {}  # whether each file was right

    def scan(self, progress: Callable[[int, int], None]) -> dict[bytes, str]:
        """What befell each full path. Nothing is said of what a damaged folder held."""
        entries, counter, damage, lost = self._entries, ProgressCounter(progress), {}, set()
        for index, path in entries.paths():
            counter.pulse(index)
            if entries.parents[index] in lost:
                lost.add(index)
            elif how := self._examine(index, self._folder + path, counter):
                damage[self._folder + path] = how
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
            if not self._has_right_bytes(index, path, status, counter):
                return EDITED
        except (FileNotFoundError, NotADirectoryError):
            return REMOVED
        except OSError as error:
            return f"cannot be read ({error.strerror})"
        can_mend = self._placed.has_wrong_mode(index, status) and modes.is_ours(status)
        return MODE_CHANGED if can_mend else ""

    def _has_right_bytes(
        self, index: int, path: bytes, status: os.stat_result, counter: ProgressCounter
    ) -> bool:
        entries, stamp = self._entries, disk.stamp(status)
        if index not in self._verdicts or self._verdicts[index][0] != stamp:
            size, holes = entries.sizes[index], entries.holes_of(index)
            right = status.st_size == size and disk.file_digest(
                path, size, counter.advance, holes
            ) == entries.digest(index)
            self._verdicts[index] = stamp, right
        return self._verdicts[index][1]
