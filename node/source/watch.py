"""Notices changes to the files that are sent. It may report too many, or on a network file system none."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

import watchfiles

from ..errors import ShiftcastError
from ..fs import disk
from ..fs.names import is_private
from ..fs.status import stat_key
from .paths import SentPaths

_STEP_MILLISECONDS = 50  # notices are gathered for so long; the debounce is the caller's
_POLL_SECONDS = 0.1


class Changes:
    """`run` blocks, and makes the calls. `on_ready(error)` says that it watches anew, or why it cannot."""

    def __init__(
        self,
        paths: Sequence[str | os.PathLike[str]],
        origin: SentPaths,
        is_ignored: Callable[[bytes], bool],
        on_change: Callable[[], object],
        on_ready: Callable[[Exception | None], object],
    ) -> None:
        self._paths = paths
        self._exclusions, self._follow_links, self._name = origin.exclusions, origin.follow_links, origin.name
        self._is_ignored = is_ignored  # of a sent path
        self._on_change = on_change
        self._on_ready = on_ready
        self._poll_at = 0.0

    def run(self, progress: Callable[[int, int], None]) -> None:
        """Until `progress` raises. The system watches an inode, so it starts over when a path leads to another."""
        while True:
            tops = self._tops()
            try:
                self._watch(tops, progress)
            except FileNotFoundError:  # a folder has just gone
                time.sleep(_POLL_SECONDS)
            except (OSError, UnicodeError, RuntimeError) as error:  # the last is for a name outside UTF-8
                self._on_ready(error)
                self._poll(tops, progress)
            self._on_change()
            progress(0, 0)

    def _watch(self, tops: list[object], progress: Callable[[int, int], None]) -> None:
        folders: dict[bytes, bytes] = {}  # each one's real path, and the name that it is sent under
        for path in filter(os.path.isdir, self._paths):
            with suppress(ShiftcastError):  # it has just gone
                folders |= {
                    disk.as_prefix(real): self._name or name for name, real in SentPaths([path]).paths.items()
                }
        if not folders:
            self._on_ready(None)
            return self._poll(tops, progress)
        batches = watchfiles.watch(
            *map(os.fsdecode, folders),
            watch_filter=None,
            debounce=_STEP_MILLISECONDS,
            step=_STEP_MILLISECONDS,
            rust_timeout=_STEP_MILLISECONDS,
            yield_on_timeout=True,
            ignore_permission_denied=False,  # or it would pass over every error, the limit on watches too
        )
        with closing(batches):
            for count, batch in enumerate(batches):
                if not count:
                    self._on_ready(None)
                # A temporary file that has come and gone is no change.
                passing = {
                    path
                    for kind, path in batch
                    if kind == watchfiles.Change.added and not os.path.lexists(path)
                }
                if any(self._is_sent(os.fsencode(path), folders) for _, path in batch if path not in passing):
                    self._on_change()
                progress(0, 0)
                if self._has_moved(tops):
                    return

    def _poll(self, tops: list[object], progress: Callable[[int, int], None]) -> None:
        while not self._has_moved(tops):
            time.sleep(_POLL_SECONDS)
            progress(0, 0)

    def _has_moved(self, tops: list[object]) -> bool:
        if (began := time.monotonic()) < self._poll_at:
            return False
        moved = self._tops() != tops
        self._poll_at = began + max(_POLL_SECONDS, 20 * (time.monotonic() - began))
        return moved

    def _tops(self) -> list[object]:
        """Which folder each path leads to; or which file, and in what state."""
        tops: list[object] = []
        for path in self._paths:
            try:
                status = os.stat(path)
            except OSError:
                tops.append(None)
                continue
            if os.path.isdir(path):
                tops.append((status.st_dev, status.st_ino))
            elif self._is_ignored(self._name or os.path.basename(os.fsencode(path))):
                tops.append(())
            else:
                tops.append((status.st_dev, *stat_key(status)))
        return tops

    def _is_sent(self, path: bytes, folders: dict[bytes, bytes]) -> bool:
        """The watcher follows links, and names a folder by any one of the ways to it."""
        if not self._follow_links:
            path = disk.as_prefix(disk.real_path(os.path.dirname(path))) + os.path.basename(path)
        for prefix, top in folders.items():
            if disk.as_prefix(path).startswith(prefix):
                names = [top, *filter(None, path[len(prefix) :].split(os.sep.encode()))]
                if not self._is_ignored(b"/".join(names)) and not any(
                    is_private(name)
                    or self._exclusions.match(
                        b"/".join(names[:depth]), is_folder=depth < len(names) or os.path.isdir(path)
                    )
                    for depth, name in enumerate(names, 1)
                ):
                    return True
        return False
