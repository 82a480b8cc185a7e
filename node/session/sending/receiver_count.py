"""The source's view of its receivers: who they are, how far they have got, and how many copies are complete."""

import contextlib
import time

from ....overlay.layout import Kind
from ....overlay.reports import GONE, SILENT_SECONDS
from ....overlay.wire.messages import Report
from ... import events
from ...text import address_text, printable, receiver_text
from ..outgoing import Outgoing
from ..session import Session

MAX_REMEMBERED = 1 << 16


class ReceiverCount:
    """Turns the roster's reports into events, for as long as the transfer runs."""

    def __init__(self, session: Session, transfer: Outgoing) -> None:
        self.advances = 0  # reports that showed progress, unlike heartbeats
        self._emit = session.emit
        self._transfer = transfer
        self._copies: set[bytes] = set()
        self._working: dict[bytes, tuple[Report, float]] = {}  # with when each was heard, the oldest first
        session.tasks.create_task(self._follow())

    @property
    def copies(self) -> int:
        """The distinct ones that are complete."""
        return len(self._copies)

    def update(self) -> None:
        now = time.monotonic()
        for report in self._transfer.roster.take_news():
            self._take(report, now)
        while self._working:
            report, heard_at = next(iter(self._working.values()))
            if now - heard_at < SILENT_SECONDS:
                break
            del self._working[report.peer]
            if self._transfer.layout.plan.kind != Kind.STREAM:  # whose audience has a timeout of its own
                self._fail(report, f"nothing has been heard from it for {SILENT_SECONDS:g} s")

    def present(self, now: float) -> int:
        """The distinct copies that are complete or under way. One whose place is not known yet does not count."""
        working = self._transfer.roster.unfinished(now).values()
        return len(self._copies | {each.copy if each.name else each.peer for each in working} - {b""})

    def name(self, report: Report) -> str:
        return receiver_text(*self._identify(report))

    def _identify(self, report: Report) -> tuple[str, str, str]:
        address = report.address
        if not report.name:  # the first release gives none
            beside = (each.contact for each in self._transfer.neighbours.values() if each.peer == report.peer)
            address = next((address_text(each.addresses[0]) for each in beside if each.addresses), "")
        return report.peer.hex(), printable(report.name), printable(address)

    def _take(self, report: Report, now: float) -> None:
        last = self._working.pop(report.peer, None)
        self.advances += report.done_bytes > (last[0].done_bytes if last else 0)
        peer, name, address = self._identify(report)
        if report.finished:
            copy = report.copy or report.peer
            if copy in self._copies:
                self._emit(events.Reconfirmed(peer, name, address, len(self._copies)))
            elif len(self._copies) < MAX_REMEMBERED:
                self._copies.add(copy)
                self._emit(events.Confirmed(peer, len(self._copies), name, address))
        elif report.position == GONE:
            self._fail(report, printable(report.failure) or "it quit")
        elif report.name:
            self._working[report.peer] = report, now
            plan = self._transfer.layout.plan
            total = plan.content_size if plan.kind == Kind.FILES else None
            self._emit(events.ReceiverProgress(peer, name, address, report.done_bytes, total))

    def _fail(self, report: Report, reason: str) -> None:
        self._emit(events.ReceiverFailed(*self._identify(report), reason))

    async def _follow(self) -> None:
        roster = self._transfer.roster

        def is_due() -> bool:
            oldest = next(iter(self._working.values()), None)
            return roster.has_news or bool(oldest and time.monotonic() - oldest[1] >= SILENT_SECONDS)

        with contextlib.suppress(Exception):  # the sender's own work meets the transfer's failure too
            while True:
                await self._transfer.until(is_due)
                self.update()
