"""Finding bytes that need no fetching: in this stage, in older stages, and in old files."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain

from blake3 import blake3

from ..destination.compare import KEPT, REPLACED, Comparison, ProgressCounter
from ..destination.extraneous import Extraneous
from ..destination.stage import CHANNEL_NOTE, Stage
from ..fs import disk
from ..fs.reading import clearing_gaps
from ..metadata.manifest import Extent, Manifest
from .basis import OldFiles, files_under

# For some entries, a file that may hold their bytes at the same offsets. It is only ever read.
Leads = dict[int, bytes]

# A search for renamed files must stay cheap in a destination that holds much else.
_SEARCH_FACTOR = 4
_SEARCH_SPARE_ENTRIES = 10_000
_SAMPLING = 16  # after so many misses in an earlier version, only one generation in so many is tried
_SEARCH_ENTRY_BYTES = 16  # with less missing for each entry, the search costs more than the fetching


class Reuse:
    def __init__(
        self, manifest: Manifest, comparison: Comparison, stage: Stage, counter: ProgressCounter
    ) -> None:
        self._manifest = manifest
        self._entries = manifest.entries
        self._comparison = comparison
        self._stage = stage
        self._counter = counter
        self._leads: list[Leads] = []
        self.staged = bytearray(len(manifest.entries))  # 1 where the stage has a file with bytes in it
        self.staged_bytes = 0
        self.old = OldFiles(None, counter.pulse)
        self.knows_files = False  # some entry may have an `equal_file`
        self._twins: Leads = {}
        self._in_other_stages: set[int] = set()
        self._earlier: dict[int, list[bytes]] = {}

    def take_stock(self) -> None:
        try:
            for index, size in self._stage.tidy(self._entries):
                self._counter.pulse(index)
                self._count(index, size)
        except PermissionError:  # a switch has left an old version here, with another user's folder in it
            self._stage.clear()
            self.staged, self.staged_bytes = bytearray(len(self._entries)), 0

    def _count(self, index: int, size: int) -> None:
        if self._comparison.actions[index] != KEPT and self._entries.stored(index):
            self.staged[index] = 1
            self.staged_bytes += size

    def _missing(self) -> Iterator[int]:
        """The files that have bytes to fetch."""
        return (index for index, _ in self._comparison.arrivals() if self._entries.stored(index))

    def _missing_by_digest(self) -> dict[bytes, list[int]]:
        missing: dict[bytes, list[int]] = {}
        for index in self._missing():
            missing.setdefault(self._entries.digest(index), []).append(index)
        return missing

    def draw_on_other_stages(self, others: Iterable[Stage]) -> list[Stage]:
        """Take over and remove older versions of this download. Returns the unrelated ones, whose matches it notes."""
        unrelated, channel = [], self._stage.read_note(CHANNEL_NOTE)
        for other in others:
            old = other.load()
            with suppress(OSError):  # what cannot be reused is fetched
                if other.is_superseded(old, self._manifest, channel) and other.try_lock():
                    try:
                        if old:
                            self._adopt(other, old)
                    finally:
                        other.remove()
                elif old:
                    unrelated.append(other)
                    self._note_stage(other, old)
        return unrelated

    def _adopt(self, other: Stage, old: Manifest) -> None:
        """Each file goes to the entry with its bytes, or else to its namesake, which may share some."""
        entries, missing = self._entries, self._missing_by_digest()
        for takers in missing.values():
            takers[:] = [index for index in reversed(takers) if not self.staged[index]]
        rest = {}
        for old_index, size in other.tidy(old.entries):
            self._counter.pulse(old_index)
            takers, path = missing.get(old.entries.digest(old_index), []), old.entries.path(old_index)
            if takers and entries.sizes[takers[-1]] == old.entries.sizes[old_index]:
                self._take(other.tree + path, takers.pop(), size)
            else:
                rest[path] = size
        for index in self._missing() if rest else ():
            if (path := entries.path(index)) in rest and not (self.staged[index] or index in entries.holes):
                os.truncate(
                    other.tree + path, min(disk.lstat(other.tree + path).st_size, entries.sizes[index])
                )
                self._take(other.tree + path, index, min(rest[path], entries.sizes[index]))

    def _take(self, path: bytes, index: int, size: int) -> None:
        os.replace(path, self._stage.tree + self._entries.path(index))
        self._count(index, size)

    def _note_stage(self, other: Stage, old: Manifest) -> None:
        by_digest, by_path = {}, {}
        for index, path in old.entries.paths():
            self._counter.pulse(index)
            if old.entries.sizes[index] and os.path.isfile(other.tree + path):
                by_digest[old.entries.digest(index)] = by_path[path] = other.tree + path
        leads = {}
        for index, path in self._entries.paths() if by_path else ():
            if lead := by_digest.get(self._entries.digest(index)) or by_path.get(path):
                leads[index] = lead
        self._leads.append(leads)
        self._in_other_stages.update(leads)

    def draw_on_old_files(self, extras: Callable[[], Extraneous]) -> None:
        """Note equal files, and earlier versions: at the destination, or under `--reuse`."""
        entries, comparison, pulse = self._entries, self._comparison, self._counter.pulse
        missing, root = list(self._missing()), comparison.policy.reuse
        self.knows_files = KEPT in comparison.actions
        if not missing or not (root or self.knows_files or REPLACED in comparison.actions):
            return
        strays = [comparison.final(i) for i, _ in comparison.arrivals() if comparison.actions[i] == REPLACED]
        limit = len(strays) + _SEARCH_FACTOR * len(entries) + _SEARCH_SPARE_ENTRIES
        worth_a_search = sum(map(entries.stored, missing)) >= _SEARCH_ENTRY_BYTES * len(entries)
        if worth_a_search:
            strays += (extra.path for extra in extras().found)
        self.old = OldFiles(root, pulse, files_under(strays, pulse, limit, through_links=False))
        self._find_twins(missing, among_kept=worth_a_search)
        self.knows_files |= bool(self._twins)
        for rank in (0, 1):
            leads = dict(self._twins)
            for index in missing if self.old.sizes else ():
                if index not in leads and (paths := self.earlier_versions(index)):
                    leads[index] = paths[min(rank, len(paths) - 1)]
            self._leads.append(leads)

    def unknown_files(self) -> list[int]:
        """The missing files that have no equal here."""
        return [index for index in self._missing() if index not in self._twins]

    def equal_file(self, index: int) -> bytes | None:
        kept = self._comparison.actions[index] == KEPT
        return self._comparison.final(index) if kept else self._twins.get(index)

    def earlier_versions(self, index: int) -> list[bytes]:
        """A few files that may resemble an entry, the likeliest first. All are among `old`."""
        if (paths := self._earlier.get(index)) is None:
            path = self._entries.path(index)
            if (final := self._comparison.folder + path) in self.old.sizes:
                paths = list(dict.fromkeys([final, *self.old.namesakes(path)]))
            else:
                paths = self.old.counterparts(path, self._entries.sizes[index])
            self._earlier[index] = paths
        return paths

    def _find_twins(self, missing: list[int], *, among_kept: bool) -> None:
        entries, old, wanted = self._entries, self.old, self._missing_by_digest()
        sizes = Counter(entries.sizes[index] for index in missing)
        for index, size in enumerate(entries.sizes) if among_kept else ():
            if size in sizes and self._comparison.actions[index] == KEPT:
                for twin in wanted.pop(entries.digest(index), ()):
                    self._twins[twin] = self._comparison.final(index)
        budget = _SEARCH_FACTOR * sum(entries.sizes[index] for index in missing)
        seen = {  # the comparison has read these, and no other missing file is of their size
            final
            for index in missing
            if sizes[size := entries.sizes[index]] == 1
            and old.sizes.get(final := self._comparison.final(index)) == size
        }
        likely = (
            (path, entries.holes_of(index))
            for index in missing
            for path in self.earlier_versions(index)
            if index not in self._twins and old.sizes[path] == entries.sizes[index]
        )
        others = ((path, ()) for path, size in old.sizes.items() if size in sizes)
        for path, holes in chain(likely, others) if old.sizes else ():
            if not wanted:
                return
            if path not in seen and (size := old.sizes[path]) <= budget:
                seen.add(path)
                budget -= size
                self._counter.total += size
                with suppress(OSError):
                    digest = disk.file_digest(path, size, self._counter.advance, holes)
                    self._twins.update(dict.fromkeys(wanted.pop(digest or b"", ()), path))

    def verified_generations(self, write: Callable[[int, memoryview], None]) -> Iterator[int]:
        """The generations that are whole. Those found outside this stage are copied in with `write`."""
        manifest = self._manifest
        incomplete, hopeless = bytearray(manifest.generations), bytearray(manifest.generations)
        self._leads = [leads for leads in self._leads if leads]
        for index in self._missing():
            traceable = self.staged[index] or any(index in leads for leads in self._leads)
            for generation in manifest.generations_of(index):
                incomplete[generation] = 1
                hopeless[generation] |= not traceable
        candidates = [g for g in range(manifest.generations) if incomplete[g] and not hopeless[g]]
        self._counter.total += sum(map(manifest.generation_length, candidates))
        yield from (
            g for g in range(manifest.generations) if not incomplete[g]
        )  # the comparison hashed these
        buffer = memoryview(bytearray(manifest.generation_bytes if candidates else 0))
        misses: Counter[int | None] = Counter()  # in a row, in each file
        for generation in candidates:
            view, guessed = buffer[: manifest.generation_length(generation)], self._guessed_file(generation)
            sampled = guessed is None or misses[guessed] < _SAMPLING or not generation % _SAMPLING
            if sampled and self._recover(generation, view, write):
                misses[guessed] = 0
                yield generation
            else:
                misses[guessed] += 1
            self._counter.advance(len(view))

    def _guessed_file(self, generation: int) -> int | None:
        """The file that fills a generation, if its only leads are earlier versions, in which it may have moved."""
        index, *others = {extent.entry for extent in self._manifest.extents(generation)}
        known = others or self.staged[index] or index in self._twins or index in self._in_other_stages
        return None if known else index

    def _recover(self, generation: int, view: memoryview, write: Callable[[int, memoryview], None]) -> bool:
        extents = list(clearing_gaps(self._manifest.extents(generation), view))
        tried = []
        for preferred in ({}, *self._leads):
            choice = [self._choose(extent, preferred) for extent in extents]
            if choice in tried:
                continue
            tried.append(choice)
            filled = all(_fill(path, extent, view) for path, extent in zip(choice, extents, strict=True))
            if filled and blake3(view).digest() == self._manifest.generation_hash(generation):
                if preferred or not all(self._is_held(extent.entry) for extent in extents):
                    write(generation, view)
                return True
        return False

    def _is_held(self, index: int) -> bool:
        return bool(self.staged[index]) or self._comparison.actions[index] == KEPT

    def _choose(self, extent: Extent, preferred: Leads) -> bytes:
        if self._comparison.actions[extent.entry] == KEPT:
            return self._comparison.folder + extent.path
        if extent.entry in preferred:
            return preferred[extent.entry]
        if self.staged[extent.entry]:
            return self._stage.tree + extent.path
        return next(leads[extent.entry] for leads in self._leads if extent.entry in leads)


def is_staged(manifest: Manifest, generation: int, stage: Stage) -> bool:
    view = memoryview(bytearray(manifest.generation_length(generation)))
    filled = all(_fill(stage.tree + extent.path, extent, view) for extent in manifest.extents(generation))
    return filled and blake3(view).digest() == manifest.generation_hash(generation)


def _fill(path: bytes, extent: Extent, view: memoryview) -> bool:
    part = view[extent.start : extent.stop]
    try:
        descriptor = disk.open_file(path)
        try:
            # A hole reads as zeros, which may be right; only a whole generation of them is not worth hashing.
            if len(part) == len(view) and disk.is_hole(descriptor, extent.file_offset, len(part)):
                return False
            return disk.read_at(descriptor, part, extent.file_offset)
        finally:
            os.close(descriptor)
    except OSError:
        return False
