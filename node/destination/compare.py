"""Comparing a manifest with what is at the destination already. Nothing here writes."""

import os
import posixpath
import stat
import time
from array import array
from collections.abc import Iterator
from functools import cache

from blake3 import blake3

from ...codec import pool
from ..errors import ConflictError, RemovalRefusedError, ShiftcastError
from ..fs import disk, modes
from ..fs.names import Rules
from ..fs.progress import ProgressCounter
from ..fs.status import tick_ns
from ..fs.survey import CTIME, MODE, SHARED, Survey
from ..fs.volumes import mount_points
from ..metadata.entries import FILE, FOLDER, LEADS_SOMEWHERE, LINK, NO_PARENT
from ..metadata.flags import both, either, equal_to, inverse, members, without
from ..metadata.manifest import Manifest
from ..metadata.symlinks import escaping_links
from ..text import printable
from .index import load_stamps
from .installed import InstalledIndex
from .policy import Policy

# What becomes of an entry.
NEW = 0  # nothing is there
KEPT = 1  # the right file or link is there, or a folder to merge into
REPLACED = 2

_SAMPLED_BYTES = 64 << 20  # a smaller file is hashed in a moment
_FRESH_SECONDS = 1.0  # for at least so long, the comparison's `stat` of a file counts as recent
_KIND_WORDS = {FILE: "file", FOLDER: "folder", LINK: "link", disk.SPECIAL: "special file"}


