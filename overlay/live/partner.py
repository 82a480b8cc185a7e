"""What the mesh knows of one neighbour."""

from enum import IntEnum
from math import inf

from ..actions import Action, Send
from ..transfer.neighbour import Neighbour
from ..wire.messages import STRIPES, Message, Offer, Ping

NEVER = 255  # in an offer: no weight is enough
UNKNOWN_ROUND_TRIP_SECONDS = 0.2  # long, so that a measured neighbour is preferred
ANSWER_SECONDS = 0.2  # and two round trips; a busy but healthy peer answers within that
PROBE_SECONDS = 0.5  # between pings to one neighbour


class Urgency(IntEnum):
    """How much a child needs a stripe. The greater the need, the further a parent stretches its uplink."""

    SPARE = 0  # it has four others
    BETTER = 1  # it has this one, or another, by a longer route
    NEEDED = 2
    DESPERATE = 3  # it has looked in vain for a while
    NONE = 4  # in an offer: there is no room for anyone


NO_OFFER = Offer(0, bytes(STRIPES), bytes([Urgency.NONE] * STRIPES), bytes([NEVER] * STRIPES), False)


class Partner:
    def __init__(self, neighbour: Neighbour, actions: list[Action], now: float) -> None:
        self.neighbour = neighbour
        self.link = neighbour.link
        self.offer = NO_OFFER
        self.offer_at = now
        self.told: Offer | None = None  # our last offer to it
        self.told_at = now
        self.backoff = [now] * STRIPES  # until when each stripe is not asked of it
        self.refused_at = -inf  # when it last failed to repair
        self.used_at = now  # when the link last carried a subscription
        self.arrivals: list[tuple[int, float]] = []  # pushes for the next receipt: serial and time
        self._actions = actions
        self._asked_at = -inf

    @property
    def round_trip(self) -> float:
        return self.neighbour.pipeline.round_trip or UNKNOWN_ROUND_TRIP_SECONDS

    @property
    def is_awaited(self) -> bool:
        return self.neighbour.heard_at < self._asked_at

    def is_unresponsive(self, now: float) -> bool:
        return self.is_awaited and now - self._asked_at > ANSWER_SECONDS + 2 * self.round_trip

    def expect(self, asked_at: float) -> None:
        """It was sent something then that calls for an answer."""
        if not self.is_awaited:
            self._asked_at = max(self._asked_at, asked_at)

    def probe(self, now: float) -> None:
        if not self.is_awaited and now - self._asked_at > PROBE_SECONDS:
            self._asked_at = now
            self.send(Ping(int(now * 1e6)))

    def send(self, message: Message) -> None:
        self._actions.append(Send(self.link, message))
