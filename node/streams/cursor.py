"""Walks verified generations in order, as they arrive."""

import time
from math import inf

from ...overlay.layout import Kind
from ...overlay.live.mesh import Mesh
from .. import events
from ..data.storage import Buffer
from ..errors import ShiftcastError
from ..session.transfer import Transfer

SLOW_READER = "the reader of the output is slower than the stream"
CUT_OFF = "this peer was stopped or cut off for longer than the stream is kept"
SKIP_EVENT_SECONDS = 2.0  # the least between two events; the skips between them add up


class Cursor:
    """Of a file or a lossless stream, from the start. One that falls behind the stream fails."""

    def __init__(self, transfer: Transfer) -> None:
        self._transfer = transfer
        self._layout = transfer.layout
        self.position = self._layout.manifest_generations

    async def next(self) -> Buffer | None:
        """The next generation, or None at the end."""
        await self._transfer.until(lambda: True)  # raises if the transfer has failed
        while not self._catch_up():
            await self._transfer.changed()
        if self._data() is None:
            return None
        data = await self._transfer.read(self.position)
        self.position += 1
        return data

    def _data(self) -> Buffer | None:
        return self._transfer.in_memory(self.position)

    def _catch_up(self) -> bool:
        """Move past what is gone. True if there is nothing to wait for."""
        layout = self._layout
        if self.position < layout.first:
            raise ShiftcastError(
                "the stream has moved on without this receiver; start every receiver first "
                "(send - --receivers N), or let them join late with send - --live"
            )
        ends = layout.plan.kind == Kind.FILES or layout.ended
        return (ends and self.position == layout.end - layout.ended) or self._data() is not None


class LiveCursor(Cursor):
    """Leaves out what the mesh has given up, and jumps to the edge if it falls out of the window."""

    def __init__(self, transfer: Transfer, mesh: Mesh, emit: events.Listener, position: int) -> None:
        super().__init__(transfer)
        self.position = position
        self._mesh = mesh
        self._emit = emit
        self._begun = self._waiting = False
        self._untold: dict[str, int] = {}  # generations skipped, by reason
        self._told_at = -inf

    async def next(self) -> Buffer | None:
        self._catch_up()
        self._waiting = True
        try:
            data = await super().next()
        finally:
            self._waiting = False
        if data is None:
            self._tell()
        return data

    def _catch_up(self) -> bool:
        layout, window = self._layout, self._mesh.window
        if not layout.hashes or window.start is None:
            return False
        if not self._begun:
            self._begun, self.position = True, max(self.position, window.start, layout.first)
        if self.position < layout.first:
            self._skip(max(layout.first, window.edge - 1), CUT_OFF if self._waiting else SLOW_READER)
        while self._data() is None and (reason := window.skipped.get(self.position)):
            self._skip(self.position + 1, reason)
        if self._untold and time.monotonic() - self._told_at >= SKIP_EVENT_SECONDS:
            self._tell()
        return super()._catch_up()

    def _skip(self, to: int, reason: str) -> None:
        self._untold[reason] = self._untold.get(reason, 0) + to - self.position
        self.position = to

    def _tell(self) -> None:
        untold, self._untold, self._told_at = self._untold, {}, time.monotonic()
        for reason, generations in untold.items():
            self._emit(events.Skipped(generations, reason))


def cursor_for(
    transfer: Transfer, emit: events.Listener = lambda _: None, *, at_edge: bool = False
) -> Cursor:
    """A live stream is read from where this peer joined it, or `at_edge` from its newest generation."""
    if mesh := transfer.mesh:
        return LiveCursor(transfer, mesh, emit, mesh.window.edge - 1 if at_edge else 0)
    return Cursor(transfer)
