"""From the flat names of an origin's listing, and any local files beside them, to entries."""

import time
from collections.abc import Iterable, Iterator
from itertools import accumulate

from ..errors import ShiftcastError
from ..metadata.entries import FILE, FOLDER, NO_PARENT, Entries, Entry
from ..metadata.manifest import MAX_DEPTH, MAX_NAME_BYTES, MAX_PATH_BYTES
from ..source.exclude import Exclusions
from ..text import printable
from .store import RemoteFile

Names = tuple[bytes, ...]  # from the top level down; tuples sort in the manifest's order
_ADVICE = "leave it out with --exclude"


def without_markers(files: dict[bytes, RemoteFile]) -> dict[bytes, RemoteFile]:
    """Some tools leave an empty object under the name of each folder."""
    markers = {file.path for file in files.values() if file.size == 0}
    folders = {
        folder
        for file in (files.values() if markers else ())
        for folder in accumulate(file.path.split("/")[:-1], "{}/{}".format)
        if folder in markers
    }
    return {key: file for key, file in files.items() if file.size != 0 or file.path not in folders}


def names_of(file: RemoteFile, exclusions: Exclusions, top: bytes = b"") -> Names | None:
    """None if it is excluded, or inside a folder that is. `top` replaces the first name."""
    path, is_folder = file.path.encode("utf-8", "surrogateescape"), file.path.endswith("/")
    first, *rest = path.removesuffix(b"/").split(b"/")
    names = (top or first, *rest)
    for depth in range(1, len(names) + 1):
        if exclusions.match(b"/".join(names[:depth]), is_folder=is_folder or depth < len(names)):
            return None
    if {b"", b".", b".."} & set(names) or 0 in path or (is_folder and file.size):
        raise ShiftcastError(f"'{printable(path, 200)}' cannot be a file's path; {_ADVICE}")
    if len(names) > MAX_DEPTH or len(path) > MAX_PATH_BYTES or max(map(len, names)) > MAX_NAME_BYTES:
        raise ShiftcastError(f"{printable(path, 200)} is too long a path; {_ADVICE}")
    return names


def entry_of(file: RemoteFile) -> Entry:
    kind = FOLDER if file.path.endswith("/") else FILE
    seconds = min(max(int(time.time() if file.mtime is None else file.mtime), 0), 1 << 33)
    return Entry(kind, NO_PARENT, b"", file.size or 0, mtime_ns=seconds * 10**9)


def local_items(entries: Entries) -> Iterator[tuple[Names, Entry]]:
    return ((tuple(path.split(b"/")), entries[index]) for index, path in entries.paths())


def build(items: Iterable[tuple[Names, Entry]]) -> Entries:
    """Folders that only the paths imply take the time of their first entry."""
    entries, indexes = Entries(), dict[Names, int]()
    for names, entry in sorted(items, key=lambda item: item[0]):
        parent, implied = NO_PARENT, Entry(FOLDER, NO_PARENT, b"", mtime_ns=entry.mtime_ns)
        for path in accumulate((name,) for name in names):
            if path not in indexes:
                added = entry if path == names else implied
                indexes[path] = entries.append(added._replace(parent=parent, name=path[-1]))
            elif path == names or entries.kinds[indexes[path]] != FOLDER:
                shown = printable(b"/".join(path))
                raise ShiftcastError(f"two things at the origin are both named {shown}; {_ADVICE}")
            parent = indexes[path]
    if not entries:
        raise ShiftcastError("there is nothing to send; name something that --exclude does not match")
    return entries
