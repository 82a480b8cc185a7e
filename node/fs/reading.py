"""Reading a generation from its files, and naming the file to blame when the hash does not match."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from blake3 import blake3

from ...codec import pool
from ..errors import ShiftcastError, SourceChangedError
from ..metadata.entries import DIGEST_BYTES
from ..metadata.manifest import Extent, Manifest
from ..text import printable
from . import disk
from .snapshots import Snapshots, fill

# Where an extent's file may be, in the order in which it moves.
Locate = Callable[[Extent], Sequence[bytes]]


def changed(path: bytes, how: str) -> SourceChangedError:
    error = SourceChangedError(f"{printable(path)} {how} during the transfer; start again once it is at rest")
    error.finding = f"{printable(path)} {how}"
    return error


def clearing_gaps(extents: Iterable[Extent], view: memoryview) -> Iterator[Extent]:
    """The same extents. Content that no file covers is zeros, and a buffer that is used again is not."""
    filled = 0
    for extent in extents:
        if filled < extent.start:
            view[filled : extent.start] = bytes(extent.start - filled)
        yield extent
        filled = extent.stop
    view[filled:] = bytes(len(view) - filled)


def read_generation(manifest: Manifest, generation: int, locate: Locate, snapshots: Snapshots) -> memoryview:
    view = pool.take(manifest.generation_length(generation))
    for extent in clearing_gaps(manifest.extents(generation), view):
        part = view[extent.start : extent.stop]
        if not fill(snapshots, extent.path, part, extent.file_offset):
            _read_extent(locate(extent), part, extent.file_offset)
    if blake3(view).digest() != manifest.generation_hash(generation):
        read = (each for each in manifest.extents(generation) if each.path not in snapshots)
        raise changed(_rewritten_file(manifest, read, view, locate), "was rewritten")
    return view


def assemble(
    manifest: Manifest, generation: int, view: memoryview, locate: Callable[[Extent], bytes | None]
) -> bool:
    """Fill `view` from files that may have a generation's extents, and say whether it then has the right hash.

    An extent for which `locate` gives None is in `view` already.
    """
    with suppress(OSError):
        for extent in clearing_gaps(manifest.extents(generation), view):
            if path := locate(extent):
                part, offset = view[extent.start : extent.stop], extent.file_offset
                with disk.opened(path) as descriptor:
                    # A hole reads as zeros, which may be right; only a generation of them is not worth hashing.
                    data = disk.allocated_ranges(descriptor, offset, offset + len(part))
                    if (len(part) == len(view) and not any(data)) or not disk.read_at(
                        descriptor, part, offset
                    ):
                        return False
        return blake3(view).digest() == manifest.generation_hash(generation)
    return False


def _read_extent(paths: Sequence[bytes], view: memoryview, offset: int) -> None:
    for path in paths:
        try:
            if disk.read_file(path, view, offset):
                return
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise _unreadable(path, error) from error
        raise changed(path, "was truncated")
    raise changed(paths[-1], "was removed")


def _unreadable(path: bytes, error: OSError) -> ShiftcastError:
    if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
        return disk.failure("read", path, error)
    if os.path.exists(path) and not os.path.isfile(path):
        return changed(path, "stopped being a regular file")
    return changed(path, f"became unreadable ({error.strerror})")


def _rewritten_file(manifest: Manifest, extents: Iterable[Extent], view: memoryview, locate: Locate) -> bytes:
    entries = manifest.entries
    suspects: dict[int, bytes] = {}  # the files that this generation holds only in parts
    path = b"a file"
    for extent in extents:
        paths = locate(extent)
        path = next(filter(os.path.exists, paths), paths[-1])
        if extent.stop - extent.start < entries.sizes[extent.entry]:
            suspects[extent.entry] = path
        elif blake3(view[extent.start : extent.stop]).digest(DIGEST_BYTES) != entries.digest(extent.entry):
            return path
    by_size = sorted(suspects, key=entries.sizes.__getitem__)
    for index in by_size[:-1]:  # the largest is not read: it is to blame if no other is
        with suppress(OSError):
            digest = disk.file_digest(suspects[index], entries.sizes[index], holes=entries.holes_of(index))
            if digest == entries.digest(index):
                continue
        return suspects[index]
    return suspects[by_size[-1]] if by_size else path
