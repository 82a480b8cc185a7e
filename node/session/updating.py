"""Before any packet is asked for: rebuild what old files can supply, by patches first and chunk lists next."""

import asyncio
from collections.abc import Callable
from random import Random

from ...overlay.transfer.deltas import WINDOW, DeltaKind, Key
from ..delta.update import Update
from ..tasks import ProgressCallback, background, blocking, cores
from .driver import Driver

# Generations are taken in blocks, each in a random order. Receivers then ask the source for different deltas,
# and those that come first are a fair sample of their block.
BLOCK = 128
MAX_MISSES = 12  # in a row, before the rest of a block is left to the packets
WRONG_BASE_MISSES = 4  # such a miss has cost a whole patch
MAX_THREADS = 6


async def update_from_old_files(driver: Driver, update: Update, on_progress: ProgressCallback) -> None:
    """The peer must be held back meanwhile."""
    if generations := await blocking(lambda _: update.patchable()):
        await _Pass(driver, update, DeltaKind.PATCH, update.patch).run(generations)
    if generations := await blocking(update.index_chunks, on_progress):
        await _Pass(driver, update, DeltaKind.CHUNKS, update.match).run(generations)


class _Pass:
    def __init__(
        self, driver: Driver, update: Update, kind: DeltaKind, apply: Callable[[int, bytes], bool]
    ) -> None:
        self._driver = driver
        self._update = update
        self._kind = kind
        self._apply = apply
        self._threads = asyncio.Semaphore(min(cores(), MAX_THREADS))
        self._rebuilt: list[int] = []
        self._running = self._misses = 0
        self._window = 2  # it grows with each hit
        self._refused = False

    async def run(self, generations: list[int]) -> None:
        driver, rng = self._driver, Random()
        async with background() as tasks:
            for start in range(0, len(generations), BLOCK):
                block, self._misses = generations[start : start + BLOCK], 0
                for generation in rng.sample(block, len(block)):
                    await driver.until(self._may_go_on)
                    if self._refused or self._misses >= MAX_MISSES:
                        self._window = 2
                        break
                    self._running += 1
                    tasks.create_task(self._try(generation))
                self._announce()
            await driver.until(lambda: not self._running)
        self._announce()

    def _may_go_on(self) -> bool:
        """A block is not given up while a hit may still be on its way."""
        return self._running < (self._window if self._misses < MAX_MISSES else 1)

    async def _try(self, generation: int) -> None:
        driver, peer = self._driver, self._driver.peer
        key = Key(int(self._kind), peer.layout.manifest_generations + generation)
        peer.deltas.want(key, asyncio.get_running_loop().time())
        await driver.until(lambda: key in peer.deltas.arrived)
        if not (delta := peer.deltas.arrived.pop(key)):
            self._refused |= delta is None
            self._misses += 1
        else:
            async with self._threads:
                hit = await blocking(lambda _: self._apply(generation, delta))
            if hit:
                self._misses, self._window = 0, min(self._window + 1, WINDOW)
            else:
                self._misses += WRONG_BASE_MISSES if self._kind == DeltaKind.PATCH else 1
            if self._update.is_whole(generation):
                self._rebuilt.append(key.generation)
        self._running -= 1
        if len(self._rebuilt) >= WINDOW:
            self._announce()
        driver.wake()

    def _announce(self) -> None:
        """One that an HTTP reader has had opened meanwhile is counted when its packets are in."""
        peer, picker = self._driver.peer, self._driver.peer.picker
        fresh = [each for each in self._rebuilt if each not in picker.open and each not in picker.whole]
        self._rebuilt = []
        if fresh:
            self._driver.verified_bytes += sum(map(peer.layout.size, fresh))
            peer.handle_stored(fresh)
            self._driver.wake()
