"""Which generations this peer fetches from other sites: all as the importer, or those that the importer misses."""

from collections.abc import Sequence
from statistics import median

from ..wire.messages import MAX_PACE
from .neighbour import Neighbour
from .picker import PiecePicker

TURN_SECONDS = 1.0  # the least that each importer before us is waited for
LAGGING_TURNS = 6  # that one generation may stand still, while the importer brings others
LATENCIES = 2  # of a far link, that a working importer may take to bring a packet


class Imports:
    """A site's first gateway imports. What does not come for a turn, the next one takes over, and then anybody.

    Even the importer leaves alone what a near neighbour offers, for one turn.
    """

    def __init__(self, picker: PiecePicker, neighbours: dict[int, Neighbour]) -> None:
        self.latency: float | None = None  # of a typical far link
        self.is_open = False  # every generation is ours
        self.rotates = False  # the gateways take the generations in turn, since one uplink would be the limit
        self.fed_at = 0.0  # by a near neighbour
        self.pace = 0  # our turn should last 2 ** pace times TURN_SECONDS
        self.turn_seconds = TURN_SECONDS  # as the site's slowest gateway has it
        self._picker = picker
        self._neighbours = neighbours
        self._place, self._line = 0, 1
        self._taken: set[int] = set()
        self._waiting: dict[int, tuple[float, int]] = {}  # generation -> since when it has had this rank

    @property
    def is_importing(self) -> bool:
        return self.is_open or self.rotates or not self._place or self.has_taken_over

    @property
    def has_taken_over(self) -> bool:
        return bool(self._taken)

    def assign(self, own: bytes, line: Sequence[bytes], pace: int) -> None:
        self._place = line.index(own) if own in line else len(line) and len(line) + 1
        self._line = max(1, len(line))
        self.turn_seconds = TURN_SECONDS * 2**pace

    def ours(self, generations: set[int]) -> set[int]:
        """Those to ask a far neighbour for."""
        if self.is_open:
            return generations
        rotation = self._line if self.rotates else 1
        near = [each.offers for each in self._neighbours.values() if each.reliable and not each.far]
        return {
            generation
            for generation in generations
            if generation in self._taken
            or (
                (self._place == generation % rotation or generation in self._picker.urgent)
                and not any(generation in offers for offers in near)
            )
        }

    def review(self, far: Sequence[Neighbour], now: float, *, on_parole: bool) -> None:
        partials = self._picker.open
        self._taken &= partials.keys()
        self._measure(far, now)
        if self.is_open:
            return
        offered = set().union(*(each.offers for each in far if not each.is_source)) - self._taken
        waiting, self._waiting = self._waiting, {}
        idle = any(each.reliable and not each.is_source and not each.pipeline.asks for each in far)
        turn = max(1, self._place) * self.turn_seconds
        patience = turn if now - self.fed_at > turn else LAGGING_TURNS * turn
        for generation in sorted(offered & partials.keys()):
            since, rank = waiting.get(generation, (now, -1))
            if rank != partials[generation].promised.rank:
                self._waiting[generation] = now, partials[generation].promised.rank
            elif not idle or now - since < patience:
                self._waiting[generation] = since, rank
            elif any(self._can_add(each, generation, on_parole) for each in far if not each.is_source):
                self._taken.add(generation)
                idle = False

    def _can_add(self, neighbour: Neighbour, generation: int, on_parole: bool) -> bool:
        """An offer is only a hint until it is tried. One that proves empty is struck out."""
        partial = self._picker.open[generation]
        adds = generation in neighbour.whole or bool(
            neighbour.add_rows_to(partial.promised.copy(), generation, proven=on_parole)
        )
        if not (adds := adds and partial.unpromised > 0):
            neighbour.offers.discard(generation)
        return adds

    def _measure(self, far: Sequence[Neighbour], now: float) -> None:
        pipelines = [each.pipeline for each in far]
        latencies = [each.latency for each in pipelines if each.latency]
        self.latency = median(latencies) if latencies else None
        first = min((now - ask.asked_at for each in pipelines for ask in each.asks.values()), default=0)
        turns = LATENCIES * (self.latency or first) / TURN_SECONDS
        if turns > 2**self.pace:
            self.pace = min(self.pace + 1, MAX_PACE)
        elif turns < 2**self.pace / 4:
            self.pace = max(self.pace - 1, 0)
