"""The manifest as it travels: deflated, and judged piece by piece as it arrives."""

import zlib

from .manifest import Manifest, Parser
from .tables import invalid

_LEVEL = 4  # higher levels take several times as long for a few percent
_STEP_BYTES = 1 << 20


def pack(manifest: Manifest, *, blank: bool = False) -> bytes:
    return zlib.compress(manifest.encode(blank=blank), _LEVEL)


class Unpacker:
    """Inflates no further than the parser has accepted, so a bomb is refused at its first bad column."""

    def __init__(self) -> None:
        self._inflater = zlib.decompressobj()
        self._parser = Parser()
        self._surplus = 0  # bytes taken in, less bytes given out and what deflate may add to them

    def feed(self, piece: bytes | bytearray | memoryview) -> None:
        self._surplus += len(piece)
        try:
            while data := self._inflater.decompress(piece, _STEP_BYTES):
                self._surplus -= len(data) + len(data) // 64
                self._parser.feed(data)
                piece = self._inflater.unconsumed_tail
        except zlib.error:
            raise invalid("it cannot be unpacked") from None
        if self._inflater.unused_data or self._surplus > 1024:
            raise invalid("it is padded")

    def finish(self) -> Manifest:
        if not self._inflater.eof:
            raise invalid("it is cut short")
        return self._parser.finish()
