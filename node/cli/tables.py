"""How `swarm` is shown: a bar for each receiver, then a table."""

from collections.abc import Sequence
from dataclasses import asdict

from .. import events
from ..launcher import PeerResult
from ..text import size_text
from .console import Console

MAX_BARS = 24
_HEADINGS = ("peer", "time", "from source", "from peers", "uploaded", "recoded", "useless", "copy")


class SwarmConsole(Console):
    def show(self, event: events.Event) -> None:
        match event:
            case events.SwarmProgress() if self.bars:
                self.bars.remove("")
                for name, done in list(event.peers.items())[:MAX_BARS]:
                    self.bars.update(name, name, done, event.total_bytes // len(event.peers))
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
        rows = [_HEADINGS, *map(_row, results)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *cells in rows:
            self.result("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())
        kept = [result for result in results if result.verified]
        peers, source = (
            sum(getattr(each.traffic, name) for each in kept) for name in ("peer_bytes", "source_bytes")
        )
        self.result(
            f"{len(kept)} copies verified in {max(each.seconds or 0 for each in kept):.1f} s; "
            f"{peers / max(1, peers + source):.0%} of the bytes came from peers"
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
