"""Where a sender's content comes from: this machine's files, or something that is still being downloaded."""

import time
from collections.abc import Callable, Mapping

from ..metadata.entries import Entries
from ..tasks import ProgressCallback
from .environments import prepare_environments
from .paths import SentPaths
from .scan import Scan
from .stat_cache import StatCache


class Origin(SentPaths):
    """This machine's files. A subclass may add others, and then also says by `locate` where their bytes will be.

    Methods run on worker threads. A ShiftcastError from one ends the send, and every peer is told its text.
    """

    is_local = True  # every file is there from the start
    commits: Mapping[str, str] = {}  # what each URL of a hub stands for, once it is listed

    def list(
        self, progress: ProgressCallback, warn: Callable[[str], None], cache: StatCache | None
    ) -> Entries:
        """Every entry with its size, and no digests. `progress(0, bytes so far)` may raise to cancel."""
        prepare_environments(self, progress, warn)
        return Scan(self, warn, cache).run(progress)

    def wait(self, index: int, stop: int, heartbeat: Callable[[], None]) -> None:
        """Block until an entry's first `stop` bytes are there, calling `heartbeat`, which may raise, a few times a
        second. Calls follow the content's order. Nothing is committed anywhere before the last one has returned."""

    def heartbeat(self) -> float:
        """For any thread. It stands still while threads of the origin's own wait for the disk."""
        return time.monotonic()

    def may_change(self, path: bytes) -> bool:
        """Whether an entry is a file of this machine's, whose size and mtime must stay the listed ones."""
        return self.is_local

    def close(self) -> None:
        """No other call is under way, and none will follow."""
