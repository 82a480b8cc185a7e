"""One stripe from one parent, and how promptly it comes."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from ..wire.messages import ENDLESS, Address, Subscribe
from .partner import Partner

LEAST_PATIENCE = 0.1  # past its usual lag, before a neighbour with uplink to spare is asked
MOST_PATIENCE, HOP_PATIENCE = 0.7, 0.15  # and before anybody is; one repair above serves all below
QUEUE_PATIENCE = 2.5
IDLE_SECONDS = 1.5  # if the parent that brings small generations is gone, nothing else tells of them
MOST_MISSES = 0.5  # of the generations that others could supply
_GAIN = 1 / 10


@dataclass(slots=True, eq=False)
class StripeSubscription:
    partner: Partner
    terms: Subscribe
    since: float
    start: int
    lag: float  # seconds by which it comes after the generation's first stripe
    as_home: bool
    spread: float = 0.02
    stop: int = ENDLESS
    path: Sequence[bytes] = ()  # empty until it is accepted
    above: Sequence[tuple[bytes, tuple[Address, ...]]] = ()
    leaving: bool = False  # the parent has given notice
    broken: bool = False  # somebody above is looking for a parent
    late: bool = False  # the parent is silent, or keeps missing generations
    misses: float = 0.0
    newest: int = -1  # the last generation that it has brought
    newest_at: float = -inf
    owed_since: float = inf  # nothing has come since a generation was first heard of then

    @property
    def patience(self) -> float:
        return self.lag + max(3 * self.spread, LEAST_PATIENCE)

    @property
    def most_patience(self) -> float:
        return self.patience + MOST_PATIENCE + HOP_PATIENCE * len(self.path)

    @property
    def is_sound(self) -> bool:
        return not (self.leaving or self.late)

    def overdue_at(self, generation: int, since: float) -> float:
        """A parent that is working through a queue will get to it, and a repair would be a duplicate."""
        due = since + self.most_patience
        return (
            due
            if generation < self.newest
            else max(due, min(self.newest_at + MOST_PATIENCE, since + QUEUE_PATIENCE))
        )

    def on_push(self, generation: int, lag: float | None, now: float) -> None:
        if generation > self.newest:
            self.newest, self.newest_at = generation, now
        self.owed_since, self.misses = inf, self.misses * (1 - _GAIN)
        if lag is not None:
            error = lag - self.lag
            self.lag += error * _GAIN
            self.spread += (abs(error) - self.spread) * _GAIN

    def on_miss(self) -> None:
        if not self.broken:
            self.misses += (1 - self.misses) * _GAIN

    def review(self, now: float) -> None:
        """Silence may be the fault of any peer above. A ping tells whether it is the parent's."""
        silence = now - self.owed_since
        idle = self.terms.lead and now - self.partner.neighbour.heard_at > IDLE_SECONDS
        if silence > self.patience or idle:
            self.partner.probe(now)
        self.late = self.partner.is_mute(now) or self.misses > MOST_MISSES or silence > 2 * self.most_patience
