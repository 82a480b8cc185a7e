"""The sender of a channel, from files to a signed version."""

import asyncio
import contextlib
import os
import time
from array import array
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from weakref import WeakSet

from ...overlay.wire.messages import SignedVersion
from ..errors import ShiftcastError
from ..metadata.channel import Channel
from ..metadata.manifest import Manifest
from ..metadata.ticket import Ticket
from ..session.sending.config import Paths, SendConfig
from ..session.sending.content import Content, list_content
from ..session.sending.hashing import BackgroundHasher
from ..session.sending.sender import ticket_addresses
from ..session.session import Session
from ..source.busy import Withhold
from ..source.origin import Origin
from ..source.source import Source
from ..source.stat_cache import Hashed, StatCache, fingerprint
from ..tasks import blocking
from ..text import reason_for
from . import emptying, store
from .serving import Version, VersionServer


class Listing(NamedTuple):
    """One scan of the files. Two with the same `signature` found the same; content from URLs has none."""

    source: Source
    stat_cache: StatCache
    signature: bytes | None
    began_ns: int
    cleanup: contextlib.ExitStack  # closes its origin


Debounce = Callable[[Listing], Awaitable[object]]


class Publication:
    """`publish` makes versions, and hands them to the `server`."""

    def __init__(self, session: Session, channel: Channel, path: Path | None, config: SendConfig) -> None:
        self.server = VersionServer(session, channel, path, config)
        self._session, self._tasks = session, session.tasks
        self._channel = channel
        self._path = path  # of the channel file
        self._config = config
        self._addresses = ticket_addresses(session, config.relays)
        self.ticket = str(Ticket(channel.secret, b"", self._addresses, channel.public_key))
        self.started = asyncio.Event()
        self.listing_seconds = 0.0
        self._newest: Hashed | None = None  # which may be a draft, or from before a restart
        self._signature: bytes | None = None  # of the newest's listing
        self._hashed: Hashed | None = None  # the last whose hashing has ended
        self._doubted: WeakSet[Manifest] = WeakSet()
        self._said: set[str] = set()
        self._cannot_save = False

    async def load(self) -> None:
        if path := self._path:
            self._newest = self._hashed = await blocking(lambda _: store.load_hashes(path))

    @property
    def number(self) -> int:
        return self._channel.number

    @property
    def _is_served_whole(self) -> bool:
        return self.started.is_set() and not self.server.is_lacking

    def close(self) -> None:
        """If the files did not match the last hashes, a restart reads them all."""
        if self._path and (hashed := self._hashed) and hashed.manifest in self._doubted:
            with contextlib.suppress(OSError):
                store.save_hashes(
                    self._path, replace(hashed, stat_keys=array("q", [0]) * len(hashed.stat_keys))
                )

    def open_origin(self, paths: Paths) -> Origin:
        path = self._path
        return self._config.open_origin(paths, store.patterns_for(path, paths) if path else ())

    @contextlib.asynccontextmanager
    async def scan(
        self, paths: Paths, withhold: Withhold | None, *, afresh: bool = False
    ) -> AsyncIterator[Listing]:
        """The origin is closed with the block, unless it is published by then."""
        session, began_ns = self._session, time.time_ns()
        origin = await blocking(lambda _: self.open_origin(paths))
        said, warnings = self._said, set[str]()
        warn = session.warn_from_thread(said, warnings)  # an origin goes on calling it while it downloads
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(origin.close)
            channel_file = os.stat(self._path) if self._path and os.path.exists(self._path) else None
            cache = StatCache(
                None if afresh else self._hashed, withhold, channel_file, checksum=self._config.checksum
            )
            try:
                source = await list_content(session, origin, self._config, warn, cache, self.started.is_set())
            except BaseException:
                self._said = said | warnings
                raise
            self._said = set(warnings)
            self.listing_seconds = (time.time_ns() - began_ns) / 1e9
            signature = (
                fingerprint(source.manifest.entries, cache.stat_keys.tobytes()) if origin.is_local else None
            )
            yield Listing(source, cache, signature, began_ns, cleanup)

    async def publish(
        self, paths: Paths, withhold: Withhold | None = None, debounce: Debounce | None = None
    ) -> int:
        """Returns the version's number. It is signed only after `debounce`, which may raise."""
        async with self.server.changing, self.scan(paths, withhold) as listing:
            same = listing.signature and listing.signature == self._signature
            # With --checksum only a watch, which scans every few seconds, takes the times as a sign of no change.
            if self._is_served_whole and (withhold or not self._config.checksum):
                cache, entries = listing.stat_cache, listing.source.manifest.entries
                if same or await asyncio.to_thread(cache.differs_only_in_busy_files, entries):
                    return self._channel.number
            if not same or self._config.checksum:
                return await self._publish(listing, debounce)
            # It changed with no trace, as through a memory map.
            async with self.scan(paths, withhold, afresh=True) as again:
                return await self._publish(again, debounce)

    async def _publish(self, listing: Listing, debounce: Debounce | None) -> int:
        session, channel, config, stat_cache = self._session, self._channel, self._config, listing.stat_cache
        last = None if config.allows_empty else self._newest
        mounted = await blocking(lambda _: emptying.check_not_emptied(listing.source, last))
        await asyncio.to_thread(stat_cache.outwait_tick)
        draft = await asyncio.to_thread(stat_cache.lay_out, listing.source.manifest)
        source = Source(draft, listing.source.origin)
        source.on_doubt = partial(self._doubted.add, draft)
        hashing = BackgroundHasher(source, self._tasks, session.emit_hashing)
        try:
            if self.started.is_set():  # followers have no use for a draft, and the last goes on being served
                await hashing.finish()
                await self.server.spool(source)
            content = await Content.of(session, source, hashing, config, channel.key)
            if debounce:
                await debounce(listing)
            is_draft = source.manifest.is_draft
            files = b"" if is_draft else await asyncio.to_thread(fingerprint, source.manifest.entries)
            if config.checksum and files == channel.fingerprint and self._is_served_whole:
                self._signature = listing.signature
                return channel.number
            await blocking(lambda _: channel.advance(files))
        except BaseException:
            hashing.cancel()
            raise
        encoded = content.publisher.metainfo.encoded
        unsigned = SignedVersion(channel.number, channel.serial, self._addresses, encoded, b"")
        listing.cleanup.callback(hashing.cancel)
        self.server.add(Version(content, content.publisher.sign(unsigned), listing.cleanup.pop_all()))
        self._newest, self._signature = (
            Hashed(source.manifest, stat_cache.stat_keys, mounted),
            listing.signature,
        )
        self._hashed = self._hashed if is_draft else self._newest
        self.started.set()
        self._tasks.create_task(self._keep_hashes(hashing, self._newest))
        return channel.number

    async def _keep_hashes(self, hashing: BackgroundHasher, hashed: Hashed) -> None:
        channel, path = self._channel, self._path
        with contextlib.suppress(ShiftcastError):  # the swarm's work meets it too
            await hashing.finish()
            async with self.server.changing:
                if self._newest is not hashed:
                    return
                if not channel.fingerprint:
                    channel.fingerprint = await asyncio.to_thread(fingerprint, hashed.manifest.entries)
                    await blocking(lambda _: channel.save())
                self._hashed = hashed if self._signature else None
                try:
                    if path and self._signature:
                        await blocking(lambda _: store.save_hashes(path, hashed))
                except OSError as error:
                    if not self._cannot_save:
                        self._cannot_save = True
                        self._session.warn(f"a restart will hash everything again: {reason_for(error)}")
