"""Deltas on real links: making them at the source, and sending them as the links and the upload limit allow."""

import asyncio
import functools
import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from ...overlay.layout import Feature, Layout
from ...overlay.transfer.deltas import DeltaKind, Deltas, Key, cut
from ...overlay.wire.messages import MAX_DELTA_PART_BYTES, MAX_DELTA_PARTS, Delta
from ..delta.basis import BasisFiles
from ..delta.chunks import make_list
from ..errors import SourceChangedError
from ..metadata.manifest import Manifest
from ..metadata.metainfo import Publisher
from ..net.limiter import Limiter
from ..net.link import Link
from ..tasks import cores
from .storage import MakeDelta

if TYPE_CHECKING:
    from ..source.source import Source

MAX_THREADS = 6
MAX_DELTA_BYTES = MAX_DELTA_PARTS * MAX_DELTA_PART_BYTES
MANIFEST_SHARE = 0.5  # a larger patch is not worth the chance that a receiver lacks its base


def maker(source: "Source", publisher: Publisher, base: bytes | None, *, may_change: bool) -> MakeDelta:
    """It blocks, and gives no parts for a delta that cannot be had. Only a channel's files `may_change`.

    Patches are made against `base`, which is listed when the first is asked for.
    """
    manifest, plan = source.manifest, publisher.metainfo.plan
    skip, planes = Layout(plan).manifest_generations, Feature.COMPRESSED in plan.features
    list_base, listing = functools.cache(lambda: BasisFiles(base, lambda _: None)), threading.Lock()

    def patch(manifest: Manifest, generation: int, data: memoryview) -> bytes:
        from ..delta.patches import make_patch

        with listing:
            files, sizes = list_base(), manifest.entries.sizes
        return make_patch(
            manifest, generation, data, lambda at: files.similar(at.path, sizes[at.entry]), planes=planes
        )

    def patch_manifest() -> bytes:
        from ..delta.manifests import make_patch

        if not source.earlier:
            return b""
        data = make_patch(
            manifest.encode(blank=Feature.LATE_HASHES in plan.features), source.earlier.encode()
        )
        return data if len(data) <= min(MANIFEST_SHARE * plan.manifest_size, MAX_DELTA_BYTES) else b""

    def make(key: Key) -> list[Delta]:
        if key.kind == DeltaKind.MANIFEST:
            return [publisher.sign(part) for part in cut(key, patch_manifest())]
        generation, is_patch = key.generation - skip, key.kind == DeltaKind.PATCH
        if manifest.is_draft or (is_patch and not base):
            return []
        try:
            data = (patch if is_patch else make_list)(manifest, generation, source.read(generation))
        except SourceChangedError:
            if not may_change:
                raise
            return []
        return [publisher.sign(part) for part in cut(key, data)]

    return make


class DeltaPump:
    def __init__(
        self,
        deltas: Deltas,
        make: MakeDelta | None,
        links: Mapping[int, Link],
        limiter: Limiter,
        wake: Callable[[], None],
        fail: Callable[[BaseException], None],
    ) -> None:
        self._deltas = deltas
        self._make = make or (lambda _: [])
        self._links = links
        self._limiter = limiter
        self._wake = wake
        self._fail = fail
        self._making: dict[asyncio.Future[list[Delta]], Key] = {}

    def pump(self) -> tuple[int, float | None]:
        """Returns the bytes sent, and the seconds until it should run again, if no event will say so."""
        deltas, sent = self._deltas, 0
        while deltas.to_make and len(self._making) < min(cores(), MAX_THREADS):
            key = deltas.to_make.popleft()
            future = asyncio.get_running_loop().run_in_executor(None, self._make, key)
            self._making[future] = key
            future.add_done_callback(self._made)
        while deltas.is_sending:
            if wait := self._limiter.wait():
                return sent, wait
            if not (due := deltas.next_part(self._is_writable)):
                break
            link, part = self._links[due[0]], due[1]
            link.send(part)
            link.flush()
            sent += len(part.data)
        return sent, None

    def _is_writable(self, number: int) -> bool:
        return number in self._links and self._links[number].takes_messages

    def _made(self, future: asyncio.Future[list[Delta]]) -> None:
        key = self._making.pop(future)
        if future.cancelled():
            return
        if error := future.exception():
            self._fail(error)
        else:
            self._deltas.settle(key, future.result())
            self._wake()
