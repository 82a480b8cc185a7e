"""Starting a generation from the packets that files here supply, so that only the others are fetched."""

import asyncio

from ...codec import Encoder
from ...codec.span import unit_kernel
from ..delta.update import Update
from ..tasks import watching_threads
from .driver import Driver


async def preload(driver: Driver, update: Update, generations: list[int]) -> None:
    """The peer is held back at each of `generations` until what the disk has of it is in place."""
    peer, picker = driver.peer, driver.peer.picker
    for index in generations:
        generation = peer.layout.manifest_generations + index
        peer.hold_back(generation)
        driver.wake()
        code = peer.layout.code(generation)
        assert code
        with watching_threads():
            data, known = await asyncio.to_thread(update.read_known, index, code.symbol_size)
        await driver.until(lambda: picker.has_room)
        if known and generation not in picker.open and generation not in picker.whole:
            packets = Encoder(code, data).combine([unit_kernel(code, each) for each in known])
            peer.preload(generation, packets, asyncio.get_running_loop().time())
    peer.hold_back()
    driver.wake()
