"""Tells a host that hangs from one whose work is long. A sign of life is no progress."""

import asyncio
from collections.abc import Callable

from ..tasks import TICK_SECONDS
from . import protocol
from .job import PushJob
from .ssh_session import SshSession

INSTALLING, COMPARING, FETCHING = "installing", "comparing", "fetching"  # steps, beside the protocol's

MARGIN_SECONDS = 2.0  # so that the host's own timeout, which knows the cause, comes first
STALL_SECONDS = 600.0  # without --timeout
HOOK_SECONDS = 3600.0  # likewise, for a hook, whose only sign of progress is its output
INSTALL_SECONDS = 1500.0  # more than the installer allows pip, whose progress cannot be seen


class Watchdog:
    def __init__(self, job: PushJob, ssh: SshSession) -> None:
        self._step = ""
        self.sees_progress = True  # a host of an earlier release reports only some of it
        self._job, self._ssh = job, ssh
        self._idle = 0.0

    def feed(self) -> None:
        self._idle = 0.0

    def begin(self, step: str) -> None:
        self._step, self._idle = step, 0.0

    async def until_stalled(self, is_awaited: Callable[[], bool]) -> float:
        """Returns the limit that has passed. It counts ticks, so time spent suspended is not held against the host."""
        seen = self._signs()
        while self._idle < (limit := self._limit()) + MARGIN_SECONDS:
            await asyncio.sleep(TICK_SECONDS)
            self._idle += TICK_SECONDS
            waits_for_sender = self._step == FETCHING and self._job.source.result().is_hashing
            if seen != (seen := self._signs()) or waits_for_sender or not is_awaited():
                self.feed()
        return limit

    def _signs(self) -> int:
        """Progress that the host does not report: patches and packets on their way, or a hook's output."""
        if self._step == FETCHING:
            return self._job.source.result().transfer.traffic.uploaded_bytes
        return self._ssh.printed_bytes if self._step == protocol.HOOK else 0

    def _limit(self) -> float:
        limit = self._job.timeout or (HOOK_SECONDS if self._step == protocol.HOOK else STALL_SECONDS)
        if self._step == INSTALLING:
            return max(limit, INSTALL_SECONDS)
        if not self.sees_progress:
            return max(limit, HOOK_SECONDS)
        if self._step in (protocol.PLACING, COMPARING):
            from ..fs.durability import flush_seconds

            manifest = self._job.source.result().manifest
            limit += flush_seconds(manifest.total_bytes, len(manifest.entries))
        return limit
