"""`send -`: be the source of a stream."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncIterable

from ...overlay.layout import STREAM_BYTES, STREAM_GENERATIONS, Kind
from .. import events
from ..errors import ShiftcastError
from ..options import DEFAULT_TIMEOUT
from ..session.outgoing import Outgoing
from ..session.sending.receiver_count import ReceiverCount
from ..session.session import Session
from ..tasks import background
from .audience import Audience
from .cutter import Cutter

LIVE_SECONDS = 10.0  # how far a live receiver may fall behind
QUIET_INPUT_SECONDS = 10.0


class Feed:
    def __init__(self, session: Session, transfer: Outgoing) -> None:
        self._session = session
        self._transfer = transfer
        self._layout = transfer.layout
        self._plan = self._layout.plan
        self._timeout = session.options.timeout or DEFAULT_TIMEOUT
        self._receiver_count = ReceiverCount(session, transfer)
        self._audience = Audience(
            transfer.roster, session.options.timeout, session.emit, self._receiver_count.name
        )
        self._kept: deque[tuple[int, float]] = deque()  # size and time of each generation from layout.first
        self._total = 0

    async def run(self, chunks: AsyncIterable[bytes]) -> None:
        self._session.show_progress(lambda: self._total, None)
        if self._plan.kind == Kind.STREAM:
            await self._gather()
        cutter = Cutter(self._plan.generation_bytes)
        async with background() as tasks:
            tasks.create_task(cutter.fill(chunks))
            tasks.create_task(self._watch_input(cutter))
            while not self._layout.ended:
                await self._publish(await cutter.cut())
        await self._see_off()
        self._session.emit_complete(self._total)

    async def _watch_input(self, cutter: Cutter) -> None:
        """A quiet producer is named once only, since a log may rest for hours. A live one has no limit."""
        timeout = self._session.options.timeout if self._plan.kind == Kind.STREAM else None
        if not timeout or timeout > QUIET_INPUT_SECONDS:
            await cutter.until_quiet(QUIET_INPUT_SECONDS)
            notice = f"waiting for the producer, which has been quiet for {QUIET_INPUT_SECONDS:g} s"
            self._session.emit(events.Waiting(notice))
        if timeout:
            await cutter.until_quiet(timeout)
            raise ShiftcastError(
                f"the producer has been quiet for {timeout:g} s; if it is only slow, raise --timeout"
            )

    async def _gather(self) -> None:
        wanted, timeout = self._plan.receivers, self._session.options.timeout
        try:
            async with asyncio.timeout(timeout):
                while len(self._audience.present(0)) < wanted:
                    await self._transfer.changed()
        except TimeoutError:
            came = len(self._audience.present(0))
            raise ShiftcastError(f"{_only(came, wanted)} came within {timeout:g} s") from None

    async def _publish(self, data: bytes) -> None:
        transfer, layout = self._transfer, self._layout
        keep_from = layout.first + self._surplus(len(data))
        if self._plan.kind == Kind.STREAM:
            while not self._may_drop(keep_from):
                await transfer.changed()
        else:
            await asyncio.sleep(0)  # a producer that is never empty must not starve the links
        for _ in range(keep_from - layout.first):
            self._kept.popleft()
        await transfer.append(data, keep_from)
        self._kept.append((len(data), time.monotonic()))
        self._total += len(data)

    def _surplus(self, incoming: int) -> int:
        """How many of the oldest generations must go to make room."""
        size, count = incoming + sum(size for size, _ in self._kept), 0
        stale = time.monotonic() - LIVE_SECONDS if self._plan.kind == Kind.LIVE else float("-inf")
        for oldest, signed_at in self._kept:
            if size <= STREAM_BYTES and len(self._kept) - count < STREAM_GENERATIONS and signed_at > stale:
                break
            size, count = size - oldest, count + 1
        return count

    def _may_drop(self, keep_from: int) -> bool:
        if present := self._audience.present(self._layout.first):
            return self._audience.have_reached(present, keep_from, self._layout.end)
        self._receiver_count.update()  # so that their causes are given first
        raise ShiftcastError(f"every receiver has gone before the end of the stream{self._audience.losses}")

    def _all_done(self) -> bool:
        layout = self._layout
        return self._audience.have_reached(self._audience.present(layout.first), layout.end + 1, layout.end)

    async def _see_off(self) -> None:
        transfer, wanted, count = self._transfer, self._plan.receivers, self._receiver_count
        if self._plan.kind == Kind.STREAM:
            while not self._all_done():
                await transfer.changed()
        else:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._timeout if wanted else LIVE_SECONDS):
                    while count.copies < wanted or transfer.drawn_on:
                        await transfer.changed()
                        count.update()
        count.update()
        if count.copies < wanted:
            raise ShiftcastError(f"{_only(count.copies, wanted)} got the whole stream{self._audience.losses}")


def _only(some: int, wanted: int) -> str:
    return f"only {some} of {wanted} receivers" if some else "no receiver"
