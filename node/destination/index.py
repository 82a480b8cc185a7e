"""The trees that this user has installed, remembered between runs so that unchanged files are not read again.

Each has one file in the user's cache: its manifest, and the stamps of its files. Losing it costs only time, and it
gives no leave to replace anything. It all blocks.
"""

import os
import socket
import struct
import sys
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from ..fs import disk
from ..fs.durability import replace_file
from ..fs.user_cache import cache_folder, make_folder, newest_first, prune
from ..metadata.manifest import Manifest

MAX_TREES, MAX_BYTES = 64, 1 << 30  # of the whole cache; the oldest go first
MAX_EARLIER = 4  # manifests that are offered for one folder
MIN_ENTRIES, MIN_CONTENT_BYTES = 64, 64 << 20  # a tree below both is read as fast as its index is saved

_FIRST_LINE = b"shiftcast installed 1\n"
_HEADER = struct.Struct(f"<{len(_FIRST_LINE)}s32sQ")  # then a checksum, and the manifest's length


def earlier_manifests(folder: Path) -> Iterator[bytes]:
    """The encoded manifests of the trees that were last installed in this folder, the newest first."""
    with suppress(OSError):
        prefix = _prefix(disk.as_prefix(disk.real_path(os.fsencode(folder))))
        files = newest_first(os.path.dirname(prefix))
        for path in [path for path, _ in files if path.startswith(prefix)][:MAX_EARLIER]:
            if found := _read(path):
                yield found[0]


def is_worth_an_index(manifest: Manifest) -> bool:
    return len(manifest.entries) >= MIN_ENTRIES or manifest.total_bytes >= MIN_CONTENT_BYTES


def load_stamps(folder: bytes, manifest: Manifest) -> set[int]:
    """Of the last tree with the same top-level names. Windows gives no change times, so there they do not last."""
    with suppress(OSError):
        if os.name == "posix" and (found := _read(_path(folder, manifest))):
            return set(array("q", found[1]))
    return set()


def save_index(folder: bytes, manifest: Manifest, stamps: "array[int]") -> None:
    with suppress(OSError):
        path, parts = _path(folder, manifest), (manifest.encode(), stamps.tobytes())
        make_folder(home := os.path.dirname(path))
        replace_file(path, _HEADER.pack(_FIRST_LINE, _checksum(path, *parts), len(parts[0])), *parts)
        prune(newest_first(home), MAX_TREES, MAX_BYTES)


def _prefix(folder: bytes) -> bytes:
    """Hosts often share a home, and each has its own disk at the same path."""
    place = blake3(os.fsencode(socket.gethostname()) + b"\0" + folder)
    return os.path.join(cache_folder("installed"), place.hexdigest(16).encode())


def _path(folder: bytes, manifest: Manifest) -> bytes:
    return _prefix(folder) + b"-" + blake3(b"/".join(manifest.names)).hexdigest(8).encode()


def _checksum(path: bytes, manifest: bytes, stamps: bytes) -> bytes:
    return blake3(os.path.basename(path)).update(blake3(manifest).digest()).update(stamps).digest()


def _read(path: bytes) -> tuple[bytes, bytes] | None:
    """None if it is missing, damaged, of another version, or another user's."""
    with suppress(OSError, struct.error), open(disk.open_file(path), "rb") as file:
        status, (line, checksum, length) = os.fstat(file.fileno()), _HEADER.unpack(file.read(_HEADER.size))
        is_ours = sys.platform == "win32" or status.st_uid == os.geteuid()
        if is_ours and line == _FIRST_LINE and length <= status.st_size <= MAX_BYTES:
            manifest, stamps = file.read(length), file.read()
            if checksum == _checksum(path, manifest, stamps):
                return manifest, stamps
    return None
