"""Before any packet is asked for: rebuild what old files can supply, by patches first and chunk lists next."""

import asyncio
from collections.abc import Callable
from random import Random

from ....overlay.transfer.deltas import WINDOW, DeltaKind, Key
from ...delta.update import Update
from ...tasks import ProgressCallback, background, blocking, cores, watching_threads
from ..incoming import Incoming

# Generations are taken in blocks, each in a random order. Receivers then ask the source for different deltas,
# and those that come first are a fair sample of their block.
BLOCK_GENERATIONS = 128
MAX_MISSES = 12  # in a row, before the rest of a block is left to the packets
WRONG_BASE_MISSES = 4  # such a miss has cost a whole patch
MAX_THREADS = 6


async def update_from_old_files(transfer: Incoming, update: Update, on_progress: ProgressCallback) -> None:
    """The transfer must be held back, and is let go at the end."""
    if generations := await blocking(lambda _: update.patchable()):
        await _Pass(transfer, update, DeltaKind.PATCH, update.patch).run(generations)
    if generations := await blocking(update.index_chunks, on_progress):
        await _Pass(transfer, update, DeltaKind.CHUNKS, update.match).run(generations)
    # Generations start from the packets that files here supply. The transfer is held back at each until then.
    layout, known = transfer.layout, await blocking(lambda _: update.partly_known())
    skip, symbol_size = layout.manifest_generations, layout.plan.symbol_size
    if layout.unsettled.edges:
        plain = await blocking(
            lambda _: [each for each in known if update.is_better_plain(each, symbol_size)]
        )
        transfer.want_encodings((skip + each for each in plain), plain=True)
    for place, generation in enumerate(generations := [skip + each for each in known]):
        transfer.hold_back(generation)
        transfer.want_encodings(generations[place : place + transfer.width])
        if code := await transfer.plain_code(generation):
            with watching_threads():
                data, symbols = await asyncio.to_thread(
                    update.read_known, generation - skip, code.symbol_size
                )
            await transfer.preload(generation, data, symbols)
    transfer.hold_back()


class _Pass:
    def __init__(
        self, transfer: Incoming, update: Update, kind: DeltaKind, apply: Callable[[int, bytes], bool]
    ) -> None:
        self._transfer = transfer
        self._update = update
        self._kind = kind
        self._apply = apply
        self._threads = asyncio.Semaphore(min(cores(), MAX_THREADS))
        self._rebuilt: list[int] = []
        self._running: set[asyncio.Task[None]] = set()
        self._misses = 0
        self._window = 2  # it grows with each hit
        self._refused = False

    async def run(self, generations: list[int]) -> None:
        rng = Random()
        async with background() as tasks:
            for start in range(0, len(generations), BLOCK_GENERATIONS):
                block, self._misses = generations[start : start + BLOCK_GENERATIONS], 0
                for generation in rng.sample(block, len(block)):
                    while not self._may_go_on():
                        await self._await_one()
                    if self._refused or self._misses >= MAX_MISSES:
                        self._window = 2
                        break
                    self._running.add(tasks.create_task(self._try(generation)))
                self._announce()
            while self._running:
                await self._await_one()
        self._announce()

    async def _await_one(self) -> None:
        _, self._running = await asyncio.wait(self._running, return_when=asyncio.FIRST_COMPLETED)

    def _may_go_on(self) -> bool:
        """A block is not given up while a hit may still be on its way."""
        return len(self._running) < (self._window if self._misses < MAX_MISSES else 1)

    async def _try(self, generation: int) -> None:
        key = Key(int(self._kind), self._transfer.layout.manifest_generations + generation)
        if not (delta := await self._transfer.fetch_delta(key)):
            self._refused |= delta is None
            self._misses += 1
        else:
            async with self._threads:
                hit = await blocking(lambda _: self._apply(generation, delta))
            if hit:
                self._misses, self._window = 0, min(self._window + 1, WINDOW)
            else:
                self._misses += WRONG_BASE_MISSES if self._kind == DeltaKind.PATCH else 1
            if self._update.is_complete(generation):
                self._rebuilt.append(key.generation)
        if len(self._rebuilt) >= WINDOW:
            self._announce()

    def _announce(self) -> None:
        if self._rebuilt:
            self._transfer.found(self._rebuilt)
            self._rebuilt = []
