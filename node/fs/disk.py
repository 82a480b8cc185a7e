"""File operations that behave alike on Linux, macOS and Windows. Paths are bytes; errors are OSError.

No descriptor outlives the call that opened it, so threads share nothing and few are ever open.
"""

import errno
import io
import math
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import TypeVar

from blake3 import blake3

from ...overlay.ranges import pairs
from ..errors import DiskFullError, ShiftcastError
from ..metadata.entries import DIGEST_BYTES, FILE, FOLDER, LINK, with_holes
from ..tasks import DiskCalls
from ..text import printable

SPECIAL = -1  # beside FILE, FOLDER and LINK: a FIFO, socket or device

_BINARY = getattr(os, "O_BINARY", 0)
_NO_WAIT = getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_NOCTTY", 0)  # a file may have become a FIFO
READ = os.O_RDONLY | _BINARY | _NO_WAIT
WRITE = os.O_WRONLY | _BINARY | _NO_WAIT | getattr(os, "O_NOFOLLOW", 0)

_JUNCTION = 0xA0000003  # Windows reports this kind of link as a folder
_CHUNK_BYTES = 1 << 20
_POSITIONED = hasattr(os, "preadv")
_ZEROS = bytes(_CHUNK_BYTES)

# What passes: another program's lease on a file, which Linux breaks after 45 s, and a shortage of descriptors.
_PASSING = (errno.EWOULDBLOCK, errno.EMFILE, errno.ENFILE)
RETRY_TIMEOUT_SECONDS = 50.0

T = TypeVar("T")

_ADVICE = {
    errno.ENOSPC: "free some space and run the same command to resume",
    errno.EDQUOT: "free some space and run the same command to resume",
    errno.EFBIG: "lift the limit on file size, or use a file system that holds larger files",
    errno.EACCES: "check its permissions and try again",
    errno.EPERM: "check its permissions and try again",
    errno.EROFS: "choose a folder that can be written",
    errno.ENOENT: "check the path and try again",
    errno.ENOTDIR: "check the path and try again",
    errno.ELOOP: "check the path and try again",
    errno.ENAMETOOLONG: "use a shorter path",
    errno.EMFILE: "raise the limit on open files and try again",
}


def failure(action: str, path: bytes, error: OSError, advice: str = "") -> ShiftcastError:
    advice = advice or _ADVICE.get(error.errno or 0, "fix that and run the same command again")
    kind = DiskFullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else ShiftcastError
    return kind(f"cannot {action} {printable(path)}: {error.strerror or error}; {advice}")


@contextmanager
def explained(action: str, default_path: bytes, advice: str = "") -> Iterator[None]:
    """Turns an OSError into a `failure`."""
    try:
        yield
    except BrokenPipeError:  # from a caller's progress or warning, not from the disk
        raise
    except OSError as error:
        path = error.filename2 or error.filename
        path = os.fsencode(path) if isinstance(path, str | bytes) else default_path
        raise failure(action, path, error, advice) from error


class ExtendedPath(bytes):
    """A Windows path that may pass 260 characters. The system takes it literally, so it holds no slashes."""

    @classmethod
    def of(cls, absolute: bytes) -> "ExtendedPath":
        path = absolute.replace(b"/", b"\\")
        if path.startswith((b"\\\\?\\", b"\\\\.\\")):
            return cls(path)
        return cls(b"\\\\?\\UNC" + path[1:] if path.startswith(b"\\\\") else b"\\\\?\\" + path)

    def __add__(self, tail: object) -> "ExtendedPath":
        assert isinstance(tail, bytes | bytearray)
        return ExtendedPath(b"".join((self, tail.replace(b"/", b"\\"))))


def real_path(path: bytes) -> bytes:
    """An absolute path without links, to which names can be added with slashes up to any length."""
    real = os.path.realpath(path)
    DiskCalls.count += 1
    return ExtendedPath.of(real) if os.name == "nt" else real


def parent(path: bytes) -> bytes:
    return type(path)(os.path.dirname(path))


def as_prefix(folder: bytes) -> bytes:
    return folder if folder.endswith(os.sep.encode()) else folder + b"/"


def is_within(path: bytes, folder: bytes) -> bool:
    return as_prefix(path).startswith(as_prefix(folder))


