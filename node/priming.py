"""Starting a generation from the packets that unchanged files supply, so that only the others are fetched."""

import asyncio

from ..codec import Encoder
from ..codec.span import unit_kernel
from ..overlay.actions import Keep
from .content.destination import Destination
from .driver import Driver


async def prime(driver: Driver, destination: Destination, generations: list[int]) -> None:
    """The window is held back at each of `generations` until what the disk has of it is in place."""
    holdings, exchange, layout = driver.holdings, driver.peer.exchange, driver.peer.layout
    start, stop = holdings.start, holdings.stop

    def has_room() -> bool:
        return len(holdings.open) < holdings.width and all(
            each in holdings.open for each in holdings.missing()
        )

    for index in generations:
        generation = layout.manifest_generations + index
        exchange.confine(start, generation)
        driver.wake()
        code = layout.code(generation)
        assert code
        data, known = await asyncio.to_thread(destination.read_kept, index, code.symbol_size)
        await driver.until(has_room)
        if known and generation not in holdings.open and generation not in holdings.whole:
            _begin(driver, generation, data, known)
    exchange.confine(start, stop)
    driver.wake()


def _begin(driver: Driver, generation: int, data: bytearray, known: list[int]) -> None:
    peer, now = driver.peer, asyncio.get_running_loop().time()
    driver.holdings.begin(generation, now)
    gathering = driver.holdings.open[generation]
    code = gathering.code
    for packet in Encoder(code, data).combine([unit_kernel(code, index) for index in known]):
        # Not vouched for: if a file has just changed, the generation starts again and nobody is blamed.
        gathering.add(packet.kernel, peer.membership.own, False, now)
        driver.store.keep(Keep(generation, code, packet.kernel, packet.payload))
    for neighbour in peer.neighbours.values():
        if neighbour.is_source:  # it would deal from the first packet on, so ask it by name
            neighbour.dealt.add(generation, generation + 1)
    peer.exchange.announcer.note(generation, now)
    peer.exchange.scheduler.reconsider([generation])
