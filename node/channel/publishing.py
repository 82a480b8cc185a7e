"""The sender of a channel: from files to a signed version, and from one version's swarm to the next."""

import asyncio
import contextlib
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path

from ...overlay.wire.messages import SignedVersion
from .. import events
from ..errors import ShiftcastError, SourceChangedError
from ..metadata.channel import Channel
from ..metadata.ticket import Ticket
from ..session.outgoing import Outgoing
from ..session.sending.config import Paths, SendConfig
from ..session.sending.content import Content, list_content
from ..session.sending.hashing import BackgroundHasher
from ..session.sending.sender import ticket_addresses
from ..session.sending.serving import serve
from ..session.session import Session
from ..source.busy import Withhold
from ..source.origin import LocalFiles, Origin
from ..source.source import Source
from ..source.stat_cache import Hashed, StatCache, fingerprint
from ..tasks import blocking, unless
from ..text import printable, reason_for
from . import emptying, store
from .spooling import Spooling
from .stragglers import TICK_SECONDS, Stragglers
from .subscription import Subscription


@dataclass(eq=False)
class Listing:
    """One look at the files. Two with the same `signature` found the same; content from URLs has none."""

    source: Source
    stat_cache: StatCache
    signature: bytes | None
    began_ns: int
    cleanup: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)


Rested = Callable[[Listing], Awaitable[object]]


@dataclass(frozen=True, eq=False)
class _Version:
    content: Content
    listing: Listing
    signed: SignedVersion
    hashed: Hashed  # a draft's, until its hashing ends


