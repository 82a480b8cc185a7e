"""Room on the disk for a download, and the leftover stages that may be taking it."""

from array import array
from collections.abc import Callable, Iterable
from operator import mul

from ..errors import DiskFullError
from ..fs import disk
from ..fs.volumes import Volumes
from ..metadata.manifest import Manifest
from ..text import printable, size_text
from .compare import Comparison
from .rescue import SWAP_NOTE, rescue
from .stage import Stage

_START_BYTES, _START_ENTRY_BYTES = 256 << 10, 256  # for a new stage's state and folders


def clear_leftovers(others: Iterable[Stage], manifest: Manifest, folder: bytes, channel: bytes) -> None:
    """Remove the stages with no state; and on a disk too full for a new one to begin, the older versions' too."""
    for other in others:
        try:
            is_full = disk.free_bytes(other.path) < _START_BYTES + _START_ENTRY_BYTES * len(manifest.entries)
            goes = other.is_superseded(other.load(), manifest, channel) if is_full else not other.version()
            if (goes or other.read_note(SWAP_NOTE)) and other.try_lock():
                rescue(other, folder)
                if goes:
                    other.remove()
        except OSError:
            if other.read_note(SWAP_NOTE):  # it may hold the only copy of something
                raise
        finally:
            other.release()


def make_room(
    comparison: Comparison,
    volumes: Volumes,
    staged_bytes: int,
    unrelated: list[Stage],
    warn: Callable[[str], None],
) -> None:
    """All passes through the stage's volume, and each other one needs its own share. Raises DiskFullError.

    The `unrelated` downloads that were given up are removed if that makes the room.
    """
    entries = comparison.entries
    sizes = entries.stored_sizes()
    for index, original in entries.copies.items():
        sizes[index] = 0 if index in entries.hard_links else sizes[original]
    sizes = array("Q", map(mul, sizes, comparison.arriving()))
    for volume, needed in {**volumes.share(sizes), volumes.stage_home(): sum(sizes) - staged_bytes}.items():
        nearby = [
            each for each in unrelated if each.path.startswith(volume) and not each.read_note(SWAP_NOTE)
        ]
        if (short := needed - disk.free_bytes(volume)) > 0 and short <= sum(
            map(Stage.allocated_bytes, nearby)
        ):
            for other in nearby:
                if needed > disk.free_bytes(volume) and other.try_lock():
                    warn(f"removing the unfinished download {printable(other.path)} to make room")
                    other.remove()
        if needed > (free := disk.free_bytes(volume)):
            raise DiskFullError(
                f"no space left in {printable(volume)}: {size_text(needed)} more is needed and "
                f"{size_text(free)} is free; free some space, or choose another folder"
            )
