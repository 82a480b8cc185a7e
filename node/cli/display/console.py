"""Shows events: as JSON lines, or as a few plain lines and, on a terminal, progress bars."""

import contextlib
import json
import os
import queue
import sys
import threading
import time
from typing import TYPE_CHECKING, Any, Self, TextIO

from ... import events
from ...shell.commands import HookCutShort
from ...text import counted, printable, size_text
from .receivers import ReceiverEvent, ReceiverRows

if TYPE_CHECKING:
    from .bars import Bars

MAX_QUEUED_LINES = 1000  # past this the reader is too slow, and progress events are dropped
HASHING_LINE_SECONDS = 10.0  # where there is no bar


class Console:
    """Lines are written by a thread, so a reader that dawdles loses progress events and stalls no peer."""

    def __init__(
        self, as_json: bool, out: TextIO | None = None, *, hides_ticket: bool = False, from_urls: bool = False
    ) -> None:
        self.as_json = as_json
        self.settled = False  # stopping now would leave nothing undone
        self.was_signalled = False
        self.bars: Bars | None = None
        self.parting_words = ""  # for an interruption
        self._hides_ticket = hides_ticket
        self._reading = "downloading" if from_urls else "hashing"  # what a `hashing` event is called
        self._hashing_due = time.monotonic() + 1
        self._out = out or sys.stdout
        self._lines: queue.Queue[tuple[TextIO, str] | None] = queue.Queue()
        self._writer = threading.Thread(target=self._write, daemon=True)

    def __enter__(self) -> Self:
        if not self.as_json and sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            from .bars import Bars

            self.bars = Bars()
        self._writer.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close_bars()
        if kind is KeyboardInterrupt:
            self.interrupted()
        self.close(1.0 if kind is KeyboardInterrupt else None)

    def close(self, timeout: float | None) -> None:
        """Wait for the last lines to be written."""
        self._lines.put(None)
        self._writer.join(timeout)

    def __call__(self, event: events.Event) -> None:
        if not self.as_json:
            self.show(event)
        elif self._lines.qsize() < MAX_QUEUED_LINES or not isinstance(
            event,
            events.Progress | events.ReceiverProgress | events.HostProgress | events.Joined | events.Left,
        ):
            self.record(event.as_dict())

    def show(self, event: events.Event) -> None:
        match event:
            case events.Hashing() if self.bars:
                label = self._reading if event.done_bytes else "listing"
                self.bars.update("", label, event.done_bytes, event.total_bytes or None)
            case events.Hashing() if event.done_bytes and time.monotonic() >= self._hashing_due:
                self._hashing_due = time.monotonic() + HASHING_LINE_SECONDS
                self.say(f"{self._reading}: {size_text(event.done_bytes)} of {size_text(event.total_bytes)}")
            case events.Resolved():
                self.say(f"{event.url} is at commit {event.commit}")
            case events.Http():
                self.say(event.url)
            case events.Waiting() if event.command and not self._hides_ticket:
                self.say(f"{event.message} to run: {event.command}")
            case events.Waiting():
                self.say(event.message)
            case events.Warned():
                self.say(f"warning: {event.message}")
            case events.Planned():
                self.result(
                    f"{event.host}{': ' * bool(event.host)}{event.action} {printable(event.path, 5000)}"
                )
            case events.Previewed():
                counts = ", ".join(f"{action} {count:,}" for action, count in event.counts.items() if count)
                plan = f"it would {counts}" if counts else "it is up to date"
                self.say(f"{event.host}{': ' * bool(event.host)}dry run, so nothing was changed; {plan}")

    def record(self, fields: dict[str, Any]) -> None:
        self._lines.put((self._out, json.dumps(fields)))

    def result(self, line: str) -> None:
        """A line for standard output."""
        if self.bars and self._out.isatty():
            self.bars.print(line)
        else:
            self._lines.put((self._out, line))

    def say(self, line: str) -> None:
        if self.bars:
            self.bars.print(line)
        else:
            self._lines.put((sys.stderr, line))

    def fail(self, message: str) -> None:
        self.close_bars()
        if self.as_json:
            self.record({"event": "error", "message": message})
        if not (self.as_json and self._out is sys.stderr):
            self.say(f"shiftcast: {message}")

    def interrupted(self) -> None:
        if self.parting_words and not self.settled and not self.as_json:
            self.say(f"interrupted; {self.parting_words}")

    def close_bars(self) -> None:
        if self.bars:
            self.bars.close()
            self.bars = None

    def _write(self) -> None:
        for stream, line in iter(self._lines.get, None):
            data = (line + "\n").encode(stream.encoding or "utf-8", "backslashreplace")
            with contextlib.suppress(OSError):  # nobody is reading, which is no reason to drop the swarm
                while data:
                    data = data[os.write(stream.fileno(), data) :]


