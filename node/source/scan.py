"""From the sent paths to entries."""

import errno
import os
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import accumulate, compress, count, repeat
from typing import NamedTuple
from zlib import crc32

from ...overlay.ranges import pairs
from ..errors import AllBusyError, ShiftcastError
from ..fs import disk
from ..fs.names import RESUME_NAME, is_private, is_stage_name
from ..fs.snapshots import MAX_UNCHANGED_FILES, SmallFiles, take_snapshots
from ..metadata.channel import PADDED_BYTES, is_channel_file
from ..metadata.entries import (
    BROKEN_LINK,
    BUSY_FILE,
    CHANNEL_FILE,
    DIGEST_BYTES,
    FILE,
    FOLDER,
    LEADS_SOMEWHERE,
    LINK,
    NO_PARENT,
    OMISSION_CAUSES,
    SPECIAL_FILE,
    Entries,
    Omission,
)
from ..metadata.flags import equal_to
from ..metadata.manifest import (
    MAX_CONTENT_BYTES,
    MAX_DEPTH,
    MAX_ENTRIES,
    MAX_NAME_BYTES,
    MAX_PATH_BYTES,
    check_limit,
)
from ..metadata.symlinks import escaping_links
from ..tasks import ProgressCallback
from ..text import printable
from . import listing
from .deduplication import Deduplication
from .listing import OTHER, ROW, Columns, Listed, Lister, column, is_readable, kinds_in, row_of
from .paths import SentPaths
from .stat_cache import StatCache

_BATCH_ENTRIES = 4096  # are turned into columns at a time
SKIP_ADVICE = "fix that, or leave it out with --exclude"
_CHANNEL_ADVICE = "put --channel before it, or to move it, pipe it into 'shiftcast send -'"


class _Folder(NamedTuple):
    """One that the walk is about to enter."""

    entry: int
    depth: int  # of what it holds
    prefix: bytes  # of the sent paths in it
    listed: Iterable[Listed]


