"""The sender's display of its receivers: a bar each on a terminal, and elsewhere a line now and then."""

import heapq
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from ... import events
from ...text import counted, receiver_text, size_text

if TYPE_CHECKING:
    from .bars import Bars

MAX_BARS = 10  # so that they fit a terminal
LINE_SECONDS = 10.0  # between progress lines, which usually go to a log
NAMED = 3  # receivers in a line

ReceiverEvent = events.ReceiverProgress | events.ReceiverFailed | events.Confirmed | events.Reconfirmed


class ReceiverRows:
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._working: dict[str, events.ReceiverProgress] = {}
        self._shown: set[str] = set()
        self._line_due = 0.0

    def show(self, event: ReceiverEvent, bars: "Bars | None", *, is_stream: bool = False) -> None:
        say, name = self._say, _name(event)
        if isinstance(event, events.ReceiverProgress):
            self._progress(event, bars)
            return
        self._working.pop(event.peer, None)
        self._shown.discard(event.peer)
        if bars:
            bars.remove(event.peer)
        match event:
            case events.Confirmed():
                # Of a live stream it may have had only the end.
                what = "has reached the end" if is_stream else "has everything"
                say(f"receiver {name} {what} ({event.receivers} so far)")
            case events.Reconfirmed():
                say(f"receiver {name} checked a copy that is counted already (still {event.receivers})")
            case events.ReceiverFailed():
                say(f"receiver {name} failed: {event.reason}")

    def _progress(self, event: events.ReceiverProgress, bars: "Bars | None") -> None:
        now = time.monotonic()
        if not self._working:
            self._line_due = now + LINE_SECONDS
        if event.peer not in self._working and not bars:
            self._say(f"receiver {_name(event)} has joined")
        self._working[event.peer] = event
        if bars:
            if event.peer in self._shown or len(self._shown) < MAX_BARS:
                self._shown.add(event.peer)
                bars.update(event.peer, _name(event), event.done_bytes, event.total_bytes)
        elif now >= self._line_due and event.total_bytes:
            self._line_due = now + LINE_SECONDS
            last = heapq.nsmallest(NAMED, self._working.values(), key=lambda each: each.done_bytes)
            shares = ", ".join(
                f"{_name(each)} {100 * each.done_bytes // event.total_bytes}%" for each in last
            )
            which = "; the slowest" if len(self._working) > NAMED else ""
            self._say(
                f"{counted(len(self._working), 'receiver')} fetching {size_text(event.total_bytes)}{which}: {shares}"
            )


def _name(event: ReceiverEvent) -> str:
    return receiver_text(event.peer, event.name, event.address)
