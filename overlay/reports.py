"""Each receiver's latest report, routed to the source by distance vector.

A peer's uplink is its neighbour with the fewest hops to the source. The invariant is that the uplink has been sent
every report that the peer holds, so a new uplink gets them all. Serial numbers stop a report in a passing loop.
A peer with no route, as among those of the first release, floods instead.
"""

import contextlib
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any

from .layout import Kind
from .ranges import chunks
from .transfer.component import Component, PeerContext
from .transfer.demand import Coverage
from .transfer.exchange import Exchange
from .transfer.neighbour import Neighbour
from .wire import messages as m

GONE = 1 << 62  # the position of a receiver that has given up
LAST_SERIAL = 1 << 62
ACK_SECONDS = 2.5  # an uplink that is quiet for this long after a report, beyond its latency, is passed over
SILENT_SECONDS = 15.0  # three heartbeats
STALE_SECONDS = 60.0  # an older report is not sent to a new uplink, and makes way for others
# A source with more to publish sends a heartbeat at the first tick so long after its last one, or its last hash.
HEARTBEAT_SECONDS, AFTER_HASH_SECONDS = 0.5, 1.0
LIVE_HEARTBEAT_SECONDS, LIVE_AFTER_HASH_SECONDS = 1.0, 1.25  # so that a line each second needs none


