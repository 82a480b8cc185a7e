"""Where complete generations are kept, and the hashes that they must have. `read` and `write` block."""

import threading
from collections.abc import Callable

from blake3 import blake3

from ...overlay.layout import Feature, Layout
from ...overlay.transfer.deltas import Key
from ...overlay.wire.messages import Delta, Hashes
from ...overlay.wire.schema import Buffer as Buffer
from ..errors import IrreproducibleError
from ..fs.store import GenerationStore
from ..metadata.batches import Batches
from ..metadata.manifest import Manifest
from ..metadata.metainfo import Metainfo
from ..metadata.packing import pack

MakeDelta = Callable[[Key], list[Delta]]


class Storage:
    """The manifest's generations, then the content's. Without a `disk`, the content is not kept."""

    def __init__(
        self, metainfo: Metainfo, packed_manifest: bytes = b"", make_delta: MakeDelta | None = None
    ) -> None:
        self.metainfo = metainfo
        self.make_delta = make_delta  # at the source
        self.manifest: Manifest | None = None
        self.disk: GenerationStore | None = None
        self.batches: list[Hashes] = []
        self.hashed = 0  # how many generations of a draft's content have their hashes
        self._skip = Layout(metainfo.plan).manifest_generations
        self.manifest_generations = range(self._skip)
        self._pieces = self._cut(packed_manifest)
        self._packing = threading.Lock()
        self._filler: Batches | None = None

    def attach(self, store: GenerationStore) -> None:
        """From now on the content is kept there."""
        self.manifest, self.disk = store.manifest, store

    def adopt(self, manifest: Manifest) -> None:
        """At a receiver. A draft is filled in from the batches so far, and from each later one."""
        self.manifest = manifest
        if Feature.LATE_HASHES in self.metainfo.plan.features:
            manifest.is_draft, self._filler = True, Batches(manifest, self._skip)
            for batch in self.batches:
                if not batch.settles:
                    self._filler.learn(batch)

    def learn(self, batch: Hashes) -> None:
        self.batches.append(batch)
        self.hashed = max(self.hashed, batch.until - self._skip)
        if self._filler and not batch.settles:
            self._filler.learn(batch)

    def has_hash(self, index: int) -> bool:
        return index < self.hashed

    def digest(self, generation: int) -> bytes:
        if generation < self._skip:
            return self.metainfo.manifest[32 * generation : 32 * generation + 32]
        assert self.manifest
        return self.manifest.generation_hash(generation - self._skip)

    def keeps(self, generation: int) -> bool:
        return generation < self._skip or self.disk is not None

    def read(self, generation: int) -> Buffer:
        if generation >= self._skip:
            assert self.disk
            return self.disk.read(generation - self._skip)
        with self._packing:
            if generation not in self._pieces:
                self._pack_again()
        return self._pieces[generation]

    def _pack_again(self) -> None:
        """A manifest that came as a patch is packed only if a neighbour asks for it."""
        assert self.manifest
        pieces = self._cut(pack(self.manifest, blank=self._filler is not None))
        if b"".join(blake3(each).digest() for each in pieces.values()) != self.metainfo.manifest:
            raise IrreproducibleError("this machine's zlib does not give the bytes that the sender's did")
        self._pieces = pieces

    def _cut(self, packed: bytes) -> dict[int, Buffer]:
        step = self.metainfo.plan.generation_bytes
        return dict(
            enumerate(memoryview(packed)[start : start + step] for start in range(0, len(packed), step))
        )

    def reads_ranges(self, generation: int) -> bool:
        return generation >= self._skip and self.disk is not None and self.disk.reads_ranges

    def read_range(self, generation: int, start: int, stop: int) -> Buffer:
        """Padded with zeros. It costs a whole generation unless `reads_ranges`."""
        assert self.disk
        return self.disk.read_range(generation - self._skip, start, stop)

    def write(self, generation: int, *parts: Buffer) -> None:
        if generation < self._skip:
            self._pieces[generation] = b"".join(parts)
        else:
            assert self.disk
            self.disk.write(generation - self._skip, *parts)
