"""One stripe from one parent, and how promptly it comes."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from ..wire.messages import ENDLESS, Subscribe
from .partner import Partner

# How much later than its generation's first stripe this one may come, besides a round trip.
DUE_SECONDS = 0.1  # then the parent is pinged
OVERDUE_SECONDS = 0.8  # then others are asked; until then, one repair further up may serve all below it
IDLE_SECONDS = 1.5  # if the parent that brings small generations is gone, nothing else tells of them
# A parent that declines or withholds only some generations never falls silent, and would be kept for good.
MOST_MISSED_SHARE = 0.5  # of the generations that others could supply
_GAIN = 1 / 10  # of each generation in that share


@dataclass(slots=True, eq=False)
class StripeSubscription:
    partner: Partner
    config: Subscribe
    since: float
    start: int
    as_primary: bool
    stop: int = ENDLESS
    path: Sequence[bytes] = ()  # empty until it is accepted
    leaving: bool = False  # the parent has given notice
    broken: bool = False  # somebody above is looking for a parent
    late: bool = False  # the parent is silent, or keeps missing generations
    misses: float = 0.0
    owed_since: float = inf  # nothing has come since a generation was first heard of then

    @property
    def timeout(self) -> float:
        return self.partner.round_trip + OVERDUE_SECONDS

    @property
    def is_sound(self) -> bool:
        return not (self.leaving or self.late)

    def on_push(self) -> None:
        self.owed_since, self.misses = inf, self.misses * (1 - _GAIN)

    def on_miss(self) -> None:
        if not self.broken:
            self.misses += (1 - self.misses) * _GAIN

    def review(self, now: float) -> None:
        """Silence may be the fault of any peer above. A ping tells whether it is the parent's."""
        silence = now - self.owed_since
        idle = self.config.lead and now - self.partner.neighbour.heard_at > IDLE_SECONDS
        if silence > self.partner.round_trip + DUE_SECONDS or idle:
            self.partner.probe(now)
        self.late = (
            self.partner.is_unresponsive(now) or self.misses > MOST_MISSED_SHARE or silence > 2 * self.timeout
        )
