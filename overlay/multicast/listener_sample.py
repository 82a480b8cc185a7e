"""The source's view of its listeners. It goes by most of them: the worst quarter is left to the swarm."""

from collections.abc import Iterable
from math import ceil
from typing import NamedTuple

from ..ranges import Ranges
from . import runs
from .wire import PER_MILLE, Feedback

SAMPLE = 32  # answers wanted to a beacon, of each of the two kinds
MOST_ONE_IN = 1024
STUCK_ADVANTAGE = 16  # the most by which a stuck listener's chance exceeds another's
MAX_LISTENERS = 512
# A listener that loses more than this multiple of the typical loss, plus the allowance, gets no repair of its own.
LOSS_FACTOR, LOSS_ALLOWANCE = 2, 0.03 * PER_MILLE


class ListenerState(NamedTuple):
    feedback: Feedback
    wants: Ranges


def worst_of_most(values: Iterable[int]) -> int:
    """The highest that is left once the highest quarter is set aside; of two, the lower. 0 of none."""
    ordered = sorted(values)
    return ordered[(len(ordered) - 1) * 3 // 4] if ordered else 0


class ListenerSample:
    def __init__(self) -> None:
        self.members: dict[bytes, ListenerState] = {}  # the sample: each one's latest answer
        self.one_in = self.stuck_one_in = 1
        self._answers = [0, 0]  # since the last beacon: of the stuck, and of the sample
        self._tolerance = float(PER_MILLE)

    @property
    def wanting(self) -> list[ListenerState]:
        return [each for each in self.members.values() if each.wants.edges]

    @property
    def quorum(self) -> int:
        """So many are more than the quarter that may be left behind."""
        count = len(self.wanting)
        return count - max(0, count - 1) * 3 // 4

    @property
    def limit(self) -> int:
        """Most have room for the generations before this one."""
        return -worst_of_most(-each.feedback.limit for each in self.wanting)

    def add(self, feedback: Feedback) -> bool:
        """False for a repeat, and for a listener too many."""
        last = self.members.get(feedback.listener)
        if last and feedback.serial <= last.feedback.serial:
            return False
        self._answers[feedback.sampled] += 1
        if feedback.sampled:
            if not last and len(self.members) >= MAX_LISTENERS:
                return False
            self.members[feedback.listener] = ListenerState(feedback, runs.union(feedback.wants))
        return True

    def keeps_up(self, feedback: Feedback) -> bool:
        return feedback.usual_loss <= self._tolerance

    def review(self, oldest: int) -> None:
        """Before each beacon. Answers to those before `oldest` no longer count."""
        self.members = {name: each for name, each in self.members.items() if each.feedback.serial >= oldest}
        typical = worst_of_most(each.feedback.usual_loss for each in self.members.values())
        self._tolerance = LOSS_FACTOR * typical + LOSS_ALLOWANCE
        stuck, sampled = self._answers
        self.one_in = _thinned(self.one_in, sampled)
        self.stuck_one_in = max(_thinned(self.stuck_one_in, stuck), ceil(self.one_in / STUCK_ADVANTAGE))
        self._answers = [0, 0]


def _thinned(one_in: int, answers: int) -> int:
    if answers > 1.5 * SAMPLE:
        return min(ceil(one_in * answers / SAMPLE), MOST_ONE_IN)
    return max(1, one_in * 2 // 3) if answers < SAMPLE / 2 else one_in
