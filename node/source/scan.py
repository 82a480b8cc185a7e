"""From path arguments to entries."""

import errno
import os
import stat
from collections.abc import Callable, Sequence

from ...overlay.ranges import pairs
from ..errors import AllBusyError, ShiftcastError
from ..fs import disk
from ..fs.names import RESUME_NAME, is_stage_name
from ..fs.snapshots import SmallFiles, Snapshots
from ..fs.status import clamped_mtime
from ..metadata.channel import PADDED_BYTES, is_channel_file
from ..metadata.entries import (
    BROKEN_LINK,
    BUSY_FILE,
    CHANNEL_FILE,
    FILE,
    FOLDER,
    LEADS_SOMEWHERE,
    LINK,
    NO_PARENT,
    OMISSION_CAUSES,
    SPECIAL_FILE,
    Entries,
    Entry,
    Omission,
)
from ..metadata.manifest import MAX_CONTENT_BYTES, MAX_DEPTH, MAX_ENTRIES, MAX_PATH_BYTES, check_limit
from ..metadata.symlinks import escaping_links
from ..tasks import ProgressCallback
from ..text import printable
from .deduplication import Deduplication
from .exclude import Exclusions
from .stat_cache import StatCache

_ENTRIES_PER_REPORT = 256
SKIP_ADVICE = "fix that, or leave it out with --exclude"
_CHANNEL_ADVICE = "put --channel before it, or to move it, pipe it into 'shiftcast send -'"


class SentPaths:
    """What the user has named, and how it is to be read."""

    def __init__(
        self,
        arguments: Sequence[str | os.PathLike[str]],
        exclude: Sequence[str] = (),
        follow_links: bool = False,
    ) -> None:
        self.follow_links = follow_links
        self.name = b""  # what --as calls its one file or folder
        self.is_relocatable = False
        self.rewritten: dict[bytes, bytes] = {}  # the bytes to send in place of some small files' own
        self.snapshots: Snapshots = {}  # of small files, which are read from here alone
        self.paths: dict[bytes, bytes] = {}  # the real path behind each top-level name
        for argument in arguments:
            name, real = _name_and_real_path(os.fsencode(argument))
            if self.paths.setdefault(name, real) != real:
                raise ShiftcastError(
                    f"{printable(self.paths[name])} and {printable(real)} would both arrive as "
                    f"{printable(name)}; rename one, or send a folder that holds both"
                )
        self.exclusions = Exclusions(exclude)

    def rename(self, name: bytes) -> None:
        """Before it is listed."""
        self.name = name
        for own, real in self.paths.items():
            self.paths, self.exclusions = {name: real}, self.exclusions.renamed(own, name)

    def locate(self, path: bytes) -> bytes:
        """The file on this machine that holds an entry's bytes."""
        name, slash, rest = path.partition(b"/")
        return self.paths[name] + slash + rest


def _name_and_real_path(given: bytes) -> tuple[bytes, bytes]:
    try:
        kind = disk.kind_of(os.stat(given))
        real = disk.real_path(given)
    except OSError as error:
        raise disk.failure("send", given or b"''", error) from error
    except ValueError:
        raise ShiftcastError(f"cannot send {printable(given)}: a path has no NUL; check the path") from None
    if kind == disk.SPECIAL:
        raise ShiftcastError(
            f"cannot send {printable(given)}: it is not a file or folder; pipe it into 'shiftcast send -'"
        )
    name = os.path.basename(given.rstrip(b"/" + os.sep.encode()))
    if name in (b"", b".", b".."):
        name = os.path.basename(real)
    if not name:
        raise ShiftcastError(f"cannot send {printable(given)}: it has no name; list the folders inside it")
    return name, real


