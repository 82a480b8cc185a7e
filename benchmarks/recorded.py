"""The kernels that receivers really decode from, recorded in a swarm on loopback."""

import asyncio
import os
import random
import tempfile
from pathlib import Path
from unittest.mock import patch

from shiftcast.node import Options, get, send
from shiftcast.node.data.packets import Partial, mixes

RECEIVERS = 8
CONTENT_BYTES = 96 << 20  # large enough for packets of 256 KiB
OPTIONS = Options(listen="127.0.0.1:0")


async def _swarm(folder: Path) -> None:
    (folder / "data").write_bytes(os.urandom(CONTENT_BYTES))
    async with asyncio.timeout(60), send(folder / "data", options=OPTIONS) as sender:
        await asyncio.gather(
            *(get(sender.ticket, folder / str(n), options=OPTIONS) for n in range(RECEIVERS))
        )


def kernels(generations: int) -> list[list[bytes]]:
    """A random sample of the generations that were decoded, each in its packets' order of arrival."""
    seen, mixed, decode = [], [], Partial.decode

    def record(partial: Partial, size: int) -> object:
        if partial.code.generation_size == 16:
            seen.append(list(partial.kernels))
            mixed.extend(mixes(partial.code, kernel) for kernel in partial.kernels)
        return decode(partial, size)

    with tempfile.TemporaryDirectory() as folder, patch.object(Partial, "decode", record):
        asyncio.run(_swarm(Path(folder)))
    if sum(mixed) < 0.75 * len(mixed):  # the source's first copy is plain
        raise AssertionError(f"only {sum(mixed)} of {len(mixed)} packets were mixes")
    return random.Random(0).sample(seen, generations)
