"""`send --watch`: publishes the files whenever they have changed, and then stayed unchanged for a moment.

All the files are debounced together, so that a checkpoint of several goes out as one version. A file that keeps
changing is soon left out of that, and no change waits for longer than OVERDUE_SECONDS.
"""

import asyncio
import contextlib
import time
from typing import NoReturn

from .. import events
from ..errors import AllBusyError, ShiftcastError, SourceChangedError
from ..session.sending.config import Paths
from ..session.session import Session
from ..source.busy import BusyFiles, Withhold
from ..source.watch import Changes
from ..tasks import blocking, unless
from ..text import printable
from .publishing import Debounce, Listing, Publication

# With no change, before a version is signed. An unseen writer that pauses for longer has half a file published.
DEBOUNCE_SECONDS = 0.7
EARLY_SCAN_SECONDS = 0.15  # with no change, before the scan and the hashing begin on trial
SAMPLE_SECONDS = 1.0  # between scans for the files that keep changing
OVERDUE_SECONDS = 15.0  # after which a file that still changes is left out, so that it holds nothing back
POLL_SECONDS = 0.2  # between checks of the busy files
# The least between scans that no notice has asked for. They find what the system does not report, as on NFS.
# The shorter one applies once a change has come without a notice, or where watching has failed.
RESCAN_SECONDS, BLIND_RESCAN_SECONDS = 10.0, 1.0
RESCAN_SHARE, SAMPLE_SHARE = 1 / 20, 1 / 3  # of the time, at most
NOTICE_SECONDS = 3.0  # before the wait for the first version is explained
STOP_TIMEOUT_SECONDS = 3.0  # for the last changes to be published, at an orderly stop