class PeerConsole(Console):
    def __init__(
        self, as_json: bool, *, sending: bool = False, saving: bool = False, **keywords: Any
    ) -> None:
        super().__init__(as_json, **keywords)
        self._sending = sending
        self._saving = saving
        self._receivers = ReceiverRows(self.say)
        self._complete = False
        self._is_stream = False
        self._version = ""
        self._checking = False  # the hashing bar is up, and keeps its place until some bytes are done

    def __call__(self, event: events.Event) -> None:
        if isinstance(event, events.Complete):
            self.settled = self._complete = True
        elif isinstance(event, HookCutShort):
            self.settled, self.parting_words = False, ""
        elif isinstance(event, events.NewVersion):
            self._version = f"version {event.version}: "
            self.settled &= not self._saving
        elif isinstance(event, events.Hashing):
            self._checking = not self._sending
        elif self._saving and isinstance(event, events.Progress) and event.total_bytes and event.done_bytes:
            self.parting_words = "progress is kept, so the same command resumes"
        elif isinstance(event, events.Progress):
            self._is_stream = event.total_bytes is None
        super().__call__(event)

    def show(self, event: events.Event) -> None:
        match event:
            case events.TicketReady():
                self.result(event.ticket)
            case events.Progress() if self._checking and not event.done_bytes:
                pass
            case events.Progress() if self.bars and not self._complete:
                note = counted(event.neighbours, "peer")
                # On a slow link a generation takes minutes, so the bar also moves for what is not verified yet.
                arrived = min(event.traffic.source_bytes + event.traffic.peer_bytes, event.total_bytes or 0)
                label = "sending" if self._sending else "receiving"
                self.bars.update("", label, max(event.done_bytes, arrived), event.total_bytes, note)
            case _ if isinstance(event, ReceiverEvent):
                self._receivers.show(event, self.bars, is_stream=self._is_stream)
            case events.NewVersion() if self._sending:
                self.say(f"published version {event.version}")
            case events.Banned():
                self.say(f"warning: peer {event.peer[:8]} sent wrong data, and is banned")
            case events.Skipped():
                self.say(f"warning: skipped {counted(event.generations, 'generation')}: {event.reason}")
            case events.Complete():
                self.close_bars()
                shown = ", ".join(map(printable, event.paths[:3])) + (", ..." if len(event.paths) > 3 else "")
                self.say(self._version + self._outcome(event) + (f": {shown}" if shown else ""))
            case _:
                super().show(event)

    def _outcome(self, event: events.Complete) -> str:
        total, took = event.total_bytes, f"in {event.seconds:.1f} s"
        traffic, saved = event.traffic, event.traffic.saved_bytes
        moved = traffic.uploaded_bytes if self._sending else traffic.source_bytes + traffic.peer_bytes
        took = f"as {size_text(moved)} {took}" if saved else took
        if self._sending:
            sent = min(total, moved + saved)
            if self._is_stream and sent < total:
                share = f"only {size_text(sent)}" if sent else "none"
                return f"the stream ended after {size_text(total)} {took}; {share} of it went to a receiver"
            rest = f"; the receivers had the other {size_text(total - sent)}" if sent < total else ""
            return f"sent {size_text(sent)} {took}{rest}"
        kept = total - event.fetched_bytes
        rest = f" ({size_text(kept)} was already there)" if kept else ""
        return f"received {size_text(event.fetched_bytes)} {took}{rest}{removals(event.removed_files)}"


def removals(count: int) -> str:
    return f", and removed {counted(count, 'file')}" if count else ""
