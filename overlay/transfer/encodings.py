"""Tells the source which generations are wanted next, so that it compresses those, and no others.

In a compressed swarm, a generation cannot be opened until the source has settled its encoding in a signed batch.
Each peer passes its own and its neighbours' requests to its uplink, once. See docs/internals/compression.md.
"""

from collections.abc import Callable, Iterable
from itertools import islice

from ..ranges import Ranges, chunks, pairs
from ..wire import messages as m
from .component import Component, PeerContext
from .neighbour import Neighbour
from .picker import PiecePicker


class EncodingRequests(Component):
    """The source takes generations out of `compressed` and `plain`, and settles them."""

    def __init__(
        self, context: PeerContext, picker: PiecePicker, uplink: Callable[[], Neighbour | None]
    ) -> None:
        self.handlers = {m.WantEncodings: self._on_want}
        self._context, self._picker, self._uplink = context, picker, uplink
        self._unasked = Ranges()
        self._unasked.update(pairs(context.layout.unsettled.edges))
        self.compressed, self.plain = self._asked = Ranges(), Ranges()
        self._news = Ranges(), Ranges()
        self._told: Neighbour | None = None

    def want(self, runs: Iterable[tuple[int, int]], *, plain: bool = False) -> None:
        """Ask for them `plain` where compressing would be in vain. The first request for a generation counts."""
        fresh = self._unasked.within(runs)
        for start, stop in fresh:
            self._unasked.remove(start, stop)
        for noted in (self._asked, self._news):
            noted[plain].update(fresh)

    def poll(self, now: float) -> None:
        if self._context.is_source or not (unsettled := self._context.layout.unsettled).edges:
            return
        self._look_ahead()
        if not (uplink := self._uplink()):
            return
        for plain, news in enumerate(self._news if uplink is self._told else self._asked):
            edges = [edge for run in unsettled.within(pairs(news.edges)) for edge in run]
            for some in chunks(edges, m.MAX_EDGES):
                self._context.send(uplink, m.WantEncodings(some, bool(plain)))
        self._news, self._told = (Ranges(), Ranges()), uplink

    def _look_ahead(self) -> None:
        """A window and a half ahead, once less than a window is left. So requests come in batches, and in time."""
        picker = self._picker
        self.want((each, each + 1) for each in picker.urgent if each < picker.hashed)
        ahead = [] if self._context.is_relay else list(islice(picker.lacking(), 3 * picker.width // 2))
        if any(each in self._unasked for each in ahead[: picker.width]):
            self.want((each, each + 1) for each in ahead)

    def _on_want(self, neighbour: Neighbour, want: m.WantEncodings, now: float) -> None:
        if len(want.edges) % 2:
            raise m.Violation("it asked for a bad run of encodings")
        self.want(pairs(want.edges), plain=want.plain)
