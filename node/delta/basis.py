"""Older files that may resemble the new ones: what `send --base` or `get --reuse` names, or a download replaces."""

import os
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice, takewhile
from operator import eq

from ..errors import ShiftcastError
from ..fs import disk
from ..fs.names import is_stage_name
from ..metadata.entries import FILE, FOLDER
from ..text import printable

MAX_LISTED = 1_000_000  # paths looked at under a named folder
_MAX_FOLDERS, _MAX_SIMILAR = 16, 3  # each of these is tried for every missing file
_MIN_RENAMED_BYTES = 64 << 10  # a smaller file is paired by its name alone
_SIZE_SLACK_SHARE, _MAX_COMPARED = 64, 1024  # a renamed file is sought among so many, within 1/64 of its size


def checked_root(flag: str, path: str | os.PathLike[str]) -> bytes:
    given = os.fsencode(path)
    try:
        kind = disk.kind_of(os.stat(given))
    except OSError as error:
        raise disk.failure(f"use {flag}", given or b"''", error) from error
    except ValueError:
        kind = disk.SPECIAL
    if kind not in (FILE, FOLDER):
        raise ShiftcastError(
            f"cannot use {flag} {printable(given)}: it is not a file or folder; check the path"
        )
    if not os.access(given, os.R_OK):
        raise ShiftcastError(
            f"cannot use {flag} {printable(given)}: it cannot be read; check its permissions"
        )
    return disk.real_path(given)


def files_under(
    roots: Iterable[bytes], heartbeat: Callable[[int], None], limit: int, *, through_links: bool
) -> Iterator[tuple[bytes, int]]:
    """The path and size of each file, the shallowest first. No link to a folder is followed."""
    paths = deque(roots)
    for seen in range(limit):
        if not paths:
            return
        heartbeat(seen)
        path = paths.popleft()
        with suppress(OSError):
            status = disk.lstat(path)
            if disk.kind_of(status) == FOLDER:
                paths.extend(
                    path + b"/" + name for name in sorted(os.listdir(path)) if not is_stage_name(name)
                )
            elif disk.kind_of(status := os.stat(path) if through_links else status) == FILE:
                yield path, status.st_size


class BasisFiles:
    """Files that are only ever read, and never trusted. `root` is a file or folder that the user named."""

    def __init__(
        self, root: bytes | None, heartbeat: Callable[[int], None], others: Iterable[tuple[bytes, int]] = ()
    ) -> None:
        self.named = dict(files_under([root] if root else [], heartbeat, MAX_LISTED, through_links=True))
        self.sizes = {**self.named, **dict(others)}
        self._root = root
        self._by_size = sorted((size, path) for path, size in self.sizes.items())
        self._folders: list[bytes] = []
        with suppress(OSError):
            inside = (root + b"/" + name for name in sorted(os.listdir(root))) if root else ()
            self._folders += islice(filter(os.path.isdir, inside), _MAX_FOLDERS)

    def by_name(self, path: bytes) -> list[bytes]:
        """The root may stand for a top-level name, or hold it, or hold a folder that stands for it."""
        if not self._root:
            return []
        _, slash, rest = path.partition(b"/")
        places = [self._root + slash + rest, self._root + b"/" + path]
        places += (folder + slash + rest for folder in self._folders)
        return [each for each in dict.fromkeys(places) if each in self.named][:_MAX_SIMILAR]

    def similar(self, path: bytes, size: int) -> list[bytes]:
        """Earlier versions of an entry: by name, or else those of about its size whose names are most like its own."""
        if (found := self.by_name(path)) or size < _MIN_RENAMED_BYTES:
            return found
        name, slack = path.rpartition(b"/")[2], size // _SIZE_SLACK_SHARE

        def unlikeness(other: tuple[int, bytes]) -> tuple[bool, int]:
            theirs = os.path.basename(other[1])
            shared = sum(sum(takewhile(bool, map(eq, name[::way], theirs[::way]))) for way in (1, -1))
            return other[0] != size, -shared

        middle = bisect_left(self._by_size, (size,))
        reach = min(size // _MIN_RENAMED_BYTES + 4, _MAX_COMPARED)  # a larger file is worth a longer search
        near = self._by_size[max(0, middle - reach) : middle + reach]
        ranked = sorted((each for each in near if abs(each[0] - size) <= slack), key=unlikeness)
        return [other for _, other in ranked[:_MAX_SIMILAR]]
