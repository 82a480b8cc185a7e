"""Where this machine may have the bytes of a manifest's files already. Every search for old bytes asks here."""

import os
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import chain

from ..fs import disk
from ..fs.progress import ProgressCounter
from ..metadata.entries import Entries
from ..metadata.manifest import Manifest
from .basis import BasisFiles, files_under
from .chunks import MIN_FILE_BYTES, ChunkIndex

# For some entries, a file that may hold their bytes at the same offsets.
Bases = dict[int, bytes]

# A search for renamed files must stay cheap in a destination that holds much else.
_SEARCH_FACTOR = 4  # paths listed for each entry, and bytes hashed for each missing byte
_SEARCH_SPARE_ENTRIES = 10_000
_SEARCH_ENTRY_BYTES = 16  # with less missing for each entry, the search costs more than the fetching
# Bytes to cut into chunks for each byte that is missing, by how likely a file is to hold it.
_EARLIER_VERSION_FACTOR, _NAMED_FACTOR, _OTHER_FACTOR = 32.0, 8.0, 1.25
_FREE_BYTES = 16 << 20  # a moment's work, so they are cut however little is missing


class BasisIndex:
    """It looks up by digest (`equal_file`), by name and size (`earlier_versions`), and by chunk (`index_chunks`).

    Its files are only ever read, and what is read counts only if it has the right hash.
    """

    def __init__(self, manifest: Manifest, folder: bytes, kept: bytearray, missing: Sequence[int]) -> None:
        """`kept` has 1 for each entry that is right in `folder` already. The `missing` files have bytes to fetch."""
        self.missing = missing
        self.sizes: dict[bytes, int] = {}  # of each basis file
        self._manifest, self._entries = manifest, manifest.entries
        self._folder = folder
        self._kept = kept
        self._files = BasisFiles(None, lambda _: None)
        self._in_stages: list[Bases] = []
        self._equal: Bases = {}
        self._earlier: dict[int, list[bytes]] = {}

    def add_stage(self, tree: bytes, old: Entries, counter: ProgressCounter) -> None:
        """The files of another unfinished download."""
        by_digest, by_path, bases = {}, {}, {}
        for index, path in old.paths():
            counter.heartbeat(index)
            if old.sizes[index] and os.path.isfile(tree + path):
                by_digest[old.digest(index)] = by_path[path] = tree + path
        for index, path in self._entries.paths() if by_path else ():
            if basis := by_digest.get(self._entries.digest(index)) or by_path.get(path):
                bases[index] = basis
        self._in_stages.append(bases)

    def add_files(
        self,
        root: bytes | None,
        replaced: list[bytes],
        extraneous: Callable[[], Iterable[bytes]],
        counter: ProgressCounter,
    ) -> None:
        """Those under `--reuse`, those that will be replaced, and if it pays, those that the sender does not have."""
        entries = self._entries
        limit = len(replaced) + _SEARCH_FACTOR * len(entries) + _SEARCH_SPARE_ENTRIES
        is_worth_a_search = sum(map(entries.stored, self.missing)) >= _SEARCH_ENTRY_BYTES * len(entries)
        paths = chain(replaced, extraneous() if is_worth_a_search else ())
        others = files_under(paths, counter.heartbeat, limit, through_links=False)
        self._files = BasisFiles(root, counter.heartbeat, others)
        self.sizes = self._files.sizes
        self._find_equal_files(counter, among_kept=is_worth_a_search)

    def _final(self, index: int) -> bytes:
        return self._folder + self._entries.path(index)

    def missing_by_digest(self) -> dict[bytes, list[int]]:
        missing: dict[bytes, list[int]] = {}
        for index in self.missing:
            missing.setdefault(self._entries.digest(index), []).append(index)
        return missing

    def _find_equal_files(self, counter: ProgressCounter, *, among_kept: bool) -> None:
        entries, missing, wanted = self._entries, self.missing, self.missing_by_digest()
        sizes = Counter(entries.sizes[index] for index in missing)
        for index, size in enumerate(entries.sizes) if among_kept else ():
            if size in sizes and self._kept[index]:
                for equal in wanted.pop(entries.digest(index), ()):
                    self._equal[equal] = self._final(index)
        budget = _SEARCH_FACTOR * sum(entries.sizes[index] for index in missing)
        seen = {  # the comparison has read these, and no other missing file is of their size
            final
            for index in missing
            if sizes[size := entries.sizes[index]] == 1
            and self.sizes.get(final := self._final(index)) == size
        }
        likely = (
            (path, entries.holes_of(index))
            for index in missing
            for path in self.earlier_versions(index)
            if index not in self._equal and self.sizes[path] == entries.sizes[index]
        )
        others = ((path, ()) for path, size in self.sizes.items() if size in sizes)
        for path, holes in chain(likely, others) if self.sizes else ():
            if not wanted:
                return
            if path not in seen and (size := self.sizes[path]) <= budget:
                seen.add(path)
                budget -= size
                counter.total += size
                with suppress(OSError):
                    digest = disk.file_digest(path, size, counter.advance, holes)
                    self._equal.update(dict.fromkeys(wanted.pop(digest or b"", ()), path))

    @property
    def has_equal_files(self) -> bool:
        return 1 in self._kept or bool(self._equal)

    def equal_file(self, index: int) -> bytes | None:
        return self._final(index) if self._kept[index] else self._equal.get(index)

    def unknown_files(self) -> list[int]:
        """The missing files that have no equal here."""
        return [index for index in self.missing if index not in self._equal]

    def earlier_versions(self, index: int) -> list[bytes]:
        """A few files that may resemble an entry, the likeliest first."""
        if (paths := self._earlier.get(index)) is None:
            path = self._entries.path(index)
            if (final := self._folder + path) in self.sizes:
                paths = list(dict.fromkeys([final, *self._files.by_name(path)]))
            else:
                paths = self._files.similar(path, self._entries.sizes[index])
            self._earlier[index] = paths
        return paths

    def may_have_moved(self, index: int) -> bool:
        """Whether an entry's only bases are earlier versions, which may have its bytes at other offsets."""
        return index not in self._equal and not any(index in bases for bases in self._in_stages)

    def at_same_offsets(self) -> list[Bases]:
        """The choices to try in turn: each other stage, then equal files with the two likeliest earlier versions."""
        first, second = dict(self._equal), dict(self._equal)
        for index in self.unknown_files() if self.sizes else ():
            if paths := self.earlier_versions(index):
                first[index], second[index] = paths[0], paths[:2][-1]
        return [bases for bases in (*self._in_stages, first, second) if bases]

    def index_chunks(self, files: list[int], missing_bytes: int, counter: ProgressCounter) -> ChunkIndex:
        """Read the basis files that are likeliest to have chunks of these entries, as far as that pays."""
        wanted = sorted(self._entries.sizes[index] for index in files)
        earlier = {path for index in files for path in self.earlier_versions(index)}

        def factor(path: bytes) -> float:
            if path in earlier:
                return _EARLIER_VERSION_FACTOR
            return _NAMED_FACTOR if path in self._files.named else _OTHER_FACTOR

        def rank(item: tuple[bytes, int]) -> tuple[float, int]:
            at = bisect_left(wanted, item[1])
            return -factor(item[0]), min(abs(size - item[1]) for size in wanted[max(0, at - 1) : at + 1])

        chosen, large = [], [item for item in self.sizes.items() if files and item[1] >= MIN_FILE_BYTES // 2]
        for path, size in sorted(large, key=rank):
            with suppress(OSError):
                cost = disk.allocated_bytes(os.stat(path)) or size  # some file systems report no blocks
                if counter.total + cost <= factor(path) * missing_bytes + _FREE_BYTES:
                    counter.total += cost
                    chosen.append((path, size))
        return ChunkIndex(self._manifest, chosen, counter.advance)
