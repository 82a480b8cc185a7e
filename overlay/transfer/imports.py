"""Which generations this peer fetches from other sites: all as the importer, or those that the importer misses."""

from collections.abc import Sequence
from statistics import median

from ..wire.messages import MAX_PACE
from .neighbour import Neighbour
from .picker import PiecePicker

SITE_ROUND_TRIP_SECONDS = 0.012  # a peer with nobody as near as this is in no site
TURN_SECONDS = 1.0  # the least that each importer before us is waited for
LAGGING_TURNS = 6  # that one generation may stand still, while the importer brings others: it may be next
TURN_LATENCIES = 2  # of a far link, that a turn must cover, or a slow exit would be taken for a dead importer


class Imports:
    """A site's first gateway imports. What does not come for a turn, the next one takes over, and then anybody.

    Even the importer leaves alone what a near neighbour offers, for one turn: it may have crossed already.
    """

    def __init__(self, picker: PiecePicker, neighbours: dict[int, Neighbour]) -> None:
        self.latency: float | None = None  # of a typical far link
        self.is_wide = False  # the exits are not the limit, so the gateways take the generations in turn
        self.is_open = False  # or there are no gateways at all, and every generation is ours
        self.fed_at = 0.0  # by a near neighbour
        self.pace = 0  # our turn should last 2 ** pace times TURN_SECONDS
        self.turn_seconds = TURN_SECONDS  # as the site's slowest gateway has it
        self._picker = picker
        self._neighbours = neighbours
        self._position, self._gateways = 0, 1
        self._taken: set[int] = set()
        self._waiting: dict[tuple[int, int], float] = {}  # generation and rank -> since when it has had that

    @property
    def is_importing(self) -> bool:
        return self.is_wide or not self._position or self.has_taken_over

    @property
    def has_taken_over(self) -> bool:
        return bool(self._taken)

    def assign(self, own: bytes, gateways: Sequence[bytes], pace: int) -> None:
        self._position = gateways.index(own) if own in gateways else len(gateways) and len(gateways) + 1
        self._gateways = max(1, len(gateways))
        self.turn_seconds = TURN_SECONDS * 2**pace

    def widen(self, *, keep_gateways: bool) -> None:
        self.is_wide, self.is_open = True, not keep_gateways

    def ours(self, generations: set[int]) -> set[int]:
        """Those to ask a far neighbour for."""
        if self.is_open:
            return generations
        rotation = self._gateways if self.is_wide else 1
        # Once the source has one round for all sites, its own must not ask it for a second copy.
        near = [
            each.offers
            for each in self._neighbours.values()
            if each.reliable and not each.far and not (self.is_wide and each.is_source)
        ]
        return {
            generation
            for generation in generations
            if generation in self._taken
            or (
                (self._position == generation % rotation or generation in self._picker.urgent)
                and not any(generation in offers for offers in near)
            )
        }

    def review(self, far: Sequence[Neighbour], now: float) -> None:
        partials = self._picker.open
        self._taken &= partials.keys()
        self._measure(far, now)
        if self.is_open:
            return
        offered = set().union(*(each.offers for each in far if not each.is_source)) - self._taken
        waiting, self._waiting = self._waiting, {}
        turn = max(1, self._position) * self.turn_seconds
        timeout = turn if now - self.fed_at > turn else LAGGING_TURNS * turn
        for generation, partial in partials.items():
            if generation in offered and partial.unrequested:
                progress = generation, partial.requested.rank
                self._waiting[progress] = waiting.get(progress, now)
                if now - self._waiting[progress] >= timeout:
                    self._taken.add(generation)

    def _measure(self, far: Sequence[Neighbour], now: float) -> None:
        pipelines = [each.pipeline for each in far]
        latencies = [each.latency for each in pipelines if each.latency]
        self.latency = median(latencies) if latencies else None
        # Until a packet has come, the youngest request shows how long one takes at least.
        first = min(
            (now - request.asked_at for each in pipelines for request in each.requests.values()), default=0
        )
        turns = TURN_LATENCIES * (self.latency or first) / TURN_SECONDS
        if turns > 2**self.pace:
            self.pace = min(self.pace + 1, MAX_PACE)
        elif turns < 2**self.pace / 4:
            self.pace = max(self.pace - 1, 0)