class Scan:
    """One walk over the sent paths. Ordinary files and folders are taken in runs, and the rest one by one."""

    def __init__(self, roots: SentPaths, warn: Callable[[str], None], cache: StatCache | None) -> None:
        self._roots, self._exclusions, self._follow_links = roots, roots.exclusions, roots.follow_links
        self._warn = warn
        self._cache = cache
        self._entries = Entries()
        self._duplicates = Deduplication(self._entries, roots.locate)
        self._small = SmallFiles()
        self._lister = Lister()
        self._size = 0
        self._rewritten: set[int] = set()
        self._odd_sizes = {PADDED_BYTES}  # of what may be a channel file
        if cache and cache.channel_file:
            self._odd_sizes.add(cache.channel_file.st_size)
        self._open_folders: list[tuple[int, int]] = []  # device and inode, from the top level down
        # Of the entries that have only their parents and depths so far:
        self._names: list[bytes] = []
        self._path_crcs: list[int] = []
        self._rows = bytearray()

    def run(self, progress: ProgressCallback) -> Entries:
        """The entries to send, with their digests still blank. It takes the snapshots too."""
        entries, cache = self._entries, self._cache
        top = _Folder(NO_PARENT, 0, b"", ())
        walks: list[Iterator[_Folder | None]] = [
            (self._examine(top, name) for name in sorted(self._roots.paths))
        ]
        while walks:
            for folder in walks[-1]:
                progress(0, self._size)
                if len(self._names) >= _BATCH_ENTRIES:
                    self._flush()
                if folder:
                    walks.append(self._walk(folder))
                    break
            else:
                walks.pop()
        self._flush()
        if not entries and not entries.omissions:
            raise ShiftcastError(
                "there is nothing to send; name a file or folder that --exclude does not match"
            )
        entries.omitted, entries.excludes = len(entries.omissions), self._exclusions.patterns
        _mark_links(entries, self._roots)
        _report_omissions(entries, self._warn)
        if cache:
            cache.end_walk(entries)
        held = self._take_snapshots()
        is_fresh = bytearray([True]) * len(entries)
        for index in self._rewritten:
            is_fresh[index] = False
        for kept in cache.carry(entries) if cache else ():
            is_fresh[kept.start : kept.stop] = bytes(len(kept))
        self._duplicates.mark(partial(progress, 0, self._size), is_fresh)
        for index, data in held.items():
            self._roots.snapshots[entries.path(index)] = data
            holes = entries.holes.get(index, ()) if is_fresh[index] else ()
            if any(any(data[start:stop]) for start, stop in pairs(holes)):
                del entries.holes[index]  # they were found in a later state of the file
        return entries

    def _take_snapshots(self) -> dict[int, bytes]:
        cache = self._cache
        is_watched = bool(cache and cache.is_watched)
        spared = 0 if cache and cache.has_versions else MAX_UNCHANGED_FILES
        wanted = [
            index
            for rank, index in enumerate(self._small.newest())
            if index not in self._rewritten and (rank < spared or not (cache and cache.knows_entry(index)))
        ]
        # A watch has found each file complete as it was listed, and knows nothing of a later state.
        return dict(take_snapshots(self._entries, wanted, self._roots.locate, relist=not is_watched))

    def _walk(self, folder: _Folder) -> Iterator[_Folder | None]:
        """Yields each folder in it as soon as that has its entry, and None between other steps."""
        for batch, (names, rows) in enumerate(folder.listed):
            if batch:
                yield None
            kinds, start = self._kinds(folder, names, rows), 0
            if stops := list(compress(count(), kinds)):  # only a file's kind is 0
                inner = self._folders_in(folder, [names[at] for at in stops if kinds[at] == FOLDER])
                for at in stops:
                    stop = at + 1 if kinds[at] == FOLDER else at
                    self._add(folder, names[start:stop], rows[start * ROW.size : stop * ROW.size])
                    yield next(inner) if kinds[at] == FOLDER else self._examine(folder, names[at])
                    start = at + 1
            if start < len(names):
                self._add(folder, names[start:], rows[start * ROW.size :])

    def _kinds(self, folder: _Folder, names: list[bytes], rows: bytes) -> bytearray:
        """As listed, but OTHER for each name that must be examined by itself."""
        prefix, cache, rewritten, kinds = folder.prefix, self._cache, self._roots.rewritten, kinds_in(rows)
        if folder.depth >= MAX_DEPTH or len(prefix) + MAX_NAME_BYTES > MAX_PATH_BYTES:
            return bytearray([OTHER]) * len(names)
        for at in range(bisect_left(names, b"."), bisect_left(names, b"/")):  # those that begin with a dot
            if is_private(names[at]):
                kinds[at] = OTHER
        if not self._odd_sizes.isdisjoint(sizes := column(rows, listing.SIZE)):
            for at in compress(count(), map(self._odd_sizes.__contains__, sizes)):
                kinds[at] = OTHER
        if self._exclusions.patterns or rewritten:
            for at, path in enumerate(map(prefix.__add__, names)):
                if path in rewritten or self._exclusions.match(path, is_folder=kinds[at] == FOLDER):
                    kinds[at] = OTHER
        if cache and cache.is_watched:
            for at, key in enumerate(
                zip(column(rows, listing.INODE), column(rows, listing.CTIME), strict=True)
            ):
                if kinds[at] == FILE and not cache.knows(prefix + names[at], *key):
                    kinds[at] = OTHER
        return kinds.replace(bytes([FOLDER]), bytes([OTHER])) if self._follow_links else kinds

    def _folders_in(self, parent: _Folder, names: list[bytes]) -> Iterator[_Folder]:
        """They may be listed ahead. Take each straight after adding its entry."""
        paths = [parent.prefix + name for name in names]
        reals = list(map(self._roots.locate, paths))
        begun = self._lister.begin(reals)
        for path, real in zip(paths, reals, strict=True):
            try:
                listed = self._lister.finish(real, *next(begun))
            except OSError as error:
                raise disk.failure("read the folder", real, error, SKIP_ADVICE) from error
            yield _Folder(len(self._entries.parents) - 1, parent.depth + 1, path + b"/", listed)

    def _examine(self, folder: _Folder, name: bytes) -> _Folder | None:
        """Make an entry of what is there, or pass it over."""
        real = self._roots.locate(path := folder.prefix + name)
        try:
            status = disk.lstat(real)
            if self._follow_links and disk.kind_of(status) == LINK:
                status = _through_link(real) or status
            kind = disk.kind_of(status)
            target = disk.link_target(real) if kind == LINK else b""
        except OSError as error:
            vanished = (
                isinstance(error, FileNotFoundError)
                and folder.entry != NO_PARENT
                and os.path.isdir(os.path.dirname(real))
            )
            if vanished or self._exclusions.match(path, is_folder=False):
                return None
            raise disk.failure("read", real, error, SKIP_ADVICE) from error
        if self._exclusions.match(path, is_folder=kind == FOLDER) or RESUME_NAME.fullmatch(name):
            return None
        if folder.depth >= MAX_DEPTH or len(path) > MAX_PATH_BYTES:
            raise ShiftcastError(
                f"{printable(path, 200)} is past the limit of {MAX_DEPTH:,} levels or {MAX_PATH_BYTES:,} "
                "bytes in a path; leave it out with --exclude"
            )
        if is_stage_name(name):
            self._warn(f"skipped {printable(path)}: it is an unfinished shiftcast download")
        elif kind == FILE:
            self._add_file(folder, name, real, status)
        elif kind == FOLDER and not (self._follow_links and self._closes_circle(path, status)):
            self._add(folder, [name], row_of(status, FOLDER))
            return next(self._folders_in(folder, [name]))
        elif kind == disk.SPECIAL or self._follow_links:
            self._entries.omissions.append(
                Omission(SPECIAL_FILE if kind == disk.SPECIAL else BROKEN_LINK, path)
            )
        else:
            self._entries.targets[len(self._entries.parents)] = self._sent_target(target, path, real)
            self._add(folder, [name], row_of(status, LINK))
        return None

    def _add_file(self, folder: _Folder, name: bytes, real: bytes, status: os.stat_result) -> None:
        cache, path, omissions = self._cache, folder.prefix + name, self._entries.omissions
        if not is_readable(real, status):  # before hours of hashing
            raise ShiftcastError(f"cannot read {printable(real)}: Permission denied; {SKIP_ADVICE}")
        if cache:
            cache.refuse_channel_file(path, status)
        if status.st_size == PADDED_BYTES and _holds_channel_keys(real):
            omissions.append(Omission(CHANNEL_FILE, path))
        elif (data := self._roots.rewritten.get(path)) is not None:
            self._rewritten.add(len(self._entries.parents))
            self._roots.snapshots[path] = data
            self._add(folder, [name], row_of(status, FILE, len(data)))
            self._path_crcs[-1] = crc32(path + b"\0" + data)
        elif (
            cache
            and not cache.knows(path, status.st_ino, status.st_ctime_ns)
            and cache.withhold(path, real, status)
        ):
            omissions.append(Omission(BUSY_FILE, path))
        else:
            self._add(folder, [name], row_of(status, FILE))

    def _add(self, folder: _Folder, names: list[bytes], rows: bytes) -> None:
        self._entries.parents += array("i", [folder.entry]) * len(names)
        self._entries.depths += array("H", [folder.depth]) * len(names)
        self._names += names
        self._path_crcs += map(crc32, names, repeat(crc32(folder.prefix)))
        self._rows += rows

    def _flush(self) -> None:
        """Complete the entries that were added."""
        entries, names, kinds = self._entries, self._names, kinds_in(self._rows)
        _, modes, *columns = (column(self._rows, number) for number in range(listing.COLUMNS))
        indices = range(len(entries), len(entries) + len(names))
        new = Columns(indices, equal_to(kinds, FILE), self._path_crcs, *columns)
        self._names, self._path_crcs, self._rows = [], [], bytearray()
        entries.kinds += kinds
        entries.modes.fromlist(modes.tolist())
        entries.sizes += new.sizes
        entries.mtimes += new.mtimes
        entries.digests += bytes(len(names) * DIGEST_BYTES)
        entries.name_offsets.fromlist(list(accumulate(map(len, names), initial=len(entries.name_bytes)))[1:])
        entries.name_bytes += b"".join(names)
        self._size += sum(new.sizes)
        check_limit("or more files, folders and links", len(entries), MAX_ENTRIES)
        check_limit("or more bytes of content", self._size, MAX_CONTENT_BYTES)
        self._duplicates.note(new)
        self._small.note(new.of_files(indices, new.sizes, new.links, new.ctimes))
        if self._cache:
            self._cache.note(new)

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
