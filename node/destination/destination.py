"""A receiver's folder: what it holds already, what is staged in it, and the move to the final names."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import islice
from pathlib import Path

from ..delta.reuse import Reuse, is_staged
from ..delta.update import Update
from ..errors import ShiftcastError, SourceChangedError
from ..fs import disk, durability, modes, names
from ..fs.reading import read_generation
from ..fs.volumes import Volumes
from ..metadata.entries import FOLDER, NO_PARENT
from ..metadata.manifest import Extent, Manifest
from ..text import printable
from . import space
from .commit import Committer
from .compare import KEPT, Comparison, ProgressCounter
from .drift import Drift
from .extraneous import Extraneous
from .installed import InstalledIndex
from .omissions import omission_warnings
from .plan import UpdatePlan
from .policy import Policy
from .rescue import SWITCH_NOTE, rescue
from .stage import CHANNEL_NOTE, Stage

_WRITE_BACK_BYTES = 256 << 10  # smaller pieces are cheaper to leave to one flush at the end
_DRAFT_POLL_SECONDS = 0.05


class Destination:
    """Call `prepare`, `write` each missing generation, `finish`, and in every case `close`.

    `read` and `write` may run in several threads at once, and `read` also during and after `finish`.
    """

    def __init__(
        self,
        manifest: Manifest,
        folder: Path,
        policy: Policy,
        *,
        warn: Callable[[str], None],
        installed: InstalledIndex | None = None,
        say_waiting: Callable[[str], None] | None = None,
    ) -> None:
        self.manifest = manifest
        self._given_folder = folder
        self.removed_files = 0
        self._policy = policy
        self._installed = installed
        self._warn = warn
        self._say_waiting = say_waiting
        self._placing = threading.Lock()
        self._writing = [threading.Lock() for _ in range(16)]
        self._whole = bytearray(manifest.generations)
        self._made_folders: list[Path] = []
        self._holds_progress = True  # until the stage is known to be empty
        self._finished = False
        # Windows cannot rename a folder while a file in it is open.
        self._moving: AbstractContextManager[object] = threading.Lock() if os.name == "nt" else nullcontext()
        with disk.explained("save in", os.fsencode(folder)):
            self._folder = disk.as_prefix(disk.real_path(os.fsencode(folder)))
            self._volumes = Volumes(manifest.entries, self._folder)
            self._stage = Stage.of(manifest.entries, self._volumes.stage_home())
        self._comparison: Comparison
        self.update: Update  # once it is prepared
        self.began_early = False  # `prepare` met a draft, and left the stage's bytes to `recover`
        self.resumes = False  # there are such bytes

    def is_vacant(self) -> bool:
        """Whether nothing here could be reused, other than our own stage. Only then may a draft be prepared."""
        with disk.explained("use", self._folder):
            for path in filter(disk.look, (self._folder + name for name in self.manifest.names)):
                if not os.path.isdir(path) or not all(map(names.is_stage_name, disk.listing(path))):
                    return False
            return not self._policy.reuse and not any(self._stage.neighbours(self._volumes.tops))

    def preview(self, progress: Callable[[int, int], None]) -> UpdatePlan:
        """In place of `prepare`, for a dry run. It writes nothing, so it cannot try which names the disk holds."""
        with disk.explained("use", self._folder):
            return UpdatePlan(self._compare(names.Rules(), ProgressCounter(progress)))

    def _compare(self, rules: names.Rules, counter: ProgressCounter) -> Comparison:
        names.check_names(self.manifest.entries, rules, len(self._stage.tree))
        comparison = Comparison(self.manifest, self._folder, self._policy, rules, counter, self._installed)
        for warning in omission_warnings(self.manifest.entries):
            self._warn(warning)
        return comparison

    def prepare(self, progress: Callable[[int, int], None]) -> list[int]:
        """Refuse what cannot be saved, take the lock, and return the generations that need no fetching.

        `progress(done, total)` counts the bytes checked on disk, and may raise to cancel.
        """
        try:
            with disk.explained("use", self._folder):
                self._prepare(ProgressCounter(progress))
        except BaseException:
            self.close()
            raise
        return [generation for generation, whole in enumerate(self._whole) if whole]

    def _prepare(self, counter: ProgressCounter) -> None:
        stage = self._stage
        if self._is_in_place(counter):
            return
        channel = self._installed.channel if self._installed else b""
        space.clear_leftovers(stage.neighbours(self._volumes.tops), self.manifest, self._folder, channel)
        self._claim_folder(counter)
        rescue(stage, self._folder)
        while self.manifest.is_draft and not self.is_vacant():  # the lock's last holder has filled it
            counter.advance(0)
            time.sleep(_DRAFT_POLL_SECONDS)
        is_draft = self.manifest.is_draft
        self._holds_progress = stage.has_tree()
        self._comparison = comparison = self._compare(names.probe(stage.path + b"/probe"), counter)
        plan = UpdatePlan(comparison) if self._policy.delete else None
        if plan:
            plan.check()
            self._copy_for_modes(plan)
        reuse = Reuse(self.manifest, self._comparison, stage, counter)
        self.update = Update(self.manifest, reuse, self._whole, self.write)
        reuse.take_stock()
        self._holds_progress = 1 in reuse.staged
        stage.save(self.manifest)
        if channel:
            stage.write_note(CHANNEL_NOTE, channel)
        self._make_staged_folders(counter)
        try:
            unrelated = reuse.draw_on_other_stages(stage.neighbours(self._volumes.tops))
        finally:
            self._holds_progress = 1 in reuse.staged
        space.make_room(comparison, self._volumes, reuse.staged_bytes, unrelated, self._warn)
        self._make_shared_files()
        if is_draft:
            self.began_early, self.resumes = True, self._holds_progress
            return
        reuse.draw_on_old_files(lambda: plan.extras if plan else Extraneous(comparison))
        for generation in reuse.verified_generations(self.write):
            self._whole[generation] = 1

    def _is_in_place(self, counter: ProgressCounter) -> bool:
        """A version that is only published again, as by a restarted sender, needs no stage and no room."""
        installed, manifest = self._installed, self.manifest
        if not (installed and installed.rules and installed.has_placed(manifest.entries)):
            return False
        self._comparison = Comparison(
            manifest, self._folder, self._policy, installed.rules, counter, installed
        )
        if any(UpdatePlan(self._comparison).changes()):
            return False
        placer = Committer(self._comparison, self._stage, self._volumes, self._warn)
        placer.recheck()
        placer.align_kept()  # the times of folders make no new version
        self._whole[:], self._finished = b"\1" * len(self._whole), True
        self.update = Update(
            manifest, Reuse(manifest, self._comparison, self._stage, counter), self._whole, self.write
        )
        return True

    def _copy_for_modes(self, plan: UpdatePlan) -> None:
        """One change is atomic by itself. Among several, a new mode needs a new file, if there is room for it."""
        comparison, sizes = self._comparison, self.manifest.entries.sizes
        if comparison.mode_changes:
            switches = not self._policy.in_place and any(islice(plan.changes(), 1, None))
            changed = {*comparison.mode_changes, *(index for index, _ in comparison.arrivals())}
            fits = sum(sizes[index] for index in changed) < disk.free_bytes(self._stage.path)
            comparison.copy_for_modes(every=switches and fits)

    def recover(self, generations: range, progress: Callable[[int, int], None]) -> list[int]:
        """Those that are in the stage already. Their hashes have come since `prepare`."""
        for generation in generations:
            progress(0, 0)
            self._whole[generation] = is_staged(self.manifest, generation, self._stage)
        return [generation for generation in generations if self._whole[generation]]

    def save_digests(self) -> None:
        """Once a draft is filled in, so that a download under other names can draw on this stage."""
        with disk.explained("use", self._folder):
            self._stage.save(self.manifest)

    def _claim_folder(self, counter: ProgressCounter) -> None:
        def on_wait() -> None:
            counter.advance(0)
            say, self._say_waiting = self._say_waiting, None
            if say:
                say(f"waiting for another shiftcast, which is saving the same files in {printable(folder)}")

        folder = Path(os.fsdecode(self._folder))
        try:
            self._made_folders = [path for path in (folder, *folder.parents) if not path.exists()]
            self._stage.acquire(on_wait)
        except (FileExistsError, NotADirectoryError):
            raise ShiftcastError(f"{printable(folder)} is not a folder; choose another destination") from None
        except OSError as error:
            raise disk.failure("save in", os.fsencode(folder), error) from error

    def _make_staged_folders(self, counter: ProgressCounter) -> None:
        """The new folders, and a stand-in for each existing one that has something new below it."""
        entries, comparison, tree = self.manifest.entries, self._comparison, self._stage.tree
        needed = {NO_PARENT}
        for index, _ in comparison.arrivals():
            folder = index if entries.kinds[index] == FOLDER else entries.parents[index]
            while folder not in needed:
                needed.add(folder)
                folder = entries.parents[folder]
        for count, index in enumerate(sorted(needed)):
            counter.pulse(count)
            path = entries.path(index)
            exists = index == NO_PARENT or comparison.actions[index] == KEPT
            with suppress(FileExistsError):
                os.mkdir(tree + path, 0o777 if exists else modes.for_folder(entries.modes[index]))
            if exists:
                modes.stand_in(tree + path, self._folder + path)

    def _make_shared_files(self) -> None:
        """Create the files that come in several extents. `write` never does, so it notices if one is removed."""
        manifest, entries = self.manifest, self.manifest.entries
        for index, path in self._comparison.arrivals():
            if entries.sizes[index] and (index in entries.holes or len(manifest.generations_of(index)) > 1):
                mode = modes.for_staged_file(entries.modes[index])
                with disk.opened(self._stage.tree + path, disk.WRITE | os.O_CREAT, mode) as descriptor:
                    if index in entries.holes:
                        os.ftruncate(descriptor, entries.sizes[index])

    def write(self, generation: int, *parts: bytes | bytearray | memoryview) -> None:
        """Stage a verified generation, whole or in parts of one size. Files that are right already are left alone."""
        views = [memoryview(part).cast("B") for part in parts]
        if (size := sum(map(len, views))) != self.manifest.generation_length(generation):
            raise ValueError(f"generation {generation} does not have {size} bytes")
        if self._finished:
            return
        if not self._stage.locked:
            raise ShiftcastError(
                f"{printable(self._folder)} is not open for writing; run the same command again"
            )
        self._holds_progress = True
        for extent in self.manifest.extents(generation):
            if self._comparison.actions[extent.entry] != KEPT:
                try:
                    self._write_extent(extent, _between(views, extent.start, extent.stop))
                except OSError as error:
                    raise disk.failure("write", self._folder + extent.path, error) from error
        self._whole[generation] = 1

    def _write_extent(self, extent: Extent, views: list[memoryview]) -> None:
        entries, size = self.manifest.entries, extent.stop - extent.start
        flags = disk.WRITE | os.O_CREAT if size == entries.sizes[extent.entry] else disk.WRITE
        mode = modes.for_staged_file(entries.modes[extent.entry])
        descriptor = disk.open_file(self._stage.tree + extent.path, flags, mode)
        try:
            # The system writes to a file for one thread at a time, and the others would spin meanwhile.
            with self._writing[extent.entry % len(self._writing)]:
                disk.write_all_at(descriptor, views, extent.file_offset)
            if size >= _WRITE_BACK_BYTES:
                durability.start_write_back(descriptor, extent.file_offset, size)
        finally:
            os.close(descriptor)

    def read(self, generation: int) -> memoryview:
        """The verified bytes of a whole generation, or SourceChangedError naming the file."""
        finished = self._finished
        try:
            with self._moving:
                return read_generation(self.manifest, generation, self._locate, {})
        except SourceChangedError:
            with self._placing:  # a switch leaves the old version where the new one was staged
                if finished or not self._finished:
                    raise
        return self.read(generation)

    def _locate(self, extent: Extent) -> tuple[bytes, ...]:
        if self._finished or self._comparison.actions[extent.entry] == KEPT:
            return (self._folder + extent.path,)
        return self._stage.tree + extent.path, self._folder + extent.path

    def finish(self) -> list[Path]:
        """Put everything under its final name, and return the top-level paths."""
        if not self._finished:
            if 0 in self._whole or not self._stage.locked:
                raise ShiftcastError("the download is not whole yet; run the same command to resume")
            with disk.explained("save", self._folder):
                self._place()
        return [self._given_folder / os.fsdecode(name) for name in self.manifest.names]

    def _place(self) -> None:
        placer = Committer(self._comparison, self._stage, self._volumes, self._warn)
        placer.complete_stage()
        placer.recheck()
        plan = UpdatePlan(self._comparison)  # anew, as files may have come and gone meanwhile
        plan.check()
        if self._installed:
            with suppress(OSError):  # it then lasts only as long as this process
                self._installed.record(
                    self.manifest, self._folder, (index for index, _ in self._comparison.arrivals())
                )
        with self._placing, self._moving:
            placer.move(plan)
            self._finished, self.removed_files = True, plan.removed_files
        try:
            self._stage.remove()
        except OSError as error:
            self._warn(str(disk.failure("remove", self._stage.path, error, "it can be deleted")))
        placer.align_kept()
        placer.report_dangling()
        if self._installed:
            self._installed.settle((path for _, path in self._comparison.arrivals()), self._comparison.rules)
        if remark := plan.remark():
            self._warn(remark)

    def drift(self) -> Drift:
        """After `finish`, for a channel."""
        assert self._installed
        return Drift(self._comparison, self._installed)

    def close(self) -> None:
        """Release the lock. Progress stays for the next run; without any, nothing is left behind."""
        if self._stage.locked and not self._holds_progress and not self._stage.read_note(SWITCH_NOTE):
            with suppress(OSError):
                self._stage.remove()
                for folder in self._made_folders:
                    folder.rmdir()
        self._stage.release()


def _between(views: list[memoryview], start: int, stop: int) -> list[memoryview]:
    """That range of equal views laid end to end."""
    step = len(views[0])
    return [
        views[at // step][max(0, start - at) : stop - at] for at in range(start - start % step, stop, step)
    ]
