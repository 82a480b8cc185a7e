"""Tells a source that is not mounted from one that was changed, so that no version empties the mirrors by mistake."""

from ..errors import ShiftcastError
from ..fs.volumes import mount_points
from ..metadata.entries import FOLDER, Entries
from ..source.source import Source
from ..source.stat_cache import Hashed
from ..text import printable

_ADVICE = "to publish that, send with --allow-empty"


def check_not_emptied(source: Source, last: Hashed | None) -> list[bytes]:
    """Against the version before. Returns the sent folders that are mount points, for the next check. It blocks."""
    entries, mounts = source.manifest.entries, mount_points() if source.origin.is_local else set()
    folders = (entries.path(index) for index, kind in enumerate(entries.kinds) if mounts and kind == FOLDER)
    mounted = [path for path in folders if source.origin.locate(path) in mounts]
    if last:
        _compare(entries, last.manifest.entries, {*last.mounted} - {*mounted})
    return mounted


def _compare(entries: Entries, last: Entries, unmounted: set[bytes]) -> None:
    had_files = {last.name(index) for index in last.tops()}.difference(last.empty_tops())
    for top in had_files.intersection(entries.empty_tops()):
        raise ShiftcastError(
            f"{printable(top)} has no files left, as if its disk were not mounted; {_ADVICE}"
        )
    for folder in unmounted:
        before, now = _files_in(last, folder), _files_in(entries, folder)
        if before and now is not None and not before & now:
            raise ShiftcastError(
                f"{printable(folder)} is no longer mounted, and its files are gone; {_ADVICE}"
            )


def _files_in(entries: Entries, folder: bytes) -> set[bytes] | None:
    """None if the folder itself is gone, which no unmounting does."""
    for root in (index for index, path in entries.paths() if path == folder):
        return {path for index, path in entries.subtree(root) if entries.kinds[index] != FOLDER}
    return None
