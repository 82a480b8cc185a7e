"""A source's work on some files: sign their hashes, watch them, and wait for the receivers."""

import asyncio
import math
import time

from ...overlay.wire.messages import Report
from .. import events
from ..errors import ShiftcastError
from ..tasks import blocking
from .content import Content
from .driver import Driver
from .receiver_count import ReceiverCount
from .session import Session

WATCH_SECONDS, CHECK_SECONDS = 0.25, 0.02
PATIENCE_SECONDS = 3.0  # after one copy has gone out, before a source that stays says why


async def _watch(driver: Driver, content: Content, *, may_change: bool) -> None:
    pause, checked = WATCH_SECONDS, False
    try:
        await content.sign_hashes(driver)
        if may_change:  # only a read that fails matters, and from an accusation on, each read is hashed
            await driver.until(lambda: driver.peer.is_accused)
            content.source.unchanged.trusted = False
        while content.source.origin.is_local and not may_change:
            await asyncio.sleep(pause)
            began = time.monotonic()
            await blocking(content.source.watch)
            pause = max(WATCH_SECONDS, 10 * (time.monotonic() - began))  # the transfer comes first
            if driver.peer.is_accused and not checked:
                checked = True
                await blocking(content.source.check_everything)
    except ShiftcastError as error:
        driver.fail(error)


class _ExitCondition:
    """Decides when the source is done, and says what keeps one that is to leave early."""

    def __init__(self, session: Session, driver: Driver) -> None:
        self._session = session
        self._driver = driver
        self._receiver_count = ReceiverCount(session, driver)
        self._plan = driver.peer.layout.plan
        self._progress = 0, 0, 0
        self._moved_at, self._check_at = time.monotonic(), 0.0
        self._dependants: list[Report] = []
        self._explain_at = math.inf

    def is_done(self) -> bool:
        plan, driver, timeout = self._plan, self._driver, self._session.options.timeout
        now, confirmed = time.monotonic(), self._receiver_count.count()
        progress = (
            confirmed,
            self._receiver_count.advances,
            driver.uploader.uploaded_bytes + driver.peer.picker.hashed,
        )
        if progress != self._progress:
            self._progress, self._moved_at = progress, now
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
        self._dependants = self._driver.peer.dependants(now)
        self._check_at = now + max(CHECK_SECONDS, 10 * (time.monotonic() - now))  # the transfer comes first
        if not self._dependants or self._driver.uploader.uploaded_bytes < self._plan.content_size:
            self._explain_at = now + PATIENCE_SECONDS
        elif now >= self._explain_at:
            self._explain_at = math.inf
            self._session.emit(events.Waiting(f"not leaving yet: {self._name_dependants()}"))
        return not self._dependants and self._receiver_count.present(now) >= max(1, self._plan.receivers)

    def _name_dependants(self) -> str:
        first, *others = self._dependants
        more = f" and {len(others):,} more" if others else ""
        return f"receiver {self._receiver_count.name(first)}{more} cannot finish without the sender"


async def serve(session: Session, driver: Driver, content: Content) -> None:
    job, size = _ExitCondition(session, driver), driver.peer.layout.plan.content_size
    session.show_progress(lambda: min(driver.uploader.uploaded_bytes, size), size)
    watch = session.tasks.create_task(_watch(driver, content, may_change=bool(session.handshaker.versions)))
    try:
        await driver.until(job.is_done)
    finally:
        watch.cancel()
    session.emit_complete(size)
