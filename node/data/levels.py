"""How hard the source compresses: as hard as the time that its uplink takes allows."""

import time
from collections import deque
from statistics import median

from blake3 import blake3

from ...overlay.wire.messages import Encoding
from ...overlay.wire.schema import Buffer

PLAIN = 0  # as a level
# zstd's levels, and the time that each takes over that of the first. Whoever serves a generation later must
# repeat the work, so there is no higher one.
COSTS = {1: 1.0, 3: 1.7, 6: 6.0}
FIRST_LEVEL = 3  # until the uplink has been measured
# Of the threads' time, to spend on it. A link that looks faster than they are may still lead to a slow tunnel.
SHARE, FAST_LINK_SHARE = 0.4, 0.1
FIRST_SECONDS, RATE_SECONDS = 0.015, 1.0  # the least and the most time over which the upload rate is taken
BURSTS, FIRST_SAMPLES = 3, 15
MAX_THREADS = 8


class LevelChooser:
    """The driver calls `measure`. Any thread may call `encode`."""

    def __init__(self, threads: int, limit: float | None) -> None:
        self.threads = threads
        self._limit = limit
        self._uploads: deque[tuple[float, int]] = deque()  # when, and how much by then
        self._bursts: deque[float] = deque(maxlen=BURSTS)
        self._rate = self._burst = 0.0
        self._samples = 0
        self._seconds, self._bytes = 0.0, 0.0  # lately spent, as if at the first level
        self._share = 1.0  # of the size, that the last generation kept

    @property
    def is_unmeasured(self) -> bool:
        """It has begun to compress, and should be told more, soon."""
        return bool(self._bytes) and self._samples < FIRST_SAMPLES

    def measure(self, now: float, uploaded: int, burst_rate: float) -> None:
        """`burst_rate` is that at which the fastest link took what was last sent on it, or 0."""
        uploads, self._samples = self._uploads, self._samples + bool(self._bytes)
        if burst_rate:
            self._bursts.append(min(burst_rate, self._limit or burst_rate))
            self._burst = median(self._bursts)
        if uploads and uploads[0][1] == uploaded:  # a pause says nothing of the uplink
            uploads.clear()
        uploads.append((now, uploaded))
        while len(uploads) > 2 and now - uploads[1][0] > RATE_SECONDS:
            uploads.popleft()
        if now - uploads[0][0] >= FIRST_SECONDS:
            self._rate = (uploaded - uploads[0][1]) / (now - uploads[0][0])

    @property
    def is_outrun(self) -> bool:
        """The link is so fast that the processor is the limit."""
        return self._level(self._share) == PLAIN

    def _level(self, share: float) -> int:
        if not (self._rate and self._seconds):
            return FIRST_LEVEL
        speed = self.threads * self._bytes / self._seconds
        is_fast = max(self._burst, self._rate) > speed / 2
        affordable = (FAST_LINK_SHARE if is_fast else SHARE) * speed * share / self._rate
        return max((each for each in COSTS if COSTS[each] <= affordable), default=PLAIN if is_fast else 1)

    def encode(self, data: Buffer) -> tuple[Encoding, bytes] | None:
        """None if it should travel as it is."""

        from ..delta import compression

        width, share = compression.estimate(data)
        if share > compression.WORTHWHILE or not (level := self._level(share)):
            return None
        level, began = level if width == 1 else 1, time.monotonic()
        encoded = compression.compress(data, level, width)
        # By the clock, so that a processor which has other work counts as slower.
        self._seconds = 0.8 * self._seconds + (time.monotonic() - began) / COSTS[level]
        self._bytes, self._share = 0.8 * self._bytes + len(data), len(encoded) / len(data)
        if len(encoded) > compression.WORTHWHILE * len(data):
            return None
        return Encoding(len(encoded), blake3(encoded).digest(), level, width, compression.LIBRARY), encoded
