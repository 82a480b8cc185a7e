"""`swarm --http`: the whole overlay, put together from the workers' snapshots."""

from dataclasses import replace
from typing import Any

from aiohttp import web

from ...events import Traffic
from ...web.site import WebServer
from ...web.status import ContentStatus, Journal, LinkStatus, PeerStatus, Status
from ..process import WorkerProcess


class Board:
    def __init__(self) -> None:
        self.phase = "starting"  # then receiving, verifying and complete
        self.site = WebServer(self.status, _no_content, _no_content)
        self._journal = Journal()
        self._seen: dict[WorkerProcess, dict[str, Any]] = {}
        self._ended_at: float | None = None

    def enter(self, phase: str) -> None:
        self.phase = phase
        if phase == "receiving":
            self._journal = Journal()  # the clock starts here, as it does for the results
        elif phase == "verifying":
            self._ended_at = self._journal.seconds
        elif phase == "complete":
            self._journal.add("complete", detail="every copy matches the original")

    def note(self, process: WorkerProcess, event: dict[str, Any]) -> None:
        if self._ended_at is not None:  # the picture stays as it was before the workers took leave
            return
        if event["event"] == "snapshot":
            if process not in self._seen and event["status"]["role"] != "sender":
                self._journal.add("joined", process.name)
            self._seen[process] = event["status"]
        elif event["event"] == "complete":
            self._journal.add("complete", process.name)
        elif event["event"] == "banned":
            self._journal.add("banned", event["peer"][:8], f"by {process.name}")

    def note_killed(self, process: WorkerProcess) -> None:
        self._journal.add("left", process.name, "killed")

    def status(self, detailed: bool = True) -> Status:
        alive = {process: seen for process, seen in self._seen.items() if not process.killed}
        source = next((seen for seen in alive.values() if seen["role"] == "sender"), None)
        receivers = {process: seen for process, seen in alive.items() if seen is not source}
        size = source["total_bytes"] or 0 if source else 0
        slowest = min(receivers.values(), key=lambda seen: seen["peers"][0]["share"], default=None)
        moving, counts = self._ended_at is None, self._journal.counts
        return Status(
            role="swarm",
            phase=self.phase,
            complete=self.phase == "complete",
            seconds=self._ended_at or self._journal.seconds,
            content=replace(ContentStatus(**source["content"]), browsable=False) if source else None,
            done_bytes=sum(process.done_bytes for process in receivers),
            total_bytes=size * len(receivers) if receivers else None,
            seconds_left=slowest["seconds_left"] if slowest and moving else None,
            download_rate=moving * sum(seen["download_rate"] for seen in receivers.values()),
            upload_rate=moving * source["upload_rate"] if source else 0,
            traffic=self._traffic(),
            joins=counts["joined"],
            losses=counts["left"],
            bans=counts["banned"],
            peers=self._members() if detailed else [],
            links=_edges(list(alive.values()), moving),
            window=slowest["window"] if slowest else [],
            log=list(self._journal.entries),
        )

    def _traffic(self) -> Traffic:
        """Everybody's, but the recoded packets are the receivers' alone, as the relayed ones are."""
        total = sum((process.traffic for process in self._seen), Traffic())
        receivers = (process for process, seen in self._seen.items() if seen["role"] != "sender")
        return replace(total, recoded_packets=sum(each.traffic.recoded_packets for each in receivers))

    def _members(self) -> list[PeerStatus]:
        members = [
            PeerStatus(
                **seen["peers"][0] | {"name": process.name} | ({"state": "lost"} if process.killed else {})
            )
            for process, seen in self._seen.items()
        ]
        return sorted(members, key=lambda each: (each.role != "sender", len(each.name), each.name))


def _edges(snapshots: list[dict[str, Any]], moving: bool) -> list[LinkStatus]:
    """Both ends report a link; it is given once."""
    alive = {seen["peers"][0]["id"] for seen in snapshots}
    edges: dict[frozenset[str], LinkStatus] = {}
    for link in (link for seen in snapshots for link in seen["links"] if link["neighbour"] in alive):
        if (ends := frozenset((link["peer"], link["neighbour"]))) not in edges:
            edges[ends] = (
                LinkStatus(**link) if moving else replace(LinkStatus(**link), send_rate=0, receive_rate=0)
            )
    return list(edges.values())


async def _no_content(_: web.Request) -> web.Response:
    raise web.HTTPNotFound(text="swarm serves no content; give --http to send or get for that\n")
