"""The recent beacons, what was sent before each, and the loss that listeners report of it."""

from dataclasses import dataclass, field
from math import inf

from .listener_sample import worst_of_most
from .rate import Rate
from .wire import PER_MILLE, Feedback

MEMORY_SECONDS = 0.45  # an answer to an older beacon says nothing about now
ANSWERED_SHARE = 0.75
ANSWER_TIMEOUT_BEACONS = 2  # beacons, for the answers that are missing


@dataclass(slots=True)
class _Round:
    began: float
    ended: float = inf
    busy_seconds: float = 0.0
    sent: int = 0
    losses: list[int] = field(default_factory=list)


class BeaconRounds:
    """A round is numbered by the beacon that ends it."""

    def __init__(self, now: float) -> None:
        self.rate = Rate()
        self.serial = 0
        self.sent = 0
        self._rounds: dict[int, _Round] = {}
        self._current = _Round(now)
        self._judged = 0
        self._busy_since: float | None = None

    @property
    def oldest(self) -> int:
        return next(iter(self._rounds), self.serial + 1)

    @property
    def began(self) -> float:
        return self._current.began

    @property
    def has_sent(self) -> bool:
        """Since the last beacon."""
        return self._current.sent > 0

    def on_sent(self, pieces: int, now: float) -> None:
        """Those before have left by now. 0 if there is nothing to follow them."""
        if self._busy_since is not None:
            self._current.busy_seconds += now - self._busy_since
        self._busy_since = now if pieces else None
        self._current.sent += pieces
        self.sent += pieces

    def forget(self, now: float) -> None:
        """The latest beacon's answers always count: it may be the source that was held up."""
        while self.oldest < self.serial and self._rounds[self.oldest].ended < now - MEMORY_SECONDS:
            del self._rounds[self.oldest]

    def end(self, now: float) -> None:
        busy = self._busy_since is not None
        self.on_sent(0, now)
        self.serial += 1
        self._current.ended, self._busy_since = now, now if busy else None
        self._rounds[self.serial], self._current = self._current, _Round(now)

    def on_feedback(self, feedback: Feedback) -> None:
        if feedback.sampled and feedback.since < feedback.serial:
            self._rounds[feedback.serial].losses.append(feedback.recent_loss)

    def judge(self, answers: float, now: float) -> None:
        """Tell the rate of each round that has most of the `answers` expected, or will get no more."""
        for serial in range(max(self._judged + 1, self.oldest), self.serial + 1):
            each = self._rounds[serial]
            if len(each.losses) < ANSWERED_SHARE * answers and serial > self.serial - ANSWER_TIMEOUT_BEACONS:
                return
            self._judged = serial
            if each.losses and each.sent:
                loss = worst_of_most(each.losses) / PER_MILLE
                self.rate.on_round(each.began, each.busy_seconds, each.sent, loss, now)
