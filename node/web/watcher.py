"""Follows one session's events and looks at its peer, to give its status."""

import asyncio
import time
from dataclasses import dataclass

from ...overlay.layout import Kind, Layout
from ...overlay.ranges import Ranges
from ...overlay.transfer.neighbour import Neighbour
from .. import events
from ..session.session import Session
from ..session.transfer import Transfer
from ..text import printable
from .ranks import filling
from .status import SAMPLE_SECONDS, ContentStatus, Journal, LinkStatus, PeerStatus, RateMeter, Status

_PHASES = {"sender": "sending", "receiver": "receiving", "relay": "relaying"}


@dataclass(frozen=True)
class Snapshot(events.Event):
    """From a worker of `swarm` to its launcher, and to nobody else."""

    event = "snapshot"
    status: Status


class Watcher:
    """With `reporting`, it emits a Snapshot at every sample and just before the `complete` event."""

    def __init__(self, session: Session, *, reporting: bool = False) -> None:
        self._session = session
        self._reporting = reporting
        self._journal = Journal()
        self._progress: events.Progress | events.Hashing | None = None
        self._finished = False
        self._has_version = False  # some version is whole, though a later one may be on its way
        self._down, self._up = RateMeter(), RateMeter()
        self._links: dict[int, tuple[RateMeter, RateMeter]] = {}
        session.listeners.insert(0, self._on_event)

    async def run(self) -> None:
        await self._session.started.wait()
        while transfer := self._session.transfer:
            self._sample(transfer, time.monotonic())
            self._report()
            await asyncio.sleep(SAMPLE_SECONDS)

    def status(self, detailed: bool = True) -> Status:
        """Without detail it has no peers and no window, which are the costly parts."""
        transfer, progress, counts = self._session.transfer, self._progress, self._journal.counts
        role, phase = self._role(), self._phase()
        peers = self._peers(transfer) if transfer and detailed else []
        size = transfer.layout.plan.content_size or None if transfer else None
        done, total = (progress.done_bytes, progress.total_bytes) if progress else (0, size)
        session, left = self._session, None
        problem = (
            "its copy is damaged" if session.is_damaged else "its hook failed" if session.hook_failed else ""
        )
        if peers and phase == "receiving" and total and self._down.rate:
            left = round(total * (1 - peers[0].share) / self._down.rate, 1)
        return Status(
            role=role,
            phase=phase,
            complete=not problem and (self._has_version or phase in ("complete", "sending", "relaying")),
            problem=problem,
            seconds=self._journal.seconds,
            content=_content(transfer) if transfer else None,
            done_bytes=done,
            total_bytes=total,
            seconds_left=left,
            download_rate=self._down.rate,
            upload_rate=self._up.rate,
            traffic=transfer.traffic if transfer else events.Traffic(),
            joins=counts["joined"],
            losses=counts["left"],
            bans=counts["banned"],
            peers=peers,
            links=self._link_statuses(transfer) if transfer else [],
            window=transfer.ranks() if transfer and detailed else [],
            log=[] if self._reporting else list(self._journal.entries),
        )

    def _on_event(self, event: events.Event) -> None:
        match event:
            case events.Hashing() if self._role() != "sender":
                self._progress = event
            case events.Progress() if not self._checking():
                self._progress = event
            case events.Joined() | events.Banned() | events.Confirmed():
                self._journal.add(event.event, self._name(event.peer))
            case events.Left():
                self._journal.add(event.event, self._name(event.peer), event.reason)
            case events.Waiting() | events.Warned():
                self._journal.add(event.event, detail=event.message)
            case events.Skipped():
                self._journal.add(event.event, detail=f"skipped {event.generations} generations")
            case events.NewVersion():
                self._finished = False
                self._journal.add(event.event, detail=f"version {event.version}")
            case events.Complete():
                self._finished = self._has_version = True
                self._journal.add(event.event)
                self._report()

    def _name(self, peer: str) -> str:
        metainfo = self._session.metainfo
        return "source" if metainfo and metainfo.plan.source.hex() == peer else peer[:8]

    def _report(self) -> None:
        if self._reporting:
            self._session.emit(Snapshot(self.status()))

    def _sample(self, transfer: Transfer, now: float) -> None:
        traffic = transfer.traffic
        self._down.sample(traffic.source_bytes + traffic.peer_bytes, now)
        self._up.sample(traffic.uploaded_bytes, now)
        self._links = {
            number: self._links.get(number) or (RateMeter(), RateMeter()) for number in transfer.links
        }
        for number, (sent, received) in self._links.items():
            sent.sample(transfer.links[number].sent_bytes, now)
            received.sample(transfer.links[number].received_bytes, now)

    def _role(self) -> str | None:
        session = self._session
        if session.is_relay:
            return "relay"
        if session.transfer and session.transfer.is_source:
            return "sender"
        return "receiver" if session.has_ticket else None

    def _checking(self) -> bool:
        transfer = self._session.transfer
        busy = not transfer or not transfer.is_ready
        return busy and isinstance(self._progress, events.Hashing)

    def _phase(self) -> str:
        role = self._role()
        if self._finished:
            return "complete"
        if self._checking():
            return "hashing"
        if not role:
            return "starting"
        return _PHASES[role] if self._session.transfer else "connecting"

    def _peers(self, transfer: Transfer) -> list[PeerStatus]:
        layout, own = transfer.layout, self._session.identity.hex()
        partial = [(generation, rank / full) for generation, rank, full in transfer.ranks()]
        share, cells = filling(transfer.completed, partial, _span(layout))
        state = "complete" if self._finished else "active"
        share = 1.0 if self._finished else share
        peers = [PeerStatus(own, "this peer", self._role(), state, share, cells, transfer.site_name())]
        if not self._reporting:
            peers += [
                _neighbour(each, layout, printable(transfer.site_name(each)))
                for each in transfer.neighbours.values()
            ]
        return peers

    def _link_statuses(self, transfer: Transfer) -> list[LinkStatus]:
        own, links = self._session.identity.hex(), []
        for number, link in transfer.links.items():
            if number in transfer.neighbours:
                sent, received = self._links.get(number) or (RateMeter(), RateMeter())
                totals = link.totals
                transport = link.transport
                links.append(LinkStatus(own, link.peer.hex(), transport, *totals, sent.rate, received.rate))
        return links


