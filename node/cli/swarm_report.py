"""How `swarm` is shown: a bar for each receiver, then a table."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from .. import events
from ..lab.swarm import PeerResult
from ..text import printable, size_text
from .columns import aligned
from .console import Console

if TYPE_CHECKING:
    from ..lab.designed.launch import ReceiverResult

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
        self.close_bars()
        if self.as_json:
            for result in results:
                self.record({"event": "peer", **asdict(result)})
            self.record({"event": "complete", "verified": sum(result.verified for result in results)})
            return
        for line in aligned([_HEADINGS, *map(_row, results)]):
            self.result(line)
        kept = [result for result in results if result.verified]
        peers, source, far = (
            sum(getattr(each.traffic, name) for each in kept)
            for name in ("peer_bytes", "source_bytes", "other_site_bytes")
        )
        relays = sum((result.traffic for result in results[1:]), events.Traffic())
        recoded = relays.recoded_packets * 100 // max(1, relays.relayed_packets)
        self.result(
            f"{_verified(len(kept), max(each.seconds or 0 for each in kept))}; "
            f"{peers / max(1, peers + source):.0%} of the bytes came from peers"
            + (f", and {far / (peers + source):.0%} from other sites" if far else "")
            + (
                f"; receivers recoded {recoded}% of the packets that they sent"
                if relays.relayed_packets
                else ""
            )
        )

    def rates(self, results: Sequence["ReceiverResult"], link_limit: float | None) -> None:
        """The close of `swarm --code`."""
        self.close_bars()
        if self.as_json:
            for result in results:
                self.record({"event": "receiver", **asdict(result)})
            self.record({"event": "complete", "verified": len(results)})
            return
        for line in aligned([_RATE_HEADINGS, *map(_rate_row, results)]):
            self.result(line)
        summary = _verified(len(results), max(each.seconds for each in results))
        if link_limit:
            slowest = min(each.rate for each in results) / link_limit
            summary += f"; the slowest came at {slowest:.2f} times one link's {size_text(link_limit)}/s"
        self.result(summary)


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


def _verified(copies: int, seconds: float) -> str:
    return f"{copies} {'copy' if copies == 1 else 'copies'} verified in {seconds:.1f} s"
