"""What the destination holds inside the sent folders, and the sender does not."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import compress
from typing import NamedTuple

from ..fs import disk, names
from ..metadata.entries import FOLDER
from ..metadata.flags import both, equal_to, members, without
from ..source.exclude import Exclusions
from .compare import NEW, REPLACED, Comparison


class ExtraneousPath(NamedTuple):
    parent: int  # the nearest sent folder above it
    path: bytes  # in full


class Extraneous:
    """No mirror removes what is `protected`: what the sender left out, `--reuse`, and other downloads' files."""

    def __init__(self, comparison: Comparison) -> None:
        self.found: list[ExtraneousPath] = []  # each may go, with all that it holds
        self.protected: list[ExtraneousPath] = []
        self.unlisted: list[ExtraneousPath] = []  # sent folders that cannot be read
        self.opaque: list[ExtraneousPath] = []  # and what cannot be looked into among those that would go
        self.displaced: list[ExtraneousPath] = []  # what is in the folders that become files or links
        entries, policy, rules = comparison.entries, comparison.policy, comparison.rules
        self._base = base = comparison.folder
        self._descends = policy.delete
        # Where the file system folds names, a sent file may be listed under another spelling.
        folds = rules.folds_case or rules.folds_unicode
        self._fold = fold = (lambda name: names.folded(name, rules)) if folds else bytes
        self._omitted = {fold(base + omission.path) for omission in entries.omissions}
        self._exclusions = Exclusions(comparison.protecting)
        self._reused = disk.try_lstat(policy.reuse) if policy.reuse else None
        if any(comparison.actions):
            self._list_kept_folders(comparison)
        for index, path in entries.paths_of(equal_to(comparison.actions, REPLACED)):
            if disk.is_folder(path := base + path):
                if self._is_protected(path, disk.lstat(path)):
                    self.protected.append(ExtraneousPath(index, path))
                for name in self._list(index, path, self.opaque):
                    self._sort(ExtraneousPath(index, path + b"/" + name), self.displaced)

    def _list_kept_folders(self, comparison: Comparison) -> None:
        """One with as many names as the comparison found there has no others."""
        entries, fold = comparison.entries, self._fold
        folders = without(both(comparison.kept(), equal_to(entries.kinds, FOLDER)), comparison.tidy_folders)
        counts, paths = Counter(entries.parents), entries.folder_paths()
        absent = Counter(compress(entries.parents, equal_to(comparison.actions, NEW)))
        for index in members(folders):
            prefix = self._base + paths[index]
            listed = self._list(index, prefix, self.unlisted)
            is_steady = bool(listed) and comparison.is_steady(index)
            if is_steady and len(listed) == counts[index] - absent[index]:
                comparison.tidy_folders[index] = 1
                continue
            sent = {fold(entries.name(child)) for child in entries.children(index, counts[index])}
            for name in sorted(name for name in listed if fold(name) not in sent):
                self._sort(ExtraneousPath(index, prefix + name), self.found)

    def _list(self, index: int, folder: bytes, unreadable: list[ExtraneousPath]) -> list[bytes]:
        try:
            return disk.listing(folder)
        except PermissionError:
            unreadable.append(ExtraneousPath(index, folder))
        except (FileNotFoundError, NotADirectoryError):  # the last check before the moves will say
            pass
        return []

    def _sort(self, top: ExtraneousPath, removable: list[ExtraneousPath]) -> None:
        """A folder with something protected below it stays, and only the rest of what it holds may go."""
        paths, staying = [top.path], {os.path.dirname(top.path)}
        for path in paths:
            try:
                status = disk.lstat(path)
                if self._is_protected(path, status):
                    self.protected.append(ExtraneousPath(top.parent, path))
                    while path not in staying:
                        staying.add(path)
                        path = os.path.dirname(path)
                elif self._descends and disk.kind_of(status) == FOLDER:
                    paths += (path + b"/" + name for name in sorted(disk.listing(path)))
            except (FileNotFoundError, NotADirectoryError):
                pass
            except OSError:
                self.opaque.append(ExtraneousPath(top.parent, path))
        removable += (
            ExtraneousPath(top.parent, path)
            for path in paths
            if path not in staying and os.path.dirname(path) in staying
        )

    def _is_protected(self, path: bytes, status: os.stat_result) -> bool:
        name, sent = os.path.basename(path), path[len(self._base) :].replace(os.sep.encode(), b"/")
        return (
            names.is_private(name)
            or self._fold(path) in self._omitted
            or self._exclusions.match(sent, is_folder=disk.kind_of(status) == FOLDER)
            or bool(self._reused and status.st_ino and os.path.samestat(status, self._reused))
        )


def leaves(extraneous: Iterable[ExtraneousPath]) -> Iterator[bytes]:
    """The files, links and empty folders at and below them."""
    ahead = [each.path for each in extraneous][::-1]
    while ahead:
        path, inside = ahead.pop(), []
        with suppress(OSError):
            inside = os.listdir(path) if disk.is_folder(path) else []
        ahead += (path + b"/" + name for name in sorted(inside, reverse=True))
        if not inside:
            yield path
