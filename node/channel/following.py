"""`get` with a channel's ticket: the newest version, or each one as it comes."""

import asyncio
import contextlib
import os
import time
from pathlib import Path
from typing import NoReturn

from .. import events
from ..destination.drift import REMOVED, Drift
from ..destination.installed import InstalledIndex
from ..errors import DiskFullError, RemovalRefusedError, ShiftcastError
from ..fs import disk
from ..metadata.metainfo import Metainfo
from ..metadata.ticket import Ticket
from ..session.driver import Aborted
from ..session.receiving import resume
from ..session.receiving.completion import try_hook
from ..session.receiving.download import Download, Fetched, Target
from ..session.receiving.receiver import Received, conclude, offer_ticket
from ..session.receiving.reporter import give_up
from ..session.session import Session
from ..shell.commands import hook_due
from ..source.stat_cache import fingerprint
from ..tasks import blocking
from ..text import printable
from .subscription import Subscription

HOOK_NOTICE_SECONDS = 2.0  # before the wait for a hook is explained
# On a full disk: between checks for freed space, and between tries although none was seen.
SPACE_POLL_SECONDS, SPACE_RETRY_SECONDS = 1.0, 8.0
SCAN_SECONDS, SCAN_SHARE = 5.0, 1 / 20  # between scans of the copy, and the most of the time that they take


