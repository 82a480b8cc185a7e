"""The folder that keeps what was downloaded. docs/reference/formats.md gives the format.

Nothing in it is trusted: a range counts only once its bytes match the journal's hash. Any number of senders may
share it, since all that they write to one file are the same bytes, and only one that is alone removes anything.
"""

import contextlib
import os
import re
import secrets
import struct
import sys
import time
from collections.abc import Collection, Iterator
from typing import NamedTuple

from blake3 import blake3
from platformdirs import user_cache_dir

from ..errors import ShiftcastError
from ..fs import disk
from ..text import printable, size_text
from .store import RemoteFile

KEY_BYTES = 16
KEPT_SECONDS = 30 * 86400  # after its last use, before a URL's folder is removed
_RECORD = struct.Struct("<16sQQ16s")  # a file's key, a range's start and stop, and the range's hash
_CHECKED = (1 << 64) - 1  # as a start: the file has passed its origin's checksum
_FOLDER_NAME = re.compile(rb"v1-[0-9a-f]{32}")
_ADVICE = "choose another folder with --cache"


class Range(NamedTuple):
    stop: int
    digest: bytes


def cache_root(chosen: str | os.PathLike[str] | None) -> bytes:
    return disk.real_path(os.fsencode(user_cache_dir("shiftcast", False) if chosen is None else chosen))


def key_of(file: RemoteFile) -> bytes:
    """Without a version, nothing says that an earlier run's bytes are still the file's."""
    if not file.version:
        return secrets.token_bytes(KEY_BYTES)
    return blake3(ascii((file.path, file.size, file.version + file.final_path)).encode()).digest(KEY_BYTES)


@contextlib.contextmanager
def writing(path: bytes) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise disk.failure("write the cache", path, error, f"fix that, or {_ADVICE}") from error


class CacheFolder:
    """The files of one URL."""

    def __init__(self, root: bytes, identity: str, keys: Collection[bytes]) -> None:
        """`keys` are those of all files that the URL has now. Others are removed."""
        self._path = root + b"/v1-" + blake3(ascii(identity).encode()).hexdigest(16).encode()
        self._ranges: dict[bytes, dict[int, Range]] = {}
        self._descriptors = contextlib.ExitStack()
        with writing(root), contextlib.ExitStack() as stack:
            os.makedirs(self._path, 0o700, exist_ok=True)
            lock = stack.enter_context(disk.opened(self._path + b"/lock", os.O_RDWR | os.O_CREAT, 0o600))
            os.utime(self._path + b"/lock")
            if not (is_alone := _lock(lock, shared=False)):
                _lock(lock, shared=True)
            self._load(keys)
            if is_alone:
                self._tidy(keys)
                _lock(lock, shared=True)
            flags = disk.WRITE | os.O_CREAT | os.O_APPEND
            self._journal = stack.enter_context(disk.opened(self._path + b"/journal", flags, 0o600))
            self._descriptors = stack.pop_all()

    def close(self) -> None:
        self._descriptors.close()

    def locate(self, key: bytes) -> bytes:
        return self._path + b"/" + key.hex().encode()

    def ranges(self, key: bytes) -> dict[int, Range]:
        """What earlier runs recorded, by start."""
        return {start: each for start, each in self._ranges.get(key, {}).items() if start != _CHECKED}

    def was_checked(self, key: bytes) -> bool:
        return _CHECKED in self._ranges.get(key, ())

    def record(self, key: bytes, start: int, stop: int, digest: bytes) -> None:
        with writing(self._path):
            os.write(self._journal, _RECORD.pack(key, start, stop, digest))

    def record_checked(self, key: bytes) -> None:
        self.record(key, _CHECKED, _CHECKED, b"")

    def discard(self, key: bytes) -> None:
        self.record(key, 0, 0, b"")

    def fork(self, key: bytes, size: int) -> bytes:
        """A key that no other run has, whose file starts as this one's does. Another version's bytes may follow."""
        new = secrets.token_bytes(KEY_BYTES)
        if size:
            with writing(self._path):
                disk.copy_file(self.locate(key), self.locate(new), 0o600, size, [(0, size)])
        return new

    def holds(self, key: bytes, start: int, recorded: Range) -> bool:
        hasher = blake3()
        with contextlib.suppress(OSError, EOFError), disk.opened(self.locate(key)) as descriptor:
            for _, chunk in disk.chunks(descriptor, [(start, recorded.stop)]):
                hasher.update(chunk)
        return hasher.digest(KEY_BYTES) == recorded.digest

    def _load(self, keys: Collection[bytes]) -> None:
        with contextlib.suppress(FileNotFoundError), open(self._path + b"/journal", "rb") as journal:
            while len(record := journal.read(_RECORD.size)) == _RECORD.size:
                key, start, stop, digest = _RECORD.unpack(record)
                if not stop:
                    self._ranges.pop(key, None)
                elif key in keys and (start < stop or start == _CHECKED):
                    self._ranges.setdefault(key, {})[start] = Range(stop, digest)

    def _tidy(self, keys: Collection[bytes]) -> None:
        kept = {b"lock", b"journal", *(key.hex().encode() for key in keys)}
        with open(self._path + b"/journal.new", "wb") as journal:
            for key, ranges in self._ranges.items():
                journal.writelines(_RECORD.pack(key, start, *each) for start, each in ranges.items())
        os.replace(self._path + b"/journal.new", self._path + b"/journal")
        disk.remove(*(self._path + b"/" + name for name in disk.listing(self._path) if name not in kept))


def prune(root: bytes) -> None:
    """Remove the folders of URLs that no sender is using, or has started on for a month."""
    with contextlib.suppress(OSError):
        for name in filter(_FOLDER_NAME.fullmatch, disk.listing(root)):
            with contextlib.suppress(OSError), disk.opened(root + b"/" + name + b"/lock", os.O_RDWR) as lock:
                if time.time() - os.fstat(lock).st_mtime > KEPT_SECONDS and _lock(lock, shared=False):
                    disk.remove(root + b"/" + name)


def check_room(root: bytes, needed: int) -> None:
    if needed > (free := disk.free_bytes(root)):
        raise ShiftcastError(
            f"the cache {printable(root)} needs {size_text(needed)} and has {size_text(free)} free; "
            f"make room, or {_ADVICE}"
        )


def _lock(descriptor: int, *, shared: bool) -> bool:
    """Windows has no shared locks. Where there are none, nobody is known to be alone."""
    return sys.platform != "win32" and bool(disk.lock(descriptor, shared=shared))