class Scan:
    """One walk over the sent paths."""

    def __init__(self, roots: SentPaths, warn: Callable[[str], None], cache: StatCache | None) -> None:
        self._roots, self._exclusions, self._follow_links = roots, roots.exclusions, roots.follow_links
        self._warn = warn
        self._cache = cache
        self._entries = Entries()
        self._duplicates = Deduplication(self._entries, roots.locate)
        self._small = SmallFiles()
        self._size = 0
        self._rewritten: set[int] = set()
        self._ahead = [(NO_PARENT, name) for name in sorted(roots.paths, reverse=True)]  # parents and paths
        self._open_folders: list[tuple[int, int]] = []  # device and inode, from the top level down

    def run(self, progress: ProgressCallback) -> Entries:
        """The entries to send, with their digests still blank. It takes the snapshots too."""
        entries, locate, cache, seen = self._entries, self._roots.locate, self._cache, 0
        while self._ahead:
            if seen % _ENTRIES_PER_REPORT == 0:
                progress(0, self._size)
            self._examine(*self._ahead.pop())
            seen += 1
        if not entries and not entries.omissions:
            raise ShiftcastError(
                "there is nothing to send; name a file or folder that --exclude does not match"
            )
        entries.omitted, entries.excludes = len(entries.omissions), self._exclusions.patterns
        _mark_links(entries, self._roots)
        _report_omissions(entries, self._warn)
        if cache:
            cache.end_walk(entries)
        # A watch has found each file complete as it was listed, and knows nothing of a later state.
        held = dict(self._small.read(entries, locate, relist=not (cache and cache.is_watched)))
        settled = self._rewritten.union(cache.carry(entries) if cache else ())
        self._duplicates.mark(lambda: progress(0, self._size), settled)
        for index, data in held.items():
            self._roots.snapshots[entries.path(index)] = data
            if any(any(data[start:stop]) for start, stop in pairs(entries.holes.get(index, ()))):
                del entries.holes[index]  # they were found in a later state of the file
        return entries

    def _examine(self, parent: int, path: bytes) -> None:
        """Make an entry of what is there, or pass it over."""
        real, name = self._roots.locate(path), path.rpartition(b"/")[2]
        try:
            status = disk.lstat(real)
            if self._follow_links and disk.kind_of(status) == LINK:
                status = _through_link(real) or status
            kind = disk.kind_of(status)
            target = disk.link_target(real) if kind == LINK else b""
        except OSError as error:
            vanished = (
                isinstance(error, FileNotFoundError)
                and parent != NO_PARENT
                and os.path.isdir(os.path.dirname(real))
            )
            if vanished or self._exclusions.match(path, is_folder=False):
                return
            raise disk.failure("read", real, error, SKIP_ADVICE) from error
        if self._exclusions.match(path, is_folder=kind == FOLDER) or RESUME_NAME.fullmatch(name):
            return
        mode, mtime_ns = status.st_mode & 0o777, clamped_mtime(status)
        if is_stage_name(name):
            self._warn(f"skipped {printable(path)}: it is an unfinished shiftcast download")
        elif kind == FILE:
            self._add_file(Entry(FILE, parent, name, status.st_size, mode, mtime_ns), path, real, status)
        elif kind == FOLDER and not (self._follow_links and self._closes_circle(path, status)):
            index = self._add(Entry(FOLDER, parent, name, 0, mode, mtime_ns), path)
            with disk.explained("read the folder", real, SKIP_ADVICE):
                self._ahead += ((index, path + b"/" + each) for each in sorted(disk.listing(real))[::-1])
        elif kind == disk.SPECIAL or self._follow_links:
            self._entries.omissions.append(
                Omission(SPECIAL_FILE if kind == disk.SPECIAL else BROKEN_LINK, path)
            )
        else:
            target = self._sent_target(target, path, real)
            self._add(Entry(LINK, parent, name, mtime_ns=mtime_ns, target=target), path)

    def _add_file(self, entry: Entry, path: bytes, real: bytes, status: os.stat_result) -> None:
        cache = self._cache
        if not status.st_mode & stat.S_IROTH and not os.access(real, os.R_OK):  # before hours of hashing
            raise ShiftcastError(f"cannot read {printable(real)}: Permission denied; {SKIP_ADVICE}")
        if entry.size == PADDED_BYTES and _holds_channel_keys(real):
            if cache:
                cache.refuse_channel_file(path, status)
            return self._entries.omissions.append(Omission(CHANNEL_FILE, path))
        if (data := self._roots.rewritten.get(path)) is not None:
            self._rewritten.add(self._add(entry._replace(size=len(data)), path))
            self._roots.snapshots[path] = data
            return cache.note(path + b"\0" + data, status) if cache else None
        is_fresh = not (cache and cache.knows(path, status))
        if is_fresh and cache and cache.withhold(path, real, status):
            return self._entries.omissions.append(Omission(BUSY_FILE, path))
        self._duplicates.note(index := self._add(entry, path), status)
        if is_fresh:
            self._small.note(index, status)
        if cache:
            cache.note(path, status)

    def _add(self, entry: Entry, path: bytes) -> int:
        index = self._entries.append(entry)
        self._size += entry.size
        if self._entries.depths[index] >= MAX_DEPTH or len(path) > MAX_PATH_BYTES:
            raise ShiftcastError(
                f"{printable(path, 200)} is past the limit of {MAX_DEPTH:,} levels or {MAX_PATH_BYTES:,} "
                "bytes in a path; leave it out with --exclude"
            )
        if index >= MAX_ENTRIES or self._size > MAX_CONTENT_BYTES:
            check_limit("or more files, folders and links", index + 1, MAX_ENTRIES)
            check_limit("or more bytes of content", self._size, MAX_CONTENT_BYTES)
        return index

    def _sent_target(self, target: bytes, path: bytes, real: bytes) -> bytes:
        """A link's target, as it must read at a receiver."""
        top = path.partition(b"/")[0]
        root, climbs = self._roots.locate(top), os.path.normpath(target).split(os.sep.encode()).count(b"..")
        if os.path.isabs(target):  # a drive letter must read as absolute too
            return _made_relative(target, real, root) or b"/" + target.removeprefix(b"/")
        if climbs >= path.count(b"/") and top != os.path.basename(root):  # it may come back by the old name
            return _made_relative(target, real, root) or target
        return target

    def _closes_circle(self, path: bytes, status: os.stat_result) -> bool:
        """Enter a folder, unless the walk is inside it already."""
        del self._open_folders[path.count(b"/") :]
        if (status.st_dev, status.st_ino) in self._open_folders:
            return True
        self._open_folders.append((status.st_dev, status.st_ino))
        return False


