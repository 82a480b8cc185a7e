"""The file systems that a download lands on. A rename cannot leave one, so they decide where it is staged."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ..metadata.entries import FOLDER, NO_PARENT, Entries
from . import disk, modes


class Mount(NamedTuple):
    path: bytes
    device: int
    kind: bytes  # of file system


def mounts() -> list[Mount]:
    """Linux lists them, which also shows a bind mount within one device."""
    try:
        with open("/proc/self/mountinfo", "rb") as table:
            return [_mount(line.split(b" ")) for line in table]
    except (OSError, IndexError, ValueError):
        return []


def _mount(fields: list[bytes]) -> Mount:
    path = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), fields[4])
    return Mount(path, os.makedev(*map(int, fields[2].split(b":"))), fields[fields.index(b"-", 6) + 1])


def mount_points() -> set[bytes]:
    return {each.path for each in mounts()}


class Volumes:
    """Each is named by its topmost folder in the destination, with a slash at the end."""

    def __init__(self, entries: Entries, folder: bytes) -> None:
        self._entries = entries
        self._folder = folder
        self._of_folder = {NO_PARENT: folder}  # for the folders that exist
        self.mounts = mount_points()
        self.tops = [folder]
        if os.path.isdir(folder):
            self._survey()

    def _survey(self) -> None:
        entries, index = self._entries, -1
        closed = not os.access(self._folder, os.W_OK)
        found = {NO_PARENT: (self._folder, os.stat(self._folder).st_dev)}
        while (index := entries.kinds.find(FOLDER, index + 1)) >= 0:
            if (parent := entries.parents[index]) not in found:
                continue
            above, device = found[parent]
            path, top = above + entries.name(index), parent == NO_PARENT
            if top and os.path.isdir(path):
                path = disk.real_path(path)
            try:
                status = disk.lstat(path)
            except OSError:  # the comparison will say, if it matters
                continue
            if disk.kind_of(status) == FOLDER:
                found[index] = path + b"/", status.st_dev
                self._of_folder[index] = self._of_folder[parent]
                apart = status.st_dev != device or path in self.mounts
                if apart or (top and (closed or not modes.can_stand_in(status))):
                    self._of_folder[index] = path + b"/"
                    self.tops.append(path + b"/")

    def share(self, sizes: Iterable[int]) -> Counter[bytes]:
        """Add up a number for each entry, by the volume that the entry is on."""
        if len(self.tops) == 1:
            return Counter({self._folder: sum(sizes)})
        totals: Counter[bytes] = Counter()
        of_folder, entries = dict(self._of_folder), self._entries
        for index, size in enumerate(sizes):
            volume = of_folder[entries.parents[index]]
            totals[of_folder.setdefault(index, volume) if entries.kinds[index] == FOLDER else volume] += size
        return totals

    def stage_home(self) -> bytes:
        """The volume that gets the most. It does not depend on what is there, so every run finds one stage."""
        shares = self.share(self._entries.sizes)
        return max(self.tops, key=lambda top: (os.access(top, os.W_OK), shares[top]))