def _retrying(call: Callable[..., T], *arguments: object) -> T:
    waited, pause = 0.0, 0.005
    while True:
        try:
            result = call(*arguments)
            DiskCalls.count += 1
            return result
        except OSError as error:
            if error.errno not in _PASSING or waited >= RETRY_TIMEOUT_SECONDS:
                raise
        time.sleep(pause)
        waited, pause = waited + pause, min(2 * pause, 0.1)


def open_file(path: bytes, flags: int = READ, mode: int = 0o666) -> int:
    """`os.open`, waiting out a lease or a shortage of descriptors."""
    return _retrying(os.open, path, flags, mode)


class opened:
    """A descriptor that is closed with the block. It is a class because a generator would cost more for each file."""

    def __init__(self, path: bytes, flags: int = READ, mode: int = 0o666) -> None:
        self._descriptor = open_file(path, flags, mode)

    def __enter__(self) -> int:
        return self._descriptor

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)


def lock(descriptor: int, *, shared: bool = False) -> bool | None:
    """False if another process has it, and None where there are no locks. Only a shared one is waited for.

    The system drops it when its process dies, so it is never stale.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def listing(folder: bytes) -> list[bytes]:
    return _retrying(os.listdir, folder)


def kind_of(status: os.stat_result) -> int:
    if stat.S_ISREG(status.st_mode):
        return FILE
    if stat.S_ISDIR(status.st_mode):
        return LINK if getattr(status, "st_reparse_tag", 0) == _JUNCTION else FOLDER
    return LINK if stat.S_ISLNK(status.st_mode) else SPECIAL


def lstat(path: bytes) -> os.stat_result:
    try:
        return os.lstat(path)
    finally:
        DiskCalls.count += 1


def try_lstat(path: bytes) -> os.stat_result | None:
    """What is at `path` itself, if anything."""
    try:
        return lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def is_folder(path: bytes) -> bool:
    """Itself, and not through a link."""
    status = try_lstat(path)
    return status is not None and kind_of(status) == FOLDER


def allocated_bytes(status: os.stat_result) -> int:
    """A file's size without its holes."""
    return min(status.st_size, 512 * getattr(status, "st_blocks", status.st_size))


def free_bytes(path: bytes) -> float:
    """Infinite where that is not known: some network and FUSE mounts report all zeros."""
    try:
        usage = shutil.disk_usage(path)
    except OSError:
        return math.inf
    return usage.free if usage.total else math.inf


def link_target(path: bytes) -> bytes:
    return os.readlink(path).replace(os.sep.encode(), b"/")


def link_end(link: bytes, target: bytes) -> bytes:
    """The path that a link with this target names."""
    return os.path.join(os.path.dirname(link), target)


def read_at(descriptor: int, view: memoryview, offset: int) -> bool:
    """Fill `view`. False if the file ends first."""
    while view:
        if _POSITIONED:
            count = os.preadv(descriptor, [view], offset)
        else:
            os.lseek(descriptor, offset, os.SEEK_SET)
            count = io.FileIO(descriptor, closefd=False).readinto(view) or 0
        if count == len(view):
            break
        if count == 0:
            return False
        view, offset = view[count:], offset + count
    return True


def read_file(path: bytes, view: memoryview, offset: int) -> bool:
    with opened(path) as descriptor:
        return read_at(descriptor, view, offset)


def write_at(descriptor: int, view: memoryview, offset: int) -> None:
    """Write all of `view`. A descriptor must be written in rising order."""
    if offset:
        os.lseek(descriptor, offset, os.SEEK_SET)
    while view:
        view = view[os.write(descriptor, view) :]


def write_all_at(descriptor: int, views: Sequence[memoryview], offset: int) -> None:
    """As `write_at` for one view after another, in a single call where the system has one."""
    written = os.pwritev(descriptor, views, offset) if _POSITIONED and len(views) > 1 else 0
    for view in views:
        if written < len(view):
            write_at(descriptor, view[written:], offset + written)
        offset, written = offset + len(view), max(0, written - len(view))


