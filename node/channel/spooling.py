"""Decides when a channel's sender copies what changes aside, so that a slow receiver can finish its version."""

from collections import deque
from collections.abc import Callable, Iterable

from .. import events
from ..source.source import Source
from ..source.spool import Spool
from ..tasks import blocking
from ..text import reason_for
from .stragglers import Stragglers

STABLE_VERSIONS = 8  # what has outlasted so many when the copying begins is taken to stay


class Spooling:
    """It begins once files have changed under a receiver, and lasts while some receiver is outrun."""

    def __init__(self, stragglers: Stragglers, emit: events.Listener) -> None:
        self._stragglers = stragglers
        self._emit = emit
        self._history: deque[bytearray] = deque(maxlen=STABLE_VERSIONS)  # the hashes of the last versions
        self._spool: Spool | None = None
        self._has_warned = False

    def note(self, published: Source) -> None:
        self._history.append(published.manifest.hashes)

    async def cover(self, source: Source, others: Iterable[Source]) -> None:
        """`source` is hashed, and the `others` are still served. Raises SourceChangedError. One call at a time."""
        wanted, needed = self._stragglers.are_outrun, [each.manifest for each in (source, *others)]

        def copy(progress: Callable[[int, int], None]) -> None:
            self._spool = self._spool or Spool(bytes(self._history[0]))
            source.fall_back_on(self._spool)
            self._spool.retain(needed)
            if wanted:
                self._spool.add(source.manifest, source.read, lambda: progress(0, 0))

        try:
            if self._spool or (wanted and self._stragglers.have_lost):
                await blocking(copy)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                cause = f"its changes cannot be copied aside: {reason_for(error)}"
                advice = "set TMPDIR to a folder with more room"
                self._emit(events.Warned(f"slow followers may finish no version, as {cause}; {advice}"))

    def close(self) -> None:
        if self._spool:
            self._spool.close()
