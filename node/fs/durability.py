"""Getting written bytes onto the disk, so that a rename which survives a power cut brings them along."""

import errno
import functools
import glob
import os
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress

from . import disk

# Past this, one flush of the whole file system beats a journal commit for each path.
FEW_PATHS = 32

# A flush shows no progress, so it gets the time that a very slow disk would need.
ENTRY_SECONDS = 0.05
DISK_BYTES_PER_SECOND = 1e6
MAX_FLUSH_SECONDS = 600.0  # write-back begins long before, so the last flush has only the end to do

_SYNC_FILE_RANGE_WRITE = 2
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


@functools.cache
def _linux_call(name: str) -> Callable[..., int] | None:
    """A system call that `os` lacks, as a function that returns an errno or 0."""
    if sys.platform != "linux":
        return None
    try:
        import ctypes

        function = getattr(ctypes.CDLL(None, use_errno=True), name)
    except (ImportError, OSError, AttributeError):
        return None
    ranged = [ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint]
    function.argtypes = ranged if name == "sync_file_range" else [ctypes.c_int]
    return lambda *arguments: ctypes.get_errno() if function(*arguments) else 0


def start_write_back(descriptor: int, offset: int, length: int) -> None:
    """A hint that keeps the final flush short. Any error shows in that flush."""
    if call := _linux_call("sync_file_range"):
        call(descriptor, offset, length, _SYNC_FILE_RANGE_WRITE)


def flush_seconds(size: int, count: int) -> int:
    """How long `count` files of `size` bytes in all may take to flush, before the disk counts as hung."""
    return int(min(size / DISK_BYTES_PER_SECOND, MAX_FLUSH_SECONDS) + count * ENTRY_SECONDS)


def flush(paths: Iterable[bytes], count: int, anchor: bytes) -> None:
    """Make `count` files and folders durable. They are on the file system of the folder `anchor`."""
    if count > FEW_PATHS and _flush_file_system(anchor):
        return
    for path in paths:
        _flush_path(path)
    if sys.platform == "darwin":  # its fsync stops at the drive's cache
        import fcntl

        with suppress(OSError), disk.opened(anchor) as descriptor:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def replace_file(path: bytes, *parts: bytes) -> None:
    """Atomically, and for its owner alone. What a kill left of an earlier attempt is removed."""
    for left in glob.glob(glob.escape(path) + b".????????.new"):
        with suppress(OSError):
            os.unlink(left)
    descriptor, draft = tempfile.mkstemp(
        b".new", os.path.basename(path) + b".", os.path.dirname(path) or b"."
    )
    try:
        with open(descriptor, "wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)


def _flush_file_system(anchor: bytes) -> bool:
    call = _linux_call("syncfs")
    if call is None:
        return False
    with disk.opened(anchor) as descriptor:
        code = call(descriptor)
    if code and code not in (*_UNSUPPORTED, errno.EPERM):  # a sandbox refuses unknown calls with EPERM
        raise OSError(code, os.strerror(code), anchor)
    return not code


def _flush_path(path: bytes) -> None:
    try:
        with disk.opened(path, disk.WRITE if os.name == "nt" else disk.READ) as descriptor:
            os.fsync(descriptor)
    except OSError as error:
        # Windows opens no folder, and elsewhere a folder may allow writing without reading.
        closed_folder = isinstance(error, PermissionError) and os.path.isdir(path)
        if not closed_folder and error.errno not in _UNSUPPORTED:
            raise OSError(error.errno, error.strerror, path) from error