def allocated_ranges(descriptor: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The parts of a range that the system does not know to be holes."""
    while start < stop:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
            end = min(stop, os.lseek(descriptor, start, os.SEEK_HOLE))
        except (AttributeError, OSError) as error:
            if getattr(error, "errno", 0) == errno.ENXIO:  # nothing but a hole up to the end
                return
            end = stop
        if start >= end:
            return
        yield start, end
        start = end


def is_zeros(view: memoryview) -> bool:
    if len(view) <= _CHUNK_BYTES:
        return _ZEROS.startswith(view)
    return all(_ZEROS.startswith(view[at : at + _CHUNK_BYTES]) for at in range(0, len(view), _CHUNK_BYTES))


def chunks(descriptor: int, ranges: Iterable[tuple[int, int]]) -> Iterator[tuple[int, memoryview]]:
    """Offsets and bytes, in a buffer that is used again. Raises EOFError if the file ends first."""
    buffer = memoryview(bytearray())
    for start, stop in ranges:
        for offset in range(start, stop, _CHUNK_BYTES):
            if len(buffer) < (length := min(stop - offset, _CHUNK_BYTES)):
                buffer = memoryview(bytearray(length))
            if not read_at(descriptor, buffer[:length], offset):
                raise EOFError
            yield offset, buffer[:length]


def has_holes(path: bytes, holes: Sequence[int], advance: Callable[[int], None] = lambda count: None) -> bool:
    """Whether a file has nothing but zeros from each start in `holes` to its stop."""
    if holes:
        with opened(path) as descriptor, suppress(EOFError):
            size = os.fstat(descriptor).st_size
            data = (allocated_ranges(descriptor, start, min(stop, size)) for start, stop in pairs(holes))
            for _, chunk in chunks(descriptor, chain.from_iterable(data)):
                if not is_zeros(chunk):
                    return False
                advance(0)
    return True


def file_digest(
    path: bytes, size: int, advance: Callable[[int], None] = lambda count: None, holes: Sequence[int] = ()
) -> bytes | None:
    """The digest of the first `size` bytes, or None if the file is shorter or has data in `holes`."""
    hasher = blake3()
    with opened(path) as descriptor, suppress(EOFError):
        if holes and (os.fstat(descriptor).st_size < size or not has_holes(path, holes, advance)):
            return None
        for _, chunk in chunks(descriptor, pairs((0, *holes, size))):
            hasher.update(chunk)
            advance(len(chunk))
        return with_holes(hasher.digest(DIGEST_BYTES), holes)
    return None


def copy_file(source: bytes, new: bytes, mode: int, size: int, ranges: Iterable[tuple[int, int]]) -> None:
    """Make a file with these ranges of another, and holes elsewhere. Some file systems share the blocks."""
    with opened(source) as reader, opened(new, WRITE | os.O_CREAT | os.O_EXCL, mode) as writer:
        for start, stop in ranges:
            with suppress(AttributeError, OSError):  # any real fault shows again below
                while start < stop and (
                    count := os.copy_file_range(reader, writer, stop - start, start, start)
                ):
                    start += count
            try:
                for offset, chunk in chunks(reader, [(start, stop)]):
                    write_at(writer, chunk, offset)
            except EOFError:
                raise OSError(errno.EIO, "it was cut short while being copied", source) from None
        os.ftruncate(writer, size)


def remove(*paths: bytes) -> None:
    """Remove whatever is at these paths, following no link. Unlike shutil.rmtree, it works at any depth.

    It removes all that it can before it raises the first error.
    """
    found, folders, errors = list(paths), [], list[OSError]()
    for path in found:
        with _noting(errors, path):
            if (status := try_lstat(path)) and kind_of(status) == FOLDER:
                folders.append(path)
                if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
                    os.chmod(path, 0o700)
                found += (path + b"/" + name for name in _remove_files(path, errors))
            elif status:
                os.unlink(path)
    for folder in reversed(folders):
        with _noting(errors, folder):
            os.rmdir(folder)
    if errors:
        raise errors[0]


@contextmanager
def _noting(errors: list[OSError], path: bytes) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        error.filename = path
        errors[:] = errors or [error]
    DiskCalls.count += 1


def _remove_files(folder: bytes, errors: list[OSError]) -> list[bytes]:
    """Returns the names that are left: the folders, or on Windows, which opens no folder, all of them."""
    if sys.platform == "win32":
        return listing(folder)
    with opened(folder, READ | os.O_NOFOLLOW) as descriptor:
        found = [
            (os.fsencode(each.name), each.is_dir(follow_symlinks=False))
            for each in _retrying(os.scandir, descriptor)
        ]
        for name in (name for name, is_folder in found if not is_folder):
            with _noting(errors, folder + b"/" + name):
                os.unlink(name, dir_fd=descriptor)
    return [name for name, is_folder in found if is_folder]
