"""Brings back the excluded files that were written during a swap, and so went into the stage with the old version."""

import errno
import os
from collections.abc import Iterator

from ..fs import disk
from ..metadata.entries import FOLDER
from ..source.exclude import Exclusions
from ..text import printable
from .stage import Stage

# Written before the swaps, with the folder's path, so that the run after a kill does the rescue.
SWAP_NOTE = b"switching"


def rescue(stage: Stage, folder: bytes) -> None:
    """Does nothing without the note. The stage must be locked. A sent path is never brought back."""
    if stage.read_note(SWAP_NOTE) != folder:
        return
    if (manifest := stage.load()) and stage.has_tree():
        sent = {path for _, path in manifest.entries.paths()}
        for path in _matches(stage.tree, Exclusions(manifest.entries.excludes), sent):
            _refuse_links(folder, path, stage)
            _bring_back(stage.tree + path, folder + path)
    disk.remove(stage.path + b"/" + SWAP_NOTE)


def _matches(tree: bytes, exclusions: Exclusions, sent: set[bytes]) -> Iterator[bytes]:
    prefixes = [b""]
    for prefix in prefixes:
        try:
            with os.scandir(tree + prefix) as listed:
                found = [(prefix + each.name, each.is_dir(follow_symlinks=False)) for each in listed]
        except PermissionError:  # another user's, which the plan has looked into or refused
            continue
        for path, is_folder in found:
            if path not in sent and exclusions.match(path, is_folder=is_folder):
                yield path
            elif is_folder:
                prefixes.append(path + b"/")


def _refuse_links(folder: bytes, path: bytes, stage: Stage) -> None:
    """Below the top level a link may be the sender's, and may lead anywhere."""
    while b"/" in (path := os.path.dirname(path)):
        if os.path.islink(folder + path):
            cause = f"it is a link now, and excluded files that were in it lie in {printable(stage.tree)}"
            raise OSError(errno.ENOTDIR, cause, folder + path)


def _bring_back(old: bytes, final: bytes) -> None:
    """Of two files with one name the later stays, and two folders are merged."""
    status, there = disk.lstat(old), disk.try_lstat(final)
    if there and disk.kind_of(status) == disk.kind_of(there) == FOLDER:
        for name in disk.listing(old):
            _bring_back(old + b"/" + name, final + b"/" + name)
    elif not there or status.st_mtime_ns > there.st_mtime_ns:
        os.makedirs(os.path.dirname(final), exist_ok=True)
        os.replace(old, final)