class Watch:
    def __init__(self, session: Session, publication: Publication) -> None:
        self._session = session
        self._publication = publication
        self._tasks = session.tasks
        self._paths: Paths = ()
        self._noticing: asyncio.Task[None] | None = None
        self._busy = BusyFiles()
        self._changed = asyncio.Event()
        self._changed_at = 0.0
        self._least_pause = RESCAN_SECONDS
        self._complaint = ""
        self._is_behind = False  # a change has been noticed, and not dealt with
        self._lacking_version = 0  # the last that was replaced for lack of a busy file's old bytes

    def withholding(self) -> Withhold:
        """For a version that the program asks for."""
        return self._busy.withholding()

    async def turn_to(self, paths: Paths) -> None:
        """From when this returns, no change to these paths goes unnoticed."""
        origin, call = self._publication.open_origin(paths), asyncio.get_running_loop().call_soon_threadsafe
        if self._noticing:
            self._noticing.cancel()
        self._paths, self._busy, ready = paths, BusyFiles(), asyncio.Event()
        changes = Changes(
            paths,
            origin,
            self._busy.keeps_changing,
            lambda: call(self._on_change),
            lambda error: call(self._on_ready, ready, error),
        )
        self._noticing = self._tasks.create_task(blocking(changes.run))
        self._changed.set()  # so that no scan of the earlier paths is published after this
        await ready.wait()

    def _on_change(self) -> None:
        self._changed_at = time.monotonic()
        self._changed.set()

    def _on_ready(self, ready: asyncio.Event, error: Exception | None) -> None:
        if ready.is_set():  # something may have changed while it was not watching
            self._on_change()
        ready.set()
        if error:
            self._go_blind(printable(str(error)))

    def _go_blind(self, cause: str) -> None:
        if self._least_pause != BLIND_RESCAN_SECONDS:
            self._least_pause = BLIND_RESCAN_SECONDS
            self._session.warn(f"looking for changes every second, as the system cannot watch: {cause}")

    async def run(self) -> NoReturn:
        """A failure ends it only before the first version. Later ones leave the last version in force."""
        publication, pause = self._publication, 0.0
        self._tasks.create_task(self._explain_wait())
        self._tasks.create_task(self._poll_busy_files())
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._changed.wait()
            was_asked, noticed_at, number = self._changed.is_set(), self._changed_at, publication.number
            self._is_behind = was_asked
            try:
                await self._publish_debounced()
                self._complaint = ""
            except ShiftcastError as error:
                if not publication.started.is_set():
                    raise
                if self._complaint != (complaint := str(error)):
                    self._session.warn(f"nothing new is published: {complaint}")
                self._complaint = complaint
            else:
                if not was_asked and self._changed_at == noticed_at and publication.number != number:
                    self._go_blind("it did not report the last change")
            self._is_behind = False
            pause = max(self._least_pause, publication.listing_seconds / RESCAN_SHARE)

    async def settle(self) -> None:
        """Before an orderly stop: what was written just now gets a moment to be published."""
        until = time.monotonic() + STOP_TIMEOUT_SECONDS
        await asyncio.sleep(EARLY_SCAN_SECONDS)  # for its notice
        while self._is_behind or self._changed.is_set():
            if time.monotonic() > until:
                return self._session.warn("stopping before the latest changes are published")
            await asyncio.sleep(EARLY_SCAN_SECONDS)

    async def _poll_busy_files(self) -> NoReturn:
        """No notice tells that a file was closed. Nor that a receiver wants the old bytes of one that is busy."""
        publication = self._publication
        while True:
            await asyncio.sleep(POLL_SECONDS)
            if not self._busy:
                continue
            if await blocking(lambda _: self._busy.release(DEBOUNCE_SECONDS)):
                self._on_change()
            if publication.server.is_lacking and self._lacking_version != publication.number:
                self._lacking_version = publication.number
                self._changed.set()
            if paths := self._busy.take_unnamed():
                more = f", as are {len(paths) - 1:,} more" if len(paths) > 1 else ""
                self._session.warn(
                    f"{printable(paths[0])} is still being written{more}; followers keep its last whole content"
                )

    async def _explain_wait(self) -> None:
        await asyncio.sleep(NOTICE_SECONDS)
        if self._changed_at and not self._publication.started.is_set():
            self._session.emit(events.Waiting("waiting for the files to come to rest"))

    async def _publish_debounced(self) -> None:
        began = time.monotonic()
        sample_at = began + SAMPLE_SECONDS
        self._busy.forget_samples()
        while True:
            if (now := time.monotonic()) >= sample_at:
                await self._sample()
                sample_at = time.monotonic() + max(SAMPLE_SECONDS, (time.monotonic() - now) / SAMPLE_SHARE)
                if now - began >= OVERDUE_SECONDS and await self._attempt_overdue():
                    return
            elif (left := self._changed_at + EARLY_SCAN_SECONDS - now) > 0:
                await asyncio.sleep(left)
            else:
                self._changed.clear()
                with contextlib.suppress(SourceChangedError):
                    if await unless(
                        self._changed.wait(), self._attempt(noticed=now - self._changed_at < DEBOUNCE_SECONDS)
                    ):
                        return
                    continue
                await asyncio.sleep(EARLY_SCAN_SECONDS)

    async def _sample(self) -> None:
        with contextlib.suppress(ShiftcastError):  # the attempts will say, if it lasts
            async with self._publication.scan(self._paths, self._busy.sampling()):
                pass

    async def _attempt_overdue(self) -> bool:
        """With what is unchanged since the sample. Nothing cancels this."""
        await asyncio.sleep(DEBOUNCE_SECONDS)
        with contextlib.suppress(SourceChangedError):
            await self._publish(self._busy.withholding(overdue=True))
            self._changed.set()
            return True
        return False

    async def _attempt(self, *, noticed: bool) -> None:
        """Any notice of a change cancels this."""
        listed_at = time.monotonic()
        try:
            await self._publish(self._busy.withholding(), self._debounce if noticed else self._scan_again)
        except ShiftcastError:  # which counts only if the files have stopped changing
            await asyncio.sleep(listed_at + DEBOUNCE_SECONDS - time.monotonic() if noticed else 0)
            raise

    async def _publish(self, withhold: Withhold, debounce: Debounce | None = None) -> None:
        with contextlib.suppress(AllBusyError):  # they are named, and polled
            await self._publication.publish(self._paths, withhold, debounce)

    async def _debounce(self, _: Listing) -> None:
        await asyncio.sleep(self._changed_at + DEBOUNCE_SECONDS - time.monotonic())

    async def _scan_again(self, listing: Listing) -> None:
        """No notice told when these changes were made. At the start, the files' own times are believed."""
        wait = DEBOUNCE_SECONDS
        if not self._publication.started.is_set():
            newest_ns = max(listing.stat_cache.changed_ns, max(listing.source.manifest.entries.mtimes))
            if (wait := min(wait, wait - (listing.began_ns - newest_ns) / 1e9)) <= 0:
                return
        await asyncio.sleep(wait)
        async with self._publication.scan(self._paths, self._busy.withholding()) as again:
            if again.signature != listing.signature:
                raise SourceChangedError("the files are still changing")
