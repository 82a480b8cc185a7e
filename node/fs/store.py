"""What the data path asks of whatever holds a content: a sender's files, an origin's cache, or a receiver's stage."""

from abc import ABC, abstractmethod

from ..metadata.manifest import Manifest


class GenerationStore(ABC):
    """Generations count from the content's start. Every method blocks, and may run in several threads at once."""

    manifest: Manifest
    reads_ranges = False  # `read_range` costs less than `read`

    @abstractmethod
    def read(self, generation: int) -> memoryview:
        """The verified bytes of a complete generation, or SourceChangedError naming the file."""

    def read_range(self, generation: int, start: int, stop: int) -> memoryview:
        """Part of a generation, padded with zeros."""
        return memoryview(bytes(self.read(generation)[start:stop]).ljust(stop - start, b"\0"))

    def write(self, generation: int, *parts: bytes | bytearray | memoryview) -> None:
        """Keep a verified generation, given in one piece or in parts of one size."""
        raise TypeError("this store can only be read")
