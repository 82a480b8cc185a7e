"""The receivers that a lossless stream must not outrun."""

import time
from collections import defaultdict
from collections.abc import Callable

from ...overlay.reports import GONE, Roster
from ...overlay.wire.messages import Report
from .. import events
from ..options import DEFAULT_TIMEOUT

HOLD_UP_SECONDS = 5.0  # in all, before a receiver is named
REPEAT_SECONDS = 60.0
QUIET_SECONDS = 2.0  # four heartbeats


class Audience:
    """Without a `timeout`, one whose reader pauses is waited for, as by a pipe. A silent one never is for long."""

    def __init__(
        self, roster: Roster, timeout: float | None, emit: events.Listener, name: Callable[[Report], str]
    ) -> None:
        self._roster = roster
        self.losses = ""  # for the end of a message
        self._timeout = timeout
        self._silence = timeout or DEFAULT_TIMEOUT
        self._emit = emit
        self._name = name
        self._heard: dict[bytes, tuple[int, float]] = {}
        self._lost: set[bytes] = set()
        self._grace: dict[bytes, float] = defaultdict(lambda: HOLD_UP_SECONDS)
        self._held_at: float | None = None
        self._stuck: dict[tuple[bytes, int], float] = {}  # seconds, by receiver and position

    def present(self, first: int) -> list[Report]:
        """The unfinished receivers. One that needs a generation before `first` came late."""
        now, present = time.monotonic(), []
        for peer, report in self._roster.reports.items():
            if peer in self._lost or report.finished or not first <= report.position < GONE:
                continue
            serial, heard_at = self._heard.get(peer, (-1, now))
            if serial != report.serial:
                heard_at = now
                self._heard[peer] = report.serial, now
            if now - heard_at > self._silence:
                self._leave(report, f"has been silent for {self._silence:g} s")
            elif self._timeout and self._stuck.get((peer, report.position), 0) > self._timeout:
                self._leave(report, f"has a reader that has taken nothing for {self._timeout:g} s")
            else:
                present.append(report)
        return present

    def have_reached(self, present: list[Report], needed: int, end: int) -> bool:
        """Those that have not reached `needed` are named, once they stand still or others wait at `end`."""
        now = time.monotonic()
        behind = [each for each in present if each.position < needed]
        held, self._held_at = now - (self._held_at or now), now if behind else None
        others_wait = any(max(needed, end) <= each.position for each in present)
        stuck = [(each.peer, each.position) for each in behind if each.failure]
        self._stuck = {each: self._stuck.get(each, -held) + held for each in stuck}
        for report in behind:
            silent = now - self._heard[report.peer][1] > QUIET_SECONDS
            self._grace[report.peer] -= held if silent or report.failure or others_wait else 0
            if self._grace[report.peer] < 0:
                self._grace[report.peer] = REPEAT_SECONDS
                self._warn(report, f"holds up the stream: {self._cause(report, silent)}")
        return not behind

    def _cause(self, report: Report, silent: bool) -> str:
        if silent:
            return f"it is silent, and will be left behind after {self._silence:g} s (--timeout)"
        if not report.failure:
            return "its link or its reader is slower than the others'"
        if self._timeout:
            return f"its reader takes nothing, and will be left behind after {self._timeout:g} s (--timeout)"
        return "its reader takes nothing; with --timeout it would be left behind"

    def _leave(self, report: Report, why: str) -> None:
        self._lost.add(report.peer)
        self._warn(report, f"{why}; going on without it")
        self.losses = self.losses or f"; receiver {self._name(report)} {why}"

    def _warn(self, report: Report, what: str) -> None:
        self._emit(events.Warned(f"receiver {self._name(report)} {what}"))