def _span(layout: Layout) -> range:
    """The generations that hold content now. A stream's closing signed hash has none."""
    return range(max(layout.first, layout.manifest_generations), layout.end - layout.ended)


def _content(transfer: Transfer) -> ContentStatus:
    layout, storage = transfer.layout, transfer.storage
    kind, span, name, files = layout.plan.kind, _span(layout), None, None
    if manifest := storage and storage.manifest:
        others = len(manifest.names) - 1
        name = printable(b"".join(manifest.names[:1])) + f" and {others} more" * (others > 0)
        files = manifest.file_count
    browsable = kind != Kind.FILES or bool(storage and storage.disk)
    return ContentStatus(kind.name.lower(), name, files, span.start, len(span), browsable)


def _neighbour(neighbour: Neighbour, layout: Layout, site: str) -> PeerStatus:
    span, whole = _span(layout), neighbour.complete
    if neighbour.is_source or neighbour.finished:
        whole = Ranges()
        whole.add(span.start, span.stop)
    partial = [
        (generation, min(1.0, len(kernels) / (code.header_size * code.generation_size)))
        for generation, kernels in neighbour.vectors.items()
        if generation in span and (code := layout.code(generation))
    ]
    role = "sender" if neighbour.is_source else "relay" if neighbour.is_relay else "receiver"
    peer = neighbour.peer.hex()
    name = "source" if neighbour.is_source else peer[:8]
    return PeerStatus(
        peer, name, role, "complete" if neighbour.finished else "active", *filling(whole, partial, span), site
    )
