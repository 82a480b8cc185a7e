"""The sender of a channel, from one version's swarm to the next."""

import asyncio
import contextlib
import time
from dataclasses import dataclass
from pathlib import Path

from ...overlay.wire.messages import SignedVersion
from ..errors import ShiftcastError, SourceChangedError
from ..metadata.channel import Channel
from ..session.outgoing import Outgoing
from ..session.sending.config import SendConfig
from ..session.sending.content import Content
from ..session.sending.serving import serve
from ..session.session import Session
from ..source.source import Source
from ..tasks import blocking, unless
from ..text import printable
from . import store
from .spooling import Spooling
from .stragglers import TICK_SECONDS, Stragglers
from .subscription import Subscription


@dataclass(frozen=True, eq=False)
class Version:
    content: Content
    signed: SignedVersion
    cleanup: contextlib.ExitStack  # ends its hashing, and closes its origin


class VersionServer:
    """`run` serves each version that is added, in turn."""

    def __init__(self, session: Session, channel: Channel, path: Path | None, config: SendConfig) -> None:
        # Held while a version is made, or the channel file or the spool changes.
        self.changing = asyncio.Lock()
        self._session, self._tasks = session, session.tasks
        self._channel = channel
        self._path = path  # of the channel file
        self._config = config
        self._subscription = Subscription(
            session, channel.public_key, path and store.beside(path, store.PEERS)
        )
        self._stragglers = Stragglers(session, self._subscription)
        self._spooling = Spooling(self._stragglers, session.emit)
        self._open: list[Version] = []  # those that are served, and last the newest
        self._served: Version | None = None
        self._transfer: Outgoing | None = None
        self._added = asyncio.Event()  # the newest is not served yet
        session.cleanup.callback(self._close)

    @property
    def _serves_newest(self) -> bool:
        return bool(self._transfer and self._transfer.storage is self._open[-1].content.storage)

    @property
    def is_lacking(self) -> bool:
        """Some of the newest version could not be read."""
        return bool(self._transfer and self._serves_newest and self._transfer.is_lacking)

    async def spool(self, source: Source) -> None:
        """For a hashed version, while `changing` is held. Raises SourceChangedError."""
        await self._spooling.cover(source, [each.content.source for each in self._open])

    def add(self, version: Version) -> None:
        if self._open and self._open[-1] is not self._served:  # its turn never came
            self._close_version(self._open[-1])
        self._open.append(version)
        self._spooling.note(version.content.source)
        self._added.set()

    async def run(self) -> None:
        """Until a version's job is done, if `receivers` or `leave_early` sets an end."""
        session, subscription = self._session, self._subscription
        await subscription.load()
        await self._added.wait()
        self._tasks.create_task(subscription.save_peers())
        self._tasks.create_task(self._stragglers.run())
        self._tasks.create_task(self._spool_when_lost())
        while True:
            self._served = version = self._open[-1]
            self._added.clear()
            subscription.versions.learn(version.signed)
            async with subscription.swarm(finishing=True, leave=self._leave) as metainfo:
                if metainfo != version.content.publisher.metainfo:
                    raise await self._overtaken()
                session.cleanup.callback(self._close_version, version)
                session.tasks.create_task(self._stop_if_overtaken())
                if (
                    await unless(self._await_next(), self._serve(version.content))
                    and version is self._open[-1]
                ):
                    return

    async def finish(self, work: asyncio.Task[None]) -> None:
        """Before an orderly stop: the receivers that are connected get the last version. `work` is `run`."""
        while not work.done() and not self._serves_newest:
            await asyncio.sleep(TICK_SECONDS)
        if not self._config.leave_early:
            await self._stragglers.wait()

    async def _spool_when_lost(self) -> None:
        """A receiver that has lost an earlier version will turn to the newest, which was made before we knew."""
        await self._stragglers.lost.wait()
        async with self.changing:
            if not (newest := self._open[-1].content.source).manifest.is_draft:
                with contextlib.suppress(SourceChangedError):
                    await self.spool(newest)

    async def _leave(self) -> None:
        assert self._transfer
        await self._stragglers.adopt(self._transfer)

    async def _await_next(self) -> None:
        began = time.monotonic()
        await self._added.wait()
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
            session.warn(str(error))
            await asyncio.Event().wait()

    async def _overtaken(self) -> ShiftcastError:
        channel, number = self._channel, self._subscription.versions.mark.number
        async with self.changing:
            channel.number, channel.fingerprint = max(channel.number, number), b""
            await blocking(lambda _: channel.save())
        return ShiftcastError(
            f"the followers have a version {number} that {printable(self._path or '')} did not know: it is an "
            f"old copy, or another sender has one; to replace their files with these, start this sender again"
        )

    def _close_version(self, version: Version) -> None:
        if version in self._open:
            self._open.remove(version)
            version.cleanup.close()

    def _close(self) -> None:
        for version in self._open.copy():
            self._close_version(version)
        self._spooling.close()
