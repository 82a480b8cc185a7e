"""Tells a source that is not mounted from one that was changed, so that no version empties the mirrors by mistake."""

from ...errors import ShiftcastError
from ...files.source import Source
from ...files.volumes import mount_points
from ...metadata.entries import FOLDER, Entries
from ...text import printable


def mounted_folders(source: Source) -> set[bytes]:
    """The real paths of the sent folders that are mount points. It blocks."""
    return mount_points() & _folders(source)


def check_not_emptied(source: Source, last: Entries, were_mounted: set[bytes]) -> None:
    """`last` is the version before, and `were_mounted` its `mounted_folders`. It blocks."""
    advice = "to publish that, send with --allow-empty"
    had_files = {last.name(index) for index in last.tops()}.difference(last.empty_tops())
    for top in had_files.intersection(source.manifest.entries.empty_tops()):
        raise ShiftcastError(f"{printable(top)} has no files left, as if its disk were not mounted; {advice}")
    if unmounted := were_mounted - mount_points():
        for folder in unmounted & _folders(source):
            raise ShiftcastError(f"{printable(folder)} is no longer mounted; {advice}")


def _folders(source: Source) -> set[bytes]:
    entries = source.manifest.entries
    folders = (index for index, kind in enumerate(entries.kinds) if kind == FOLDER)
    return (
        {source.origin.locate(entries.path(index)) for index in folders} if source.origin.is_local else set()
    )