def _holds_channel_keys(real: bytes) -> bool:
    with disk.explained("read", real, SKIP_ADVICE), disk.opened(real) as descriptor:
        return is_channel_file(os.read(descriptor, PADDED_BYTES))


def _mark_links(entries: Entries, roots: SentPaths) -> None:
    """Those that lead to something here which may not be sent, so that a receiver can say if it lacks that."""
    outside = escaping_links(entries)
    if outside and FILE not in entries.kinds and BUSY_FILE not in dict(entries.omissions):
        raise ShiftcastError(
            f"there are no files to send, only links that lead elsewhere, such as "
            f"{printable(entries.path(min(outside)))}; pass -L (--follow-links) to send what they lead to"
        )
    for index in entries.targets if entries.omissions or entries.excludes else outside:
        if os.path.exists(roots.locate(entries.path(index))):
            entries.modes[index] = LEADS_SOMEWHERE


def _report_omissions(entries: Entries, warn: Callable[[str], None]) -> None:
    if entries.omissions and FILE not in entries.kinds:
        if busy := [path for reason, path in entries.omissions if reason == BUSY_FILE]:
            raise AllBusyError(
                f"{printable(busy[0])} is still being written; publish again once it is closed"
            )
        reason, path = min(entries.omissions)
        advice = _CHANNEL_ADVICE if reason == CHANNEL_FILE else "name something that holds files"
        raise ShiftcastError(
            f"every file would be skipped, such as {printable(path)}: {OMISSION_CAUSES[reason]}; {advice}"
        )
    for reason, path in entries.omissions:
        if reason != BUSY_FILE:  # the watch names those that stay so
            warn(f"skipped {printable(path)}: {OMISSION_CAUSES[reason]}")


def _through_link(link: bytes) -> os.stat_result | None:
    try:
        return os.stat(link)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            raise
        return None


def _made_relative(target: bytes, link: bytes, root: bytes) -> bytes | None:
    """A target that stays inside the link's own tree, and so means the same elsewhere. None if it ends outside."""
    # The last name is not followed: a link to an outside link is outside, wherever that one leads today.
    home, name = os.path.split(disk.link_end(link, target))
    real = os.path.normpath(os.path.join(disk.real_path(home), name))
    if real != root and not real.startswith(root + os.sep.encode()):
        return None
    return os.path.relpath(real, os.path.dirname(link)).replace(os.sep.encode(), b"/")
