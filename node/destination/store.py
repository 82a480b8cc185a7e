"""The generations of a download: in its stage, in the files that are kept, and after the commit in place."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import compress

from ...codec import pool
from ..errors import ShiftcastError, SourceChangedError
from ..fs import creation, disk, durability, modes
from ..fs.progress import ProgressCounter
from ..fs.reading import assemble, read_generation
from ..fs.store import GenerationStore
from ..metadata.entries import FILE, FOLDER, NO_PARENT
from ..metadata.flags import both, equal_to, members, without
from ..metadata.manifest import Extent
from ..text import printable
from .compare import KEPT, Comparison
from .stage import Stage

_WRITE_BACK_BYTES = 256 << 10  # smaller pieces are cheaper to leave to one flush at the end


class StageStore(GenerationStore):
    """It can be read during and after the commit too."""

    def __init__(self, comparison: Comparison, stage: Stage, *, is_committed: bool = False) -> None:
        self.manifest = comparison.manifest
        self.stage = stage
        self.is_committed = is_committed
        self.has_bytes = bytearray(len(comparison.entries))  # 1 for each file that an earlier run has begun
        self.found_bytes = 0  # in those files
        self.disturbed: set[int] = set()  # the files that somebody else may have written to
        self.comparison, self._folder = comparison, comparison.folder
        self._complete = bytearray([is_committed]) * self.manifest.generations
        self._has_written = False
        self._committing = threading.Lock()
        self._writing = [threading.Lock() for _ in range(16)]
        # Windows cannot rename a folder while a file in it is open.
        self._moving: AbstractContextManager[object] = threading.Lock() if os.name == "nt" else nullcontext()

    def has_progress(self) -> bool:
        return self._has_written or 1 in self.has_bytes

    def is_kept(self, index: int) -> bool:
        return self.comparison.actions[index] == KEPT

    def is_complete(self, generation: int) -> bool:
        return bool(self._complete[generation])

    def mark_complete(self, generations: Iterable[int]) -> None:
        """For those that lie in kept files, which the comparison has hashed."""
        for generation in generations:
            self._complete[generation] = 1

    def take_stock(self, counter: ProgressCounter) -> None:
        """Of what an earlier run has left in the stage."""
        try:
            for index, size in self.stage.tidy(self.manifest.entries):
                counter.heartbeat(index)
                self._count(index, size)
        except PermissionError:  # a swap has left an old version here, with another user's folder in it
            self.stage.clear()
            self.has_bytes, self.found_bytes = bytearray(len(self.has_bytes)), 0

    def take(self, path: bytes, index: int, size: int) -> None:
        """Move a file of an older stage into this one."""
        os.replace(path, self.stage.tree + self.manifest.entries.path(index))
        self._count(index, size)

    def _count(self, index: int, size: int) -> None:
        if not self.is_kept(index) and self.manifest.entries.stored(index):
            self.has_bytes[index] = 1
            self.found_bytes += size

    def recover(self, generation: int, view: memoryview, bases: Mapping[int, bytes]) -> bool:
        """Whether it is complete, if some files are read from `bases`. Their bytes are then copied in."""
        if assemble(self.manifest, generation, view, lambda at: bases.get(at.entry) or self._locate(at)[0]):
            if bases:
                self.write(generation, view)
            self._complete[generation] = 1
        return self.is_complete(generation)

    def check(self, generations: range, progress: Callable[[int, int], None]) -> Iterator[int]:
        """Those that an earlier run has staged. For a draft, whose hashes come after the stage is opened."""
        for generation in generations:
            progress(0, 0)
            self.recover(generation, pool.take(self.manifest.generation_length(generation)), {})
        return filter(self.is_complete, generations)

    def make_folders(self, counter: ProgressCounter) -> None:
        """The new folders, and a stand-in for each existing one that has something new below it."""
        entries, comparison, tree = self.manifest.entries, self.comparison, self.stage.tree
        arriving, needed = comparison.arriving(), {NO_PARENT}
        new = members(both(arriving, equal_to(entries.kinds, FOLDER)))
        for folder in {*new, *compress(entries.parents, arriving)}:
            while folder not in needed:
                needed.add(folder)
                folder = entries.parents[folder]
        for count, index in enumerate(sorted(needed)):
            counter.heartbeat(count)
            path = entries.path(index)
            exists = index == NO_PARENT or comparison.actions[index] == KEPT
            with suppress(FileExistsError):
                os.mkdir(tree + path, 0o777 if exists else modes.for_folder(entries.modes[index]))
            if exists:
                modes.stand_in(tree + path, self._folder + path)

    def make_shared_files(self) -> None:
        """Create the empty files and those that come in several extents, so that `write` notices if one is removed."""
        manifest, entries, arriving = self.manifest, self.manifest.entries, self.comparison.arriving()
        empty = without(equal_to(entries.kinds, FILE), bytearray(map(bool, entries.sizes)))
        shared = {*members(empty), *entries.holes, *manifest.content.straddling(manifest.generation_bytes)}
        files = [(index, 0, 0) for index in sorted(shared - entries.copies.keys()) if arriving[index]]
        left = [index for index, _, _ in self._create(files, memoryview(b""))]
        for index in {*left, *filter(arriving.__getitem__, entries.holes)}:
            mode = modes.for_staged_file(entries.modes[index])
            with disk.opened(
                self.stage.tree + entries.path(index), disk.WRITE | os.O_CREAT, mode
            ) as descriptor:
                if index in entries.holes:
                    os.ftruncate(descriptor, entries.sizes[index])
                creation.set_mtime(descriptor, entries.mtimes[index])

    def _create(self, files: list[tuple[int, int, int]], data: memoryview) -> Iterator[tuple[int, int, int]]:
        entries, mirrors = self.manifest.entries, self.comparison.mirrors_modes
        return creation.create_files(self.stage.tree, entries, files, data, mirrors=mirrors)

    def write(self, generation: int, *parts: bytes | bytearray | memoryview) -> None:
        """Files that are right already are left alone."""
        views = [memoryview(part).cast("B") for part in parts]
        if (size := sum(map(len, views))) != self.manifest.generation_length(generation):
            raise ValueError(f"generation {generation} does not have {size} bytes")
        if self.is_committed:
            return
        if not self.stage.locked:
            raise ShiftcastError(
                f"{printable(self._folder)} is not open for writing; run the same command again"
            )
        self._has_written = True
        for extent in self._write_small_files(generation, views):
            try:
                self._write_extent(extent, _between(views, extent.start, extent.stop))
            except OSError as error:
                raise disk.failure("write", self._folder + extent.path, error) from error
        self._complete[generation] = 1

    def _write_small_files(self, generation: int, views: list[memoryview]) -> list[Extent]:
        """Returns the extents that are left to write."""
        entries, actions = self.manifest.entries, self.comparison.actions
        small, rest = [], []
        for extent in self.manifest.extents(generation):
            index, _, _, start, stop = extent
            if actions[index] == KEPT:
                continue
            if stop - start == entries.sizes[index] < _WRITE_BACK_BYTES:
                small.append((index, start, stop))
            else:
                rest.append(extent)
        data = memoryview(b"".join(views)) if small and len(views) > 1 else views[0]
        return rest + [
            Extent(index, entries.path(index), 0, start, stop)
            for index, start, stop in self._create(small, data)
        ]

    def _write_extent(self, extent: Extent, views: list[memoryview]) -> None:
        entries, index, size = self.manifest.entries, extent.entry, extent.stop - extent.start
        is_whole, mode = size == entries.sizes[index], modes.for_staged_file(entries.modes[index])
        with disk.opened(
            self.stage.tree + extent.path, disk.WRITE | os.O_CREAT * is_whole, mode
        ) as descriptor:
            # The system writes to a file for one thread at a time, and the others would spin meanwhile.
            with self._writing[index % len(self._writing)]:
                if not is_whole and creation.was_written_since(os.fstat(descriptor), entries.mtimes[index]):
                    self.disturbed.add(index)
                disk.write_all_at(descriptor, views, extent.file_offset)
                creation.set_mtime(descriptor, entries.mtimes[index])
            if size >= _WRITE_BACK_BYTES:
                durability.start_write_back(descriptor, extent.file_offset, size)

    def read(self, generation: int) -> memoryview:
        was_committed = self.is_committed
        try:
            with self._moving:
                return read_generation(self.manifest, generation, self._locate, {})
        except SourceChangedError:
            with self._committing:  # a swap leaves the old version where the new one was staged
                if was_committed or not self.is_committed:
                    raise
        return self.read(generation)

    def _locate(self, extent: Extent) -> tuple[bytes, ...]:
        """Where its file may be, in the order in which it moves."""
        if self.is_committed or self.is_kept(extent.entry):
            return (self._folder + extent.path,)
        return self.stage.tree + extent.path, self._folder + extent.path

    @contextmanager
    def committing(self) -> Iterator[None]:
        """Encloses the moves to the final names."""
        with self._committing, self._moving:
            yield
            self.is_committed = True


def _between(views: list[memoryview], start: int, stop: int) -> list[memoryview]:
    """That range of equal views laid end to end."""
    step = len(views[0])
    return [
        views[at // step][max(0, start - at) : stop - at] for at in range(start - start % step, stop, step)
    ]
