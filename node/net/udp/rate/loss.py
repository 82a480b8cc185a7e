"""Tells the loss that a path has anyway from the loss that this sender causes."""

from dataclasses import dataclass
from math import log

from . import constants as c


@dataclass(slots=True)
class LossCount:
    sent: float = 0.0
    lost: float = 0.0

    @property
    def share(self) -> float:
        return self.lost / self.sent if self.sent else 0.0

    def __add__(self, other: "LossCount") -> "LossCount":
        return LossCount(self.sent + other.sent, self.lost + other.lost)

    def add(self, sent: float, lost: float, memory: float = float("inf")) -> None:
        """Older datagrams fade, so that the total stays within `memory`."""
        self.sent += sent
        self.lost += lost
        if self.sent > memory:
            self.lost *= memory / self.sent
            self.sent = memory

    def exceeds(self, other: "LossCount") -> bool:
        """Its share is higher than chance explains, by a likelihood-ratio test."""
        if not self.sent or not other.sent or self.share <= other.share:
            return False
        pooled = self + other
        return 2 * (self._fit() + other._fit() - pooled._fit()) > c.OVERFLOW_DEVIATIONS**2

    def _fit(self) -> float:
        return sum(part * log(part / self.sent) for part in (self.lost, self.sent - self.lost) if part > 0)


_MOST_RANDOM = LossCount(c.LOSS_MEMORY_DATAGRAMS, c.LOSS_MEMORY_DATAGRAMS * c.MAX_RANDOM_LOSS)


class Loss:
    """Random loss is what remains while the sender holds back. Whatever comes on top is an overflow."""

    def __init__(self) -> None:
        self.recent = LossCount()
        self.draining = LossCount()
        self._plain = LossCount()  # of the rounds with no overflow, since repair for one would feed it
        self.last_round = LossCount()
        self._round = LossCount()
        self._round_judged = LossCount()  # those of the round that may show a new overflow
        self._round_draining = LossCount()  # and of these, those that left in a drain

    @property
    def random(self) -> float:
        """The share to send repair for."""
        return min(self._plain.share, c.MAX_RANDOM_LOSS)

    @property
    def room(self) -> float:
        """The share of the latest datagrams that the queue had room for."""
        latest = self._round if 2 * self._round.sent > self.last_round.sent else self._round + self.last_round
        return min((1 - latest.share) / (1 - min(self.draining.share, c.MAX_RANDOM_LOSS)), 1.0)

    def add_probes(self, sent: int, lost: int) -> None:
        """They give the random loss before the start can overflow a short queue."""
        self.recent.add(sent, lost, c.LOSS_MEMORY_DATAGRAMS)
        self.draining.add(sent, lost, c.LOSS_MEMORY_DATAGRAMS)
        self._plain.add(sent, lost, c.LOSS_MEMORY_DATAGRAMS)

    def add(self, sent: int, lost: int, *, draining: bool, answered: bool) -> None:
        """`answered` datagrams left before the rate was last cut for an overflow, and do not cut it again."""
        self.recent.add(sent, lost, c.LOSS_MEMORY_DATAGRAMS)
        self._round.add(sent, lost)
        if not answered:
            self._round_judged.add(sent, lost)
            if draining:
                self._round_draining.add(sent, lost)

    def end_round(self, *, starting: bool) -> bool:
        """True if the queue has overflowed. A round at the start counts as a drain, as there has been none."""
        judged = self._round_judged
        overflowed = judged.exceeds(self.draining) or judged.exceeds(_MOST_RANDOM)
        if not overflowed:
            self._plain.add(judged.sent, judged.lost, c.LOSS_MEMORY_DATAGRAMS)
        draining = judged if starting and not overflowed else self._round_draining
        self.draining.add(draining.sent, draining.lost, c.LOSS_MEMORY_DATAGRAMS)
        self.last_round = self._round
        self._round, self._round_judged, self._round_draining = LossCount(), LossCount(), LossCount()
        return overflowed
