"""How `swarm` is shown: a bar for each receiver, then a table."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ... import events
from ...lab.swarm.launch import PeerResult
from ...text import aligned, printable, size_text
from .console import Console

if TYPE_CHECKING:
    from ...lab.designed.launch import ReceiverResult

MAX_BARS = 24
_HEADINGS = ("peer", "time", "from source", "from peers", "uploaded", "recoded", "useless", "copy")
_RATE_HEADINGS = ("receiver", "time", "rate", "times a link", "copy")


class SwarmConsole(Console):
    def show(self, event: events.Event) -> None:
        match event:
            case events.SwarmProgress() if self.bars:
                self.bars.remove("")
                for name, done in list(event.peers.items())[:MAX_BARS]:
                    self.bars.update(name, printable(name), done, event.total_bytes // len(event.peers))
            case events.Killed():
                if self.bars:
                    self.bars.remove(event.peer)
                self.say(f"killed {event.peer}; {event.replacement} joins")
            case _:
                super().show(event)

    def table(self, results: Sequence[PeerResult]) -> None:
        kept = [result for result in results if result.verified]
        peers, source, far = (
            sum(getattr(each.traffic, name) for each in kept)
            for name in ("peer_bytes", "source_bytes", "other_site_bytes")
        )
        relays = sum((result.traffic for result in results[1:]), events.Traffic())
        recoded = relays.recoded_packets * 100 // max(1, relays.relayed_packets)
        remark = f"; {peers / max(1, peers + source):.0%} of the bytes came from peers"
        if far:
            remark += f", and {far / (peers + source):.0%} from other sites"
        if relays.relayed_packets:
            remark += f"; receivers recoded {recoded}% of the packets that they sent"
        times = [each.seconds or 0 for each in kept]
        self._conclude("peer", results, [_HEADINGS, *map(_row, results)], times, remark)

    def rates(self, results: Sequence["ReceiverResult"], link_limit: float | None) -> None:
        """The close of `swarm --code`."""
        remark = ""
        if link_limit:
            slowest = min(each.rate for each in results) / link_limit
            remark = f"; the slowest came at {slowest:.2f} times one link's {size_text(link_limit)}/s"
        times = [each.seconds for each in results]
        self._conclude("receiver", results, [_RATE_HEADINGS, *map(_rate_row, results)], times, remark)

    def _conclude(
        self, event: str, results: Sequence[Any], rows: list[tuple[str, ...]], times: list[float], remark: str
    ) -> None:
        """`times` has the seconds that each verified copy took."""
        self.close_bars()
        if self.as_json:
            for result in results:
                self.record({"event": event, **asdict(result)})
            self.record({"event": "complete", "verified": len(times)})
            return
        for line in aligned(rows):
            self.result(line)
        copies = "copy" if len(times) == 1 else "copies"
        self.result(f"{len(times)} {copies} verified in {max(times):.1f} s{remark}")


def _rate_row(result: "ReceiverResult") -> tuple[str, ...]:
    multiple = "-" if result.link_multiple is None else f"{result.link_multiple:.2f}"
    return (
        printable(result.name),
        f"{result.seconds:.2f} s",
        f"{size_text(result.rate)}/s",
        multiple,
        "verified",
    )


def _row(result: PeerResult) -> tuple[str, ...]:
    traffic = result.traffic
    return (
        result.name,
        "-" if result.seconds is None else f"{result.seconds:.2f} s",
        size_text(traffic.source_bytes),
        size_text(traffic.peer_bytes),
        size_text(traffic.uploaded_bytes),
        str(traffic.recoded_packets),
        str(traffic.useless_packets),
        "verified" if result.verified else "killed" if result.killed else "",
    )
