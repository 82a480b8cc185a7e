"""The watched files that are still being written. A version leaves them out, so that followers keep what they have."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..fs.status import StatKey, stat_key
from ..fs.writers import Writers

CHANGED_SAMPLES = 4  # in a row that found it changed
NAMING_SECONDS = 2.0  # longer than an ordinary write, which deserves no warning

# Given a changed file's sent path, real path and status: whether to leave it out.
Withhold = Callable[[bytes, bytes, os.stat_result], bool]


@dataclass
class _Withheld:
    real: bytes
    key: StatKey
    since: float
    changed_at: float
    keeps_changing: bool = False
    is_named: bool = False


class BusyFiles:
    """A file is busy while it is open for writing, or once it has kept changing."""

    def __init__(self) -> None:
        self._withheld: dict[bytes, _Withheld] = {}
        self._sampled: dict[bytes, tuple[StatKey, int]] = {}  # with the changes in a row

    def __len__(self) -> int:
        return len(self._withheld)

    def keeps_changing(self, path: bytes) -> bool:
        """Its changes do not count when the others are debounced."""
        return (found := self._withheld.get(path)) is not None and found.keeps_changing

    def withholding(self, *, overdue: bool = False) -> Withhold:
        """For one listing. If it is `overdue`, what has changed since the last sample is left out too."""
        writers = Writers()

        def withhold(path: bytes, real: bytes, status: os.stat_result) -> bool:
            moved = overdue and (path not in self._sampled or self._sampled[path][0] != stat_key(status))
            if busy := moved or self.keeps_changing(path) or writers.have(real, status):
                self._withhold(path, real, status)
            return busy

        return withhold

    def sampling(self) -> Withhold:
        """For a listing that only notes which files go on changing. It leaves them all out, and so reads none."""
        before, self._sampled = self._sampled, {}

        def note(path: bytes, real: bytes, status: os.stat_result) -> bool:
            key, changes = before.get(path, (None, 0))
            changes = changes + 1 if key != stat_key(status) else 0
            self._sampled[path] = stat_key(status), changes
            if changes >= CHANGED_SAMPLES:
                self._withhold(path, real, status).keeps_changing = True
            return True

        return note

    def forget_samples(self) -> None:
        self._sampled = {}

    def _withhold(self, path: bytes, real: bytes, status: os.stat_result) -> _Withheld:
        now = time.monotonic()
        return self._withheld.setdefault(path, _Withheld(real, stat_key(status), now, now))

    def release(self, debounce_seconds: float) -> bool:
        """Forget those that have gone, or are closed and have stopped changing. True if there were any."""
        writers, now, released = Writers(), time.monotonic(), False
        for path, each in list(self._withheld.items()):
            try:
                status = os.stat(each.real)
            except OSError:
                status = None
            if status and each.key != stat_key(status):
                each.key, each.changed_at = stat_key(status), now
            elif now - each.changed_at >= debounce_seconds and not (
                status and writers.have(each.real, status)
            ):
                del self._withheld[path]
                released = True
        return released

    def take_unnamed(self) -> list[bytes]:
        """Each is given once, when it has been busy for longer than an ordinary write."""
        now, found = time.monotonic(), []
        for path, each in list(self._withheld.items()):
            if not each.is_named and (each.keeps_changing or now - each.since >= NAMING_SECONDS):
                each.is_named = True
                found.append(path)
        return found
