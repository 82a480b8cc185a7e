"""Folders in the user's cache, whose files only save time, so that the oldest may be dropped."""

import os
import sys
from collections.abc import Iterable

from . import disk


def cache_folder(name: str) -> bytes:
    """It may not exist yet. Raises OSError if the user has no home."""
    from platformdirs import user_cache_dir

    if not os.path.isabs(root := user_cache_dir("shiftcast", False)):
        raise FileNotFoundError(root)
    return os.fsencode(os.path.join(root, name))


def make_folder(folder: bytes) -> None:
    """Under sudo, root must not leave folders in a user's home that the user cannot write to."""
    if not os.path.isdir(folder):
        make_folder(above := os.path.dirname(folder))
        if sys.platform != "win32" and os.geteuid() == 0 and os.stat(above).st_uid:
            raise PermissionError
        os.makedirs(folder, 0o700, exist_ok=True)


def newest_first(folder: bytes) -> list[tuple[bytes, int]]:
    """The path and size of each file."""
    paths = (os.path.join(folder, name) for name in disk.listing(folder))
    found = [(status.st_mtime_ns, path, status.st_size) for path in paths if (status := disk.try_lstat(path))]
    return [(path, size) for _, path, size in sorted(found, reverse=True)]


def prune(files: Iterable[tuple[bytes, int]], most_files: int, most_bytes: int) -> None:
    """Remove those that come after either limit."""
    total = 0
    for count, (path, size) in enumerate(files, 1):
        total += size
        if count > most_files or total > most_bytes:
            os.unlink(path)
