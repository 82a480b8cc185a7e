"""The display of a push: a row for each host on a terminal, and elsewhere a line now and then."""

import asyncio
import heapq
import shutil

from ... import events
from ...fleet.protocol import RECEIVING
from ...text import counted, printable, size_text
from .console import Console, removals
from .receivers import LINE_SECONDS, NAMED

SPARE_ROWS = 3  # of the terminal


class FleetConsole(Console):
    def __init__(self, as_json: bool) -> None:
        super().__init__(as_json)
        self._working: dict[str, events.HostProgress] = {}
        self._rows: set[str] = set()
        self._next_line: asyncio.TimerHandle | None = None

    def show(self, event: events.Event) -> None:
        match event:
            case events.HostProgress():
                self._working[event.host] = event
                self._progress(event)
            case events.HostDone():
                self._forget(event.host)
                if not event.dry_run:
                    self.say(f"{event.host}: {_outcome(event)}")
            case events.HostFailed():
                self._forget(event.host)
                if self._working:  # otherwise the list of failures follows at once
                    self.say(f"{event.host} failed: " + event.reason.partition("\n")[0])
            case events.Pushed():
                self.close_bars()
                if event.verified:
                    self.say(
                        f"{size_text(event.total_bytes)} verified on {counted(len(event.verified), 'host')} in "
                        f"{event.seconds:.1f} s; this machine sent {size_text(event.traffic.uploaded_bytes)}"
                        + (", compressed" if event.traffic.saved_bytes else "")
                    )
            case _:
                super().show(event)

    def _progress(self, event: events.HostProgress) -> None:
        if event.done_bytes:
            self.parting_words = "progress is kept, so the same command resumes"
        if self.bars:
            if event.done_bytes:
                self.bars.remove("")  # the sender's hashing
            if event.host in self._rows or len(self._rows) < max(
                1, shutil.get_terminal_size().lines - SPARE_ROWS
            ):
                self._rows.add(event.host)
                note = "" if event.state == RECEIVING else event.state[:40]
                self.bars.update(event.host, event.host, event.done_bytes, event.total_bytes, note)
        elif not self._next_line:
            self._next_line = asyncio.get_running_loop().call_later(LINE_SECONDS, self._name_slowest)

    def _name_slowest(self) -> None:
        """By the clock, since a host that hangs causes no event."""
        self._next_line = None
        if last := heapq.nsmallest(NAMED, self._working.values(), key=lambda each: each.done_bytes):
            which = "; the slowest" if len(self._working) > NAMED else ""
            self.say(f"{counted(len(self._working), 'host')} at work{which}: {', '.join(map(_state, last))}")
            self._progress(last[0])

    def _forget(self, host: str) -> None:
        self._working.pop(host, None)
        self._rows.discard(host)
        if self.bars:
            self.bars.remove(host)
            if unseen := next((each for each in self._working.values() if each.host not in self._rows), None):
                self._progress(unseen)


def _state(event: events.HostProgress) -> str:
    share = f" {100 * event.done_bytes // event.total_bytes}%" if event.total_bytes else ""
    return event.host + share + ("" if event.state == RECEIVING else f" ({event.state})")


def _outcome(event: events.HostDone) -> str:
    paths = ", ".join(map(printable, event.paths[:NAMED])) + (", ..." if len(event.paths) > NAMED else "")
    if event.shared_with:
        return f"{paths} is the copy that {event.shared_with} verified"
    fetched = f"fetched {size_text(event.fetched_bytes)}" if event.fetched_bytes else "nothing to fetch"
    if 0 < event.saved_bytes < event.fetched_bytes:
        fetched += f" as {size_text(event.fetched_bytes - event.saved_bytes)}"
    return f"{paths} ({fetched}, {event.seconds:.1f} s){removals(event.removed_files)}"