class Publication:
    """`publish` makes versions, and `run` serves each in turn."""

    def __init__(self, session: Session, channel: Channel, path: Path | None, config: SendConfig) -> None:
        self._session = session
        self._channel = channel
        self._path = path  # of the channel file
        self._config = config
        self._tasks = session.tasks
        self._subscription = Subscription(
            session, channel.public_key, path and store.beside(path, store.PEERS)
        )
        self._addresses = ticket_addresses(session, config.relays)
        self.ticket = str(Ticket(channel.secret, b"", self._addresses, channel.public_key))
        self.started = asyncio.Event()
        self.listing_seconds = 0.0
        self._publishing = asyncio.Lock()
        self._hashed: Hashed | None = None
        self._stragglers = Stragglers(session, self._subscription)
        self._newest: _Version | None = None
        self._served: _Version | None = None
        self._transfer: Outgoing | None = None
        self._published = asyncio.Event()  # the newest is not served yet
        self._open: list[_Version] = []  # whose origins are
        self._spooling = Spooling(self._stragglers, session.emit)
        self._said: set[str] = set()
        self._cannot_save = False
        session.cleanup.callback(self._close)

    async def load(self) -> None:
        await self._subscription.load()
        if path := self._path:
            self._hashed = await blocking(lambda _: store.load_hashes(path))

    @property
    def number(self) -> int:
        return self._channel.number

    @property
    def _serves_newest(self) -> bool:
        transfer, newest = self._transfer, self._newest
        return bool(transfer and newest and transfer.storage is newest.content.storage)

    @property
    def is_lacking(self) -> bool:
        """Some of the newest version could not be read."""
        return bool(self._serves_newest and self._transfer and self._transfer.is_lacking)

    def open_origin(self, paths: Paths) -> Origin:
        path = self._path
        return self._config.open_origin(paths, store.patterns_for(path, paths) if path else ())

    @contextlib.asynccontextmanager
    async def look(
        self, paths: Paths, withhold: Withhold | None, *, afresh: bool = False
    ) -> AsyncIterator[Listing]:
        """The origin is closed with the block, unless it is published by then."""
        session, began_ns = self._session, time.time_ns()
        origin = await blocking(lambda _: self.open_origin(paths))
        stat_cache = StatCache(None if afresh else self._hashed, withhold)
        warnings: set[str] = set()
        said = self._said
        warn = session.warn_from_thread(said, warnings)  # an origin goes on calling it while it downloads
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(origin.close)
            if isinstance(origin, LocalFiles):
                origin.stat_cache = stat_cache
            if self._path and os.path.exists(self._path):
                stat_cache.private = os.stat(self._path)
            try:
                source = await list_content(session, origin, warn, quietly=bool(self._newest))
            except BaseException:
                self._said = said | warnings
                raise
            self._said = set(warnings)
            self.listing_seconds = (time.time_ns() - began_ns) / 1e9
            stamps = stat_cache.stamps.tobytes()
            signature = (
                fingerprint(source.manifest.entries, stamps) if isinstance(origin, LocalFiles) else None
            )
            yield (listing := Listing(source, stat_cache, signature, began_ns))
            if any(each.listing is listing for each in self._open):
                listing.cleanup.push(cleanup.pop_all())

    async def publish(
        self, paths: Paths, withhold: Withhold | None = None, rested: Rested | None = None
    ) -> int:
        """Returns the version's number. It is signed only after `rested`, which may raise."""
        async with self._publishing, self.look(paths, withhold) as listing:
            newest, entries = self._newest, listing.source.manifest.entries
            same = newest and listing.signature and listing.signature == newest.listing.signature
            if (
                newest
                and not self.is_lacking
                and (same or await asyncio.to_thread(listing.stat_cache.differs_only_in_busy_files, entries))
            ):
                return self._channel.number
            if not same:
                return await self._publish(listing, rested)
            # It changed with no trace, as through a memory map.
            async with self.look(paths, withhold, afresh=True) as again:
                return await self._publish(again, rested)

    async def _publish(self, listing: Listing, rested: Rested | None) -> int:
        session, channel, config, stat_cache = self._session, self._channel, self._config, listing.stat_cache
        mounted = await blocking(lambda _: self._check_not_emptied(listing.source))
        await asyncio.to_thread(stat_cache.outwait_tick)
        source = Source(
            await asyncio.to_thread(stat_cache.lay_out, listing.source.manifest), listing.source.origin
        )
        hashing = BackgroundHasher(source, self._tasks, session.emit_hashing)
        try:
            if self._newest:  # which goes on being served; and its followers could do nothing with a draft
                await hashing.finish()
                await self._spooling.cover(source, [each.content.source for each in self._open])
            content = await Content.of(session, source, hashing, config, channel.key)
            if rested:
                await rested(listing)
            is_draft = source.manifest.is_draft
            files = b"" if is_draft else await asyncio.to_thread(fingerprint, source.manifest.entries)
            await blocking(lambda _: channel.advance(files))
        except BaseException:
            hashing.cancel()
            raise
        encoded = content.publisher.metainfo.encoded
        signed = content.publisher.sign(
            SignedVersion(channel.number, channel.serial, self._addresses, encoded, b"")
        )
        hashed = Hashed(source.manifest, stat_cache.stamps, mounted)
        before, self._newest = self._newest, _Version(content, listing, signed, hashed)
        self._open.append(self._newest)
        self._spooling.note(source)
        if before and before is not self._served:
            self._close_version(before)
        self._hashed = self._hashed if is_draft else hashed
        self._published.set()
        self.started.set()
        self._tasks.create_task(self._keep_hashes(content, listing))
        return channel.number

    def _check_not_emptied(self, source: Source) -> list[bytes]:
        """Returns the mount points for the next version's check."""
        mounted = emptying.mounted_folders(source)
        last = self._newest.hashed if self._newest else self._hashed
        if last and not source.origin.allows_empty:
            unmounted = {*last.mounted} - {*mounted}
            emptying.check_not_emptied(source.manifest.entries, last.manifest.entries, unmounted)
        return mounted

    async def _spool_when_lost(self) -> None:
        """A receiver that has lost an earlier version will turn to the newest, which was made before we knew."""
        await self._stragglers.lost.wait()
        async with self._publishing:
            sources = [each.content.source for each in self._open]
            if not sources[-1].manifest.is_draft:
                with contextlib.suppress(SourceChangedError):
                    await self._spooling.cover(sources[-1], sources)

    async def _keep_hashes(self, content: Content, listing: Listing) -> None:
        channel, path, manifest = self._channel, self._path, content.source.manifest
        with contextlib.suppress(ShiftcastError):  # the swarm's work meets it too
            await content.hashing.finish()
            async with self._publishing:
                if not self._newest or self._newest.content is not content:
                    return
                if not channel.fingerprint:
                    channel.fingerprint = await asyncio.to_thread(fingerprint, manifest.entries)
                    await blocking(lambda _: channel.save())
                hashed = self._hashed = self._newest.hashed if listing.signature else None
                if not (path and hashed):
                    return
                try:
                    await blocking(lambda _: store.save_hashes(path, hashed))
                except OSError as error:
                    if not self._cannot_save:
                        self._cannot_save = True
                        self._session.emit(
                            events.Warned(f"a restart will hash everything again: {reason_for(error)}")
                        )

    async def run(self) -> None:
        """Until a version's job is done, if `receivers` or `leave_early` sets an end."""
        session, subscription = self._session, self._subscription
        await self.started.wait()
        self._tasks.create_task(subscription.save_peers())
        self._tasks.create_task(self._stragglers.run())
        self._tasks.create_task(self._spool_when_lost())
        while version := self._newest:
            self._served = version
            self._published.clear()
            subscription.versions.learn(version.signed)
            async with subscription.swarm(finishing=True, leave=self._leave) as metainfo:
                if metainfo != version.content.publisher.metainfo:
                    raise await self._overtaken()
                session.cleanup.callback(self._close_version, version)
                session.tasks.create_task(self._stop_if_overtaken())
                if await unless(self._await_next(), self._serve(version.content)) and version is self._newest:
                    return

    async def finish(self, work: asyncio.Task[None]) -> None:
        """Before an orderly stop: the receivers that are connected get the last version. `work` is `run`."""
        while not work.done() and not self._serves_newest:
            await asyncio.sleep(TICK_SECONDS)
        if not self._config.leave_early:
            await self._stragglers.wait()

    async def _leave(self) -> None:
        assert self._transfer
        await self._stragglers.adopt(self._transfer)

    async def _await_next(self) -> None:
        began = time.monotonic()
        await self._published.wait()
        await asyncio.sleep(began + self._stragglers.joining_seconds - time.monotonic())

    async def _stop_if_overtaken(self) -> None:
        await unless(self._subscription.versions.rivalled.wait(), self._subscription.superseded())
        raise await self._overtaken()

    async def _serve(self, content: Content) -> None:
        session, config = self._session, self._config
        transfer = self._transfer = session.publish(
            content.publisher, content.storage, config.relays, config.multicast
        )
        try:
            await serve(session, content, transfer, may_change=True)
        except ShiftcastError as error:
            transfer.abort(str(error))
            if not (self._config.watch and isinstance(error, SourceChangedError)):
                raise
            session.emit(events.Warned(str(error)))
            await asyncio.Event().wait()

    async def _overtaken(self) -> ShiftcastError:
        channel, number = self._channel, self._subscription.versions.mark.number
        async with self._publishing:
            channel.number, channel.fingerprint = max(channel.number, number), b""
            await blocking(lambda _: channel.save())
        return ShiftcastError(
            f"the followers have a version {number} that {printable(self._path or '')} did not know: it is an "
            f"old copy, or another sender has one; to replace their files with these, start this sender again"
        )

    def _close_version(self, version: _Version) -> None:
        if version in self._open:
            self._open.remove(version)
            version.content.hashing.cancel()
            version.listing.cleanup.close()

    def _close(self) -> None:
        for version in self._open.copy():
            self._close_version(version)
        self._spooling.close()
