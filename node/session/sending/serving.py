"""A source's work on some files: sign their hashes, watch them, and wait for the receivers."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator
from functools import partial

from ....overlay.wire.messages import Report
from ... import events
from ...errors import ShiftcastError
from ...source.saved_cache import SavedStatCache
from ...source.source import Source
from ...tasks import blocking
from ..outgoing import Outgoing
from ..session import Session
from .config import Paths, SendConfig
from .content import Content, list_content
from .hashing import BackgroundHasher
from .receiver_count import ReceiverCount
from .sender import Sender, publishing

WATCH_SECONDS = 0.25  # between stats of the next few files, so that a change fails the send with its name
CHECK_SECONDS = 0.02  # the least between two checks of whether it may leave early
NOTICE_SECONDS = 3.0  # after one copy has gone out, before a source that stays says why


async def _watch(transfer: Outgoing, content: Content, *, may_change: bool) -> None:
    pause, checked = WATCH_SECONDS, False
    try:
        await content.hashing.sign(transfer)
        if may_change:  # only a read that fails matters, and from an accusation on, each read is hashed
            await transfer.until(lambda: transfer.is_accused)
            content.source.distrust_times()
        while content.source.origin.is_local and not may_change:
            await asyncio.sleep(pause)
            began = time.monotonic()
            await blocking(content.source.watch)
            pause = max(WATCH_SECONDS, 10 * (time.monotonic() - began))  # the transfer comes first
            if transfer.is_accused and not checked:
                checked = True
                await blocking(content.source.check_everything)
    except ShiftcastError as error:
        transfer.fail(error)


class _ExitCondition:
    """Decides when the source is done, and says what keeps one that is to leave early."""

    def __init__(self, session: Session, transfer: Outgoing) -> None:
        self._session = session
        self._transfer = transfer
        self._receiver_count = ReceiverCount(session, transfer)
        self._plan = transfer.layout.plan
        self._progress = 0, 0, 0
        self._moved_at, self._check_at = time.monotonic(), 0.0
        self._dependants: list[Report] = []
        self._explain_at = math.inf

    async def wait(self) -> None:
        while not self._review():
            await self._transfer.until(self._is_due)

    def _is_due(self) -> bool:
        return self._receiver_count.copies > self._progress[0] or time.monotonic() >= self._check_at

    def _review(self) -> bool:
        """True if the source is done."""
        self._receiver_count.update()
        plan, transfer, timeout = self._plan, self._transfer, self._session.options.timeout
        now, confirmed = time.monotonic(), self._receiver_count.copies
        progress = (
            confirmed,
            self._receiver_count.advances,
            transfer.traffic.uploaded_bytes + transfer.hashed,
        )
        if progress != self._progress:
            self._progress, self._moved_at = progress, now
        if not plan.leave_early:
            self._check_at = now + WATCH_SECONDS
        if self._may_leave(now) if plan.leave_early else 0 < plan.receivers <= confirmed:
            return True
        if not timeout or now - self._moved_at <= timeout:
            return False
        if self._dependants:
            raise ShiftcastError(f"nothing moved for {timeout:g} s, and {self._name_dependants()}")
        if confirmed < max(1, plan.receivers):
            who = f"only {confirmed} of {plan.receivers} receivers" if confirmed else "no receiver"
            raise ShiftcastError(f"nothing moved for {timeout:g} s, and {who} had finished")
        return True

    def _may_leave(self, now: float) -> bool:
        if now < self._check_at:
            return False
        self._dependants = self._transfer.dependants(now)
        self._check_at = now + max(CHECK_SECONDS, 10 * (time.monotonic() - now))  # the transfer comes first
        if not self._dependants or self._transfer.sent_bytes < self._plan.content_size:
            self._explain_at = now + NOTICE_SECONDS
        elif now >= self._explain_at:
            self._explain_at = math.inf
            self._session.emit(events.Waiting(f"not leaving yet: {self._name_dependants()}"))
        return not self._dependants and self._receiver_count.present(now) >= max(1, self._plan.receivers)

    def _name_dependants(self) -> str:
        first, *others = self._dependants
        more = f" and {len(others):,} more" if others else ""
        return f"receiver {self._receiver_count.name(first)}{more} cannot finish without the sender"


async def serve(session: Session, content: Content, transfer: Outgoing, *, may_change: bool = False) -> None:
    """Only a channel's files `may_change`."""
    exit_condition, size = _ExitCondition(session, transfer), transfer.layout.plan.content_size
    session.show_progress(lambda: min(transfer.sent_bytes, size), size)
    watch = session.tasks.create_task(_watch(transfer, content, may_change=may_change))
    try:
        await exit_condition.wait()
    finally:
        watch.cancel()
        if transfer.is_accused or transfer.is_lacking:
            content.source.on_doubt()
    session.emit_complete(size)


@contextlib.asynccontextmanager
async def _saving(
    session: Session, cache: SavedStatCache, source: Source, hashing: BackgroundHasher
) -> AsyncIterator[None]:
    """Saves the cache beside the transfer. A send that has ended sooner waits for that."""

    async def save() -> None:
        with contextlib.suppress(ShiftcastError):  # the swarm's work meets it too
            await hashing.finish()
            await blocking(lambda _: cache.save(source.manifest))

    task = session.tasks.create_task(save())
    try:
        yield
        if not source.manifest.is_draft:
            await task
    finally:
        task.cancel()


@contextlib.asynccontextmanager
async def send_once(session: Session, paths: Paths, config: SendConfig) -> AsyncIterator[Sender]:
    """With no channel: one version, which the ticket names."""
    origin = await blocking(lambda _: config.open_origin(paths, ()))
    session.cleanup.callback(origin.close)
    cache = SavedStatCache(origin, checksum=config.checksum)
    listed = await list_content(session, origin, config, session.warn_from_thread(), cache)
    source = Source(await asyncio.to_thread(cache.lay_out, listed.manifest), origin)
    source.earlier, source.on_doubt = cache.manifest, cache.forget
    hashing = BackgroundHasher(source, session.tasks, session.emit_hashing)
    content = await Content.of(session, source, hashing, config)
    work = partial(serve, session, content)
    async with (
        publishing(
            session, content.publisher, content.storage, config.relays, work, config.multicast
        ) as sender,
        _saving(session, cache, source, hashing),
    ):
        yield sender