class Comparison:
    """The action of each entry. Raises if one of them would destroy something without leave."""

    def __init__(
        self,
        manifest: Manifest,
        folder: bytes,
        policy: Policy,
        rules: Rules,
        counter: ProgressCounter,
        installed: InstalledIndex | None = None,
        clock_ns: int = 0,
    ) -> None:
        """`clock_ns` is a time that the destination's own clock has shown already."""
        self.entries = entries = manifest.entries
        self.manifest = manifest
        self.folder = folder
        self.policy = policy
        self.rules = rules
        self.mirrors_modes = policy.delete and modes.POSIX and rules.holds_modes
        self.protecting = [] if policy.delete_excluded else entries.excludes  # the patterns in force
        self.mode_changes: set[int] = set()  # the entries of a mirror that differ in nothing else
        self.linked: dict[int, bytes] = {}  # where the top-level names lead that are links to folders
        self.actions = bytearray(len(entries))
        self._keys = array("q", map(hash, zip(entries.kinds, entries.sizes, entries.mtimes, strict=True)))
        self._shared: list[tuple[int, tuple[int, int]]] = []  # files with several names, and their inodes
        self._installed = installed
        began = time.monotonic()
        self.survey = Survey(entries)
        self.survey.update(folder, bytearray([1]) * len(entries), counter.heartbeat)
        self._clock_ns = min(clock_ns, time.time_ns())
        # The folders that hold only what is sent, as long as their status stays.
        self.tidy_folders = bytearray(len(entries))
        # The files that have the right bytes, as long as their status stays.
        self.verified = self._recognise()
        # The files and folders that are kept on the survey's word alone.
        self._plain = self._find_plain() if any(self.survey.column(MODE)) else bytearray(len(entries))
        self._compare_shapes(counter)
        if KEPT in self.actions:
            self._compare_bytes(counter)
            self._part_hard_links()
            self._compare_hard_links()
        self._fresh_until = time.monotonic() + max(_FRESH_SECONDS, time.monotonic() - began)

    def _recognise(self) -> bytearray:
        installed, entries, stamps = self._installed, self.entries, set[int]()
        if installed:
            installed.open(entries)
        if not entries.checksum and any(self.survey.column(MODE)):
            stamps = (installed and installed.stamps) or load_stamps(self.folder, self.manifest)
        if installed:
            installed.stamps = stamps
        if not stamps:
            return bytearray(len(entries))
        return both(bytearray(map(stamps.__contains__, self.survey.stamps())), equal_to(entries.kinds, FILE))

    def _find_plain(self) -> bytearray:
        entries, column = self.entries, self.survey.column
        files = both(self.verified, self.survey.as_listed())
        fitting = bytearray(map(cache(self._needs_no_chmod), entries.kinds, column(MODE), entries.modes))
        plain = both(fitting, either(files, equal_to(entries.kinds, FOLDER)))
        for index in (*entries.tops(), *entries.hard_links):
            plain[index] = 0
        return plain

    def _needs_no_chmod(self, kind: int, found: int, sent: int) -> bool:
        """False also for another kind, and for a file with several names."""
        mode = found & 0o7777
        if found - mode != (stat.S_IFDIR if kind == FOLDER else stat.S_IFREG):
            return False
        if self.mirrors_modes:
            return modes.of_mirror(mode, sent, is_folder=kind == FOLDER) == mode
        return kind == FOLDER or not modes.POSIX or modes.of_kept_file(mode, sent) == mode

    def is_steady(self, index: int) -> bool:
        """Whether any change since the survey must show. One in the same tick as the last would not."""
        ctime = self.survey.get(index, CTIME)
        return ctime + tick_ns(ctime) < self._clock_ns

    def resurvey(self, wanted: bytearray) -> bytearray:
        """Returns those that have changed, of which nothing is known any more."""
        changed = self.survey.update(self.folder, wanted)
        self.verified, self.tidy_folders = (
            without(self.verified, changed),
            without(self.tidy_folders, changed),
        )
        return changed

    def has_wrong_mode(self, index: int, status: os.stat_result) -> bool:
        """Whether this is a mirror, and would give what is at an entry's path another mode."""
        if not self.mirrors_modes or (kind := self.entries.kinds[index]) == LINK:
            return False
        mode = stat.S_IMODE(status.st_mode)
        return modes.of_mirror(mode, self.entries.modes[index], is_folder=kind == FOLDER) != mode

    def copy_for_modes(self, *, every: bool) -> None:
        """Have files whose mode alone changes made anew: all, or those with other names, which may lie outside."""
        for index in self.mode_changes:
            status = disk.lstat(final := self.final(index))
            if disk.kind_of(status) == FILE and modes.is_ours(status) and (every or status.st_nlink > 1):
                self._remake(index, final)
        self._compare_hard_links()

    def _remake(self, index: int, final: bytes) -> None:
        if self._can_write_beside(index, final):
            self.actions[index], self.verified[index] = REPLACED, 0

    def _can_write_beside(self, index: int, final: bytes) -> bool:
        """A read-only folder of a mirror is opened for the moment. Only a dry run finds no folder at all."""
        home = os.path.dirname(final)
        if os.access(home, os.W_OK | os.X_OK) or not os.path.lexists(home):
            return True
        return self.mirrors_modes and self.entries.depths[index] > 0 and modes.is_ours(os.stat(home))

    def final(self, index: int) -> bytes:
        return self.linked.get(index) or self.folder + self.entries.path(index)

    def kept(self) -> bytearray:
        """1 for each entry that is kept."""
        return equal_to(self.actions, KEPT)

    def arriving(self) -> bytearray:
        return inverse(self.kept())

    def arrivals(self) -> Iterator[tuple[int, bytes]]:
        """The index and path of each entry that is not kept."""
        return self.entries.paths_of(self.arriving())

    def exposed(self, flags: bytearray) -> bytearray:
        """Those of them that `is_exposed`."""
        kept = self.kept() + b"\1"  # the last stands for NO_PARENT
        return both(flags, bytearray(map(kept.__getitem__, self.entries.parents)))

    def to_recheck(self) -> Iterator[tuple[int, bytes]]:
        """The exposed entries that may differ. A second look at plain files, straight after the first, is no safer."""
        is_fresh, kept = time.monotonic() < self._fresh_until, self.kept()
        skipped = both(self._plain, self.verified) if is_fresh else bytearray(len(kept))
        changed = self.resurvey(without(kept, skipped))
        return self.entries.paths_of(self.exposed(either(changed, inverse(both(self._plain, kept)))))

    def is_exposed(self, index: int) -> bool:
        """Whether the folder that holds an entry is at the destination already."""
        parent = self.entries.parents[index]
        return parent == NO_PARENT or self.actions[parent] == KEPT

    def _compare_shapes(self, counter: ProgressCounter) -> None:
        """All that needs no hashing comes first, so that most refusals are immediate."""
        entries = self.entries
        self.actions[:] = self._plain  # as KEPT is 1
        # Nothing is below a folder that is missing, so no look-up passes through a link.
        for count, index in enumerate(members(inverse(self._plain))):
            if not self.is_exposed(index):
                continue
            counter.heartbeat(count)
            path = entries.path(index)
            final, kind = self.folder + path, entries.kinds[index]
            status = disk.try_lstat(final)
            if kind == FILE and status and status.st_nlink > 1 and status.st_ino:
                self._shared.append((index, (status.st_dev, status.st_ino)))
            if status is not None and not entries.depths[index] and disk.kind_of(status) == LINK:
                status = self._follow(index, final)
            same = status is not None and disk.kind_of(status) == kind
            self._keys[index] = _key(status)
            if status is not None and same and kind != FOLDER:
                if kind == FILE:
                    same = status.st_size == entries.sizes[index]
                else:
                    same = disk.link_target(final) == entries.targets[index]
            if same:
                self.actions[index] = KEPT
                counter.total += 0 if self.verified[index] else entries.stored(entries.original(index))
                if status and self.has_wrong_mode(index, status):
                    self.mode_changes.add(index)
            elif kind == FOLDER and stat.S_ISDIR(self.survey.get(index, MODE) & ~SHARED):
                raise _changed(final, "changed")  # and what the survey found in it is not there
            else:
                self._make_way(index, final, status)

    def _follow(self, index: int, link: bytes) -> os.stat_result:
        """A top-level link is the user's own, as no sender can make one. It often leads to a bigger disk."""
        shown = f"{printable(link)} is a link to {printable(disk.link_target(link))}"
        if self.entries.kinds[index] != FOLDER:
            raise ShiftcastError(
                f"{shown}, and saving a file there would cut it; remove it, or name the folder that it leads into"
            )
        if not os.path.isdir(link):
            raise ShiftcastError(
                f"{shown}, which is not a folder now; make or mount that, or remove the link"
            )
        if escaping_links(self.entries, across_top_level=False) - escaping_links(self.entries):
            raise ShiftcastError(
                f"{shown}, which would break links between the sent folders; choose another folder"
            )
        real = self.linked[index] = disk.real_path(link)
        if self.policy.delete and self._overlaps(index, real):
            raise ShiftcastError(
                f"{shown}, so --delete would remove other things that are sent, or the link itself; remove the link"
            )
        return os.stat(link)

    def _overlaps(self, index: int, real: bytes) -> bool:
        """Whether the folder behind a top-level link holds the destination, or is nested with another sent name."""
        entries = self.entries
        others = (disk.real_path(self.folder + entries.name(top)) for top in entries.tops() if top != index)
        return disk.is_within(self.folder, real) or any(
            disk.is_within(real, each) or disk.is_within(each, real) for each in others
        )

    def _part_hard_links(self) -> None:
        """One file here may be two at the sender. That can stay, unless this is a mirror, or they differ."""
        entries, firsts = self.entries, dict[tuple[int, int], int]()
        for index, inode in self._shared:
            if self.actions[index] != KEPT or index in entries.hard_links:
                continue
            first = firsts.setdefault(inode, index)
            alike = all(column[first] == column[index] for column in (entries.modes, entries.mtimes))
            if first != index and (self.policy.delete or not alike):
                self._remake(index, self.final(index))
        self._shared.clear()

    def _compare_hard_links(self) -> None:
        """A name with the right bytes is made again if it would not be the same file as its other names."""
        for index, earlier in self.entries.hard_links.items():
            if self.actions[index] == KEPT:
                final = self.final(index)
                linked = self.actions[earlier] == KEPT and os.path.samefile(final, self.final(earlier))
                if not linked:
                    self._remake(index, final)

    def _compare_bytes(self, counter: ProgressCounter) -> None:
        entries = self.entries
        for index, path in entries.paths_of(
            without(both(self.kept(), equal_to(entries.kinds, FILE)), self.verified)
        ):
            self.verified[index] = self.is_steady(index)
            if not entries.sizes[index]:
                continue
            final = self.folder + path
            try:
                size, holes = entries.sizes[index], entries.holes_of(index)
                if size >= _SAMPLED_BYTES and self._differs_at_a_glance(index, final):
                    counter.advance(entries.stored(index))
                    digest = None
                else:
                    digest = disk.file_digest(final, size, counter.advance, holes)
            except PermissionError:
                if not self.policy.replaces:
                    raise
                digest = None
            if digest != entries.digest(index):
                self._make_way(index, final, disk.try_lstat(final))

    def _differs_at_a_glance(self, index: int, final: bytes) -> bool:
        """New weights have the size of the old, and one generation from their middle tells them apart."""
        manifest, inner = self.manifest, self.manifest.generations_of(index)[1:-1]
        if not inner:
            return False
        generation, view = inner[len(inner) // 2], pool.take(manifest.generation_bytes)
        read = all(
            disk.read_file(final, view[extent.start : extent.stop], extent.file_offset)
            for extent in manifest.extents(generation)
        )
        return not read or blake3(view).digest() != manifest.generation_hash(generation)

    def _make_way(self, index: int, final: bytes, status: os.stat_result | None) -> None:
        self.actions[index], self.verified[index] = NEW if status is None else REPLACED, 0
        if status is not None:
            self._check_replaceable(index, final, status)
        self.mode_changes.discard(index)
        if not self._can_write_beside(index, final):
            home = printable(os.path.dirname(final))
            raise ShiftcastError(f"cannot write in {home}; check its permissions and try again")

    def _check_replaceable(self, index: int, final: bytes, status: os.stat_result) -> None:
        found, wanted = disk.kind_of(status), self.entries.kinds[index]
        if wanted == LINK and found in (FILE, FOLDER) and self._would_dangle(index, final):
            raise RemovalRefusedError(
                f"{printable(final)} would give way to a link to {printable(self.entries.targets[index])}, which only "
                "the sender has; have the sender pass -L to send what links lead to, or remove it here"
            )
        if found == FOLDER and self.policy.delete:
            self.check_removable(final)
        elif found == FOLDER and disk.listing(final):
            raise ShiftcastError(
                f"{printable(final)} is a folder with things in it, where the sender has a "
                f"{_KIND_WORDS[wanted]}; move it away, or pass --delete to remove it"
            )
        if not self.policy.replaces and not (
            self._installed and self._installed.may_replace(index, final, status)
        ):
            clash = f"as a {_KIND_WORDS[found]}, where the sender has a {_KIND_WORDS[wanted]}"
            how = "with different content" if found == wanted else clash
            raise ConflictError(f"{printable(final)} already exists {how}")

    def _would_dangle(self, index: int, final: bytes) -> bool:
        """Whether a link leads straight out of what is sent, to something that the sender has and we lack."""
        entries, target = self.entries, self.entries.targets[index]
        end = posixpath.normpath(posixpath.join(entries.path(entries.parents[index]), target))
        return (
            entries.modes[index] == LEADS_SOMEWHERE
            and end.partition(b"/")[0] not in self.manifest.names
            and not os.path.exists(disk.link_end(final, target))
        )

    def check_removable(self, *paths: bytes) -> None:
        """Removal must never reach into another file system."""
        reals = {
            disk.as_prefix(disk.real_path(os.path.dirname(each))) + os.path.basename(each) for each in paths
        }
        for mount in mount_points() if reals else ():
            if any(disk.is_within(mount, real) for real in reals if mount.startswith(real)):
                raise RemovalRefusedError(
                    f"{printable(mount)} is a mount point, which --delete will not empty; unmount it first"
                )

    def recheck(self, index: int, final: bytes) -> os.stat_result | None:
        """Check an exposed entry again, and raise if the comparison no longer holds."""
        status = disk.try_lstat(self.linked.get(index, final))
        kind, action = self.entries.kinds[index], self.actions[index]
        if action == KEPT:
            same = status is not None and disk.kind_of(status) == kind
            holds = same and (kind == FOLDER or _key(status) == self._keys[index])
        else:
            holds = status is None or (action == REPLACED and _key(status) == self._keys[index])
        if not holds:
            raise _changed(final, "appeared" if action == NEW else "changed")
        return status


def _changed(final: bytes, how: str) -> ShiftcastError:
    return ShiftcastError(
        f"{printable(final)} {how} during the transfer and was left alone; "
        "run the same command to check it and resume"
    )


def _key(status: os.stat_result | None) -> int:
    """Without the ctime, which our own hard links to a file alter."""
    return hash((disk.kind_of(status), status.st_size, status.st_mtime_ns)) if status else 0
