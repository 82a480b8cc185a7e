"""How hard the source compresses: as hard as the time that its uplink takes allows."""

import time
from collections import deque
from collections.abc import Sequence
from math import inf

from blake3 import blake3

from ...overlay.wire.messages import Encoding
from ...overlay.wire.schema import Buffer
from ..net.tcp.meter import TcpSample

PLAIN = 0  # as a level
# zstd's levels, and the time that each takes over that of the first. Whoever serves a generation later must
# repeat the work, so there is no higher one.
COSTS = {1: 1.0, 3: 1.7, 6: 6.0}
FIRST_LEVEL = 3  # until the uplink has been measured
FIRST_SPEED = 400e6  # bytes a second of one thread at level 1, until that has been measured
# Of the threads' time, to spend on it. A link that looks faster than they are may still lead to a slow tunnel.
SHARE, FAST_LINK_SHARE = 0.4, 0.1
FIRST_SECONDS, RATE_SECONDS = 0.015, 1.0  # the least and the most time over which the upload rate is taken
# The least and the most bytes over which the uplink's capacity is taken, as a shaper's bursts would overstate it.
CAPACITY_BYTES = 2 << 20, 32 << 20
PEAK_HALF_LIFE_SECONDS = 30.0  # a busy processor makes a fast link look slower for a while
MEMORY = 0.8  # of the speed so far, that outlasts each generation
MAX_THREADS = 8


class LevelChooser:
    """The driver calls `measure`. Any thread may call `encode`."""

    def __init__(self, threads: int, limit: float | None) -> None:
        self.threads = threads
        self.uploaded = 0  # by the last measurement
        self.seems_fast = False  # a guess, for as long as the uplink has not been measured
        self._limit = limit or inf
        self._uploads: deque[tuple[float, int]] = deque()  # when, and how much by then
        self._rate = 0.0  # at which it has uploaded of late
        self._capacity = self._peak = 0.0  # at which the uplink takes bytes while it has some to take
        self._acked = self._busy_seconds = 0.0
        # Of late, and as if at the first level. By the clock, a processor that has other work counts as slower.
        self._bytes = 1.0
        self._seconds = self._processor_seconds = 1 / FIRST_SPEED
        self._share = 0.3  # of the size, that the last generation kept; at first, as much as programs do

    def wants_sample(self, uploaded: int) -> bool:
        """Sooner than usual."""
        return self.uploaded < min(uploaded, CAPACITY_BYTES[1] // 2)

    def restart_rate(self, now: float) -> None:
        """Receivers prepare their folders between the manifest and the content, which says nothing of the uplink."""
        self._uploads, self._rate = deque([(now, self.uploaded)]), 0.0

    def measure(self, now: float, uploaded: int, samples: Sequence[TcpSample]) -> None:
        uploads, self.uploaded = self._uploads, uploaded
        self._peak *= 0.5 ** ((now - uploads[-1][0]) / PEAK_HALF_LIFE_SECONDS) if uploads else 1
        if uploads and uploads[0][1] == uploaded:  # a pause says nothing of the uplink
            uploads.clear()
        uploads.append((now, uploaded))
        while len(uploads) > 2 and now - uploads[1][0] > RATE_SECONDS:
            uploads.popleft()
        seconds = now - uploads[0][0]
        self._rate = (uploaded - uploads[0][1]) / seconds if seconds >= FIRST_SECONDS else 0.0
        least, most = CAPACITY_BYTES
        kept = most / max(self._acked, most)
        self._acked = kept * self._acked + sum(each.acked_bytes for each in samples)
        self._busy_seconds = kept * self._busy_seconds + max(
            (each.busy_seconds for each in samples), default=0
        )
        if self._acked >= least:
            self._capacity = min(self._acked / max(self._busy_seconds, 1e-4), self._limit)
            self._peak = max(self._capacity, self._peak if self._acked >= most / 4 else 0)
        elif uploaded > most:  # over UDP, or where the system does not tell
            self._capacity = self._peak = self._rate

    @property
    def is_outrun(self) -> bool:
        """The link is so fast that the processor is the limit."""
        return self._level(self._share) == PLAIN

    def _level(self, share: float) -> int:
        if not (self._rate and self._capacity):
            return PLAIN if self.seems_fast else FIRST_LEVEL
        if self._peak * self._processor_seconds > self.threads * self._bytes / 2:
            return self._highest(FAST_LINK_SHARE * share / self._rate, self._seconds)
        # On a narrow link the bytes that are saved also spare a busy processor, which pays for a middling level.
        allowance = SHARE * share / self._capacity
        middling = min(FIRST_LEVEL, self._highest(allowance, self._processor_seconds))
        return max(1, middling, self._highest(allowance, self._seconds))

    def _highest(self, allowance: float, seconds: float) -> int:
        """`allowance` is in seconds for each byte of content."""
        affordable = allowance * self.threads * self._bytes / seconds
        return max((level for level, cost in COSTS.items() if cost <= affordable), default=PLAIN)

    def encode(self, data: Buffer) -> tuple[Encoding, bytes] | None:
        """None if it should travel as it is."""
        from ..delta import compression

        width, share = compression.estimate(data)
        if share > compression.WORTHWHILE:
            return None
        self._share = share
        if not (level := self._level(share)):
            return None
        level, began, worked = level if width == 1 else 1, time.monotonic(), time.thread_time()
        encoded = compression.compress(data, level, width)
        self._processor_seconds = (
            MEMORY * self._processor_seconds + (time.thread_time() - worked) / COSTS[level]
        )
        self._seconds = MEMORY * self._seconds + (time.monotonic() - began) / COSTS[level]
        self._bytes = MEMORY * self._bytes + len(data)
        if len(encoded) > compression.WORTHWHILE * len(data):
            return None
        return Encoding(len(encoded), blake3(encoded).digest(), level, width, compression.LIBRARY), encoded
