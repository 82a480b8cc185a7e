"""The fewest packets to ask of a neighbour at once."""

from .picker import PiecePicker

BATCH_SECONDS = 0.2  # a batch is what the peer gets in this time, from all its neighbours together
LEFT_BATCHES = 32  # and batches shrink toward the end, so that the last one holds nobody up
RATE_SECONDS = 0.3  # over which the rate is smoothed


class Batching:
    """A request costs both ends about as much as a packet. On a fast network that would set the pace."""

    def __init__(self, picker: PiecePicker) -> None:
        self._picker = picker
        self._rate = 0.0
        self._since: float | None = None
        self._bytes = 0

    def arrived(self, size: int, now: float) -> None:
        self._since = now if self._since is None else self._since
        self._bytes += size

    def review(self, now: float) -> int:
        picker, plan = self._picker, self._picker.layout.plan
        if not plan.is_bulk or self._since is None:
            return 1
        elapsed = now - self._since
        self._rate = (self._rate * RATE_SECONDS + self._bytes) / (RATE_SECONDS + elapsed)
        self._since, self._bytes = now, 0
        left = (picker.layout.end - min(picker.open, default=0)) * plan.generation_bytes
        size = min(self._rate * BATCH_SECONDS, left / LEFT_BATCHES, plan.generation_bytes)
        return max(1, int(size) // plan.symbol_size)
