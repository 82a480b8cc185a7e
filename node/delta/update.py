"""Rebuilding the generations that are still missing from old files, with the sender's patches and chunk lists."""

import os
from bisect import bisect_left
from collections.abc import Callable, Iterable

from blake3 import blake3

from ...codec import pool
from ..destination.compare import ProgressCounter
from ..fs.reading import clearing_gaps
from ..metadata.manifest import Extent, Manifest
from .chunks import MIN_FILE_BYTES, ChunkIndex, Piece, parse_list, read_piece
from .reuse import Reuse

# Bytes of old files to index for each byte that is missing, by how likely they are to hold it.
_EARLIER_VERSIONS, _NAMED, _STRAYS = 32.0, 8.0, 1.25
_FREE_BYTES = 16 << 20


class Update:
    """`patch` and `match` may run in several threads at once, for different generations.

    Only what has the generation's hash is written. What falls short of a generation supplies some of its packets.
    """

    def __init__(
        self, manifest: Manifest, reuse: Reuse, whole: bytearray, write: Callable[[int, memoryview], None]
    ) -> None:
        self._manifest = manifest
        self._reuse = reuse
        self._whole = whole
        self._write = write
        self._index: ChunkIndex | None = None
        self._pieces: dict[int, list[Piece]] = {}

    def is_whole(self, generation: int) -> bool:
        return bool(self._whole[generation])

    def _lacking(self, files: Iterable[int]) -> list[int]:
        touched = {each for index in files for each in self._manifest.generations_of(index)}
        return sorted(each for each in touched if not self._whole[each])

    def _unknown_files(self) -> list[int]:
        return self._reuse.unknown_files() if self._reuse.old.sizes else []

    def patchable(self) -> list[int]:
        """The missing generations of files that have earlier versions here."""
        files = [index for index in self._unknown_files() if self._reuse.earlier_versions(index)]
        return (
            self._lacking(files) if sum(map(self._manifest.entries.stored, files)) >= MIN_FILE_BYTES else []
        )

    def patch(self, generation: int, patch: bytes) -> bool:
        """Whether it fitted, which makes the generation whole."""
        from .patches import apply_patch

        known, unknown = self._split(generation)
        size, bases = self._manifest.generation_length(generation), self._reuse.earlier_versions
        view = apply_patch(patch, unknown, size, lambda extent: bases(extent.entry))
        return view is not None and self._complete(generation, view, known)

    def index_chunks(self, progress: Callable[[int, int], None]) -> list[int]:
        """Read the old files, and return the missing generations that may have chunks in them."""
        manifest, reuse, sizes = self._manifest, self._reuse, self._manifest.entries.sizes
        files = [
            index
            for index in self._unknown_files()
            if sizes[index] >= MIN_FILE_BYTES and self._lacking([index])
        ]
        generations, wanted = self._lacking(files), sorted(sizes[index] for index in files)
        missing = min(sum(map(manifest.entries.stored, files)), len(generations) * manifest.generation_bytes)
        earlier = {path for index in files for path in reuse.earlier_versions(index)}

        def worth(path: bytes) -> float:
            return _EARLIER_VERSIONS if path in earlier else _NAMED if path in reuse.old.named else _STRAYS

        def rank(item: tuple[bytes, int]) -> tuple[float, int]:
            at = bisect_left(wanted, item[1])
            return -worth(item[0]), min(abs(size - item[1]) for size in wanted[max(0, at - 1) : at + 1])

        chosen, counter = [], ProgressCounter(progress)
        large = [item for item in reuse.old.sizes.items() if files and item[1] >= MIN_FILE_BYTES // 2]
        for path, size in sorted(large, key=rank):
            if counter.total + (cost := min(size, _allocated(path))) <= worth(path) * missing + _FREE_BYTES:
                counter.total += cost
                chosen.append((path, size))
        self._index = ChunkIndex(manifest, chosen, counter.advance)
        return generations if chosen else self._lacking(filter(reuse.earlier_versions, files))

    def match(self, generation: int, listed: bytes) -> bool:
        """Whether any of the listed chunks is here."""
        assert self._index
        manifest, old = self._manifest, self._reuse.old
        chunks, (known, unknown) = parse_list(listed, manifest, generation), self._split(generation)
        view, found, lacking = pool.take(manifest.generation_length(generation)), [], 0
        for extent in unknown:
            inside = chunks[bisect_left(chunks, (extent.start,)) : bisect_left(chunks, (extent.stop,))]
            guesses = [
                (path, shift)
                for path in self._reuse.earlier_versions(extent.entry)
                for shift in (0, old.sizes[path] - manifest.entries.sizes[extent.entry])
            ]
            inside = [chunk for chunk in inside if chunk.start + chunk.length <= extent.stop]
            found += self._index.find(extent, inside, guesses, view)
            lacking += extent.stop - extent.start
        if sum(piece.stop - piece.start for piece in found) == lacking:
            return self._complete(generation, view, known)
        if found:
            self._pieces[generation] = found
        return bool(found)

    def _split(self, generation: int) -> tuple[list[Piece], list[Extent]]:
        """Where the bytes of files that are here whole are, and the other extents."""
        known, unknown = [], []
        for extent in self._manifest.extents(generation):
            if path := self._reuse.equal_file(extent.entry):
                known.append(Piece(extent.start, extent.stop, path, extent.file_offset))
            else:
                unknown.append(extent)
        return known, unknown

    def _complete(self, generation: int, view: memoryview, known: list[Piece]) -> bool:
        for _ in clearing_gaps(self._manifest.extents(generation), view):
            pass
        filled = all(read_piece(piece, view) for piece in known)
        if not filled or blake3(view).digest() != self._manifest.generation_hash(generation):
            return False
        self._write(generation, view)
        return True

    def partly_known(self) -> list[int]:
        """The missing generations that hold chunks which were found, or bytes of files that are here whole."""
        found, manifest = set(self._pieces), self._manifest
        if self._reuse.knows_files:
            ranges = map(manifest.generations_of, self._reuse.unknown_files())
            for generation in {each for touched in ranges for each in (touched[0], touched[-1])} - found:
                if not self._whole[generation]:
                    unknown = sum(extent.stop - extent.start for extent in self._split(generation)[1])
                    found.update([generation] * (unknown < manifest.generation_length(generation)))
        return sorted(generation for generation in found if not self._whole[generation])

    def read_known(self, generation: int, symbol_size: int) -> tuple[bytearray, list[int]]:
        """A generation as far as it is here, and the numbers of the symbols that are complete."""
        data = bytearray(self._manifest.generation_length(generation))
        pieces = sorted([*self._split(generation)[0], *self._pieces.pop(generation, ())])
        read = iter([piece for piece in pieces if read_piece(piece, memoryview(data))])
        symbols, piece = range(-(-len(data) // symbol_size)), next(read, None)
        known = set(symbols)
        for extent in self._manifest.extents(generation):
            start = extent.start
            while start < extent.stop:
                stop = min(extent.stop, piece.start) if piece else extent.stop
                if start < stop:
                    known.difference_update(range(start // symbol_size, -(-stop // symbol_size)))
                    start = stop
                elif piece:
                    start, piece = piece.stop, next(read, None)
        return data, sorted(known) if len(known) < len(
            symbols
        ) else []  # all of it has failed the hash before


def _allocated(path: bytes) -> int:
    """File systems that do not say report no blocks at all."""
    try:
        status = os.stat(path)
    except OSError:
        return 0
    return 512 * getattr(status, "st_blocks", 0) or status.st_size
