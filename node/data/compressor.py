"""At the source: settles the encoding of each generation that is asked for, and compresses it on a worker."""

import asyncio
from collections.abc import Callable
from functools import partial
from math import ceil

from ...overlay.peer import Peer
from ...overlay.ranges import Ranges, chunks
from ...overlay.wire import messages as m
from ..errors import SourceChangedError
from .encoded import EncodedStore
from .levels import LevelChooser

# Each batch costs every peer a signature check. The first few are smaller, and so sooner.
BATCH_GENERATIONS = 8
# On a fast link, generations are settled plain even unasked, since standing requests reach far ahead.
PROBE_BYTES, PLAIN_GROWTH = 16 << 20, 8
# For the uplink to take more. The receivers may be fetching from each other instead.
PLAIN_WAIT_SECONDS = 0.25


class Compressor:
    """`publish` signs and spreads a batch. `known` has the last version's encodings by hash, and takes this one's."""

    def __init__(
        self,
        peer: Peer,
        store: EncodedStore,
        levels: LevelChooser,
        known: dict[bytes, m.Encoding],
        publish: Callable[[m.Hashes], None],
        wake: Callable[[], None],
        on_unreadable: Callable[[int, BaseException], None],
    ) -> None:
        self._peer, self._store, self._levels = peer, store, levels
        self._earlier, self._known = dict(known), known
        self._publish, self._wake, self._on_unreadable = publish, wake, on_unreadable
        self._running = self._published = 0
        self._was_asked = False
        self._passed, self._passed_at = 0, 0.0  # generations that went plain for the link's speed, and when
        self._plain = Ranges()
        self._encoded: dict[int, m.Encoding] = {}
        known.clear()

    def pump(self, now: float) -> None:
        requests, hashed = self._peer.encodings, self._peer.picker.hashed
        if not self._was_asked and (requests.plain.edges or requests.compressed.edges):
            self._was_asked = True
            self._levels.restart_rate(now)
        while (edges := requests.plain.edges) and edges[0] < hashed:
            self._pass_over(edges[0], min(edges[1], hashed))
        while (edges := requests.compressed.edges) and (generation := edges[0]) < hashed:
            if self._store.digest_of_content(generation) in self._earlier:
                self._pass_over(generation, generation + 1)
            elif self._levels.is_outrun and (count := self._plain_room()) > 0:
                requests.want([(generation, min(generation + count, hashed))])
                stop = min(requests.compressed.edges[1], generation + count, hashed)
                self._passed, self._passed_at = self._passed + stop - generation, now
                self._pass_over(generation, stop)
            elif self._levels.is_outrun and now - self._passed_at < PLAIN_WAIT_SECONDS:
                break
            elif self._running < self._levels.threads:
                requests.compressed.remove(generation, generation + 1)
                self._running += 1
                future = asyncio.get_running_loop().run_in_executor(None, self._encode, generation)
                future.add_done_callback(partial(self._encoded_one, generation))
            else:
                break
        self._flush()

    def _plain_room(self) -> int:
        """Going plain cannot be taken back, so it grows with what the uplink has shown that it can take."""
        allowed = PROBE_BYTES + PLAIN_GROWTH * self._levels.uploaded
        return ceil(allowed / self._peer.layout.plan.generation_bytes) - self._passed

    def _pass_over(self, start: int, stop: int) -> None:
        """Settle them with no work: as the last version had them, or else plain."""
        for asked in (self._peer.encodings.plain, self._peer.encodings.compressed):
            asked.remove(start, stop)
        self._plain.add(start, stop)
        for generation in range(start, stop) if self._earlier else ():
            if encoding := self._earlier.get(self._store.digest_of_content(generation)):
                self._plain.remove(generation, generation + 1)
                self._encoded[generation] = encoding

    def _encode(self, generation: int) -> m.Encoding | None:
        try:
            made = self._levels.encode(self._store.read_content(generation))
        except SourceChangedError:  # whoever asks for its packets meets that too, and it is dealt with there
            return None
        if made:
            self._store.hold(generation, made[1])
        return made[0] if made else None

    def _encoded_one(self, generation: int, done: asyncio.Future[m.Encoding | None]) -> None:
        self._running -= 1
        if done.cancelled():
            return
        if error := done.exception():
            self._on_unreadable(generation, error)
        if not error and (encoding := done.result()):
            self._encoded[generation] = encoding
        else:
            self._plain.add(generation, generation + 1)
        self._wake()

    def _flush(self) -> None:
        count = len(self._plain) + len(self._encoded)
        if not count or (self._running and count < min(self._published // 2, BATCH_GENERATIONS)):
            return
        rows = [(generation, *encoding) for generation, encoding in sorted(self._encoded.items())]
        self._known.update(
            (self._store.digest_of_content(each), self._encoded[each]) for each in self._encoded
        )
        for edges in chunks(self._plain.edges, m.MAX_EDGES):
            self._publish(m.Hashes(0, 0, b"", b"", b"", plain=edges))
        for some in chunks(rows, m.MAX_ENCODINGS):
            self._publish(m.Hashes(0, 0, b"", b"", b"", compressed=some))
        self._published, self._plain, self._encoded = self._published + count, Ranges(), {}
