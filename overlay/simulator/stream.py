"""A live stream's producer and its readers. The real codec runs, and every byte that is read is checked."""

from collections import Counter
from math import ceil
from random import Random

from blake3 import blake3

from ..layout import STREAM_BYTES, STREAM_GENERATIONS
from ..live.stripes import digest_of
from ..wire.messages import SignedHash
from .host import PROOF, SimulatedHost
from .network import Clock
from .scenario import BEGINS_AT, SCALE, SETTLE_SECONDS, WARM_AT, LiveScenario

KEPT_SECONDS = 10.0  # as at a real publisher
DRAIN_SECONDS = 7.0  # by then a receiver has read a generation or given it up


class SimulatedStream:
    """`delays` and `skips` are those of the honest receivers."""

    def __init__(self, scenario: LiveScenario, clock: Clock, source: SimulatedHost, rng: Random) -> None:
        self.ends_at = WARM_AT + scenario.seconds
        self.delays: list[float] = []
        self.skips: Counter[str] = Counter()  # generations, by reason
        self.reads: Counter[SimulatedHost] = Counter()
        self._clock = clock
        self._source = source
        self._rng = rng
        self._size = scenario.generation_bytes
        self._filling = self._size / scenario.rate  # seconds for each generation
        self._written: list[tuple[float, bytes]] = []
        self._spans: dict[SimulatedHost, range] = {}  # the generations that each has read or skipped
        clock.at(BEGINS_AT, self._write)

    def read(self, host: SimulatedHost) -> None:
        mesh = host.peer.mesh
        assert mesh
        window = mesh.window
        if host is self._source or not window.layout.hashes or window.start is None:
            return
        position = self._spans[host].stop if host in self._spans else window.start
        while True:
            if (data := mesh.data(position)) is not None:
                written_at, written = self._written[position]
                assert data == written, "a reader was given wrong bytes"
                self.reads[host] += 1
                if not host.lie and written_at >= WARM_AT:
                    self.delays.append(self._clock.now - written_at + self._rng.uniform(0, self._filling))
            elif position not in window.skipped and position >= window.layout.first:
                break
            elif not host.lie:
                self.skips[window.skipped.get(position, "it left the window")] += 1
            position += 1
        self._spans[host] = range(window.start, position)

    def unread(self, host: SimulatedHost) -> int:
        """Generations that it should have read or skipped by now. A newcomer has time to find the stream."""
        since, until = host.started_at + SETTLE_SECONDS, host.stopped_at - DRAIN_SECONDS
        span = self._spans.get(host, ())
        return sum(since <= at < until and number not in span for number, (at, _) in enumerate(self._written))

    def _write(self) -> None:
        peer, now, number = self._source.peer, self._clock.now, len(self._written)
        data = self._rng.randbytes(ceil(self._size / SCALE)) if now < self.ends_at else b""
        kept = min(int(KEPT_SECONDS / self._filling), STREAM_GENERATIONS - 1, int(STREAM_BYTES / self._size))
        digest = digest_of(peer.layout.plan, data, now) if data else blake3().digest()
        if data:
            self._written.append((now, data))
            self._clock.at(now + self._filling, self._write)
        peer.publish(SignedHash(number, len(data), digest, max(0, number - kept), PROOF), now, data=data)
        self._source.poll()