class Roster(Component):
    """`reports` are those that have passed through this peer. At the source, `take_news` gives the changed ones."""

    def __init__(self, context: PeerContext, own: bytes, exchange: Exchange) -> None:
        self.handlers = {m.Reports: self._on_reports, m.Statuses: self._on_reports, m.Hops: self._on_hops}
        self.reports: dict[bytes, m.Report] = {}  # the longest unchanged first
        self.own = m.Report(own, 0, 0, False)
        self.heartbeat: m.Report | None = None  # a stream's source shows that it is alive, to everybody
        self.uplink: Neighbour | None = None
        self._context = context
        self._plan = context.layout.plan
        self._is_source = context.is_source
        self._neighbours = context.neighbours
        self._exchange = exchange
        self._coverage = Coverage(context.layout)
        self._heartbeat_at = -inf
        self._news: dict[bytes, m.Report] = {}
        self._pressing = False  # the news cannot wait for the next tick
        self._heard_at: dict[bytes, float] = {}
        self._hops: dict[Neighbour, int] = {}  # each one's distance from the source
        self._announced = 0
        self._unacknowledged: set[Neighbour] = set()
        self._up_to_date: set[Neighbour] = set()
        self._sent_at: float | None = None  # of the first report since the uplink was last heard

    @property
    def hops(self) -> int:
        """To the source; 0 with no route."""
        return self._hops[self.uplink] + 1 if self.uplink else 0

    def introduce(self, name: str, address: str, serial: int = 0) -> None:
        """A peer that enters a swarm again goes on from its last `serial`, or its reports would count as old."""
        self.own = self.own._replace(name=name, address=address, serial=serial)

    def report(self, position: int | None = None, **changes: Any) -> None:
        """Tell the source which generation we need next, or what else has changed. A finished report is final."""
        if not self.own.finished:
            position = self.own.position if position is None else position
            self.own = self.own._replace(serial=self.own.serial + 1, position=position, **changes)
            self._store(self.own)

    def postpone_heartbeat(self, now: float) -> None:
        """A new hash shows just as well that the source is alive."""
        live = self._plan.kind == Kind.LIVE
        self._heartbeat_at = now + (LIVE_AFTER_HASH_SECONDS if live else AFTER_HASH_SECONDS)

    def dependants(self, now: float) -> list[m.Report]:
        """At a source that leaves early: the receivers that could not finish without it."""
        return self._coverage.dependants(self.unfinished(now), self._neighbours.values())

    def unfinished(self, now: float) -> dict[bytes, m.Report]:
        """At the source: the receivers that are still at work. A neighbour counts even before its first report."""
        around = self._neighbours.values()
        beside = {each.peer: m.Report(each.peer, 0, 0, False) for each in around if not each.is_relay}
        # The first release has no name and no heartbeat. Behind a relay, the relay's requests show it alive.
        relayed_at = max((each.asked_at for each in around if each.is_relay), default=-inf)

        def is_silent(report: m.Report) -> bool:
            return (
                now - max(self._heard_at[report.peer], -inf if report.name else relayed_at) > SILENT_SECONDS
            )

        return {
            peer: report
            for peer, report in (beside | self.reports).items()
            if not report.finished and report.position != GONE and (peer in beside or not is_silent(report))
        }

    def forget_suppliers(self, peer: bytes) -> None:
        """Its link has broken, so it may be dead. Until it reports again, the source takes it to have no suppliers."""
        if self._is_source and peer in self.reports:
            self.reports[peer] = self.reports[peer]._replace(suppliers=())

    @property
    def has_news(self) -> bool:
        return bool(self._news)

    def take_news(self) -> list[m.Report]:
        news, self._news = self._news, {}
        return list(news.values())

    def merge(self, records: Iterable[Sequence[Any]], now: float, sender: Neighbour | None = None) -> None:
        if sender and not self._is_source:
            self._unacknowledged.add(sender)
        for report in (m.Report(*record) for record in records):
            last = self.reports.get(report.peer)
            if report.peer == self.own.peer:
                continue
            if report.peer == self._plan.source:
                if not self.heartbeat or report.serial > self.heartbeat.serial:
                    self._spread_heartbeat(report, sender)
            elif sender and sender.is_source:  # the first release's source repeats what it hears
                continue
            elif _supersedes(report, last) if last else self._make_room(report, now):
                if last and not report.name:  # it came through a peer that drops the later fields
                    report = last._replace(
                        serial=report.serial, position=report.position, finished=report.finished, suppliers=()
                    )
                self._heard_at[report.peer] = now
                self._store(report)

    def on_visit(self, peer: bytes, statuses: bytes, now: float) -> None:
        """A visitor of the first release brings no report, and comes only when it is finished."""
        with contextlib.suppress(m.Violation):
            last = peer, LAST_SERIAL, self._context.layout.end, True
            message = m.decode(statuses) if statuses else m.Reports([last])
            if isinstance(message, m.Reports | m.Statuses):
                self.merge([each for each in message.reports if each[0] == peer], now)

    def on_finished(self, neighbour: Neighbour, now: float) -> None:
        """The first release sends reports only to a source that counts its receivers."""
        if self._is_source and not neighbour.is_relay and not _is_router(neighbour):
            self.on_visit(neighbour.peer, b"", now)

    def join(self, neighbour: Neighbour, now: float) -> None:
        if _is_router(neighbour) and self._announced:
            self._context.send(neighbour, m.Hops(self._announced))
        if neighbour.is_source:
            self._hops[neighbour] = 0
        self._pressing = True
        self._route()

    def leave(self, neighbour: Neighbour, now: float) -> None:
        self._unacknowledged.discard(neighbour)
        self._up_to_date.discard(neighbour)
        self._hops.pop(neighbour, None)
        self._route()

    def tick(self, now: float) -> None:
        if self._is_source and self._exchange.picker.awaits_hashes and now >= self._heartbeat_at:
            live = self._plan.kind == Kind.LIVE
            self._heartbeat_at = now + (LIVE_HEARTBEAT_SECONDS if live else HEARTBEAT_SECONDS)
            serial = self.heartbeat.serial + 1 if self.heartbeat else 0
            self._spread_heartbeat(m.Report(self.own.peer, serial, self._context.layout.end, False))
        if (suppliers := self._exchange.suppliers) != self.own.suppliers and self.own.position != GONE:
            self.report(suppliers=suppliers)
        uplink = self.uplink
        if uplink and self._sent_at is not None:
            if uplink.is_source or uplink.heard_at > self._sent_at:
                self._sent_at = None
            elif now - self._sent_at > ACK_SECONDS + 2 * (uplink.pipeline.latency or 0):
                del self._hops[uplink]  # its answer, if it ever comes, restores this
                self._route()
        changed, self._announced = self._announced != self.hops, self.hops
        for neighbour in self._neighbours.values():
            if _is_router(neighbour) and (changed or neighbour in self._unacknowledged):
                self._context.send(neighbour, m.Hops(self._announced))
        self._unacknowledged.clear()
        self._pressing |= bool(uplink and _is_router(uplink) and self._news)

    def poll(self, now: float) -> None:
        if self._is_source or not self._pressing:
            return
        self._pressing = False
        targets = (
            [self.uplink] if self.uplink else [*self._neighbours.values()] if self._plan.receivers else []
        )
        news = self.take_news()
        for neighbour in targets:
            if neighbour in self._up_to_date:
                self._send(neighbour, news, now)
            else:
                self._send(
                    neighbour, [each for each in self.reports.values() if self._matters(each, now)], now
                )
        self._up_to_date = set(targets)

    def _on_reports(self, neighbour: Neighbour, message: m.Reports | m.Statuses, now: float) -> None:
        self.merge(message.reports, now, neighbour)

    def _on_hops(self, neighbour: Neighbour, message: m.Hops, now: float) -> None:
        if neighbour.is_source or self._is_source:
            return
        if 0 < message.hops < m.MAX_DEPTH:
            self._hops[neighbour] = message.hops
        else:
            self._hops.pop(neighbour, None)
        self._route()

    def _send(self, neighbour: Neighbour, reports: list[m.Report], now: float) -> None:
        if not _is_router(neighbour):
            if reports:
                self._context.send(neighbour, m.Reports([each[:4] for each in reports]))
            return
        for some in chunks(reports, m.MAX_STATUSES):
            self._context.send(neighbour, m.Statuses(some))
            if self._sent_at is None:
                self._sent_at = now

    def _store(self, report: m.Report) -> None:
        last = self.reports.pop(report.peer, None)
        self.reports[report.peer] = self._news[report.peer] = report
        # Progress alone is gathered until the tick, and is never flooded. A lossless stream waits on every report.
        routine = last and last._replace(serial=report.serial, done_bytes=report.done_bytes) == report
        self._pressing |= not routine or self._plan.kind == Kind.STREAM

    def _spread_heartbeat(self, heartbeat: m.Report, sender: Neighbour | None = None) -> None:
        self.heartbeat = heartbeat
        self._context.broadcast(m.Reports([heartbeat[:4]]), sender)

    def _route(self) -> None:
        nearest = min(self._hops, key=self._hops.__getitem__, default=None)
        is_as_near = self.uplink and nearest and self._hops.get(self.uplink) == self._hops[nearest]
        if nearest is not self.uplink and not is_as_near:
            self.uplink, self._sent_at, self._pressing = nearest, None, True

    def _matters(self, report: m.Report, now: float) -> bool:
        fresh = now - self._heard_at.get(report.peer, now) < STALE_SECONDS
        return fresh or (report.finished and bool(self._plan.receivers))

    def _make_room(self, report: m.Report, now: float) -> bool:
        """A stale report makes way for any other, and an unfinished one for a finished one."""
        if len(self.reports) < m.MAX_REPORTS - 1:  # one place is kept for our own
            return True
        for each in self.reports.values():
            if each.peer == self.own.peer or (each.finished and self._plan.receivers):
                continue
            if not report.finished and self._matters(each, now):
                break
            del self.reports[each.peer], self._heard_at[each.peer]
            self._news.pop(each.peer, None)
            return True
        return False


def _is_router(neighbour: Neighbour) -> bool:
    return bool(neighbour.capabilities & m.Capability.STATUSES)


def _supersedes(report: m.Report, last: m.Report) -> bool:
    if last.finished or report.serial < last.serial:
        return False
    return report.serial > last.serial or (bool(report.name) and not last.name)
