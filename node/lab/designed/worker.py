"""One node of a designed code. It reads its job and then the word to start, and ends when its input closes."""

import asyncio
import os
import time
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from blake3 import blake3

from ....codec.mixing import Mixer
from ....overlay.wire import messages as m
from ...destination.destination import Destination, Prepared
from ...destination.policy import Policy
from ...errors import ShiftcastError
from ...metadata.manifest import Manifest
from ...net.addresses import listen_on
from ...net.connector import Connector, Unreachable
from ...net.link import Link
from ...options import LabOptions
from ...source.hashing import Hasher
from ...source.origin import Origin
from ...source.source import Source, list_source
from ...tasks import REPORT_SECONDS, blocking
from ...text import parse_address, printable
from ..worker import Record, work_on
from .edges import BrokenLinkError, InEdge, OutEdge
from .roles import Role, symbol_size

GRACE_SECONDS = 5.0  # for a neighbour that failed to report the true cause first


class Node:
    """Works in rounds: a packet from every input, then a packet to every output. A round is a generation."""

    def __init__(self, job: dict[str, Any], record: Record) -> None:
        self._job = job
        self._record = record
        self._role: Role = job["role"]
        self._decoder = Mixer(self._role.block_length, self._role.decoder)
        options: LabOptions = job["options"]
        self._link_limit = options.upload_limit
        self._listen = parse_address(options.listen)
        self._connector = Connector(job["secret"], replace(options, upload_limit=None))
        self._reported_at = 0.0
        self._manifest: Manifest

    async def run(self, start: asyncio.Event) -> None:
        async with AsyncExitStack() as cleanup:
            cleanup.push_async_callback(self._connector.close)
            source = await self._scan() if "path" in self._job else None
            self._manifest = (
                source.manifest if source else Manifest.parse(Path(self._job["manifest"]).read_bytes())
            )
            destination, prepared = await self._prepare(cleanup) if self._role.decoder else (None, None)
            arrivals: asyncio.Queue[Link] = asyncio.Queue()
            listener = listen_on(self._listen)
            await self._connector.serve(listener, arrivals.put_nowait)
            in_edges = [await self._dial(edge, tail) for edge, tail in self._role.inputs]
            self._record(
                {"event": "listening", "address": listener.getsockname()[:2], "size": self._manifest.size}
            )
            out_edges = await self._accept(arrivals)
            self._record({"event": "linked"})
            await start.wait()
            try:
                await self._rounds(source, in_edges, out_edges, prepared)
            except BrokenLinkError:
                await asyncio.sleep(GRACE_SECONDS)
                raise
            if destination and prepared:
                await blocking(lambda _: destination.commit(prepared.store))
                path = Path(self._job["folder"], os.fsdecode(self._manifest.names[0]))
                self._record({"event": "complete", "paths": [str(path)]})
            await asyncio.Future()  # the links stay open until everyone has finished

    @property
    def _symbol_size(self) -> int:
        return self._manifest.generation_bytes // self._role.units

    async def _rounds(
        self,
        source: Source | None,
        in_edges: list[InEdge],
        out_edges: list[OutEdge],
        prepared: Prepared | None,
    ) -> None:
        manifest, encoder = self._manifest, Mixer(self._role.block_length, self._role.kernels)
        for generation in range(manifest.generations):
            if source:
                payloads = self._cut(await asyncio.to_thread(source.read, generation))
            else:
                payloads = tuple([await incoming.take() for incoming in in_edges])
            mixed = zip(out_edges, encoder.apply(payloads), strict=True)
            await asyncio.gather(*(outgoing.send(generation, payload) for outgoing, payload in mixed))
            if prepared:
                await blocking(partial(self._save, prepared, generation, payloads))
            if time.monotonic() >= self._reported_at + REPORT_SECONDS:
                self._reported_at = time.monotonic()
                done = min(manifest.size, (generation + 1) * manifest.generation_bytes)
                self._record({"event": "progress", "done_bytes": done})

    def _cut(self, data: memoryview) -> tuple[bytes, ...]:
        view, size = memoryview(data), self._symbol_size
        return tuple(
            bytes(view[unit * size : (unit + 1) * size]).ljust(size, b"\0")
            for unit in range(self._role.units)
        )

    def _save(self, prepared: Prepared, generation: int, payloads: tuple[bytes, ...], _: object) -> None:
        length = self._manifest.generation_length(generation)
        data = memoryview(b"".join(self._decoder.apply(payloads)))[:length]
        if blake3(data).digest() != self._manifest.generation_hash(generation):
            raise ShiftcastError(f"round {generation} decoded to the wrong bytes")
        prepared.store.write(generation, data)

    async def _scan(self) -> Source:
        def round_bytes(size: int, _: int) -> int:
            return self._role.units * symbol_size(self._role, size, self._link_limit)

        origin = await blocking(lambda _: Origin([self._job["path"]]))
        source = await blocking(lambda report: list_source(origin, round_bytes, report, self._warn))
        await blocking(
            Hasher(source.manifest, origin).run,
            lambda done, total: self._record({"event": "hashing", "done_bytes": done, "total_bytes": total}),
        )
        Path(self._job["manifest"]).write_bytes(source.manifest.encode())
        return source

    async def _prepare(self, cleanup: AsyncExitStack) -> tuple[Destination, Prepared]:
        destination = Destination(self._manifest, Path(self._job["folder"]), Policy(), warn=self._warn)
        cleanup.callback(destination.close)
        return destination, await blocking(destination.prepare)

    async def _dial(self, edge: int, tail: str) -> InEdge:
        host, port = self._job["addresses"][tail]
        try:
            link = await self._connector.dial([(host, port)])
        except Unreachable as error:
            raise ShiftcastError(f"cannot reach {printable(tail)} at {error}") from error
        return InEdge(link, edge, printable(tail), self._symbol_size)

    async def _accept(self, arrivals: asyncio.Queue[Link]) -> list[OutEdge]:
        heads = dict(self._role.outputs)
        out_edges: dict[int, OutEdge] = {}
        while len(out_edges) < len(heads):
            link = await arrivals.get()
            grant = await link.receive()
            if isinstance(grant, m.SeedRequest) and grant.request_id in heads.keys() - out_edges.keys():
                out_edges[grant.request_id] = OutEdge(link, grant, heads[grant.request_id], self._link_limit)
            else:
                link.abort("it asked for no edge of this node")
        return [out_edges[edge] for edge in heads]

    def _warn(self, message: str) -> None:
        self._record({"event": "warning", "message": message})


async def _work(start: asyncio.Event, job: dict[str, Any], record: Record) -> None:
    if "role" in job:
        await Node(job, record).run(start)
    else:
        start.set()


if __name__ == "__main__":
    work_on(partial(_work, asyncio.Event()))
