"""Carries out standing requests on the links' threads and the workers, so a generation passes through with no loop."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from random import getrandbits

from ...codec import Code
from ...overlay.peer import Peer
from ...overlay.ranges import chunks
from ...overlay.wire import messages as m
from ...overlay.wire.schema import Buffer
from ..errors import ShiftcastError
from ..net.link import Link
from ..net.tcp.data_connection import MAX_BATCH_PACKETS
from ..net.tcp.meter import TcpSample
from ..net.tcp.pool import Intake, Job
from ..tasks import call_from_thread, cores
from .cache import Cache
from .packets import Partial, mixes, payloads, split_generation

CONGESTED_SHARE = 0.8  # of the time, in two measurements running


class StandingPump:
    """The loop collects what has arrived with `take_arrivals`. It is woken only for what cannot wait."""

    def __init__(
        self,
        peer: Peer,
        cache: Cache,
        links: Mapping[int, Link],
        wake: Callable[[], None],
        on_unreadable: Callable[[int, BaseException], None],
        fail: Callable[[BaseException], None],
    ) -> None:
        self.uploaded_bytes = self.sent_packets = self.recoded_packets = 0
        self._peer, self._cache, self._links = peer, cache, links
        self._wake, self._on_unreadable, self._fail = wake, on_unreadable, fail
        self._loop = asyncio.get_running_loop()
        self._call = partial(call_from_thread, self._loop)
        self._arrivals: deque[tuple[Link, int]] = deque()
        self._counting = threading.Lock()
        self._is_busy = False
        self._measured = self._loop.time(), time.process_time()

    @property
    def is_pressing(self) -> bool:
        return any(generation in self._peer.standing.pressing for _, generation in self._arrivals.copy())

    def attach(self, link: Link) -> None:
        link.pool.bypass(partial(self._next_job, link), partial(self._claim, link))

    def measure(self, samples: Sequence[TcpSample], now: float) -> None:
        """Tell the peer how fast its uplink is, and whether that or the processor holds its children back."""
        if self._peer.is_source:
            self._peer.standing_server.measure(sum(each.burst_rate for each in samples))
        (began, worked), self._measured = self._measured, (now, time.process_time())
        busy = max([(self._measured[1] - worked) / cores(), *(each.busy_seconds for each in samples)])
        was_busy, self._is_busy = self._is_busy, busy > CONGESTED_SHARE * (now - began)
        self._peer.standing_queue.is_congested = (was_busy and self._is_busy) or bool(
            self._links and not samples
        )

    def take_arrivals(self) -> Iterator[tuple[Link, int]]:
        while self._arrivals:
            yield self._arrivals.popleft()

    def _claim(self, link: Link, packets: Sequence[m.Data]) -> Intake:
        generation = packets[0].generation
        code = self._peer.layout.code(generation)
        if not (code and self._is_expected(link, generation)) or any(
            (each.request_id, each.generation, len(each.payload))
            != (m.STANDING, generation, code.payload_size)
            for each in packets
        ):
            return Intake.REFUSED
        if len(packets) != code.generation_size:
            return Intake.WAITING if len(packets) < code.generation_size else Intake.REFUSED
        # If the source ran ahead of the relays, they would have to read back what they had written.
        is_source = link.peer == self._peer.layout.plan.source
        self._cache.submit(partial(self._check, link, code, packets), yields=is_source).add_done_callback(
            self._checked
        )
        return Intake.TAKEN

    def _is_expected(self, link: Link, generation: int) -> bool:
        return self._peer.picker.parent_of(generation) == link.number

    def _check(self, link: Link, code: Code, packets: Sequence[m.Data]) -> None:
        """Whatever is amiss, the packets go to the loop, which finds out whose fault it is."""
        generation, peer, held = packets[0].generation, self._peer, Partial(code)
        held.kernels, held.rows = [each.kernel for each in packets], [each.payload for each in packets]
        try:
            complete = held.decode(peer.layout.size(generation))
        except ValueError:
            complete = None
        if not (
            complete and self._cache.store(generation, complete, lambda: self._is_expected(link, generation))
        ):
            self._call(link.take_packets, packets)
            return
        if peer.standing_queue.awaits(generation) or generation in peer.standing.wanted:
            self._cache.remember(generation, complete)
        for number in peer.standing_queue.release(generation):
            if child := self._links.get(number):
                child.pool.notify()
        self._arrivals.append((link, generation))
        if generation in peer.standing.pressing or peer.standing_queue.has_skipped:
            self._call(self._wake)

    def _checked(self, done: Future[None]) -> None:
        if not done.cancelled() and (error := done.exception()):
            self._call(self._fail, error)

    def _next_job(self, link: Link) -> tuple[Job, int] | None:
        generation = self._peer.standing_queue.take(link.number)
        if generation is None or not (code := self._peer.layout.code(generation)):
            return None
        return self._make(link, generation, code), code.generation_size

    def _make(self, link: Link, generation: int, code: Code) -> Iterator[Sequence[m.Data]]:
        if not (rows := self._rows(generation, code)):
            self._call(link.send, m.Unserved([generation]))
            self._call(self._wake)
            return
        kernels = self._peer.standing_server.kernels(code, getrandbits(64))
        with self._counting:
            self.uploaded_bytes += len(kernels) * code.payload_size
            self.sent_packets += len(kernels)
            self.recoded_packets += sum(mixes(code, kernel) for kernel in kernels)
        made = zip(kernels, payloads(code, rows, kernels), strict=True)
        packets = [m.Data(m.STANDING, generation, kernel, payload) for kernel, payload in made]
        yield from chunks(packets, MAX_BATCH_PACKETS)

    def _rows(self, generation: int, code: Code) -> Sequence[Buffer] | None:
        """None if it can no longer be had."""
        if complete := self._cache.complete(generation):
            return complete.rows
        if (storage := self._cache.storage) and (store := self._cache.encoded) and storage.keeps(generation):
            try:
                if store.reads_ranges(generation):
                    return split_generation(
                        code, storage.read_range(generation, 0, code.generation_bytes)
                    ).rows
                complete = split_generation(code, store.read(generation))
                if generation in self._peer.layout.encodings:  # it is costly to make again
                    self._cache.remember(generation, complete)
                return complete.rows
            except ShiftcastError as error:
                self._call(self._on_unreadable, generation, error)
        return None
