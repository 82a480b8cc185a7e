"""Moving a complete download from its stage to its final names.

Each step leaves every file either staged or final, so the run after a kill finds all of them again.
"""

import errno
import os
import stat
import time
from array import array
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import compress

from ..errors import ShiftcastError
from ..fs import creation, disk, durability, modes
from ..fs.survey import INODE, MODE, MTIME, SIZE
from ..fs.volumes import Volumes
from ..metadata.entries import FILE, FOLDER, LEADS_SOMEWHERE, LINK, NO_PARENT
from ..metadata.flags import both, either, equal_to, members, without
from ..text import counted, printable
from .compare import KEPT, NEW, REPLACED, Comparison
from .extraneous import ExtraneousPath
from .plan import UpdatePlan
from .rescue import SWAP_NOTE, rescue
from .stage import Stage

_LINK_TIMES = os.utime in os.supports_follow_symlinks


class Committer:
    def __init__(
        self, comparison: Comparison, stage: Stage, volumes: Volumes, warn: Callable[[str], None]
    ) -> None:
        self._comparison = comparison
        self._entries = comparison.entries
        self._folder = comparison.folder
        self._stage = stage
        self._volumes = volumes
        self._warn = warn
        self._warned = False
        self._now_ns = time.time_ns()
        self._changed_folders: set[bytes] = set()
        self._unaligned = bytearray(len(self._entries))
        self._swapped = bytearray(len(self._entries))
        self._last = False  # nothing more is put in any folder

    def complete_stage(self, disturbed: set[int]) -> None:
        """Add what has no bytes in the content, set modes and times, and make it all durable."""
        comparison, entries, tree = self._comparison, self._entries, self._stage.tree
        arriving, folders = comparison.arriving(), equal_to(entries.kinds, FOLDER)
        comparison.survey.update(tree, arriving)
        unfinished = without(without(arriving, folders), self._finished(disturbed))
        for index, path in entries.paths_of(unfinished):
            self._complete(index, path, index in disturbed)
        for index, path in entries.paths_of(both(arriving, folders)):  # the above changes their times
            self._align(index, tree + path)
        comparison.survey.update(tree, unfinished)
        comparison.verified = either(comparison.verified, both(arriving, equal_to(entries.kinds, FILE)))
        solid = (tree + path for index, path in comparison.arrivals() if index not in entries.targets)
        durability.flush(solid, arriving.count(1), self._stage.path)

    def _finished(self, disturbed: set[int]) -> bytearray:
        """The new files that were written with their final mode and time."""
        comparison, entries, column = self._comparison, self._entries, self._comparison.survey.column

        @cache
        def has_mode(found: int, sent: int) -> bool:
            return found == stat.S_IFREG | self._new_file_mode(found & 0o7777, sent)

        finished = both(equal_to(comparison.actions, NEW), equal_to(entries.kinds, FILE))
        if 1 in finished:
            finished = both(finished, bytearray(map(has_mode, column(MODE), entries.modes)))
            finished = both(finished, comparison.survey.as_listed())
        for index in (*entries.copies, *entries.hard_links.values(), *disturbed):
            finished[index] = 0
        return finished

    def _new_file_mode(self, mode: int, sent: int) -> int:
        if self._comparison.mirrors_modes:
            return modes.of_mirror(mode, sent, is_folder=False)
        return modes.of_new_file(mode, sent) if modes.POSIX else mode

    def recheck(self) -> None:
        """Check everything before anything moves, so that a refusal changes nothing."""
        comparison, entries = self._comparison, self._entries
        for index, path in comparison.to_recheck():
            status = comparison.recheck(index, self._folder + path)
            if status and comparison.actions[index] == KEPT and entries.kinds[index] != FOLDER:
                mode = stat.S_IMODE(status.st_mode)
                if status.st_mtime_ns != entries.mtimes[index] or self._mode(index, mode) != mode:
                    self._unaligned[index] = 1

    def move(self, plan: UpdatePlan) -> None:
        """One rename for each entry whose folder is there already, or for a mirror one in all."""
        comparison, policy = self._comparison, self._comparison.policy
        moving = comparison.exposed(comparison.arriving())
        moves = list(members(moving))
        removals = plan.removals
        if policy.delete and not policy.in_place:
            moves, removals = self._swap_folders(moves, plan)
        for folder in {self._entries.parents[index] for index in moves} | {each.parent for each in removals}:
            self._open(folder)
        for index in moves:
            self._move(index, self._entries.path(index))
        self._accept(moving)
        for each in removals:
            with disk.explained("remove", each.path):
                self._discard(each.path)
        durability.flush(self._changed_folders, len(self._changed_folders), self._stage.path)

    def align_kept(self) -> None:
        """Last of all, since even the removal of a stage may change the time of a folder."""
        self._last = True
        comparison, entries, get = self._comparison, self._entries, self._comparison.survey.get
        self._accept(self._swapped)
        folders = equal_to(entries.kinds, FOLDER)
        comparison.resurvey(either(folders, self._unaligned))
        for index in (*comparison.mode_changes, *entries.tops()):
            self._unaligned[index] |= folders[index]
        for index in members(folders):  # a read-only one is closed only once all is in place
            is_stale = get(index, MTIME) != entries.mtimes[index] or not entries.modes[index] & stat.S_IWUSR
            if is_stale or get(index, MODE) != stat.S_IFDIR | entries.modes[index]:
                self._unaligned[index] = 1
        for index in members(self._unaligned):
            with suppress(FileNotFoundError):
                self._align(index, comparison.final(index))
        self._accept(self._unaligned)

    def _accept(self, touched: bytearray) -> None:
        """Note the change times that our own renames, links and chmods have just given these files."""
        comparison, entries, get = self._comparison, self._entries, self._comparison.survey.get
        touched = both(touched, comparison.verified)
        inodes, mtimes = (
            array("q", compress(comparison.survey.column(each), touched)) for each in (INODE, MTIME)
        )
        comparison.survey.update(self._folder, touched)
        for index, inode, mtime in zip(members(touched), inodes, mtimes, strict=True):
            is_same = (get(index, INODE), get(index, SIZE)) == (inode, entries.sizes[index])
            is_dated = get(index, MTIME) == mtime or creation.is_dated(
                get(index, MTIME), entries.mtimes[index]
            )
            comparison.verified[index] = is_same and is_dated

    def report_dangling(self) -> None:
        """The links that lead somewhere at the sender, and nowhere here."""
        targets, modes, final = self._entries.targets, self._entries.modes, self._comparison.final
        marked = (index for index in targets if modes[index] == LEADS_SOMEWHERE)
        if dangling := [index for index in marked if not os.path.exists(final(index))]:
            ends = (
                each for each in dangling if not os.path.lexists(disk.link_end(final(each), targets[each]))
            )
            first = next(ends, dangling[0])  # the last link of a chain is the one to name
            more = f" ({counted(len(dangling), 'link')} dangle here)" * (len(dangling) > 1)
            self._warn(
                f"{printable(final(first))} is a link to {printable(targets[first])}, which only the "
                f"sender has{more}; put that in place, or have the sender pass -L to send what links lead to"
            )

    def _open(self, index: int) -> None:
        """Let us write in a read-only folder of a mirror, until `align_kept`."""
        if index != NO_PARENT and self._comparison.mirrors_modes:
            final = self._comparison.final(index)
            if not os.access(final, os.W_OK):
                with suppress(OSError):  # what needs it will say
                    os.chmod(final, modes.for_folder(stat.S_IMODE(os.stat(final).st_mode)))

    def _swap_folders(self, moves: list[int], plan: UpdatePlan) -> tuple[list[int], list[ExtraneousPath]]:
        """Swap each top-level folder that has several changes. Returns what is left to do one by one."""
        from .swap import common_folder, swap

        comparison, entries, tops = self._comparison, self._entries, self._entries.tops()
        places: dict[int, list[int]] = {}  # for each top-level name, the folder of each change
        for folder in (
            *(entries.parents[index] for index in moves if entries.depths[index]),
            *(each.parent for each in plan.removals),
            # Another user's folder cannot be moved by itself, so it counts as several changes.
            *(
                each.parent
                for each in plan.removals
                if not os.access(each.path + b"/", os.W_OK) and os.path.isdir(each.path)
            ),
            *(index for index in comparison.mode_changes if entries.kinds[index] == FOLDER),
        ):
            places.setdefault(bisect_right(tops, folder), []).append(folder)
        swapped = set()
        for top, folders in places.items():
            if len(folders) > 1:
                root = common_folder(entries, folders)
                final = comparison.final(root)
                self._open(root)
                self._open(entries.parents[root])
                if comparison.protecting:
                    self._stage.write_note(SWAP_NOTE, self._folder)
                inside = bytearray(root) + b"\1" * (entries.subtree_end(root) - root)
                inside = inside.ljust(len(entries), b"\0")
                comparison.resurvey(both(inside, comparison.kept()))
                self._swapped = either(self._swapped, inside)
                try:
                    swap(plan, self._stage, root, self._volumes.mounts, self._align)
                except OSError as error:
                    self._warn(f"updating {printable(final)} file by file, not in one step: {error.strerror}")
                else:
                    self._changed_folders.add(os.path.dirname(final))
                    swapped.add(top)
        rescue(self._stage, self._folder)
        return (
            [index for index in moves if bisect_right(tops, index) not in swapped],
            [each for each in plan.removals if bisect_right(tops, each.parent) not in swapped],
        )

    def _complete(self, index: int, path: bytes, is_disturbed: bool) -> None:
        entries, staged = self._entries, self._stage.tree + path
        if entries.kinds[index] == LINK:
            with suppress(FileNotFoundError):
                os.unlink(staged)  # never a folder, under whatever spelling, so no later path meets a link
            target = entries.targets[index].replace(b"/", os.sep.encode())
            os.symlink(target, staged, os.name == "nt" and self._leads_to_folder(path, target))
        elif index in entries.hard_links and self._link(index, staged):
            return  # its mode and time are its first name's, which may be in place and must not change yet
        elif index in entries.copies:
            disk.remove(staged)
            self._copy(index, self._holder(entries.hard_links.get(index, entries.copies[index])), staged)
        status = disk.try_lstat(staged)
        kind = entries.kinds[index]
        if (
            not status
            or disk.kind_of(status) != kind
            or (kind == FILE and not self._is_intact(index, staged, status, is_disturbed))
        ):
            raise ShiftcastError(
                f"{printable(staged)} changed during the transfer; run the same command to fetch it again"
            )
        self._align(index, staged, status)
        self._take_over(index, staged)

    def _is_intact(self, index: int, staged: bytes, status: os.stat_result, is_disturbed: bool) -> bool:
        """A file that has lost the time which we gave it is read again. A copy has only just been made."""
        entries, size = self._entries, self._entries.sizes[index]
        if status.st_size != size:
            return False
        is_suspect = is_disturbed or creation.was_written_since(status, entries.mtimes[index])
        if not (is_suspect and size) or index in entries.copies:
            return True
        return disk.file_digest(staged, size, holes=entries.holes_of(index)) == entries.digest(index)

    def _take_over(self, index: int, new: bytes) -> None:
        if self._comparison.actions[index] == REPLACED and self._entries.kinds[index] == FILE:
            final = self._comparison.final(index)
            if (old := disk.try_lstat(final)) and disk.kind_of(old) == FILE:
                modes.take_over_file(new, final, self._entries.modes[index])
                if self._comparison.mirrors_modes:
                    self._align(index, new)

    def _link(self, index: int, staged: bytes) -> bool:
        """False where the file system has no hard links."""
        disk.remove(staged)
        try:
            os.link(self._holder(self._entries.hard_links[index]), staged)
        except OSError:
            return False
        return True

    def _holder(self, index: int) -> bytes:
        """Where a file's bytes are before anything has moved."""
        root = self._folder if self._comparison.actions[index] == KEPT else self._stage.tree
        return root + self._entries.path(index)

    def _copy(self, index: int, source: bytes, new: bytes) -> None:
        entries = self._entries
        mode = modes.for_staged_file(entries.modes[index])
        disk.copy_file(source, new, mode, entries.sizes[index], entries.data_ranges(index))

    def _leads_to_folder(self, path: bytes, target: bytes) -> bool:
        """Windows has two kinds of link."""
        beside = os.path.normpath(os.path.join(os.path.dirname(path), target))
        return any(os.path.isdir(root + beside) for root in (self._stage.tree, self._folder))

    def _mode(self, index: int, mode: int) -> int:
        """Outside a mirror, a folder that was there is somebody's, and keeps its mode."""
        kind, sent = self._entries.kinds[index], self._entries.modes[index]
        if kind == LINK or not modes.POSIX:
            return mode
        if self._comparison.mirrors_modes:
            if kind == FOLDER and not sent & stat.S_IWUSR:
                holds_stages = disk.as_prefix(self._comparison.final(index)) in self._volumes.tops
                sent = sent if self._last and not holds_stages else modes.for_folder(sent)
            return modes.of_mirror(mode, sent, is_folder=kind == FOLDER)
        if self._comparison.actions[index] == KEPT:
            return modes.of_kept_file(mode, sent) if kind == FILE else mode
        return self._new_file_mode(mode, sent) if kind == FILE else modes.of_new_folder(mode, sent)

    def _align(self, index: int, path: bytes, status: os.stat_result | None = None) -> None:
        """Bring the mode and mtime in line. Not every file system or owner allows it."""
        entries = self._entries
        status = status or disk.lstat(path)
        kind, times = entries.kinds[index], (self._now_ns, entries.mtimes[index])
        try:
            if (mode := self._mode(index, stat.S_IMODE(status.st_mode))) != stat.S_IMODE(status.st_mode):
                os.chmod(path, mode)
            if status.st_mtime_ns != times[1] and (_LINK_TIMES or kind != LINK):
                os.utime(path, ns=times, follow_symlinks=not _LINK_TIMES)
        except (OSError, OverflowError) as error:
            somebodys = kind == FOLDER and self._comparison.actions[index] == KEPT
            if not self._warned and (not somebodys or index in self._comparison.mode_changes):
                self._warned = True
                cause = getattr(error, "strerror", None) or error
                self._warn(f"could not set the mode or time of {printable(entries.path(index))}: {cause}")

    def _move(self, index: int, path: bytes) -> None:
        staged, final = self._stage.tree + path, self._folder + path
        old = self._comparison.recheck(index, final)
        if (
            old
            and disk.kind_of(old) == LINK
            and self._entries.kinds[index] == FOLDER
            and os.path.isdir(final)
        ):
            self._warn(
                f"replacing the link {printable(final)} with a folder; what it led to is left as it was"
            )
        try:
            self._replace(index, staged, final, old)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise disk.failure("save", final, error) from error
            self._move_across(index, staged, final)
        self._changed_folders.add(os.path.dirname(final))

    def _replace(self, index: int, new: bytes, final: bytes, old: os.stat_result | None) -> None:
        """A rename replaces neither a folder, nor anything with a folder."""
        if old is not None and FOLDER in (disk.kind_of(old), self._entries.kinds[index]):
            if self._comparison.policy.delete:
                from .swap import exchange

                try:
                    return exchange(new, final)
                except OSError as error:
                    if error.errno == errno.EXDEV:
                        raise
                self._discard(final)
            else:
                (os.rmdir if disk.kind_of(old) == FOLDER else os.unlink)(final)
        os.replace(new, final)

    def _discard(self, path: bytes) -> None:
        """By way of the stage, so that a folder goes all at once."""
        try:
            self._stage.set_aside(path)
        except OSError:
            disk.remove(path)
        self._changed_folders.add(os.path.dirname(path))

    def _move_across(self, index: int, staged: bytes, final: bytes) -> None:
        """The stage is on another file system, so the rename must start from a copy on this one."""
        entries, home = self._entries, disk.parent(final)
        copy = home + b"/" + os.path.basename(self._stage.path).replace(b"-", b"-00")
        skip = len(entries.path(index))
        members = {member: path[skip:] for member, path in entries.subtree(index)}
        disk.remove(copy)
        try:
            for member, suffix in members.items():
                if entries.kinds[member] == FOLDER:
                    os.mkdir(copy + suffix, modes.for_folder(entries.modes[member]))
                elif entries.kinds[member] == LINK:
                    os.symlink(os.readlink(staged + suffix), copy + suffix, os.path.isdir(staged + suffix))
                elif (earlier := entries.hard_links.get(member, NO_PARENT)) in members:
                    os.link(copy + members[earlier], copy + suffix)
                else:
                    self._copy(member, staged + suffix, copy + suffix)
            for member, suffix in members.items():
                self._align(member, copy + suffix)
            self._take_over(index, copy)
            written = [copy + suffix for member, suffix in members.items() if entries.kinds[member] != LINK]
            durability.flush(written, len(written), home)
            self._replace(index, copy, final, self._comparison.recheck(index, final))
        finally:
            disk.remove(copy)
