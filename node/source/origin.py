"""Where a sender's content comes from: this machine's files, or something that is still being downloaded."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from ..fs.snapshots import Snapshots
from ..metadata.entries import Entries
from ..tasks import ProgressCallback
from .exclude import Exclusions
from .scan import Roots, Scan
from .stat_cache import StatCache


class Origin(ABC):
    """Methods run on worker threads. A ShiftcastError from one ends the send, and every peer is told its text."""

    is_local = False  # the files are whole, and may change; their sizes and mtimes are the listed ones
    exclusions = Exclusions(())
    name = b""  # what --as calls its one file or folder
    snapshots: Snapshots  # of small files, which are read from here alone

    @abstractmethod
    def list(
        self, progress: ProgressCallback, warn: Callable[[str], None], cache: StatCache | None
    ) -> Entries:
        """Every entry with its size, and no digests. `progress(0, bytes so far)` may raise to cancel.

        `cache` is a channel's, and only files that are all on this machine use it.
        """

    @abstractmethod
    def locate(self, path: bytes) -> bytes:
        """The file on this machine that holds an entry's bytes, once `wait` has returned for them."""

    def wait(self, index: int, stop: int, pulse: Callable[[], None]) -> None:  # noqa: B027
        """Block until an entry's first `stop` bytes are there, calling `pulse`, which may raise, a few times a
        second. Calls follow the content's order. Nothing is placed anywhere before the last one has returned."""

    def heartbeat(self) -> float:
        """For any thread. It stands still while threads of the origin's own wait for the disk."""
        return time.monotonic()

    def rename(self, name: bytes) -> None:
        """Before `list`."""
        self.name = name

    def may_change(self, path: bytes) -> bool:
        """Whether an entry is a file of this machine's, whose size and mtime must stay the listed ones."""
        return self.is_local

    def close(self) -> None:  # noqa: B027
        """No other call is under way, and none will follow."""


class LocalFiles(Origin):
    is_local = True

    def __init__(
        self, paths: Sequence[str | os.PathLike[str]], exclude: Sequence[str] = (), follow_links: bool = False
    ) -> None:
        self.roots = Roots(paths)
        self.exclusions = Exclusions(exclude)
        self.follow_links = follow_links
        self.snapshots = {}

    def rename(self, name: bytes) -> None:
        for own, real in self.roots.paths.items():
            self.name, self.roots.paths = name, {name: real}
            self.exclusions = self.exclusions.renamed(own, name)

    def list(
        self, progress: ProgressCallback, warn: Callable[[str], None], cache: StatCache | None
    ) -> Entries:
        return Scan(self.roots, self.exclusions, self.follow_links, warn, cache).run(progress, self.snapshots)

    def locate(self, path: bytes) -> bytes:
        return self.roots.locate(path)
