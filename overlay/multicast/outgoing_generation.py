"""One generation on its way out: its plain pieces, then as many coded ones as the deficits call for."""

from typing import NamedTuple

from .wire import INDICES, Label, Shape

MOST_COPIES, MOST_EXTRA = 4, 16  # pieces of one block, so that no listener can hold a generation for ever
STRIDE = 159  # through INDICES: odd, so it meets each, and near the golden section, so it lingers in no run


class Cut(NamedTuple):
    """Pieces to send."""

    label: Label
    indices: range


class OutgoingGeneration:
    def __init__(self, generation: int, shape: Shape, serial: int, now: float, *, fresh: bool) -> None:
        self.generation = generation
        self.shape = shape
        self.fresh = fresh  # it has not been multicast before
        self.begun = self.moved = serial  # the last beacon before its first piece, and before its latest
        self.moved_at = now
        self._sizes = shape.blocks
        self._sent = [0] * len(self._sizes)
        self._plain = dict.fromkeys(range(len(self._sizes)), 0)  # block -> the next index
        self._coded: dict[int, int] = {}  # block -> pieces owed
        self._next_coded = self._sizes.copy()
        self._sent_by: dict[int, list[int]] = {}  # as it stood at each recent beacon

    @property
    def owes(self) -> bool:
        return bool(self._plain or self._coded)

    def mark(self, serial: int, oldest: int) -> None:
        self._sent_by = {each: sent for each, sent in self._sent_by.items() if each >= oldest}
        self._sent_by[serial] = self._sent.copy()

    def shortfall(self, serial: int, ranks: bytes) -> dict[int, int]:
        """What a listener that lacked `ranks` at that beacon still lacks, if all that followed arrives."""
        ranks = ranks or bytes(self._sizes)
        if (before := self._sent_by.get(serial)) is None or len(ranks) != len(self._sizes):
            return {}
        return {
            block: short
            for block, rank in enumerate(ranks)
            if rank and block not in self._plain
            if (short := min(rank, self._sizes[block]) - self._sent[block] + before[block]) > 0
        }

    def owe(self, block: int, pieces: int) -> None:
        """One coded piece serves every listener, so it is the largest shortfall that counts, not their sum."""
        size = self._sizes[block]
        if self._sent[block] + pieces > MOST_COPIES * size + MOST_EXTRA:
            return
        if pieces >= size:  # plain pieces do as well, with no arithmetic
            self._plain[block] = 0
            self._coded.pop(block, None)
        else:
            self._coded[block] = max(self._coded.get(block, 0), pieces)

    def take(self, most: int, serial: int, now: float) -> Cut:
        """Only while it `owes`."""
        if self._coded:
            block, owed = next(iter(self._coded.items()))
            if (start := self._next_coded[block]) < INDICES:
                stop = min(start + most, start + owed, INDICES)
            else:  # a listener may hold nearly every coded piece by now, but it holds under half of all pieces
                start = start * STRIDE % INDICES
                stop = start + 1
            self._next_coded[block] += stop - start
            self._coded[block] -= stop - start
            if not self._coded[block]:
                del self._coded[block]
        else:
            block, start = next(iter(self._plain.items()))
            self._plain[block] = stop = min(start + most, self._sizes[block])
            if stop == self._sizes[block]:
                del self._plain[block]
        self._sent[block] += stop - start
        self.moved, self.moved_at = serial, now
        return Cut(Label(self.generation, self.shape, block), range(start, stop))
