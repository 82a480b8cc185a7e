"""Stream bytes that are still being made to two readers. Each gets all of them, in order and verified."""

import asyncio
from collections.abc import AsyncIterator

from shiftcast.node import Options, get_stream, send_stream

LOOPBACK = Options(listen="127.0.0.1:0")


async def produce() -> AsyncIterator[bytes]:
    for number in range(1000):
        yield f"reading {number}\n".encode()


async def count_lines(ticket: str) -> int:
    async with get_stream(ticket, options=LOOPBACK) as chunks:
        # Chunks are not cut where the producer cut them.
        return sum([chunk.count(b"\n") async for chunk in chunks])


async def main() -> None:
    async with send_stream(produce(), receivers=2, options=LOOPBACK) as sender:
        first, second = await asyncio.gather(count_lines(sender.ticket), count_lines(sender.ticket))
        await sender.wait()
    print(f"the readers got {first} and {second} lines")


asyncio.run(main())
