"""Makes the packets that neighbours asked for, as each link and the upload limit allow."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from ...codec import Code
from ...codec.code import check_kernel
from ...overlay.actions import Forward, Upload
from ...overlay.live.stripes import KERNEL_BYTES, STRIPE_PACKETS, is_small
from ...overlay.ranges import chunks
from ...overlay.transfer.picker import PiecePicker
from ...overlay.transfer.pipeline import MAX_PACKETS
from ...overlay.wire.messages import MAX_SYMBOL_BYTES, Data, Push, Refuse
from ..errors import ShiftcastError
from ..net.limiter import BURST_SECONDS, Limiter
from ..net.link import Link
from ..net.tcp.data_connection import MAX_BATCH_PACKETS
from .cache import Cache
from .packets import CompleteGeneration, lone_row, mixes, payloads
from .storage import Buffer

TURN_BYTES = 2 << 20  # made on the loop; then other work gets a turn
MAX_QUEUED_PACKETS = 2 * MAX_PACKETS


class Uploader:
    def __init__(
        self,
        cache: Cache,
        picker: PiecePicker,
        limiter: Limiter,
        wake: Callable[[], None],
        on_unreadable: Callable[[int, BaseException], None],
        sign: Callable[[Data], bytes] | None,
    ) -> None:
        self.uploaded_bytes = 0
        self.multicast_bytes = 0  # part of those
        self.sent_packets = 0
        self.recoded_packets = 0  # part of those
        self._sign = sign  # the source's
        self._cache = cache
        self._picker = picker
        self._limiter = limiter
        self._allowance = Limiter(None)
        self._wake = wake
        self._on_unreadable = on_unreadable
        self._queues: dict[Link, deque[Upload]] = {}
        self._pushes: dict[Link, deque[Push]] = {}
        self._loading: set[int] = set()
        self._turn_bytes = 0

    def enqueue(self, link: Link, upload: Upload) -> None:
        if sum(len(each.kernels) for each in (upload, *self._queues.get(link, ()))) > MAX_QUEUED_PACKETS:
            link.abort(f"it asked for more than {MAX_QUEUED_PACKETS} packets at once")
        else:
            self._queues.setdefault(link, deque()).append(upload)

    def forward(self, link: Link, forward: Forward) -> None:
        from ...overlay.live.uplink import MAX_FLIGHT_PUSHES

        self._pushes.setdefault(link, deque(maxlen=MAX_FLIGHT_PUSHES)).append(forward.push)

    def forget(self, link: Link) -> None:
        self._pushes.pop(link, None)
        self._queues.pop(link, None)

    def withdraw(self, generation: int) -> None:
        """Refuse what waits for a discarded generation: its packets may be replaced by unverified ones."""
        for link, queue in list(self._queues.items()):
            for upload in [upload for upload in queue if upload.generation == generation]:
                queue.remove(upload)
                link.send(Refuse(upload.request_id, len(upload.kernels)))
            if not queue:
                del self._queues[link]

    def count_multicast(self, size: int) -> None:
        self.uploaded_bytes += size
        self.multicast_bytes += size

    def give_way(self, rate: float | None) -> None:
        """Answer requests no faster than this, while multicast needs the uplink."""
        self._allowance.rate = rate

    def pump(self) -> float | None:
        """Serve the links in turn. Returns the seconds until it should run again, if no event will say so."""
        self._turn_bytes, moved = 0, True
        while moved:
            moved = False
            for link in [link for link in self._pushes | self._queues if link.writable]:
                if wait := max(self._limiter.wait(), 0 if self._pushes else self._allowance.wait()):
                    return wait
                if self._turn_bytes >= TURN_BYTES:
                    return 0.0
                moved |= self._serve(link) if link in self._queues else self._push(link)
        return None

    def _push(self, link: Link) -> bool:
        pushes = self._pushes.pop(link)
        push = pushes.popleft()
        if pushes:
            self._pushes[link] = pushes
        link.send(push)
        link.flush()
        self.uploaded_bytes += len(push.payload)
        recoded = len(push.kernels) // KERNEL_BYTES
        self.sent_packets += recoded or (
            1 if is_small(self._picker.layout.plan, push.size) else STRIPE_PACKETS
        )
        self.recoded_packets += recoded
        return True

    def _serve(self, link: Link) -> bool:
        queue = self._queues[link]
        upload = queue[0]
        ranged = self._is_read_by_range(link, upload)
        waits = not ranged and self._fetch(upload.generation)
        for later in islice(queue, 1, 1 + self._cache.most_loads):
            if not self._is_read_by_range(link, later):
                self._fetch(later.generation)
        if waits:
            return False
        size = link.pool.job_bytes if link.is_pooled else MAX_SYMBOL_BYTES
        for rate in filter(None, (self._limiter.rate, self._allowance.rate)):
            size = min(size, int(rate * BURST_SECONDS))
        count = max(1, size // self._picker.layout.symbol_size)
        self._allowance.charge(count * self._picker.layout.symbol_size)
        if ranged:
            self._send_range(link, upload._replace(kernels=upload.kernels[:count]))
        elif not self._send(link, upload, count):
            count = len(upload.kernels)
            link.send(Refuse(upload.request_id, count))
        del self._queues[link]  # to the back of the line
        queue.popleft()
        if count < len(upload.kernels):
            queue.appendleft(
                upload._replace(
                    kernels=upload.kernels[count:], shifts=upload.shifts[count:], proofs=upload.proofs[count:]
                )
            )
        if queue:
            self._queues[link] = queue
        return True

    def _send(self, link: Link, upload: Upload, count: int) -> bool:
        """The first `count` packets. False if they can no longer be made."""
        code, kernels = self._picker.layout.code(upload.generation), upload.kernels[:count]
        try:
            if not (
                code and (recipe := self._cache.recipe(upload.generation, kernels, upload.shifts[:count]))
            ):
                return False
            for kernel in kernels:
                check_kernel(code, kernel)
        except ValueError:
            return False
        size = len(kernels) * code.payload_size
        self.uploaded_bytes += size
        self._turn_bytes += 0 if link.is_pooled else size
        self.sent_packets += len(kernels)
        self.recoded_packets += sum(mixes(code, kernel) for kernel in recipe[1])
        link.upload(self._make(upload, code, *recipe), len(kernels), code.payload_size)
        return True

    def _make(
        self, upload: Upload, code: Code, rows: Sequence[Buffer], matrix: Sequence[bytes]
    ) -> Iterator[list[Data]]:
        """Runs on the link's thread, if it has one. A batch is coded in one pass over the rows."""
        for start in range(0, len(matrix), MAX_BATCH_PACKETS):
            made, packets = payloads(code, rows, matrix[start : start + MAX_BATCH_PACKETS]), []
            for index, payload in enumerate(made, start):
                proof = upload.proofs[index] if upload.proofs else b""
                data = Data(upload.request_id, upload.generation, upload.kernels[index], payload, proof)
                packets.append(data._replace(proof=self._sign(data)) if upload.sign and self._sign else data)
            yield packets

    def _is_read_by_range(self, link: Link, upload: Upload) -> bool:
        """A run of plain packets goes from the source's disk straight to the link's thread, past the cache."""
        storage, code = self._cache.encoded, self._picker.layout.code(upload.generation)
        return bool(
            link.is_pooled
            and not upload.sign
            and storage
            and storage.reads_ranges(upload.generation)
            and code
            and code.symbol_size == code.payload_size
            and (first := lone_row(code, upload.kernels[0])) is not None
            and all(lone_row(code, kernel) == row for row, kernel in enumerate(upload.kernels, first))
        )

    def _send_range(self, link: Link, upload: Upload) -> None:
        storage, code = self._cache.storage, self._picker.layout.code(upload.generation)
        assert storage and code
        size, loop = code.symbol_size, asyncio.get_running_loop()
        first = (lone_row(code, upload.kernels[0]) or 0) * size

        def read() -> Iterator[Sequence[Data]]:
            try:
                data = storage.read_range(upload.generation, first, first + len(upload.kernels) * size)
            except ShiftcastError as error:
                loop.call_soon_threadsafe(self._on_unreadable, upload.generation, error)
                return
            packets = [
                Data(upload.request_id, upload.generation, kernel, memoryview(data)[start : start + size])
                for start, kernel in zip(range(0, len(data), size), upload.kernels, strict=True)
            ]
            yield from chunks(packets, MAX_BATCH_PACKETS)

        self.uploaded_bytes += len(upload.kernels) * size
        self.sent_packets += len(upload.kernels)
        link.upload(read(), len(upload.kernels), size)

    def _fetch(self, generation: int) -> bool:
        """True if the generation is on its way from the disk, or waiting for its turn there."""
        cache = self._cache
        stored = cache.storage and cache.storage.keeps(generation) and generation in self._picker.complete
        if not stored or cache.complete(generation):
            return False
        if generation not in self._loading and cache.can_load(generation):
            self._loading.add(generation)
            cache.load(generation).add_done_callback(lambda done: self._loaded(generation, done))
        return True

    def _loaded(self, generation: int, done: asyncio.Future[CompleteGeneration]) -> None:
        self._loading.discard(generation)
        if not done.cancelled() and (error := done.exception()):
            self._on_unreadable(generation, error)
        self._wake()
