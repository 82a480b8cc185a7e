"""Where whole generations are kept, and the hashes that they must have. `read` and `write` block."""

from ..overlay.layout import Layout
from .content.destination import Destination
from .content.manifest import Manifest
from .content.source import Source
from .errors import ShiftcastError
from .head import Head

Buffer = bytes | bytearray | memoryview


class FileShelf:
    """The manifest's generations, then the content's. Without a `disk`, the content is not kept."""

    def __init__(self, head: Head, encoded_manifest: bytes = b"") -> None:
        self.manifest: Manifest | None = None
        self.disk: Source | Destination | None = None
        self._head = head
        self._step = head.plan.generation_bytes
        self._skip = Layout(head.plan).manifest_generations
        self._pieces: dict[int, Buffer] = {
            index: memoryview(encoded_manifest)[start : start + self._step]
            for index, start in enumerate(range(0, len(encoded_manifest), self._step))
        }

    def parse_manifest(self) -> Manifest:
        """Call once the manifest's generations are whole."""
        plan = self._head.plan
        encoded = self._head.manifest
        if self._skip:
            encoded = b"".join(self._pieces[index] for index in range(self._skip))
            self._pieces = FileShelf(self._head, encoded)._pieces
        manifest = Manifest.parse(encoded)
        if (manifest.size, manifest.generation_bytes) != (plan.content_size, plan.generation_bytes):
            raise ShiftcastError("the manifest disagrees with the ticket; ask for a new ticket")
        self.manifest = manifest
        return manifest

    def digest(self, generation: int) -> bytes:
        if generation < self._skip:
            return self._head.manifest[32 * generation : 32 * generation + 32]
        assert self.manifest
        return self.manifest.generation_hash(generation - self._skip)

    def keeps(self, generation: int) -> bool:
        return generation < self._skip or self.disk is not None

    def read(self, generation: int) -> Buffer:
        if generation < self._skip:
            return self._pieces[generation]
        assert self.disk
        return self.disk.read(generation - self._skip)

    def write(self, generation: int, data: Buffer) -> None:
        if generation < self._skip:
            self._pieces[generation] = bytes(data)
        else:
            assert isinstance(self.disk, Destination)
            self.disk.write(generation - self._skip, data)
