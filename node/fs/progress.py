"""Progress of work on the disk. Each report is also a chance to cancel it."""

from ..tasks import ProgressCallback

_ENTRIES_PER_REPORT = 256  # a few milliseconds of `stat` calls


class ProgressCounter:
    """Bytes checked, out of a total that grows as more is found to check."""

    def __init__(self, progress: ProgressCallback) -> None:
        self._progress = progress
        self._done = 0
        self.total = 0

    def advance(self, count: int) -> None:
        self._done += count
        self._progress(self._done, max(self.total, self._done))

    def heartbeat(self, index: int) -> None:
        """For each turn of a long loop that reads no bytes."""
        if index % _ENTRIES_PER_REPORT == 0:
            self.advance(0)
