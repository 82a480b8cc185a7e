"""Exchanging a folder for its next version in one step."""

import ctypes
import errno
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress

from ..fs import disk, durability, modes
from ..metadata.entries import FOLDER, Entries
from ..tasks import DiskCalls
from ..text import printable
from .compare import KEPT
from .plan import UpdatePlan
from .stage import Stage

_AT_FDCWD = -100
_EXCHANGE = 2  # Linux's RENAME_EXCHANGE, and macOS's RENAME_SWAP


def exchange(first: bytes, second: bytes) -> None:
    """Give each of two paths the other's name at once. Raises OSError where the system cannot."""
    library = None if sys.platform == "win32" else ctypes.CDLL(None, use_errno=True)
    if call := getattr(library, "renameat2", None):
        failed = call(_AT_FDCWD, first, _AT_FDCWD, second, _EXCHANGE)
    elif call := getattr(library, "renamex_np", None):
        failed = call(first, second, _EXCHANGE)
    else:
        raise OSError(errno.ENOSYS, "this system cannot exchange folders")
    if failed:
        code = ctypes.get_errno()
        raise OSError(
            code, "its file system cannot exchange folders" if code == errno.EINVAL else os.strerror(code)
        )


def common_folder(entries: Entries, folders: Iterable[int]) -> int:
    """The deepest folder that is or holds each of these, which are all under one top-level name."""
    ordered = sorted(folders)
    first, last = ordered[0], ordered[-1]
    while last > first:
        last = entries.parents[last]
    return last


def swap(
    plan: UpdatePlan, stage: Stage, root: int, mounts: set[bytes], set_mode: Callable[[int, bytes], None]
) -> None:
    """Fill the staged `root` with hard links to what stays, and exchange it with the real one.

    The old version ends up in the stage. After an OSError the destination is as it was.
    """
    comparison, entries = plan.comparison, plan.comparison.entries
    protected = _protected_files(plan, root)
    real = disk.real_path(comparison.folder + entries.path(root))
    if any(disk.is_within(mount, real) for mount in mounts):
        raise OSError(errno.EBUSY, "it is or holds a mount point")
    with suppress(FileNotFoundError):
        if disk.is_within(os.getcwdb(), real):
            raise OSError(errno.EBUSY, "it is or holds the current folder")
    if os.name != "posix":
        raise OSError(errno.ENOSYS, "this system cannot exchange folders")
    top = stage.tree + entries.path(root)
    os.makedirs(top, exist_ok=True)
    folders: list[tuple[int, bytes]] = []
    for index, path in entries.subtree(root):
        if comparison.actions[index] != KEPT:
            continue
        if entries.kinds[index] == FOLDER:
            folders.append((index, path))
            with suppress(FileExistsError):
                os.mkdir(stage.tree + path)
        else:
            _link(comparison.folder + path, stage.tree + path)
    for path in protected:
        _link(path, stage.tree + path[len(comparison.folder) :])
    for index, path in reversed(folders):
        modes.take_over_folder(stage.tree + path, comparison.folder + path)
        set_mode(index, stage.tree + path)
    durability.flush((stage.tree + path for _, path in folders), len(folders), stage.path)
    exchange(top, real)


def _protected_files(plan: UpdatePlan, root: int) -> list[bytes]:
    """Those under `root`. Raises OSError for a protected folder: somebody may be at work in it."""
    comparison, entries, files = plan.comparison, plan.comparison.entries, []
    for each in plan.extraneous.protected:
        if common_folder(entries, (root, each.parent)) == root:
            home = comparison.folder + entries.path(each.parent)
            if os.path.dirname(each.path) != home or disk.kind_of(disk.lstat(each.path)) == FOLDER:
                raise OSError(errno.EBUSY, f"{printable(each.path)} must stay in it")
            files.append(each.path)
    return files


def _link(old: bytes, new: bytes) -> None:
    DiskCalls.count += 1
    try:
        os.link(old, new, follow_symlinks=False)
    except FileExistsError:  # an earlier run fetched it
        os.unlink(new)
        os.link(old, new, follow_symlinks=False)