class Follower:
    """Call one of `preview`, `fetch_newest` and `follow`."""

    def __init__(self, session: Session, ticket: Ticket, target: Target, *, follows: bool) -> None:
        path = resume.resume_path(target.folder, ticket.secret)
        self._session = session
        self._ticket = ticket
        self._follows = follows
        self._installed = InstalledIndex(os.fsencode(path.with_suffix(".ledger")), replaces=follows)
        self._target = target._replace(installed=self._installed)
        self._subscription = Subscription(session, ticket.key, path.with_suffix(".channel"))
        self._tasks = session.tasks  # which outlast a version
        self._in_place: tuple[int, bytes] | None = None
        self._hook: asyncio.Task[None] | None = None
        self._said: set[str] = set()  # the last version's warnings; what holds for each version is said once
        self._is_outrun = False  # the last download was superseded, so the next is finished
        self._failed: tuple[int, type] | None = None  # the version that was last complained of, and how

    async def preview(self) -> list[Path]:
        subscription = self._subscription
        await subscription.join(self._ticket, patient=False, alone=False)
        while True:
            async with subscription.swarm(finishing=True) as metainfo:
                download = await self._start(metainfo)
                if shown := await subscription.unless_superseded(download.preview(), lambda: True):
                    return shown[0]

    async def fetch_newest(self, *, seed: bool) -> Received:
        subscription = self._subscription
        await subscription.join(self._ticket, patient=False, alone=seed)
        while True:
            async with subscription.swarm(finishing=self._is_outrun) as metainfo:
                download = await self._start(metainfo)
                if fetched := await self._fetch(download):
                    received = await self._commit(download, fetched)
                    break
        subscription.stay_behind()
        if seed:
            self._session.tasks.create_task(self._warn_when_behind())
        elif (newest := subscription.versions.mark.number) > self._session.version:
            self._session.warn(
                f"this is version {self._session.version}; {newest} was published while it was fetched"
            )
        return received

    async def follow(self, on_complete: str | None) -> NoReturn:
        """Each round enters the newest version's swarm. That is the same one again after damage or a full disk."""
        subscription = self._subscription
        await subscription.join(self._ticket, patient=True, alone=True)
        self._tasks.create_task(self._warn_of_rival())
        while True:
            async with subscription.swarm(finishing=self._is_outrun) as metainfo:
                download = await self._start(metainfo)
                try:
                    if (fetched := await self._fetch(download)) and await self._await_hook():
                        received = await self._commit(download, fetched)
                        await subscription.unless_superseded(self._seed(fetched, received, on_complete))
                except (Aborted, RemovalRefusedError) as error:
                    self._give_up(download, error, "waiting for the next version")
                    await subscription.superseded()
                except DiskFullError as error:
                    self._give_up(download, error, "this follower tries again by itself")
                    await subscription.unless_superseded(self._await_space())

    async def _start(self, metainfo: Metainfo) -> Download:
        resumed = await blocking(lambda _: resume.load(self._target.folder, self._ticket, metainfo))
        download = Download(
            self._session, metainfo, self._target, resumed, patient=self._follows, muted=self._said
        )
        self._said = download.warnings
        return download

    async def _fetch(self, download: Download) -> Fetched | None:
        """None if it was given up for a newer version."""
        subscription = self._subscription
        fetched = await subscription.unless_superseded(download.fetch(), lambda: self._is_outrun)
        self._is_outrun = subscription.mark != subscription.versions.mark
        return fetched and fetched[0]

    async def _await_hook(self) -> bool:
        """A hook has the folder to itself for as long as it runs. False if a newer version comes meanwhile."""
        session, hook = self._session, self._hook

        async def wait(running: asyncio.Task[None]) -> None:
            if not (await asyncio.wait([running], timeout=HOOK_NOTICE_SECONDS))[0]:
                session.emit(
                    events.Waiting(f"version {session.version} waits for the --on-complete command to end")
                )
                await asyncio.wait([running])

        if not hook or hook.done() or await self._subscription.unless_superseded(wait(hook)):
            return True
        self._is_outrun = True
        return False

    async def _commit(self, download: Download, fetched: Fetched) -> Received:
        await self._subscription.save_version()
        with contextlib.suppress(OSError):  # the version could not be saved either, which has been said
            await download.save_resume_file()
        return await download.commit(fetched)

    async def _seed(self, fetched: Fetched, received: Received, on_complete: str | None) -> None:
        """Until the copy must be mended. A version that is only published or committed again is no news."""
        session, before, comparison = self._session, self._in_place, fetched.store.comparison
        self._in_place, self._failed = (session.version, fingerprint(comparison.entries)), None
        session.is_damaged = False
        if not before:
            offer_ticket(session, self._ticket)
            self._tasks.create_task(self._subscription.save_peers())
        if on_complete and before != self._in_place:
            self._hook = self._tasks.create_task(self._run_hook(on_complete, received, session.version))
        await conclude(session, received, quietly=before == self._in_place and not received.removed_files)
        await self._await_damage(Drift(comparison, self._installed), received)

    async def _await_damage(self, drift: Drift, received: Received) -> None:
        """Returns once there is some that this follower may mend. An edit that it may not undo is named."""
        said, pause = dict[bytes, str](), SCAN_SECONDS
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await received.transfer.until(lambda: False)
            began, hooked = time.monotonic(), self._hook and not self._hook.done()
            damage = said if hooked else await blocking(drift.scan)
            pause = max(SCAN_SECONDS, (time.monotonic() - began) / SCAN_SHARE)
            self._session.is_damaged = bool(damage)
            mends = self._target.policy.replaces or set(damage.values()) == {REMOVED}
            if news := [f"{printable(path)} {how}" for path, how in damage.items() if said.get(path) != how]:
                outcome = "fetching it again" if mends else "undo the edits, or follow with --overwrite"
                more = f", and {len(news) - 1:,} more differ" if len(news) > 1 else ""
                self._session.warn(
                    f"{news[0]} here{more}, so this is not version {self._session.version}; {outcome}"
                )
            if damage and mends:
                return
            said = damage

    async def _await_space(self) -> None:
        """Until more is free; or for a while, as a quota or the inodes may be what ran out."""
        folder, until = os.fsencode(self._target.folder), time.monotonic() + SPACE_RETRY_SECONDS
        free = await blocking(lambda _: disk.free_bytes(folder))
        while time.monotonic() < until:
            await asyncio.sleep(SPACE_POLL_SECONDS)
            if await blocking(lambda _: disk.free_bytes(folder)) > free:
                return

    def _give_up(self, download: Download, error: ShiftcastError, what_next: str) -> None:
        """On this version, for now. The last one stays in place."""
        download.stop()
        give_up(self._session, str(error))
        if self._failed != (failed := (self._session.version, type(error))):
            self._failed = failed
            self._session.warn(f"version {self._session.version} is not in place: {error}; {what_next}")

    async def _run_hook(self, command: str, received: Received, version: int) -> None:
        with hook_due(command, self._session.emit):
            if failure := await try_hook(self._session, command, received, version):
                self._session.warn(str(failure))

    async def _warn_when_behind(self) -> None:
        await self._subscription.superseded()
        self._session.warn(
            "the channel has moved on, and this seed serves nobody now; --follow keeps up with it"
        )

    async def _warn_of_rival(self) -> None:
        versions = self._subscription.versions
        while await versions.rivalled.wait():
            self._session.warn(
                f"refused a second version {versions.mark.number}, from an old copy of the channel file"
            )
            await versions.newer_than(versions.mark)
            versions.rivalled.clear()
