"""Content-defined chunks, by which a receiver finds data that has moved. See docs/reference/formats.md."""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from blake3 import blake3

from ..fs import disk
from ..metadata.entries import DIGEST_BYTES
from ..metadata.manifest import Extent, Manifest

MIN_FILE_BYTES = 32 << 10  # a smaller file is about as cheap to fetch as to look for
MAX_INDEXED = 1 << 18  # chunks; of more, an even sample is kept, and the others are found beside those
_CHUNKS_IN_A_GENERATION = 64  # so an average chunk is below a packet, the least that is fetched
_ROW = struct.Struct(f"<II{DIGEST_BYTES}s")
_READ_BYTES = 4 << 20


class Chunk(NamedTuple):
    start: int  # in its generation
    length: int
    digest: bytes


class Piece(NamedTuple):
    """`[start:stop]` of a generation is at `offset` in a file here."""

    start: int
    stop: int
    path: bytes
    offset: int


def _average_bytes(manifest: Manifest) -> int:
    return max(256, 1 << (manifest.generation_bytes // _CHUNKS_IN_A_GENERATION or 1).bit_length() - 1)


def _cut(manifest: Manifest, view: memoryview, start: int = 0) -> Iterator[Chunk]:
    from pyfastcdc import FastCDC

    for each in FastCDC(_average_bytes(manifest)).cut_buf(view):
        yield Chunk(start + each.offset, each.length, blake3(each.data).digest(DIGEST_BYTES))


def make_list(manifest: Manifest, generation: int, data: memoryview) -> bytes:
    """Each extent is cut by itself, so its first and last chunks are seldom those of the whole file."""
    return b"".join(
        _ROW.pack(*chunk)
        for extent in manifest.extents(generation)
        if manifest.entries.sizes[extent.entry] >= MIN_FILE_BYTES
        for chunk in _cut(manifest, data[extent.start : extent.stop], extent.start)
    )


def parse_list(encoded: bytes, manifest: Manifest, generation: int) -> list[Chunk]:
    """Empty if it is not sound."""
    if len(encoded) % _ROW.size:
        return []
    chunks, end = list(map(Chunk._make, _ROW.iter_unpack(encoded))), 0
    for chunk in chunks:
        if chunk.start < end or not chunk.length:
            return []
        end = chunk.start + chunk.length
    return chunks if end <= manifest.generation_length(generation) else []


class ChunkIndex:
    """Where some old files have each chunk. Once it is built, threads may share it."""

    def __init__(
        self, manifest: Manifest, files: Sequence[tuple[bytes, int]], advance: Callable[[int], None]
    ) -> None:
        self._manifest = manifest
        self.paths = [path for path, _ in files]
        self._places: dict[int, int] = {}
        self._last: dict[int, tuple[bytes, int]] = {}  # for each entry, a file and a shift that fitted
        expected = sum(size for _, size in files) // _average_bytes(manifest)
        self._sparseness = 1 + expected // MAX_INDEXED
        buffer = memoryview(bytearray(_READ_BYTES if files else 0))
        for number, (path, size) in enumerate(files):
            with suppress(OSError), disk.opened(path) as descriptor:
                for start, stop in disk.allocated_ranges(descriptor, 0, size):
                    while start < stop and disk.read_at(descriptor, view := buffer[: stop - start], start):
                        done = self._add(number, view, start, is_last=start + len(view) == stop)
                        start += done
                        advance(done)

    def _add(self, number: int, view: memoryview, offset: int, *, is_last: bool) -> int:
        """Returns the bytes dealt with. The last chunk was cut by the buffer's end, and is read again."""
        if disk.is_zeros(view):
            return len(view)
        chunks = list(_cut(self._manifest, view, offset))
        for chunk in (cut := chunks if is_last else chunks[:-1]):
            if (key := _key(chunk)) % self._sparseness == 0 and len(self._places) < 2 * MAX_INDEXED:
                self._places.setdefault(key, chunk.start * len(self.paths) + number)
        return cut[-1].start + cut[-1].length - offset

    def find(
        self, extent: Extent, chunks: Sequence[Chunk], guesses: Sequence[tuple[bytes, int]], view: memoryview
    ) -> list[Piece]:
        """Fill `view` with those of an extent's chunks that are here, and say where they were.

        A guess is a file and a shift: how much later it has the bytes than the new file. Each match is the first
        guess for the chunks on both sides of it.
        """
        found: dict[Chunk, Piece] = {}
        tried: set[Piece] = set()
        origin, fitting = extent.file_offset - extent.start, self._last.get(extent.entry)

        def places(chunk: Chunk) -> Iterator[tuple[bytes, int]]:
            if fitting:
                yield fitting
            if (place := self._places.get(_key(chunk))) is not None:
                offset, number = divmod(place, len(self.paths))
                yield self.paths[number], offset - origin - chunk.start
            yield from guesses

        for chunk in (*chunks, *reversed(chunks)):
            for path, shift in () if chunk in found else places(chunk):
                piece = Piece(chunk.start, chunk.start + chunk.length, path, origin + chunk.start + shift)
                if piece not in tried and _holds(piece, chunk, view):
                    found[chunk] = piece
                    break
                tried.add(piece)
            if match := found.get(chunk):
                fitting = self._last[extent.entry] = match.path, match.offset - origin - chunk.start
        return _merged(sorted(found.values()))


def _key(chunk: Chunk) -> int:
    return int.from_bytes(chunk.digest[:7], "little")


def read_piece(piece: Piece, view: memoryview) -> bool:
    try:
        return piece.offset >= 0 and disk.read_file(piece.path, view[piece.start : piece.stop], piece.offset)
    except (OSError, OverflowError):
        return False


def _holds(piece: Piece, chunk: Chunk, view: memoryview) -> bool:
    part = view[piece.start : piece.stop]
    return read_piece(piece, view) and blake3(part).digest(DIGEST_BYTES) == chunk.digest


def _merged(pieces: Iterable[Piece]) -> list[Piece]:
    merged: list[Piece] = []
    for piece in pieces:
        last = merged[-1] if merged else None
        if last and (last.stop, last.path, last.offset + last.stop - last.start) == (piece.start, *piece[2:]):
            merged[-1] = last._replace(stop=piece.stop)
        else:
            merged.append(piece)
    return merged
