"""The hidden folder in which a download grows: a lock, a state file, and the tree as it will be.

Nothing in it is trusted. Bytes count only once they match a hash, so there is no journal to keep in step.
"""

import itertools
import os
import re
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from blake3 import blake3

from ..errors import ShiftcastError
from ..fs import disk
from ..fs.names import is_stage_name
from ..metadata.entries import FILE, FOLDER, Entries
from ..metadata.manifest import Manifest, Parser
from ..text import printable

VERSION = 1
CHANNEL_NOTE = b"channel"  # tells the stages of one channel from all others, whatever names its versions have

_NAME = b".shiftcast-%s.partial"
_FIRST_LINE = re.compile(rb"shiftcast stage ([0-9]{1,9})\n")
_LOCK_ATTEMPTS = 8  # at once, before the wait is announced: the last holder may only be removing the stage
_WAIT_SECONDS = 0.1
_READ_BYTES, _NOTE_BYTES = 1 << 20, 8 << 10


class Stage:
    def __init__(self, path: bytes) -> None:
        self.path = path
        self.tree = path + b"/tree/"
        self._state = path + b"/state"
        self._lock_path = path + b"/lock"
        self._lock: int | None = None

    @classmethod
    def of(cls, entries: Entries, folder: bytes) -> "Stage":
        """Named after the tree's names and sizes, which a draft has too. A new ticket finds the same stage."""
        hasher = blake3(entries.kinds).update(entries.name_bytes)
        for column in (entries.depths, entries.name_offsets, entries.sizes):
            hasher.update(column.tobytes())
        path = folder + _NAME % hasher.hexdigest(8).encode()
        if sys.platform != "win32" and os.path.isdir(path) and not os.access(path, os.W_OK):  # another user's
            path = folder + _NAME % hasher.update(b"%d" % os.geteuid()).hexdigest(8).encode()
        return cls(path)

    def neighbours(self, folders: Iterable[bytes]) -> Iterator["Stage"]:
        """The other stages in these folders."""
        for folder in folders:
            with suppress(OSError):  # a folder may allow writing without listing
                for name in sorted(filter(is_stage_name, disk.listing(folder))):
                    other = Stage(folder + name)
                    if other.path != self.path and other._is_ours():
                        yield other

    def _is_ours(self) -> bool:
        """A real folder and, where anyone may make one (as in /tmp), not somebody else's."""
        status = disk.try_lstat(self.path)
        if status is None or disk.kind_of(status) != FOLDER:
            return False
        shared = os.stat(os.path.dirname(self.path)).st_mode & stat.S_ISVTX
        return not shared or sys.platform == "win32" or status.st_uid == os.geteuid()

    def acquire(self, on_wait: Callable[[], None]) -> None:
        """Make the stage if need be, and lock it. `on_wait` is called while another has it, and may raise."""
        for attempt in itertools.count(1):
            os.makedirs(os.path.dirname(self.path), exist_ok=True)  # its last owner may be removing both
            with suppress(FileExistsError, FileNotFoundError):
                os.mkdir(self.path, 0o700 if os.name == "posix" else 0o777)
            if not self._is_ours() and disk.try_lstat(self.path):
                raise ShiftcastError(
                    f"{printable(self.path)} is in the way; remove it or choose another folder"
                )
            if (version := self.version()) > VERSION:
                raise ShiftcastError(
                    f"{printable(self.path)} was left by a newer shiftcast (stage {version}); "
                    "upgrade to resume, or remove it to start again"
                )
            if self.try_lock():
                return
            if attempt >= _LOCK_ATTEMPTS:
                on_wait()
                time.sleep(_WAIT_SECONDS)

    def try_lock(self) -> bool:
        try:
            descriptor = disk.open_file(self._lock_path, disk.WRITE | os.O_CREAT, 0o666)
        except FileNotFoundError:
            return False
        # A file system without locks is no reason to refuse.
        # A lock on a file that its last holder has just unlinked would exclude nobody.
        named = disk.try_lstat(self._lock_path) if disk.lock(descriptor) is not False else None
        if named and os.path.samestat(named, os.fstat(descriptor)):
            self._lock = descriptor
            return True
        os.close(descriptor)
        return False

    @property
    def locked(self) -> bool:
        return self._lock is not None

    def release(self) -> None:
        descriptor, self._lock = self._lock, None
        if descriptor is not None:
            os.close(descriptor)

    def read_note(self, name: bytes) -> bytes:
        """The start of a file beside the tree; empty if there is none."""
        try:
            with disk.opened(self.path + b"/" + name) as descriptor:
                return os.read(descriptor, _NOTE_BYTES)
        except OSError:
            return b""

    def version(self) -> int:
        """0 if the state is missing or was torn by a power cut."""
        line = _FIRST_LINE.match(self.read_note(b"state"))
        return int(line[1]) if line else 0

    def write_note(self, name: bytes, text: bytes) -> None:
        with disk.opened(self.path + b"/" + name, disk.WRITE | os.O_CREAT | os.O_TRUNC) as descriptor:
            os.write(descriptor, text)

    def save(self, manifest: Manifest) -> None:
        """Record what the tree holds, for a later download of other content to draw on."""
        draft = self._state + b".new"
        disk.remove(draft)
        with open(disk.open_file(draft, disk.WRITE | os.O_CREAT | os.O_EXCL), "wb") as file:
            file.write(b"shiftcast stage %d\n" % VERSION)
            file.write(manifest.encode())
        os.replace(draft, self._state)

    def load(self) -> Manifest | None:
        if self.version() != VERSION:
            return None
        parser = Parser()
        try:
            with open(disk.open_file(self._state), "rb") as file:
                file.readline(64)
                while data := file.read(_READ_BYTES):
                    parser.feed(data)
            return parser.finish()
        except (OSError, ShiftcastError):
            return None

    def has_tree(self) -> bool:
        return disk.is_folder(self.tree[:-1])

    def is_superseded(self, old: Manifest | None, new: Manifest, channel: bytes) -> bool:
        """Whether a download of `new` makes this stage needless. `old` is what `load` gives.

        One that a later release made never is.
        """
        return self.version() <= VERSION and (
            old is None  # it is damaged, or was cut off while it was made or removed
            or old.names == new.names
            or (old.size > 0 and old.entries.digests == new.entries.digests)
            or (bool(channel) and self.read_note(CHANNEL_NOTE) == channel)
        )

    def set_aside(self, path: bytes) -> None:
        """Move something into the stage, to be removed with it."""
        os.rename(path, self.path + b"/old-" + os.urandom(8).hex().encode())

    def allocated_bytes(self) -> int:
        folders = os.walk(self.path)
        found = (disk.try_lstat(folder + b"/" + name) for folder, _, files in folders for name in files)
        return sum(disk.allocated_bytes(each) for each in found if each and each.st_nlink <= 1)

    def tidy(self, entries: Entries) -> Iterator[tuple[int, int]]:
        """Remove from the tree all but the entries' files and folders; yield each file's index and bytes."""
        if not self.has_tree():
            disk.remove(self.tree[:-1])
            return
        for index in entries.hard_links:  # so that the file which was fetched has one name again
            home = os.path.dirname(second := self.tree + entries.path(index))
            if disk.real_path(home) == home:
                disk.remove(second)
        unclaimed = [(self.tree, set(disk.listing(self.tree)))]  # in each open folder
        for index, path in entries.paths():
            _remove_unclaimed(unclaimed, entries.depths[index] + 1)
            name, staged, present = entries.name(index), self.tree + path, False
            if name in unclaimed[-1][1]:
                status = disk.lstat(staged)
                # Writing to a file with a second name would change something outside the stage.
                present = disk.kind_of(status) == entries.kinds[index] and (
                    entries.kinds[index] == FOLDER or (entries.kinds[index] == FILE and status.st_nlink <= 1)
                )
            if present:
                unclaimed[-1][1].remove(name)
                if not status.st_mode & stat.S_IWUSR:  # it had been given its final mode
                    os.chmod(staged, stat.S_IMODE(status.st_mode) | stat.S_IWUSR)
            if entries.kinds[index] == FOLDER:
                unclaimed.append((staged + b"/", set(disk.listing(staged)) if present else set()))
            elif present and not disk.has_holes(staged, entries.holes_of(index)):
                # No generation covers a hole, so no hash would show what an older version left there.
                os.unlink(staged)
            elif present and status.st_size:
                if status.st_size > entries.sizes[index]:
                    os.truncate(staged, entries.sizes[index])
                yield index, min(disk.allocated_bytes(status), entries.sizes[index])
        _remove_unclaimed(unclaimed, 0)

    def clear(self) -> None:
        """Empty the tree, even of what cannot be removed, such as another user's folder in an old version."""
        try:
            disk.remove(self.tree[:-1])
        except OSError:
            self.set_aside(self.tree[:-1])

    def remove(self) -> None:
        """Remove a stage that is locked. The state outlives the tree. What cannot be removed is in nobody's way."""
        try:
            self.clear()
            disk.remove(*(self.path + b"/" + name for name in os.listdir(self.path) if name != b"lock"))
            if os.name == "nt":  # which cannot remove an open file
                self.release()
            disk.remove(self._lock_path)
        finally:
            self.release()
        with suppress(OSError):  # another download may have moved in
            os.rmdir(self.path)


def _remove_unclaimed(unclaimed: list[tuple[bytes, set[bytes]]], depth: int) -> None:
    while len(unclaimed) > depth:
        folder, names = unclaimed.pop()
        disk.remove(*(folder + name for name in names))
