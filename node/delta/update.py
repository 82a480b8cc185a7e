"""Rebuilding the generations that are still missing from old files, with the sender's patches and chunk lists."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from itertools import chain, filterfalse

from ...codec import pool
from ...overlay.ranges import Ranges, pairs
from ..fs.progress import ProgressCounter
from ..fs.reading import assemble
from ..fs.store import GenerationStore
from ..metadata.manifest import Extent
from .chunks import MIN_FILE_BYTES, ChunkIndex, Piece, parse_list, read_piece
from .index import BasisIndex

_LEAST_COMPRESSED_SHARE = 0.1  # few things shrink further
_SAMPLE_BYTES = 64 << 10


class Update:
    """`patch` and `match` may run in several threads at once, for different generations.

    Only what has the generation's hash is written. What falls short of a generation supplies some of its packets.
    """

    def __init__(self, store: GenerationStore, basis: BasisIndex, is_complete: Callable[[int], bool]) -> None:
        self.is_complete = is_complete
        self._store, self._manifest = store, store.manifest
        self._basis = basis
        self._chunks: ChunkIndex | None = None
        self._pieces: dict[int, list[Piece]] = {}

    def _lacking(self, files: Iterable[int]) -> list[int]:
        touched = {each for index in files for each in self._manifest.generations_of(index)}
        return sorted(filterfalse(self.is_complete, touched))

    def _unknown_files(self) -> list[int]:
        return self._basis.unknown_files() if self._basis.sizes else []

    def patchable(self) -> list[int]:
        """The missing generations of files that have earlier versions here."""
        files = [index for index in self._unknown_files() if self._basis.earlier_versions(index)]
        return (
            self._lacking(files) if sum(map(self._manifest.entries.stored, files)) >= MIN_FILE_BYTES else []
        )

    def patch(self, generation: int, patch: bytes) -> bool:
        """Whether it fitted, which completes the generation."""
        from .patches import apply_patch

        size, bases = self._manifest.generation_length(generation), self._basis.earlier_versions
        view = apply_patch(patch, self._unknown_extents(generation), size, lambda extent: bases(extent.entry))
        return view is not None and self._complete(generation, view)

    def index_chunks(self, progress: Callable[[int, int], None]) -> list[int]:
        """Read the old files, and return the missing generations that may have chunks in them."""
        manifest, sizes = self._manifest, self._manifest.entries.sizes
        large = (index for index in self._unknown_files() if sizes[index] >= MIN_FILE_BYTES)
        files = [index for index in large if self._lacking([index])]
        generations = self._lacking(files)
        missing = min(sum(map(manifest.entries.stored, files)), len(generations) * manifest.generation_bytes)
        self._chunks = self._basis.index_chunks(files, missing, ProgressCounter(progress))
        return (
            generations if self._chunks.paths else self._lacking(filter(self._basis.earlier_versions, files))
        )

    def match(self, generation: int, listed: bytes) -> bool:
        """Whether any of the listed chunks is here."""
        assert self._chunks
        manifest, chunks = self._manifest, parse_list(listed, self._manifest, generation)
        view, found, lacking = pool.take(manifest.generation_length(generation)), [], 0
        for extent in self._unknown_extents(generation):
            inside = chunks[bisect_left(chunks, (extent.start,)) : bisect_left(chunks, (extent.stop,))]
            guesses = [
                (path, shift)
                for path in self._basis.earlier_versions(extent.entry)
                for shift in (0, self._basis.sizes[path] - manifest.entries.sizes[extent.entry])
            ]
            inside = [chunk for chunk in inside if chunk.start + chunk.length <= extent.stop]
            found += self._chunks.find(extent, inside, guesses, view)
            lacking += extent.stop - extent.start
        if sum(piece.stop - piece.start for piece in found) == lacking:
            return self._complete(generation, view)
        if found:
            self._pieces[generation] = found
        return bool(found)

    def _unknown_extents(self, generation: int) -> list[Extent]:
        return [each for each in self._manifest.extents(generation) if not self._basis.equal_file(each.entry)]

    def _complete(self, generation: int, view: memoryview) -> bool:
        """`view` has the unknown extents, and equal files supply the others."""
        if is_right := assemble(
            self._manifest, generation, view, lambda at: self._basis.equal_file(at.entry)
        ):
            self._store.write(generation, view)
        return is_right

    def partly_known(self) -> list[int]:
        """The missing generations that hold chunks which were found, or bytes of equal files."""
        found = set(self._pieces)
        if self._basis.has_equal_files:
            ranges = map(self._manifest.generations_of, self._basis.unknown_files())
            found.update(each for touched in ranges for each in (touched[0], touched[-1]))
        return [
            each
            for each in sorted(filterfalse(self.is_complete, found))
            if self._known_symbols(each, self._known_pieces(each), 1)
        ]

    def is_better_plain(self, generation: int, symbol_size: int) -> bool:
        """Whether the packets that it lacks are fewer bytes than all of it compressed, to judge by what is here."""
        from .compression import estimate

        pieces, length = self._known_pieces(generation), self._manifest.generation_length(generation)
        known = sum(map(len, self._known_symbols(generation, pieces, symbol_size)))
        lacking = 1 - known * symbol_size / length
        if lacking < _LEAST_COMPRESSED_SHARE or not pieces:
            return True
        start, stop, path, offset = max(pieces, key=lambda each: each.stop - each.start)
        sample = memoryview(bytearray(min(stop - start, _SAMPLE_BYTES)))
        return read_piece(Piece(0, len(sample), path, offset), sample) and lacking < estimate(sample).share

    def read_known(self, generation: int, symbol_size: int) -> tuple[bytearray, list[int]]:
        """A generation as far as it is here, and the numbers of the symbols that are complete."""
        data = bytearray(self._manifest.generation_length(generation))
        read = [each for each in self._known_pieces(generation) if read_piece(each, memoryview(data))]
        self._pieces.pop(generation, None)
        known = [*chain.from_iterable(self._known_symbols(generation, read, symbol_size))]
        has_failed_hash = len(known) * symbol_size >= len(data)  # or it would have been completed before
        return data, [] if has_failed_hash else known

    def _known_pieces(self, generation: int) -> list[Piece]:
        equal = ((each, self._basis.equal_file(each.entry)) for each in self._manifest.extents(generation))
        pieces = [Piece(each.start, each.stop, path, each.file_offset) for each, path in equal if path]
        return [*self._pieces.get(generation, ()), *pieces]

    def _known_symbols(self, generation: int, pieces: list[Piece], symbol_size: int) -> list[range]:
        count, here = -(-self._manifest.generation_length(generation) // symbol_size), Ranges()
        here.update((each.start, each.stop) for each in pieces)
        edges = [edge for each in self._manifest.extents(generation) for edge in (each.start, each.stop)]
        here.update(pairs([0, *edges, count * symbol_size]))  # zeros that no file covers
        return [range(-(-start // symbol_size), stop // symbol_size) for start, stop in pairs(here.edges)]
