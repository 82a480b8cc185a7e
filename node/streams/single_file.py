"""From the content of a single file to its bytes, which also have the zeros of its holes."""

from collections.abc import Iterator

from ..data.storage import Buffer
from ..metadata.manifest import Manifest


class SingleFile:
    """`take` each generation in order, and use up each result before the next."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._generation = self._offset = 0

    def take(self, data: Buffer) -> Iterator[bytes]:
        self._generation += 1
        for extent in self._manifest.extents(self._generation - 1):
            yield from self._zeros_until(extent.file_offset)
            self._offset += extent.stop - extent.start
            yield bytes(memoryview(data)[extent.start : extent.stop])

    def end(self) -> Iterator[bytes]:
        return self._zeros_until(self._manifest.total_bytes)

    def _zeros_until(self, stop: int) -> Iterator[bytes]:
        while length := min(stop - self._offset, self._manifest.generation_bytes):
            self._offset += length
            yield bytes(length)
