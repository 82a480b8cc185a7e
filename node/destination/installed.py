"""What a channel's earlier versions have put in a destination, so that a later one may replace it.

The file is a version line and a msgpack array: the last manifest, and marks of the other things that may be there.
A thing counts as ours only while it holds what was sent, so an index that is wrong or lost destroys nothing.
"""

import os
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from ..errors import ShiftcastError
from ..fs import disk
from ..fs.names import Rules
from ..fs.stored import read_state, write_state
from ..fs.survey import stamp
from ..metadata.entries import FILE, LINK, Entries
from ..metadata.manifest import Manifest
from ..source.stat_cache import fingerprint

_FIRST_LINE = b"shiftcast ledger 1\n"
_NONE = -1


class _Mark(NamedTuple):
    kind: int
    size: int
    detail: bytes  # a file's digest, or a link's target
    holes: tuple[int, ...]


class InstalledIndex:
    """For each version: `open`, ask, `record` before anything moves, and `settle` afterwards. It all blocks."""

    def __init__(self, path: bytes, *, replaces: bool) -> None:
        self.channel = os.path.basename(path)
        self._path = path
        self._replaces = replaces
        self._installed = self._coming = Entries()
        self._others: dict[bytes, set[_Mark]] = {}  # dropped from the channel, or perhaps not replaced yet
        self._before: Sequence[int] = ()  # for each coming entry, the installed one of that path
        self._dropped: list[int] = []
        self.rules: Rules | None = None  # of the destination, once this process has installed a version
        self.stamps: set[int] = set()  # of the files whose bytes are known
        self._is_settled = False
        self._loaded = False

    def open(self, coming: Entries) -> None:
        if not self._loaded:
            self._loaded = True
            with suppress(ValueError, TypeError, ShiftcastError):
                manifest, others = read_state(self._path, _FIRST_LINE, use_list=False)
                self._others = {path: set(map(_Mark._make, marks)) for path, marks in others}
                self._installed = Manifest.parse(manifest).entries
        self._coming = coming
        self._before, self._dropped = _pair(self._installed, coming)

    def has_installed(self, entries: Entries) -> bool:
        """Whether the last version that this process installed had the same names and files."""
        alike = self._is_settled and self._installed.digests == entries.digests
        return alike and fingerprint(self._installed) == fingerprint(entries)

    def is_untouched(self, index: int, status: os.stat_result) -> bool:
        """Whether the file at a coming entry's path is known, without reading it, to hold what was installed."""
        before = self._before[index]
        return before != _NONE and stamp(status, self._installed.digest(before)) in self.stamps

    def may_replace(self, index: int, final: bytes, status: os.stat_result) -> bool:
        """Whether what is in the way of a coming entry is as an earlier version left it."""
        if not self._replaces:
            return False
        kind, before = disk.kind_of(status), self._before[index]
        if self.is_untouched(index, status) and self._installed.kinds[before] == FILE:
            return True
        marks = [self._mark(before)] if before != _NONE else []
        marks += self._others.get(self._coming.path(index), ())
        return any(mark.kind == kind and _fits(mark, final, status) for mark in marks)

    def _mark(self, index: int) -> _Mark:
        installed = self._installed
        detail = installed.targets.get(index) or installed.digest(index)
        return _Mark(installed.kinds[index], installed.sizes[index], detail, tuple(installed.holes_of(index)))

    def record(self, manifest: Manifest, folder: bytes, arrivals: Iterable[int]) -> None:
        """Durably, so that after a kill both the old things and the new are known. Raises OSError."""
        replaced = (self._before[index] for index in arrivals)
        for before in (*self._dropped, *replaced):
            if before != _NONE:
                self._others.setdefault(self._installed.path(before), set()).add(self._mark(before))
        self._others = {path: marks for path, marks in self._others.items() if os.path.lexists(folder + path)}
        self._installed, self._is_settled = manifest.entries, False
        self._before, self._dropped = range(len(manifest.entries)), []
        others = [(path, list(marks)) for path, marks in self._others.items()]
        write_state(self._path, _FIRST_LINE, (manifest.encode(), others))

    def settle(self, arrivals: Iterable[bytes], rules: Rules) -> None:
        self.rules = rules
        for path in arrivals if self._others else ():
            self._others.pop(path, None)
        self._is_settled = True


def _fits(mark: _Mark, final: bytes, status: os.stat_result) -> bool:
    if mark.kind == FILE:
        return (
            status.st_size == mark.size
            and disk.file_digest(final, mark.size, holes=mark.holes) == mark.detail
        )
    return mark.kind != LINK or disk.link_target(final) == mark.detail


def _pair(old: Entries, new: Entries) -> tuple[Sequence[int], list[int]]:
    """For each new entry the old one of its path; and the old ones that are left over."""
    if (old.name_bytes, old.name_offsets, old.depths) == (new.name_bytes, new.name_offsets, new.depths):
        return range(len(new)), []
    before, dropped = array("i", [_NONE]) * len(new), []
    # With NUL between the names, paths sort as entries do.
    olds = ((index, path.replace(b"/", b"\0")) for index, path in old.paths())
    at = next(olds, None)
    for index, path in new.paths() if at else ():
        key = path.replace(b"/", b"\0")
        while at and at[1] <= key:
            if at[1] == key:
                before[index] = at[0]
            else:
                dropped.append(at[0])
            at = next(olds, None)
    return before, [*dropped, *range(at[0] if at else len(old), len(old))]
