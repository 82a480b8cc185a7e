"""Run a swarm of real processes on this machine, and see where each receiver's bytes came from."""

import asyncio
import os
import tempfile
from pathlib import Path

from shiftcast.node import Options, swarm


async def main(path: Path) -> None:
    path.write_bytes(os.urandom(2_000_000))
    _source, *receivers = await swarm(path, peers=3, options=Options(upload_limit=4_000_000))
    for peer in receivers:
        moved = peer.traffic
        print(f"{peer.name}: {moved.source_bytes} bytes from the source, {moved.peer_bytes} from other peers")
    print(f"{sum(peer.verified for peer in receivers)} verified copies")


with tempfile.TemporaryDirectory() as temporary:
    asyncio.run(main(Path(temporary, "sample.bin")))
