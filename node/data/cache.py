"""Payloads in memory: the packets of each open generation, and a cache of complete ones."""

import asyncio
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from ...codec.buffers import recipe_matrix
from ...codec.span import shifted_kernel
from ...overlay.actions import Keep, Verify
from ...overlay.layout import Layout
from ..tasks import cores, watching_threads, work_in_bulk
from .encoded import EncodedStore
from .packets import CompleteGeneration, Partial, fingerprint, payloads, split_generation
from .storage import Buffer, Storage

CACHE_BYTES = 32 << 20  # of complete generations, so that neighbours share one read of the disk
MAX_CACHED = 256
MAX_THREADS = 16
MAX_SUBMITTED = 8  # generations that links' threads have handed in, and that are not stored yet


class Verdict(NamedTuple):
    """The fingerprints are the suspects' true ones if it `passed`, and otherwise those of the packets held."""

    passed: bool
    complete: CompleteGeneration
    fingerprints: list[bytes]


class Cache:
    """A stream has no `storage`. Generations that no storage keeps stay in memory until they are discarded.

    Any thread may call `complete`, `remember`, `store` and `submit`.
    """

    def __init__(self, layout: Layout, storage: Storage | None) -> None:
        self.storage = storage
        self.encoded = EncodedStore(layout, storage) if storage else None
        self._layout = layout
        self._partials: dict[int, Partial] = {}
        self._resident: dict[int, CompleteGeneration] = {}
        self._recent: OrderedDict[int, CompleteGeneration] = OrderedDict()
        threads = min(cores(), MAX_THREADS)
        self.most_loads = threads + 1
        self._loads: dict[int, asyncio.Future[CompleteGeneration]] = {}
        self._workers = ThreadPoolExecutor(threads, "shiftcast", work_in_bulk, ("shiftcast-work",))
        self._most_submitted = min(threads, MAX_SUBMITTED)
        self._submitted = self._queued = 0
        self._room = threading.Condition()
        self._reordering = threading.Lock()  # guards `_recent`
        self._writing = [threading.Lock() for _ in range(4 * MAX_THREADS)]  # by generation

    async def close(self) -> None:
        with watching_threads():
            await asyncio.to_thread(self._workers.shutdown, cancel_futures=True)
        for held in (self._partials, self._resident, self._recent):
            held.clear()
        if self.encoded:
            self.encoded.close()

    def keep(self, keep: Keep) -> None:
        if (partial := self._partials.get(keep.generation)) is None:
            partial = self._partials[keep.generation] = Partial(keep.code)
        partial.kernels.append(keep.kernel)
        partial.rows.append(keep.payload)

    def discard(self, generation: int) -> None:
        with self._reordering:
            for held in (self._partials, self._resident, self._recent):
                held.pop(generation, None)

    def put(self, generation: int, complete: CompleteGeneration, *, wanted: bool = True) -> None:
        """What is stored and not `wanted` frees its buffers at once, while the processor still has them cached."""
        self._partials.pop(generation, None)
        if not self._is_stored(generation):
            self._resident[generation] = complete
        elif wanted:
            self.remember(generation, complete)

    def forget_packets(self, generation: int) -> None:
        self._partials.pop(generation, None)

    def remember(self, generation: int, complete: CompleteGeneration) -> None:
        with self._reordering:
            recent = self._recent
            recent[generation] = complete
            size = sum(each.code.generation_bytes for each in recent.values())
            while (size > CACHE_BYTES and len(recent) > 2 * self.most_loads) or len(recent) > MAX_CACHED:
                size -= recent.popitem(last=False)[1].code.generation_bytes

    def complete(self, generation: int) -> CompleteGeneration | None:
        """The generation, if it is complete and in memory."""
        with self._reordering:
            if complete := self._recent.get(generation):
                self._recent.move_to_end(generation)
        return complete or self._resident.get(generation)

    def submit(self, work: Callable[[], None], *, yields: bool) -> Future[None]:
        """Give it to a worker. While they are all busy this blocks, and so holds the sender back.

        Work that `yields` lets all other go first.
        """
        with self._room:
            self._queued += not yields
            self._room.wait_for(
                lambda: self._submitted < self._most_submitted and not (yields and self._queued)
            )
            self._queued -= not yields
            self._submitted += 1
            self._room.notify_all()
        try:
            future = self._workers.submit(work)
        except RuntimeError:  # it has been closed
            (future := Future()).cancel()
        future.add_done_callback(self._make_room)
        return future

    def _make_room(self, _: Future[None]) -> None:
        with self._room:
            self._submitted -= 1
            self._room.notify_all()

    def store(self, generation: int, complete: CompleteGeneration, is_wanted: Callable[[], bool]) -> bool:
        """Write it if its hash is right, and it `is_wanted` still."""
        if not (self.encoded and self._is_stored(generation)):
            return False
        return complete.digest() == self.encoded.digest(generation) and self._write(
            generation, complete, is_wanted
        )

    def _write(self, generation: int, complete: CompleteGeneration, is_wanted: Callable[[], bool]) -> bool:
        """One writer at a time, and none once another has done it: no second copy may follow the commit."""
        assert self.encoded
        with self._writing[generation % len(self._writing)]:
            if wanted := is_wanted():
                self.encoded.write(generation, *complete.parts)
            return wanted

    def recipe(
        self, generation: int, kernels: Sequence[bytes], shifts: Sequence[bytes]
    ) -> tuple[Sequence[Buffer], Sequence[bytes]] | None:
        """Rows in memory, and the matrix over them that gives exactly these kernels. May raise ValueError."""
        if complete := self.complete(generation):
            return complete.rows, kernels
        if (partial := self._partials.get(generation)) is None or not shifts:
            return None
        code, held = partial.code, b"".join(partial.kernels)
        if any(
            shifted_kernel(code, held, each) != kernel for each, kernel in zip(shifts, kernels, strict=True)
        ):
            return None
        return tuple(partial.rows), recipe_matrix(code, shifts)

    def can_load(self, generation: int) -> bool:
        return generation in self._loads or len(self._loads) < self.most_loads

    def load(self, generation: int) -> asyncio.Future[CompleteGeneration]:
        """Bring a complete generation from the storage into the cache. The future is shared: shield it."""
        if not (future := self._loads.get(generation)):
            store, code = self.encoded, self._layout.code(generation)
            assert store and code
            future = asyncio.get_running_loop().run_in_executor(
                self._workers, lambda: split_generation(code, store.read(generation))
            )
            future.add_done_callback(lambda done: self._loaded(generation, done))
            self._loads[generation] = future
        return future

    def verify(
        self, verify: Verify, then: Callable[[asyncio.Future[Verdict], Callable[[], bool]], None]
    ) -> None:
        """Decode, check and write, off the loop. `then` also gets a test that the verdict still applies."""
        generation, layout = verify.generation, self._layout
        partial, size = self._partials[generation], layout.size(generation)
        if not size:  # a stream has moved on
            return
        digest = self.encoded.digest(generation) if self.encoded else layout.hashes[generation].digest
        is_stored = self._is_stored(generation)

        def applies() -> bool:
            return self._partials.get(generation) is partial

        def work() -> Verdict:
            complete = partial.decode(size)
            if complete.digest() != digest:
                return Verdict(False, complete, list(map(fingerprint, partial.rows)))
            if is_stored:
                self._write(generation, complete, applies)
            truths = (payloads(complete.code, complete.rows, [kernel])[0] for kernel in verify.suspects)
            return Verdict(True, complete, list(map(fingerprint, truths)))

        future = asyncio.get_running_loop().run_in_executor(self._workers, work)
        future.add_done_callback(lambda done: then(done, applies))

    def _is_stored(self, generation: int) -> bool:
        return self.storage is not None and self.storage.keeps(generation)

    def _loaded(self, generation: int, future: asyncio.Future[CompleteGeneration]) -> None:
        del self._loads[generation]
        if not future.cancelled() and not future.exception():
            self.put(generation, future.result())
