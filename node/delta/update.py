"""Rebuilding the generations that are still missing from old files, with the sender's patches and chunk lists."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from itertools import filterfalse

from ...codec import pool
from ...overlay.ranges import Ranges, pairs
from ..fs.progress import ProgressCounter
from ..fs.reading import assemble
from ..fs.store import GenerationStore
from ..metadata.manifest import Extent
from .chunks import MIN_FILE_BYTES, ChunkIndex, Piece, parse_list, read_piece
from .index import BasisIndex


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

    def partly_known(self) -> dict[int, float]:
        """The missing generations that hold chunks which were found, or bytes of equal files, and what share."""
        found, manifest, shares = set(self._pieces), self._manifest, {}
        if self._basis.has_equal_files:
            ranges = map(manifest.generations_of, self._basis.unknown_files())
            found.update(each for touched in ranges for each in (touched[0], touched[-1]))
        for generation in sorted(filterfalse(self.is_complete, found)):
            unknown = sum(extent.stop - extent.start for extent in self._unknown_extents(generation))
            unknown -= sum(piece.stop - piece.start for piece in self._pieces.get(generation, ()))
            if unknown < (length := manifest.generation_length(generation)):
                shares[generation] = 1 - unknown / length
        return shares

    def read_known(self, generation: int, symbol_size: int) -> tuple[bytearray, list[int]]:
        """A generation as far as it is here, and the numbers of the symbols that are complete."""
        data = bytearray(self._manifest.generation_length(generation))
        pieces, extents = self._pieces.pop(generation, []), list(self._manifest.extents(generation))
        for extent in extents:
            if path := self._basis.equal_file(extent.entry):
                pieces.append(Piece(extent.start, extent.stop, path, extent.file_offset))
        here = Ranges()
        here.update([(each.start, each.stop) for each in pieces if read_piece(each, memoryview(data))])
        count = -(-len(data) // symbol_size)
        edges = [0, *(edge for each in extents for edge in (each.start, each.stop)), count * symbol_size]
        here.update(pairs(edges))  # zeros that no file covers
        known = [
            n
            for start, stop in pairs(here.edges)
            for n in range(-(-start // symbol_size), stop // symbol_size)
        ]
        return data, known if len(known) < count else []  # all of it has failed the hash before
