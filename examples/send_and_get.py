"""Send a folder to three receivers at once. On real machines, leave `listen` out and pass the ticket along."""

import asyncio
import os
import tempfile
from pathlib import Path

from shiftcast.node import Options, events, get, send

LOOPBACK = Options(listen="127.0.0.1:0")


def show(event: events.Event) -> None:
    if isinstance(event, events.Confirmed):
        print(f"{event.receivers} of 3 receivers have everything")


async def main(scratch: Path) -> None:
    folder, weights = scratch / "model", os.urandom(3_000_000)
    folder.mkdir()
    (folder / "weights.bin").write_bytes(weights)

    async with send(folder, receivers=3, options=LOOPBACK, on_event=show) as sender:
        results = await asyncio.gather(
            *(get(sender.ticket, scratch / name, options=LOOPBACK) for name in "abc")
        )
        await sender.wait()

    for (copy,) in results:
        assert (copy / "weights.bin").read_bytes() == weights
    print(f"{len(results)} identical copies")


with tempfile.TemporaryDirectory() as temporary:
    asyncio.run(main(Path(temporary)))
