"""What `/status` says, and what the page and `/metrics` are made from. docs/reference/http.md gives the fields."""

import time
from collections import Counter, deque
from dataclasses import dataclass, field

from ..events import Traffic

SAMPLE_SECONDS = 0.5
RATE_SAMPLES = 5
MAX_LOG_ENTRIES = 100


@dataclass(frozen=True)
class ContentStatus:
    kind: str
    name: str | None
    files: int | None
    first_generation: int
    generations: int
    browsable: bool


@dataclass(frozen=True)
class PeerStatus:
    id: str
    name: str
    role: str | None
    state: str  # active, complete or lost
    share: float
    ranks: list[int]
    site: str = ""


@dataclass(frozen=True)
class LinkStatus:
    """A link, as `peer` sees it. Bytes include headers and control messages."""

    peer: str
    neighbour: str
    transport: str
    sent_bytes: int
    received_bytes: int
    send_rate: int
    receive_rate: int


@dataclass(frozen=True)
class LogEntry:
    seconds: float
    event: str
    peer: str
    detail: str


@dataclass(frozen=True, kw_only=True)
class Status:
    role: str | None
    phase: str
    complete: bool
    seconds: float
    content: ContentStatus | None
    done_bytes: int
    total_bytes: int | None
    seconds_left: float | None
    download_rate: int
    upload_rate: int
    traffic: Traffic
    joins: int
    losses: int
    bans: int
    problem: str = ""  # why a whole version is not ready for use
    peers: list[PeerStatus] = field(default_factory=list)
    links: list[LinkStatus] = field(default_factory=list)
    window: list[tuple[int, int, int]] = field(default_factory=list)  # generation, rank, full rank
    log: list[LogEntry] = field(default_factory=list)


class Journal:
    """The latest happenings, and a count of all of them."""

    def __init__(self) -> None:
        self.entries: deque[LogEntry] = deque(maxlen=MAX_LOG_ENTRIES)
        self.counts: Counter[str] = Counter()
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return round(time.monotonic() - self._began, 2)

    def add(self, event: str, peer: str = "", detail: str = "") -> None:
        self.counts[event] += 1
        self.entries.append(LogEntry(self.seconds, event, peer, detail))


class RateMeter:
    """Bytes a second, over the last few samples of a running total."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque(maxlen=RATE_SAMPLES)

    def sample(self, total: int, now: float) -> None:
        self._samples.append((now, total))

    @property
    def rate(self) -> int:
        if not self._samples:
            return 0
        (then, before), (now, after) = self._samples[0], self._samples[-1]
        return round(max(0, after - before) / (now - then)) if now > then else 0
